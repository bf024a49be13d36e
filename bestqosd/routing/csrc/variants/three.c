/* Three metrics. */
#define VARIANT bq_three
#define KEYS 3
#define KEY_BITS 32
#include "../engine.h"

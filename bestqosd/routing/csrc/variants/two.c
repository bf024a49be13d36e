/* One or two metrics. */
#define VARIANT bq_two
#define KEYS 2
#define KEY_BITS 32
#include "../engine.h"

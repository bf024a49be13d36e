/* Four or five metrics. */
#define VARIANT bq_five
#define KEYS 5
#define KEY_BITS 32
#include "../engine.h"

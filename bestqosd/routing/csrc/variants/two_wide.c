/* One or two metrics, with sums beyond 32 bits. */
#define VARIANT bq_two_wide
#define KEYS 2
#define KEY_BITS 64
#include "../engine.h"

/* Three to five metrics, with sums beyond 32 bits. */
#define VARIANT bq_five_wide
#define KEYS 5
#define KEY_BITS 64
#include "../engine.h"

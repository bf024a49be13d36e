/* Four or five metrics, on processors with AVX2. */
#ifdef __x86_64__
#define VARIANT bq_five_avx2
#define KEYS 5
#include "avx2.h"
#endif

/* Three metrics, on processors with AVX2. */
#ifdef __x86_64__
#define VARIANT bq_three_avx2
#define KEYS 3
#include "avx2.h"
#endif

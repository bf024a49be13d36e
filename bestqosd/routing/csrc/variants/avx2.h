/* Compiles the engine for AVX2 without asking that of the rest of the module. */
#include <immintrin.h>

#include "../search.h"

#define KEY_BITS 32
#define USE_AVX2

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2"))), apply_to = function)
#include "../engine.h"
#pragma clang attribute pop
#else
#pragma GCC target("avx2")
#include "../engine.h"
#endif

/* Comparing one label with a block of them at once. The first key is left out: the queue has ordered it. */
#pragma once
#include "keys.h"

enum { LANES = 16 };

typedef struct {
    Lane lane[KEYS - 1][LANES];
} Block;

/* Vector units compare signed numbers, so lanes hold keys with the top bit flipped. */
INLINE Lane to_lane(Key key) { return (Lane)(key ^ (Key)1 << (KEY_BITS - 1)); }

#ifdef USE_AVX2

/* A bit for each lane that is nowhere above `key` or, if `reversed`, nowhere below it. */
INLINE unsigned block_compare(const Block *block, const Key *key, bool reversed) {
    unsigned failed = 0;
    for (unsigned i = 0; i < LANES; i += 8) {
        __m256i fails = _mm256_setzero_si256();
        EACH_KEY(k, 1) {
            __m256i held = _mm256_load_si256((const __m256i *)&block->lane[k - 1][i]);
            __m256i asked = _mm256_set1_epi32(to_lane(key[k]));
            fails |= reversed ? _mm256_cmpgt_epi32(asked, held) : _mm256_cmpgt_epi32(held, asked);
        }
        failed |= (unsigned)_mm256_movemask_ps(_mm256_castsi256_ps(fails)) << i;
    }
    return failed ^ ((1u << LANES) - 1);
}

#else

/* The same, in a form that compilers turn into whatever vector instructions the target always has. */
INLINE unsigned block_compare(const Block *block, const Key *key, bool reversed) {
    static const Lane bit[LANES] = {1,   2,   4,    8,    16,   32,   64,    128,
                                    256, 512, 1024, 2048, 4096, 8192, 16384, 32768};
    Lane failed = 0;
    _Pragma("GCC unroll 1") for (unsigned i = 0; i < LANES; i++) {
        Lane fails = 0;
        EACH_KEY(k, 1) {
            Lane held = block->lane[k - 1][i], asked = to_lane(key[k]);
            fails |= -(Lane)(reversed ? asked > held : held > asked);
        }
        failed |= fails & bit[i];
    }
    return (unsigned)failed ^ ((1u << LANES) - 1);
}

#endif

INLINE unsigned lanes_covering(const Block *block, const Key *key) {
    return block_compare(block, key, false);
}
INLINE unsigned lanes_covered(const Block *block, const Key *key) { return block_compare(block, key, true); }

/* A node's front: those of its routes that can still cover a later label.

   Later labels are no better on the first key, so a route leaves the front once a newer one covers it on
   the other keys. With two keys and no masks that leaves one number. */
#pragma once
#include "block.h"

typedef struct {
    Block *blocks; /* followed by a mask for each lane; unused lanes hold NO_KEY */
    uint32_t size, capacity;
} Front;

typedef struct {
    Front *of_node;
    Key *least; /* instead, for two keys and no masks */
} Fronts;

INLINE bool is_one_number(uint32_t words) { return KEYS == 2 && !words; }

INLINE uint64_t *front_mask(const Front *front, size_t at, uint32_t words) {
    return (uint64_t *)(front->blocks + front->capacity / LANES) + at * words;
}

INLINE Lane *front_lane(const Front *front, size_t at, unsigned k) {
    return &front->blocks[at / LANES].lane[k - 1][at % LANES];
}

static void clear_blocks(Block *blocks, size_t count) {
    for (size_t b = 0; b < count; b++)
        for (unsigned k = 0; k < KEYS - 1; k++)
            for (unsigned i = 0; i < LANES; i++)
                blocks[b].lane[k][i] = to_lane(NO_KEY);
}

static Fronts fronts_open(Search *search) {
    size_t count = search->sets.node_count;
    Fronts fronts = {0};
    if (is_one_number(search->sets.words)) {
        fronts.least = bq_take(&search->memory, &search->per_pass, count * sizeof(Key));
        memset(fronts.least, 0xff, count * sizeof(Key));
        return fronts;
    }
    /* Empty fronts share a block, so that a test never has to ask whether there is one. */
    Block *empty = bq_take(&search->memory, &search->per_pass, sizeof *empty);
    clear_blocks(empty, 1);
    fronts.of_node = bq_take(&search->memory, &search->per_pass, count * sizeof(Front));
    for (size_t node = 0; node < count; node++)
        fronts.of_node[node] = (Front){empty, 0, 0};
    return fronts;
}

static void front_grow(Search *search, Front *front) {
    uint32_t words = search->sets.words, full = front->size / LANES, count = full + full / 2 + 1;
    size_t bytes = count * (sizeof(Block) + LANES * words * sizeof(uint64_t));
    Front grown = {bq_take(&search->memory, &search->per_pass, bytes), front->size, count * LANES};
    memcpy(grown.blocks, front->blocks, full * sizeof(Block));
    clear_blocks(grown.blocks + full, count - full);
    memcpy(front_mask(&grown, 0, words), front_mask(front, 0, words), front->size * words * sizeof(uint64_t));
    *front = grown;
}

/* Removes from `mask` the traffic for which `key` is covered, and returns whether any is left. */
INLINE bool front_lets_in(const Fronts *fronts, uint32_t node, const Key *key, uint64_t *mask,
                          uint32_t words) {
    if (is_one_number(words))
        return key[1] < fronts->least[node];
    const Front *front = &fronts->of_node[node];
    if (!words) {
        unsigned covering = lanes_covering(front->blocks, key);
        for (size_t b = 1; b * LANES < front->size; b++)
            covering |= lanes_covering(&front->blocks[b], key);
        return !covering;
    }
    for (size_t base = 0; base < front->size; base += LANES)
        for (unsigned bits = lanes_covering(&front->blocks[base / LANES], key); bits; bits &= bits - 1)
            if (!mask_subtract(mask, front_mask(front, base + __builtin_ctz(bits), words), words))
                return false;
    return true;
}

INLINE void front_remove(Front *front, size_t at, uint32_t words) {
    size_t last = --front->size;
    EACH_KEY(k, 1) {
        *front_lane(front, at, k) = *front_lane(front, last, k);
        *front_lane(front, last, k) = to_lane(NO_KEY);
    }
    mask_copy(front_mask(front, at, words), front_mask(front, last, words), words);
}

INLINE void front_add(Search *search, Fronts *fronts, uint32_t node, const Key *key, const uint64_t *mask,
                      uint32_t words) {
    if (is_one_number(words)) {
        fronts->least[node] = key[1];
        return;
    }
    Front *front = &fronts->of_node[node];
    /* Backwards, so that the entry which fills a gap has already been looked at. */
    for (size_t b = (front->size + LANES - 1) / LANES; b--;) {
        size_t filled = front->size - b * LANES;
        unsigned bits =
            lanes_covered(&front->blocks[b], key) & ((1u << (filled < LANES ? filled : LANES)) - 1);
        while (bits) {
            unsigned i = 31 - __builtin_clz(bits);
            bits ^= 1u << i;
            if (!mask_subtract(front_mask(front, b * LANES + i, words), mask, words))
                front_remove(front, b * LANES + i, words);
        }
    }
    if (UNLIKELY(front->size == front->capacity))
        front_grow(search, front);
    size_t at = front->size++;
    EACH_KEY(k, 1) {
        *front_lane(front, at, k) = to_lane(key[k]);
    }
    mask_copy(front_mask(front, at, words), mask, words);
}

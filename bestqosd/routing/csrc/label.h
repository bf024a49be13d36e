/* Within the search, a label is a path, as in any label-setting algorithm, and has nothing to do with MPLS.
   It holds the path's last link, the label that it extends, its keys and its mask.

   Keys are the metrics in use, in the order of the search, with bandwidth turned over so that lower is
   always better. A mask has a bit for each kind of traffic. With one kind there are no masks at all. */
#pragma once
#include <string.h>

#include "memory.h"

#define NO_LABEL UINT32_MAX

/* How every label begins, whatever the number and width of its keys. */
typedef struct {
    uint32_t node, parent, link_id;
} Step;

typedef uint64_t Mask[BQ_POLICY_WORDS];

INLINE uint32_t link_key(const bq_link *link, unsigned metric) {
    return metric == BQ_BANDWIDTH ? UINT32_MAX - link->weight[metric] : link->weight[metric];
}

INLINE uint64_t extend_key(uint64_t key, const bq_link *link, unsigned metric) {
    uint64_t added = link_key(link, metric);
    return metric != BQ_BANDWIDTH ? key + added : key > added ? key : added;
}

INLINE const Step *step_of(const bq_sets *sets, uint32_t label) {
    return (const Step *)(sets->labels + (size_t)label * sets->label_bytes);
}

INLINE uint64_t key_of(const bq_sets *sets, uint32_t label, unsigned position) {
    const char *start = (const char *)step_of(sets, label);
    if (sets->key_bytes == sizeof(uint32_t))
        return ((const uint32_t *)(start + sizeof(Step)))[position];
    return ((const uint64_t *)(start + sizeof(Step) + sizeof(uint32_t)))[position];
}

/* Code outside the inner loop treats a search without masks as having the one-word mask 1. */
INLINE uint32_t mask_words(const bq_sets *sets) { return sets->words ? sets->words : 1; }

INLINE const uint64_t *mask_of(const bq_sets *sets, uint32_t label) {
    static const uint64_t only_kind = 1;
    return sets->words ? sets->masks + (size_t)label * sets->words : &only_kind;
}

/* Each of these returns whether the mask that it writes holds anything. */

INLINE bool mask_intersect(uint64_t *out, const uint64_t *one, const uint64_t *other, uint32_t words) {
    uint64_t any = 0;
    for (uint32_t w = 0; w < words; w++)
        any |= out[w] = one[w] & other[w];
    return any;
}

INLINE bool mask_subtract(uint64_t *mask, const uint64_t *other, uint32_t words) {
    uint64_t any = 0;
    for (uint32_t w = 0; w < words; w++)
        any |= mask[w] &= ~other[w];
    return any;
}

INLINE bool mask_copy(uint64_t *out, const uint64_t *mask, uint32_t words) {
    return mask_intersect(out, mask, mask, words);
}

/* Returns whether `mask` gained anything. */
INLINE bool mask_add(uint64_t *mask, const uint64_t *other, uint32_t words) {
    uint64_t gained = 0;
    for (uint32_t w = 0; w < words; w++) {
        gained |= other[w] & ~mask[w];
        mask[w] |= other[w];
    }
    return gained;
}

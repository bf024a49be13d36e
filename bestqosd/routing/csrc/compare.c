/* The difference between two results. */
#include "label.h"

/* The routes to one node that have not been compared yet. */
typedef struct {
    const bq_sets *sets;
    const uint64_t *atoms;
    const uint32_t *next, *end;
} Cursor;

static Cursor open_cursor(const bq_sets *sets, const uint64_t *atoms, uint32_t node) {
    if (!sets || node >= sets->node_count)
        return (Cursor){0};
    return (Cursor){sets, atoms, sets->order + sets->first[node], sets->order + sets->first[node + 1]};
}

INLINE bool same_keys(const Cursor *one, uint32_t label, const Cursor *other, uint32_t other_label) {
    for (unsigned k = 0; k < one->sets->metric_count; k++)
        if (key_of(one->sets, label, k) != key_of(other->sets, other_label, k))
            return false;
    return true;
}

/* Steps over all the routes of the next weight, and writes the traffic that they carry between them. */
static void take_weight(Cursor *cursor, Mask traffic) {
    uint32_t first = *cursor->next, words = mask_words(cursor->sets);
    Mask kinds = {0};
    do
        mask_add(kinds, mask_of(cursor->sets, *cursor->next++), words);
    while (cursor->next != cursor->end && same_keys(cursor, first, cursor, *cursor->next));
    if (!cursor->atoms) {
        memcpy(traffic, kinds, sizeof kinds);
        return;
    }
    memset(traffic, 0, sizeof kinds);
    for (uint32_t w = 0; w < words; w++)
        for (uint64_t bits = kinds[w]; bits; bits &= bits - 1)
            mask_add(traffic, cursor->atoms + (w * 64 + __builtin_ctzll(bits)) * BQ_POLICY_WORDS,
                     BQ_POLICY_WORDS);
}

static bool differ(Cursor one, Cursor other) {
    if (!one.atoms && !one.sets->words) { /* One route to a weight. With no branch, cache misses overlap. */
        uint64_t bits = (one.end - one.next) ^ (other.end - other.next);
        for (long n = 0, count = bits ? 0 : one.end - one.next; n < count; n++)
            for (unsigned k = 0; k < one.sets->metric_count; k++)
                bits |= key_of(one.sets, one.next[n], k) ^ key_of(other.sets, other.next[n], k);
        return bits;
    }
    while (one.next != one.end && other.next != other.end) {
        if (!same_keys(&one, *one.next, &other, *other.next))
            return true;
        Mask traffic, other_traffic;
        take_weight(&one, traffic);
        take_weight(&other, other_traffic);
        if (memcmp(traffic, other_traffic, sizeof traffic))
            return true;
    }
    return one.next != one.end || other.next != other.end;
}

uint32_t bq_changed(const bq_sets *now, const void *atoms_now, const bq_sets *before,
                    const void *atoms_before, uint32_t *out) {
    uint32_t count = 0, node_count = now->node_count;
    if (before && before->node_count > node_count)
        node_count = before->node_count;
    bool comparable = before && !memcmp(now->key_metric, before->key_metric, BQ_METRICS) &&
                      now->metric_count == before->metric_count;
    /* The earlier labels have left the cache, and are fetched far faster in a row than node by node. */
    for (size_t at = 0; comparable && at < (size_t)before->route_count * before->label_bytes; at += CACHE_LINE)
        (void)*(const volatile char *)(before->labels + at);
    for (uint32_t node = 0; node < node_count; node++) {
        Cursor one = open_cursor(now, atoms_now, node), other = open_cursor(before, atoms_before, node);
        if (comparable && one.sets ? differ(one, other) : one.next != one.end || other.next != other.end)
            out[count++] = node;
    }
    return count;
}

uint32_t bq_used_only_by(const bq_sets *one, const bq_sets *other, uint32_t *out) {
    uint32_t count = 0, shared = other ? other->link_count : 0;
    for (uint32_t link_id = 0; link_id < one->link_count; link_id++)
        if (one->used[link_id] > (link_id < shared ? other->used[link_id] : 0))
            out[count++] = link_id;
    return count;
}

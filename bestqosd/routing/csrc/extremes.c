/* Reducing whole best sets to the lexicographically best route for each metric and kind of traffic. */
#include "search.h"

/* Ties on key `first` are broken in the order of the metrics, which is not always that of the keys. */
static bool better(const bq_sets *sets, uint32_t one, uint32_t other, unsigned first) {
    if (key_of(sets, one, first) != key_of(sets, other, first))
        return key_of(sets, one, first) < key_of(sets, other, first);
    for (unsigned metric = 0; metric < BQ_METRICS; metric++)
        for (unsigned k = 0; k < sets->metric_count; k++)
            if (sets->key_metric[k] == metric && key_of(sets, one, k) != key_of(sets, other, k))
                return key_of(sets, one, k) < key_of(sets, other, k);
    return false;
}

/* Adds to `won`, which has a mask for each label, the traffic for which that route is best on key `k`. */
static void pick(const bq_sets *sets, const uint32_t *routes, uint32_t count, unsigned k, uint64_t *won) {
    uint32_t words = mask_words(sets);
    Mask unserved, shared;
    memset(unserved, 0xff, sizeof unserved);
    for (;;) {
        uint32_t best = NO_LABEL;
        for (uint32_t i = 0; i < count; i++)
            if (mask_intersect(shared, unserved, mask_of(sets, routes[i]), words) &&
                (best == NO_LABEL || better(sets, routes[i], best, k)))
                best = routes[i];
        if (best == NO_LABEL)
            return;
        mask_intersect(shared, unserved, mask_of(sets, best), words);
        mask_add(won + (size_t)best * words, shared, words);
        mask_subtract(unserved, shared, words);
    }
}

void bq_keep_extremes(Search *search) {
    bq_sets *sets = &search->sets;
    size_t words = mask_words(sets);
    uint64_t *won =
        bq_take_zeroed(&search->memory, &search->lasting, search->label_count * words * sizeof *won);
    uint32_t kept = 0, start = 0;
    for (uint32_t node = 0; node < sets->node_count; node++) {
        uint32_t end = sets->first[node + 1];
        for (unsigned k = 0; k < sets->metric_count; k++)
            pick(sets, sets->order + start, end - start, k, won);
        for (; start < end; start++) {
            uint32_t label = sets->order[start];
            Mask unused;
            if (mask_copy(sets->words ? sets->masks + label * words : unused, won + label * words, words))
                sets->order[kept++] = label;
        }
        sets->first[node + 1] = kept;
    }
    sets->route_count = kept;
}

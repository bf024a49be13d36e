/* Which destinations may have lost a route to the budget.

   All that a node lost is summed up in one imaginary label that covers it. That label is extended like a
   real one, and wherever the routes that were kept do not cover it, the best set may be incomplete. */
#include "search.h"

/* Returns whether the node's imaginary label changed. */
bool bq_note_loss(Search *search, uint32_t node, const uint64_t *keys, const uint64_t *mask) {
    size_t words = mask_words(&search->sets), node_count = search->sets.node_count;
    if (!search->lost_keys) {
        search->lost_masks =
            bq_take_zeroed(&search->memory, &search->lasting, node_count * words * sizeof *mask);
        search->lost_keys =
            bq_take(&search->memory, &search->lasting, node_count * sizeof *search->lost_keys);
        memset(search->lost_keys, 0xff, node_count * sizeof *search->lost_keys);
    }
    bool changed = mask_add(search->lost_masks + node * words, mask, words);
    for (unsigned k = 0; k < search->sets.metric_count; k++) {
        if (keys[k] < search->lost_keys[node][k]) {
            search->lost_keys[node][k] = keys[k];
            changed = true;
        }
    }
    return changed;
}

static bool escapes_routes(const bq_sets *sets, uint32_t node, const uint64_t *keys, uint64_t *mask) {
    for (uint32_t i = sets->first[node]; i < sets->first[node + 1]; i++) {
        unsigned k = 0;
        while (k < sets->metric_count && key_of(sets, sets->order[i], k) <= keys[k])
            k++;
        if (k == sets->metric_count && !mask_subtract(mask, mask_of(sets, sets->order[i]), mask_words(sets)))
            return false;
    }
    return true;
}

/* Returns whether the loss at the head of a link adds to the loss at its tail. */
static bool crosses(Search *search, uint32_t link_id) {
    const bq_sets *sets = &search->sets;
    const bq_link *link = &search->request.links[link_id];
    size_t words = mask_words(sets);
    uint64_t keys[BQ_METRICS];
    Mask mask;
    if (link->tail == search->request.source ||
        !mask_intersect(mask, search->lost_masks + link->head * words, admitted_by(search, link_id), words))
        return false;
    for (unsigned k = 0; k < sets->metric_count; k++)
        keys[k] = extend_key(search->lost_keys[link->head][k], link, sets->key_metric[k]);
    /* Once the tail is marked, looking through its routes costs more than the precision is worth. */
    if (!sets->thinned[link->tail] && !escapes_routes(sets, link->tail, keys, mask))
        return false;
    return bq_note_loss(search, link->tail, keys, mask);
}

void bq_spread_losses(Search *search) {
    enum { MARKED = 1, WAITING = 2 };
    bq_sets *sets = &search->sets;
    if (!search->lost_keys)
        return;
    size_t node_count = sets->node_count, taken = 0, added = 0;
    uint32_t *ring = bq_take(&search->memory, &search->lasting, node_count * sizeof *ring);
    for (uint32_t node = 0; node < node_count; node++) {
        if (search->lost_keys[node][0] != UINT64_MAX) {
            sets->thinned[node] = WAITING;
            ring[added++] = node;
        }
    }
    while (taken < added) {
        uint32_t node = ring[taken++ % node_count];
        sets->thinned[node] = MARKED;
        for (uint32_t a = search->first_arc[node]; a < search->first_arc[node + 1]; a++) {
            uint32_t link_id = search->arc_link[a], tail = search->request.links[link_id].tail;
            if (crosses(search, link_id) && sets->thinned[tail] != WAITING) {
                sets->thinned[tail] = WAITING;
                ring[added++ % node_count] = tail;
            }
        }
    }
    for (uint32_t node = 0; node < node_count; node++)
        sets->thinned_count += sets->thinned[node];
}

/* Which labels a node keeps when it cannot keep them all.

   The anchors tell each node how far its best set stretches on every key. Labels arrive in order of the
   first key, so the node spends its places evenly along that one. The further ahead of that pace it is,
   the more a label must improve on the routes that it already has. */
#pragma once
#include "front.h"

typedef struct {
    Key low[KEYS], high[KEYS];
    uint32_t reserved; /* places for anchors still in the queue */
    uint32_t spent;    /* places given to other labels */
} Allowance;

static Allowance *allowances_open(Search *search) {
    size_t bytes = search->sets.node_count * sizeof(Allowance);
    return bq_take_zeroed(&search->memory, &search->per_pass, bytes);
}

static void allowance_reserve(Allowance *allowance, const Label *anchor) {
    EACH_KEY(k, 0) {
        if (!allowance->reserved || anchor->key[k] < allowance->low[k])
            allowance->low[k] = anchor->key[k];
        if (anchor->key[k] > allowance->high[k])
            allowance->high[k] = anchor->key[k];
    }
    allowance->reserved++;
}

/* The improvement asked of a label, as a share of each key's range. */
static double margin(const Allowance *allowance, const Label *label, uint32_t free_places) {
    double places = (double)allowance->spent + free_places, progress = 1;
    if (label->key[0] < allowance->high[0])
        progress = (double)(label->key[0] - allowance->low[0]) / (allowance->high[0] - allowance->low[0]);
    double pace = (allowance->spent + 1) / (places * progress + 1);
    if (pace < 0.5)
        return 0;
    pace *= pace;
    return pace * pace / (3 * places + 1);
}

static bool deserves_place(const Search *search, const Fronts *fronts, const Allowance *allowance,
                           const Label *label, const uint64_t *mask) {
    uint32_t node = label->step.node, taken = search->held[node] + allowance->reserved;
    if (taken >= search->request.max_routes)
        return false;
    double share = margin(allowance, label, search->request.max_routes - taken);
    Key handicapped[KEYS];
    EACH_KEY(k, 0) {
        Key slack = (Key)((share < 1 ? share : 1) * (allowance->high[k] - allowance->low[k]));
        handicapped[k] = slack < NO_KEY - label->key[k] ? label->key[k] + slack : NO_KEY - 1;
    }
    Mask left;
    mask_copy(left, mask, search->sets.words);
    return front_lets_in(fronts, node, handicapped, left, search->sets.words);
}

/* Decides on a label that nothing covers, and records the loss if it has to go. */
static bool budget_admits(Search *search, const Fronts *fronts, Allowance *allowance, const Label *label,
                          const uint64_t *mask) {
    if (deserves_place(search, fronts, allowance, label, mask)) {
        allowance->spent++;
        return true;
    }
    uint64_t keys[KEYS];
    EACH_KEY(k, 0) {
        keys[k] = label->key[k];
    }
    bq_note_loss(search, label->step.node, keys, search->sets.words ? mask : mask_of(&search->sets, 0));
    return false;
}

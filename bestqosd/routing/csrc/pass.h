/* One pass over the graph: its links laid out for an order of the keys, its queue and its fronts. */
#pragma once
#include "budget.h"
#include "queue.h"

typedef struct {
    uint32_t tail, link_id, key[KEYS];
} Arc;

typedef struct {
    Search *search;
    Arc *arcs;
    unsigned bottleneck; /* which key takes the maximum instead of the sum; KEYS for none */
    Key headroom[KEYS];  /* the largest keys that any link can extend without reaching NO_KEY */
    Key compared;        /* all ones, or 0 for the first label at a node to cover all later ones */
    uint32_t limit;      /* routes per node beyond which the attempt is abandoned */
    uint32_t expanded;   /* the labels before this one have been extended */
    uint32_t *rivals;    /* per node: labels in the current bucket, plus 1 if more may join them */
    Label *offspring;    /* room for the extensions of several labels */
    Allowance *allowances;
    Fronts fronts;
    Queue queue;
} Pass;

enum { OFFSPRING_BATCH = 128, LOOK_AHEAD = 24, ONE_BUCKET = 63 };

static void lay_out_arcs(Pass *pass, const uint8_t *key_metric, const Blend *blend, uint32_t by_length[33]) {
    Search *search = pass->search;
    uint32_t arc_count = search->first_arc[search->sets.node_count], largest[KEYS] = {0};
    uint32_t metric_count = search->sets.metric_count;
    pass->arcs = bq_take(&search->memory, &search->per_pass, arc_count * sizeof(Arc));
    for (uint32_t a = 0; a < arc_count; a++) {
        if (a + LOOK_AHEAD < arc_count)
            prefetch(&search->request.links[search->arc_link[a + LOOK_AHEAD]], 1);
        const bq_link *link = &search->request.links[search->arc_link[a]];
        Arc arc = {link->tail, search->arc_link[a], {0}};
        EACH_KEY(k, 0) {
            arc.key[k] = k < metric_count ? link_key(link, key_metric[k]) : 0;
        }
        if (blend)
            arc.key[0] = bq_blended(blend, link);
        EACH_KEY(k, 0) {
            largest[k] = arc.key[k] > largest[k] ? arc.key[k] : largest[k];
        }
        by_length[63 - __builtin_clzll(2ull * arc.key[0] + 1)]++;
        pass->arcs[a] = arc;
    }
    pass->bottleneck = KEYS;
    EACH_KEY(k, 0) {
        if (KEY_BITS == 32 && largest[k] == UINT32_MAX)
            bq_abandon(&search->memory, TOO_NARROW);
        if (k < metric_count && key_metric[k] == BQ_BANDWIDTH)
            pass->bottleneck = k;
        pass->headroom[k] = NO_KEY - 1 - (k == pass->bottleneck ? 0 : largest[k]);
    }
}

/* A `blend`, if there is one, takes the place of the first key. */
static void pass_open(Pass *pass, Search *search, const uint8_t *key_metric, const Blend *blend) {
    Memory *memory = &search->memory;
    uint32_t node_count = search->sets.node_count, arc_count = search->first_arc[node_count];
    uint32_t by_length[33] = {0};
    bq_release(memory, &search->per_pass);
    memset(pass, 0, offsetof(Pass, queue));
    pass->search = search;
    pass->compared = NO_KEY;
    pass->limit = search->plan == PLAN_EXACT ? search->request.max_routes : UINT32_MAX;
    pass->expanded = search->first_route = search->label_count;
    lay_out_arcs(pass, key_metric, blend, by_length);
    unsigned shift = pass->bottleneck == 0 ? ONE_BUCKET : bucket_shift(by_length, arc_count, node_count);
    queue_open(search, &pass->queue, shift);
    pass->fronts = fronts_open(search);
    pass->offspring =
        bq_take(memory, &search->per_pass, (OFFSPRING_BATCH + search->largest_degree) * sizeof(Label));
    search->held = bq_take_zeroed(memory, &search->per_pass, node_count * sizeof(uint32_t));
    pass->rivals = bq_take_zeroed(memory, &search->per_pass, node_count * sizeof(uint32_t));
    for (uint32_t a = 0; a < arc_count; a++)
        if (!((uint64_t)pass->arcs[a].key[0] >> shift))
            pass->rivals[pass->arcs[a].tail] = 1;
}

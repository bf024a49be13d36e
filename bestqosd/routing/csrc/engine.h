/* The passes that make up a plan. Each file in variants/ compiles this for one shape of label. */
#include "settle.h"

/* An anchor is the best route on one metric for some kind of traffic: plain Dijkstra, with masks. */
static void find_anchors(Pass *pass, Search *search, unsigned metric) {
    const bq_sets *sets = &search->sets;
    uint8_t key_metric[BQ_METRICS];
    bq_order_keys(search->request.metrics, metric, key_metric);
    pass_open(pass, search, key_metric);
    pass->compared = 0;
    drain(pass);
    for (uint32_t index = search->first_route; index < search->label_count; index++) {
        Key *key = labels_of(search)[index].key, by_metric[BQ_METRICS];
        for (unsigned k = 0; k < KEYS && k < sets->metric_count; k++)
            by_metric[key_metric[k]] = key[k];
        for (unsigned k = 0; k < KEYS && k < sets->metric_count; k++)
            key[k] = by_metric[sets->key_metric[k]];
    }
}

static void queue_anchors(Pass *pass) {
    Search *search = pass->search;
    pass->allowances = allowances_open(search);
    for (uint32_t index = 0; index < search->first_route; index++) {
        Label label = labels_of(search)[index];
        if (label.step.parent == NO_LABEL)
            continue;
        allowance_reserve(&pass->allowances[label.step.node], &label);
        label.step.parent = index;
        label.step.slot = ANCHOR_SLOT;
        queue_push(search, &pass->queue, &label);
    }
}

void VARIANT(Search *search) {
    Pass pass;
    search->sets.label_bytes = sizeof(Label);
    search->sets.key_bytes = sizeof(Key);
    if (search->plan != PLAN_EXACT)
        for (unsigned k = 0; k < search->sets.metric_count; k++)
            find_anchors(&pass, search, search->sets.key_metric[k]);
    pass_open(&pass, search, search->sets.key_metric);
    if (search->plan != PLAN_EXACT)
        queue_anchors(&pass);
    drain(&pass);
}

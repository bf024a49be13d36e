/* The passes that make up a plan. Each file in variants/ compiles this for one shape of label. */
#include "settle.h"

enum { MOST_BLENDS = 31 };

/* Gives the labels of the last pass the keys of the main one. */
static void restore_keys(Search *search) {
    const bq_sets *sets = &search->sets;
    Label *labels = labels_of(search);
    for (uint32_t index = search->first_route + 1; index < search->label_count; index++) {
        const bq_link *link = &search->request.links[labels[index].step.link_id];
        for (unsigned k = 0; k < KEYS && k < sets->metric_count; k++) {
            uint64_t key = extend_key(labels[labels[index].step.parent].key[k], link, sets->key_metric[k]);
            if (key >= NO_KEY)
                bq_abandon(&search->memory, TOO_NARROW);
            labels[index].key[k] = key;
        }
    }
}

/* An anchor is the best route by one measure for some kind of traffic: plain Dijkstra, with masks. Adds
   each node's anchors to its `count`, and returns the highest count. */
static uint32_t find_anchors(Pass *pass, Search *search, unsigned metric, const Blend *blend,
                             uint32_t *count) {
    uint8_t key_metric[BQ_METRICS];
    bq_order_keys(search->request.metrics, metric, key_metric);
    pass_open(pass, search, key_metric, blend);
    pass->compared = 0;
    drain(pass);
    restore_keys(search);
    uint32_t highest = 0;
    for (uint32_t node = 0; node < search->sets.node_count; node++) {
        count[node] += search->held[node];
        highest = count[node] > highest ? count[node] : highest;
    }
    return highest;
}

/* Every metric has its anchors, whatever the budget. Blends follow until half of it is promised. */
static void find_all_anchors(Pass *pass, Search *search) {
    const bq_sets *sets = &search->sets;
    uint32_t *count = bq_take_zeroed(&search->memory, &search->lasting, sets->node_count * sizeof *count);
    uint32_t highest = 0, allowed = search->plan == PLAN_THINNED ? search->request.max_routes / 2 + 1 : 0;
    for (unsigned k = 0; k < sets->metric_count; k++)
        highest = find_anchors(pass, search, sets->key_metric[k], NULL, count);
    Blend blend;
    for (unsigned index = 1; index <= MOST_BLENDS && highest < allowed && bq_blend(search, index, &blend);
         index++) {
        highest = find_anchors(pass, search, sets->key_metric[0], &blend, count);
        if (highest > allowed)
            search->label_count = search->first_route;
    }
}

static void queue_anchors(Pass *pass) {
    Search *search = pass->search;
    pass->allowances = allowances_open(search);
    for (uint32_t index = 0; index < search->first_route; index++) {
        if (labels_of(search)[index].step.parent == NO_LABEL)
            continue;
        Label label = queued_anchor(search, index);
        allowance_reserve(&pass->allowances[label.step.node], &label);
        uint64_t bucket = bucket_of(&pass->queue, &label);
        if (is_on_wheel(bucket, pass->queue.current))
            add_to_bucket(search, &pass->queue, bucket, &(Extension){index, ANCHOR_LINK});
        else
            push_off_wheel(search, &pass->queue, label, ANCHOR_LINK);
    }
}

/* Growing an array may copy it to pages that the process has never touched, which costs more than filling
   it. So it starts with room for the small best sets of most networks. */
static void expect_labels(Search *search) {
    size_t arc_count = search->first_arc[search->sets.node_count];
    bq_expect(&search->memory, &search->labels, (arc_count + arc_count / 2) * sizeof(Label));
}

void VARIANT(Search *search) {
    Pass pass;
    search->sets.label_bytes = sizeof(Label);
    search->sets.key_bytes = sizeof(Key);
    expect_labels(search);
    if (search->plan != PLAN_EXACT)
        find_all_anchors(&pass, search);
    pass_open(&pass, search, search->sets.key_metric, NULL);
    if (search->plan != PLAN_EXACT)
        queue_anchors(&pass);
    drain(&pass);
}

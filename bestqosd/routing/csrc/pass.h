/* One pass over the graph: its links laid out for an order of the keys, its queue and its fronts. */
#pragma once
#include "budget.h"
#include "queue.h"

/* A usable link. `Search.arc_link` has its id at the same index. */
typedef struct {
    uint32_t tail, key[KEYS];
} Arc;

/* An extension in the current bucket. Candidates are numbered from 1, and 0 ends a chain of them. */
typedef struct {
    Extension extension;
    uint32_t cluster;
    uint32_t rival;          /* the previous candidate in the same cluster */
    uint32_t next_contested; /* the rest of `Pass.contested` */
} Candidate;

typedef struct {
    Search *search;
    Arc *arcs;
    unsigned bottleneck;  /* which key takes the maximum instead of the sum; KEYS for none */
    Key headroom[KEYS];   /* the largest keys that any link can extend without reaching NO_KEY */
    Key compared;         /* all ones, or 0 for the first label at a node to cover all later ones */
    uint32_t limit;       /* routes per node beyond which the attempt is abandoned */
    uint32_t expanded;    /* the labels before this one have been extended */
    uint32_t *cluster;    /* per node: the node that stands for all those joined to it by short links */
    bool *has_short_link; /* per node: whether a label may have extensions in its own bucket */
    uint32_t *latest;     /* per cluster: its last candidate */
    uint32_t contested;   /* a chain of the last candidates of the clusters that have several */
    Extension *offspring; /* room for the extensions of several labels */
    Allowance *allowances;
    Fronts fronts;
    Queue queue;
} Pass;

enum { OFFSPRING_BATCH = 256, STRIDE = 16, LOOK_AHEAD = 48, ONE_BUCKET = 63 };

static void lay_out_arcs(Pass *pass, const uint8_t *key_metric, const Blend *blend) {
    Search *search = pass->search;
    uint32_t arc_count = search->first_arc[search->sets.node_count], largest[KEYS] = {0};
    const uint32_t metric_count = search->sets.metric_count, *arc_link = search->arc_link;
    const bq_link *links = search->request.links;
    Arc *arcs = pass->arcs = bq_take(&search->memory, &search->per_pass, arc_count * sizeof(Arc));
    /* The loop computes `link_key` without a branch, and 0 for a key that is not in use. */
    uint32_t metric[KEYS], flipped[KEYS], kept[KEYS];
    EACH_KEY(k, 0) {
        metric[k] = k < metric_count ? key_metric[k] : 0;
        flipped[k] = metric[k] == BQ_BANDWIDTH ? UINT32_MAX : 0;
        kept[k] = k < metric_count ? UINT32_MAX : 0;
    }
    for (size_t a = 0; a < arc_count; a++) {
        if (a + LOOK_AHEAD < arc_count)
            prefetch(&links[arc_link[a + LOOK_AHEAD]], 1);
        const bq_link *link = &links[arc_link[a]];
        Arc arc = {link->tail, {0}};
        EACH_KEY(k, 0) {
            arc.key[k] = (link->weight[metric[k]] ^ flipped[k]) & kept[k];
        }
        if (UNLIKELY(blend))
            arc.key[0] = bq_blended(blend, link);
        EACH_KEY(k, 0) {
            largest[k] = arc.key[k] > largest[k] ? arc.key[k] : largest[k];
        }
        arcs[a] = arc;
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

/* Wide buckets mean fewer turns of the inner loop, but more labels that compete within one. Two keys leave
   a node fewer labels than three, so they can afford more short links.

   The width affects only the speed, so a sample of the links is enough. It is taken in runs, because single
   links at fixed intervals could all play the same part in a regular topology. */
static unsigned choose_shift(const Pass *pass) {
    enum { SAMPLE = 2048, RUN = 64, NODES_PER_SHORT_LINK = KEYS == 2 ? 4 : 8 };
    if (pass->bottleneck == 0)
        return ONE_BUCKET;
    uint32_t node_count = pass->search->sets.node_count, arc_count = pass->search->first_arc[node_count];
    uint32_t by_length[33] = {0}, sampled = 0, one_in = 1 + arc_count / SAMPLE;
    for (uint32_t start = 0; start < arc_count; start += one_in * RUN)
        for (uint32_t a = start; a < start + RUN && a < arc_count; a++, sampled++)
            by_length[63 - __builtin_clzll(2ull * pass->arcs[a].key[0] + 1)]++;
    return bucket_shift(by_length, sampled, node_count / one_in / NODES_PER_SHORT_LINK);
}

static uint32_t cluster_of(uint32_t *cluster, uint32_t node) {
    for (; cluster[node] != node; node = cluster[node])
        cluster[node] = cluster[cluster[node]];
    return node;
}

/* Union-find over the short links: those that are shorter than a bucket. */
static void find_clusters(Pass *pass) {
    Search *search = pass->search;
    const uint32_t node_count = search->sets.node_count, arc_count = search->first_arc[node_count];
    const uint64_t width = 1ull << pass->queue.shift;
    const Arc *arcs = pass->arcs;
    uint32_t *cluster = bq_take(&search->memory, &search->per_pass, node_count * sizeof *cluster);
    pass->has_short_link = bq_take_zeroed(&search->memory, &search->per_pass, node_count * sizeof(bool));
    for (uint32_t node = 0; node < node_count; node++)
        cluster[node] = node;
    for (size_t a = 0; a < arc_count; a++) {
        if (UNLIKELY(arcs[a].key[0] < width)) {
            uint32_t head = search->request.links[search->arc_link[a]].head;
            uint32_t joined = cluster_of(cluster, head);
            pass->has_short_link[head] = true;
            cluster[cluster_of(cluster, arcs[a].tail)] = joined;
        }
    }
    for (uint32_t node = 0; node < node_count; node++)
        cluster[node] = cluster_of(cluster, node);
    pass->cluster = cluster;
}

/* A `blend`, if there is one, takes the place of the first key. */
static void pass_open(Pass *pass, Search *search, const uint8_t *key_metric, const Blend *blend) {
    Memory *memory = &search->memory;
    uint32_t node_count = search->sets.node_count;
    bq_release(memory, &search->per_pass);
    memset(pass, 0, offsetof(Pass, queue));
    pass->search = search;
    pass->compared = NO_KEY;
    pass->limit = search->plan == PLAN_EXACT ? search->request.max_routes : UINT32_MAX;
    pass->expanded = search->first_route = search->label_count;
    lay_out_arcs(pass, key_metric, blend);
    queue_open(search, &pass->queue, choose_shift(pass));
    pass->fronts = fronts_open(search);
    size_t offspring = OFFSPRING_BATCH + search->largest_degree + STRIDE;
    pass->offspring = bq_take(memory, &search->per_pass, offspring * sizeof(Extension));
    memset(search->held, 0, node_count * sizeof *search->held);
    find_clusters(pass);
    pass->latest = bq_take_zeroed(memory, &search->per_pass, node_count * sizeof(uint32_t));
}

/* From the caller's array of links to what the engine walks. */
#include "search.h"

typedef struct {
    uint32_t link_id, head;
} Usable;

/* For each policy, whether it admits any traffic. */
static const bool *open_policies(Search *search) {
    uint32_t words = mask_words(&search->sets), count = search->request.policy_count;
    bool *open = bq_take(&search->memory, &search->lasting, count * sizeof *open);
    Mask unused;
    for (size_t policy = 0; policy < count; policy++)
        open[policy] = mask_copy(unused, search->request.admits + policy * words, words);
    return open;
}

void bq_group_links(Search *search) {
    const bq_link *link = search->request.links;
    const bool *open = open_policies(search);
    const uint32_t link_count = search->request.link_count, policy_count = search->request.policy_count;
    uint32_t last_node = 0, largest_degree = 0;
    Usable *usable = bq_take(&search->memory, &search->per_pass, link_count * sizeof *usable), *end = usable;
    for (uint32_t link_id = 0; link_id < link_count; link_id++, link++) {
        if (UNLIKELY(link->policy >= policy_count || link->head == link->tail || !open[link->policy]))
            continue;
        uint32_t higher = link->head > link->tail ? link->head : link->tail;
        last_node = higher > last_node ? higher : last_node;
        *end++ = (Usable){link_id, link->head};
    }
    if (search->request.source > last_node)
        search->request.source = ++last_node; /* all unknown sources are alike */
    uint32_t node_count = search->sets.node_count = last_node + 1;

    uint32_t *first = bq_take_zeroed(&search->memory, &search->lasting, (node_count + 2) * sizeof *first);
    for (const Usable *one = usable; one < end; one++)
        first[(size_t)one->head + 2]++;
    for (uint32_t node = 0; node < node_count; node++) {
        largest_degree = first[node + 2] > largest_degree ? first[node + 2] : largest_degree;
        first[node + 2] += first[node + 1];
    }
    uint32_t *arc_link = bq_take(&search->memory, &search->lasting, (end - usable) * sizeof *arc_link);
    for (const Usable *one = usable; one < end; one++)
        arc_link[first[(size_t)one->head + 1]++] = one->link_id;
    search->first_arc = first;
    search->arc_link = arc_link;
    search->largest_degree = largest_degree;
}

void bq_order_keys(uint32_t metrics, unsigned first, uint8_t key_metric[BQ_METRICS]) {
    *key_metric++ = first;
    for (unsigned metric = 0; metric < BQ_METRICS; metric++)
        if (metrics >> metric & 1 && metric != first)
            *key_metric++ = metric;
}

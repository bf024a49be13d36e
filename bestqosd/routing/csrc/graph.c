/* From the caller's array of links to what the engine walks. */
#include "search.h"

static bool usable(const Search *search, uint32_t link_id) {
    const bq_link *link = &search->request.links[link_id];
    if (link->policy >= search->request.policy_count || link->head == link->tail)
        return false;
    Mask mask;
    return mask_copy(mask, admitted_by(search, link_id), mask_words(&search->sets));
}

void bq_group_links(Search *search) {
    const bq_link *links = search->request.links;
    uint32_t link_count = search->request.link_count, last_node = 0, arc_count = 0;
    uint32_t *link_ids = bq_take(&search->memory, &search->per_pass, link_count * sizeof *link_ids);
    for (uint32_t link_id = 0; link_id < link_count; link_id++) {
        if (!usable(search, link_id))
            continue;
        link_ids[arc_count++] = link_id;
        uint32_t higher =
            links[link_id].head > links[link_id].tail ? links[link_id].head : links[link_id].tail;
        last_node = higher > last_node ? higher : last_node;
    }
    if (search->request.source > last_node)
        search->request.source = ++last_node; /* all unknown sources are alike */
    uint32_t node_count = search->sets.node_count = last_node + 1;

    uint32_t *first = bq_take_zeroed(&search->memory, &search->lasting, (node_count + 2) * sizeof *first);
    for (uint32_t i = 0; i < arc_count; i++)
        first[links[link_ids[i]].head + 2]++;
    for (uint32_t node = 0; node < node_count; node++) {
        if (first[node + 2] > search->largest_degree)
            search->largest_degree = first[node + 2];
        first[node + 2] += first[node + 1];
    }
    search->arc_link = bq_take(&search->memory, &search->lasting, arc_count * sizeof *link_ids);
    for (uint32_t i = 0; i < arc_count; i++)
        search->arc_link[first[links[link_ids[i]].head + 1]++] = link_ids[i];
    search->first_arc = first;
}

void bq_order_keys(uint32_t metrics, unsigned first, uint8_t key_metric[BQ_METRICS]) {
    *key_metric++ = first;
    for (unsigned metric = 0; metric < BQ_METRICS; metric++)
        if (metrics >> metric & 1 && metric != first)
            *key_metric++ = metric;
}

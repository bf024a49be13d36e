/* Turning settled labels into a result, and reading routes from it. */
#include "search.h"

void bq_group_routes(Search *search) {
    bq_sets *sets = &search->sets;
    size_t label_count = search->label_count, node_count = sets->node_count;
    bq_resize(&search->memory, &search->labels, label_count * sets->label_bytes);
    if (sets->words)
        bq_resize(&search->memory, &search->masks, label_count * sets->words * sizeof(uint64_t));
    sets->labels = search->labels.data;
    sets->masks = search->masks.data;
    sets->route_count = label_count - search->first_route - 1;

    /* One allocation holds the public structure and the arrays that index the labels. */
    size_t numbers = node_count + 1 + sets->route_count, flags = node_count + sets->link_count;
    bq_resize(&search->memory, &search->index, sizeof *sets + numbers * sizeof(uint32_t) + flags);
    sets->first = (uint32_t *)((bq_sets *)search->index.data + 1);
    sets->order = sets->first + node_count + 1;
    sets->thinned = memset(sets->first + numbers, 0, flags);
    sets->used = sets->thinned + node_count;

    search->held[search->request.source] = 0;
    sets->first[0] = 0;
    for (uint32_t node = 0, total = 0; node < node_count; total += search->held[node++])
        sets->first[node + 1] = total;
    const bq_sets copy = *sets; /* which the stores below cannot change, so it stays in registers */
    for (size_t label = search->first_route + 1; label < label_count; label++)
        copy.order[copy.first[step_of(&copy, label)->node + 1]++] = label;
}

static void mark_used_links(Search *search) {
    const bq_sets sets = search->sets;
    if (sets.route_count + 1 == search->label_count) {
        for (uint32_t label = 1; label <= sets.route_count; label++)
            sets.used[step_of(&sets, label)->link_id] = 1;
        return;
    }
    uint8_t *seen = bq_take_zeroed(&search->memory, &search->lasting, search->label_count);
    for (uint32_t i = 0; i < sets.route_count; i++) {
        for (uint32_t label = sets.order[i]; !seen[label]; label = step_of(&sets, label)->parent) {
            if (step_of(&sets, label)->parent == NO_LABEL)
                break;
            seen[label] = sets.used[step_of(&sets, label)->link_id] = 1;
        }
    }
}

bq_sets *bq_publish(Search *search) {
    mark_used_links(search);
    bq_sets *sets = search->index.data;
    *sets = search->sets;
    sets->memory_bytes = search->labels.bytes + search->masks.bytes + search->index.bytes;
    sets->labels_allocated = search->labels.bytes;
    sets->masks_allocated = search->masks.bytes;
    sets->peak_bytes = search->memory.peak;
    search->labels = search->masks = search->index = (Buffer){0};
    return sets;
}

void bq_free(bq_sets *sets) {
    bq_discard(sets->labels, sets->labels_allocated);
    bq_discard(sets->masks, sets->masks_allocated);
    bq_discard(sets, sets->memory_bytes - sets->labels_allocated - sets->masks_allocated);
}

#define EACH_HOP(step, sets, label)                                                                          \
    for (const Step *step = step_of(sets, label); step->parent != NO_LABEL;                                  \
         step = step_of(sets, step->parent))

/* The search carries only the metrics in use; the others are summed here, for the routes that are read. */
void bq_routes(const bq_sets *sets, const void *links, uint32_t node, uint64_t *out) {
    for (uint32_t i = sets->first[node]; i < sets->first[node + 1]; i++) {
        uint64_t total[BQ_METRICS] = {0}, narrowest = UINT32_MAX;
        EACH_HOP(step, sets, sets->order[i]) {
            const uint32_t *weight = ((const bq_link *)links)[step->link_id].weight;
            for (unsigned metric = 0; metric < BQ_METRICS; metric++)
                total[metric] += weight[metric];
            narrowest = weight[BQ_BANDWIDTH] < narrowest ? weight[BQ_BANDWIDTH] : narrowest;
        }
        total[BQ_BANDWIDTH] = narrowest;
        memcpy(out, total, sizeof total);
        mask_copy(out + BQ_METRICS, mask_of(sets, sets->order[i]), sets->words);
        out += BQ_METRICS + sets->words;
    }
}

void bq_points(const bq_sets *sets, uint32_t node, uint64_t *out) {
    unsigned count = sets->metric_count, column[BQ_METRICS] = {0};
    for (unsigned k = 0; k < count; k++)
        for (unsigned other = 0; other < count; other++)
            column[k] += sets->key_metric[other] < sets->key_metric[k];
    for (uint32_t i = sets->first[node]; i < sets->first[node + 1]; i++) {
        for (unsigned k = 0; k < count; k++) {
            uint64_t key = key_of(sets, sets->order[i], k);
            out[column[k]] = sets->key_metric[k] == BQ_BANDWIDTH ? UINT32_MAX - key : key;
        }
        mask_copy(out + count, mask_of(sets, sets->order[i]), sets->words);
        out += count + sets->words;
    }
}

size_t bq_point_sets(const bq_sets *sets, const uint32_t *nodes, uint32_t count, uint64_t *out) {
    size_t length = 0;
    for (uint32_t i = 0; i < count; i++) {
        size_t routes = nodes[i] < sets->node_count ? sets->first[nodes[i] + 1] - sets->first[nodes[i]] : 0;
        if (out)
            out[length] = routes;
        if (out && routes)
            bq_points(sets, nodes[i], out + length + 1);
        length += 1 + routes * (sets->metric_count + sets->words);
    }
    return length;
}

size_t bq_paths(const bq_sets *sets, uint32_t node, uint32_t *out) {
    size_t length = 0;
    for (uint32_t i = sets->first[node]; i < sets->first[node + 1]; i++) {
        uint32_t hops = 0;
        EACH_HOP(step, sets, sets->order[i]) {
            hops++;
        }
        if (out) {
            uint32_t *hop = out + length + hops;
            out[length] = hops;
            EACH_HOP(step, sets, sets->order[i]) {
                *hop-- = step->link_id;
            }
        }
        length += 1 + hops;
    }
    return length;
}

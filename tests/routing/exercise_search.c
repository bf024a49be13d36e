/* Drives every entry point of the search over seeded graphs, for the sanitizers to watch. Each buffer has
   exactly the size that the interface promises is enough. Prints what kinds of run it met. */
#include <assert.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "api.h"

enum { POLICIES = 5, ROUNDS = 1860, ROOMY = 2000000 };

static uint32_t draw(void) {
    static uint64_t state = 1;
    state = state * 6364136223846793005u + 1442695040888963407u;
    return state >> 32;
}

static uint32_t value(unsigned style) {
    static const uint32_t edges[] = {0, 1, 1u << 31, UINT32_MAX - 1, UINT32_MAX};
    uint32_t bits = draw(), shift = 8 + draw() % 24;
    uint32_t by_style[] = {bits % 3,      1 + bits % 1000, 1 + bits % 1000,
                           bits >> shift, bits >> 1,       edges[bits % 5]};
    return by_style[style];
}

/* Reads everything in a result, and returns a digest of it. */
static uint64_t read_all(const bq_sets *sets, const bq_link *links) {
    uint64_t digest = 0;
    for (uint32_t node = 0; node < sets->node_count; node++) {
        size_t numbers = (sets->first[node + 1] - sets->first[node]) * (BQ_METRICS + sets->words);
        size_t length = bq_paths(sets, node, NULL);
        uint64_t *routes = malloc(numbers * sizeof *routes);
        uint32_t *paths = malloc(length * sizeof *paths);
        bq_routes(sets, links, node, routes);
        bq_paths(sets, node, paths);
        for (size_t i = 0; i < numbers; i++)
            digest = digest * 31 + routes[i];
        for (size_t i = 0; i < length; i++)
            digest = digest * 31 + paths[i];
        bq_points(sets, node, routes);
        for (uint32_t i = 0; i < sets->first[node + 1] - sets->first[node]; i++)
            digest = digest * 31 + routes[i * (sets->metric_count + sets->words)];
        uint32_t nodes[] = {node, sets->node_count, node};
        size_t words = bq_point_sets(sets, nodes, 3, NULL);
        uint64_t *points = malloc(words * sizeof *points);
        bq_point_sets(sets, nodes, 3, points);
        for (size_t i = 0; i < words; i++)
            digest = digest * 31 + points[i];
        free(points);
        digest += sets->thinned[node];
        free(routes);
        free(paths);
    }
    return digest;
}

static uint32_t count_differences(const bq_sets *one, const bq_sets *other, const uint64_t *atoms) {
    uint32_t node_count = other && other->node_count > one->node_count ? other->node_count : one->node_count;
    uint32_t *nodes = malloc(node_count * sizeof *nodes), *slots = malloc(one->link_count * sizeof *slots);
    uint32_t count = bq_changed(one, atoms, other, atoms, nodes) + bq_used_only_by(one, other, slots);
    free(nodes);
    free(slots);
    return count;
}

int main(void) {
    static const uint32_t kind_counts[] = {0, 1, 1, 1, 1, 3, 64, 65, 768};
    static uint64_t atoms[768][BQ_POLICY_WORDS];
    for (unsigned kind = 0; kind < 768; kind++)
        atoms[kind][kind / 64] = 1ull << kind % 64;
    unsigned refused = 0, thinned = 0, wide = 0, large = 0;
    bq_sets *previous = NULL;
    for (unsigned round = 0; round < ROUNDS; round++) {
        uint32_t nodes = 1 + draw() % (round % 8 ? 12 : 150), slots = draw() % (6 * nodes),
                 style = draw() % 6;
        uint32_t kinds = kind_counts[draw() % 9], words = kinds > 1 ? (kinds + 63) / 64 : 1;
        uint64_t *admits = calloc(POLICIES * words, sizeof *admits);
        for (uint32_t policy = 1; policy < POLICIES; policy++)
            for (uint32_t kind = 0; kind < kinds; kind++)
                admits[policy * words + kind / 64] |= (uint64_t)(draw() % 4 != 0) << kind % 64;
        bq_link *links = malloc(slots * sizeof *links);
        for (bq_link *link = links; link < links + slots; link++) {
            *link = (bq_link){draw() % nodes, draw() % nodes, {0}, draw() % POLICIES};
            for (unsigned metric = 0; metric < BQ_METRICS; metric++)
                link->weight[metric] = value(style);
        }
        uint32_t source = draw() % (nodes + 1), metrics = 1 + round / 3 % 31;
        uint32_t budget = draw() % 2 ? 1 + draw() % 12 : 0, flags = draw() % 5 ? 0 : BQ_EXTREMES;
        size_t limit = draw() % 8 ? ROOMY : draw() % 30000;

        bq_sets *fast, *portable;
        int outcome =
            bq_search(links, slots, admits, POLICIES, kinds, source, metrics, budget, flags, limit, &fast);
        flags |= BQ_PORTABLE;
        assert(outcome == bq_search(links, slots, admits, POLICIES, kinds, source, metrics, budget, flags,
                                    limit, &portable));
        if (outcome == BQ_OK) {
            assert(read_all(fast, links) == read_all(portable, links));
            assert(!count_differences(fast, portable, NULL) && !count_differences(fast, portable, atoms[0]));
            count_differences(fast, previous, atoms[0]);
            thinned += fast->thinned_count > 0;
            wide += fast->key_bytes == 8;
            large += fast->route_count > 500;
            bq_free(portable);
            if (previous)
                bq_free(previous);
            previous = fast;
        }
        refused += outcome == BQ_OVER_LIMIT;
        free(links);
        free(admits);
    }
    bq_free(previous);
    printf("{\"avx2\": %d, \"refused\": %u, \"thinned\": %u, \"wide\": %u, \"large\": %u}\n", bq_vectorized(),
           refused, thinned, wide, large);
}

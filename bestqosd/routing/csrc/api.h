/* What Python calls. cffi reads this file too, without its preprocessor lines. */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { BQ_DELAY, BQ_BANDWIDTH, BQ_COST, BQ_JITTER, BQ_LOSS, BQ_METRICS };
enum { BQ_OK, BQ_OVER_LIMIT, BQ_NO_MEMORY };
enum { BQ_EXTREMES = 1, BQ_PORTABLE = 2 };
enum { BQ_POLICY_WORDS = 12 };

/* `policy` is a row of the `admits` table. Row 0 admits nothing, so a zeroed entry holds no link. */
typedef struct {
    uint32_t head, tail, weight[BQ_METRICS], policy;
} bq_link;

/* The routes to node n are labels order[first[n]] to order[first[n + 1] - 1], sorted by their keys. */
typedef struct {
    double compute_ms;
    size_t memory_bytes, peak_bytes;
    uint32_t node_count, link_count, route_count, thinned_count;
    uint32_t *first, *order;
    uint8_t *thinned; /* per node */
    uint8_t *used;    /* per link */
    char *labels;
    uint64_t *masks; /* the kinds of traffic of each label; absent when `words` is 0 */
    size_t labels_allocated, masks_allocated;
    uint32_t label_bytes, key_bytes, words;
    uint32_t metric_count;
    uint8_t key_metric[BQ_METRICS];
} bq_sets;

/* `metrics` has one bit for each metric in use. `admits` has a row for each policy, with a bit for each
   of the `kinds` of traffic, in whole 64-bit words. */
int bq_search(const void *links, uint32_t link_count, const void *admits, uint32_t policy_count,
              uint32_t kinds, uint32_t source, uint32_t metrics, uint32_t max_routes, uint32_t flags,
              size_t memory_limit, bq_sets **found);
void bq_free(bq_sets *sets);
bool bq_vectorized(void);

/* For each route: its five metrics, then its mask. `links` are those that were searched. */
void bq_routes(const bq_sets *sets, const void *links, uint32_t node, uint64_t *out);
/* For each route: the metrics in use, in rising order, then its mask. It walks no path. */
void bq_points(const bq_sets *sets, uint32_t node, uint64_t *out);
/* For each of the nodes: the number of its routes, then their points. Returns the length; `out` may be null. */
size_t bq_point_sets(const bq_sets *sets, const uint32_t *nodes, uint32_t count, uint64_t *out);
/* For each route: a hop count, then that many link ids. Returns the length; `out` may be null. */
size_t bq_paths(const bq_sets *sets, uint32_t node, uint32_t *out);

/* The `atoms` tables spell out each kind as BQ_POLICY_WORDS words, and are null when both results use
   the same kinds. With no `before`, every destination has changed. Returns how many were written. */
uint32_t bq_changed(const bq_sets *now, const void *atoms_now, const bq_sets *before,
                    const void *atoms_before, uint32_t *out);
/* Writes the ids of the links that `one` uses and `other`, which may be null, does not. */
uint32_t bq_used_only_by(const bq_sets *one, const bq_sets *other, uint32_t *out);

/* The state of one attempt at a search, shared by the driver and the engine's variants. */
#pragma once
#include "label.h"

/* Outcomes that make the driver try again. */
enum { TOO_NARROW = BQ_NO_MEMORY + 1, OVER_BUDGET };

typedef enum {
    PLAN_EXACT,   /* the whole best sets, or OVER_BUDGET */
    PLAN_THINNED, /* the anchors, and what else fits in the budget */
    PLAN_ANCHORS, /* the best route for each single metric */
} Plan;

typedef struct {
    const bq_link *links;
    const uint64_t *admits;
    uint32_t link_count, policy_count, kinds, source, metrics, max_routes, flags;
} Request;

typedef struct {
    Request request;
    Plan plan;
    bq_sets sets;
    Memory memory;
    Arena lasting, per_pass;
    Buffer labels, masks, index, batch, near, far;

    uint32_t *first_arc, *arc_link; /* the usable links, grouped by head */
    uint32_t largest_degree;

    uint32_t label_count;
    uint32_t first_route; /* earlier labels are anchors, kept only as the beginnings of paths */
    uint32_t *held;       /* routes per node */

    /* Per node, the least of each key and the union of the masks among the labels lost to thinning. */
    uint64_t (*lost_keys)[BQ_METRICS], *lost_masks;
} Search;

INLINE const uint64_t *admitted_by(const Search *search, uint32_t link_id) {
    return search->request.admits + (size_t)search->request.links[link_id].policy * mask_words(&search->sets);
}

/* graph.c */
void bq_group_links(Search *search);
void bq_order_keys(uint32_t metrics, unsigned first, uint8_t key_metric[BQ_METRICS]);

/* blend.c */
typedef struct {
    double factor[BQ_METRICS];
} Blend;
bool bq_blend(const Search *search, unsigned index, Blend *blend);
uint32_t bq_blended(const Blend *blend, const bq_link *link);

/* result.c */
void bq_group_routes(Search *search);
bq_sets *bq_publish(Search *search);

/* extremes.c */
void bq_keep_extremes(Search *search);

/* thinned.c */
bool bq_note_loss(Search *search, uint32_t node, const uint64_t *keys, const uint64_t *mask);
void bq_spread_losses(Search *search);

/* variants/ */
typedef void Variant(Search *search);
Variant bq_two, bq_three, bq_five, bq_two_wide, bq_five_wide, bq_three_avx2, bq_five_avx2;

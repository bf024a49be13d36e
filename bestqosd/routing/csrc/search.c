/* The driver: try the cheapest plan and the narrowest keys first, and start again when they fall short. */
#define _POSIX_C_SOURCE 200809L
#include "search.h"

#include <time.h>

bool bq_vectorized(void) {
#ifdef __x86_64__
    return __builtin_cpu_supports("avx2");
#else
    return false;
#endif
}

static Variant *choose_variant(const Search *search, bool wide) {
    uint32_t count = search->sets.metric_count;
    if (count <= 2)
        return wide ? bq_two_wide : bq_two;
    if (wide)
        return bq_five_wide;
#ifdef __x86_64__
    if (!(search->request.flags & BQ_PORTABLE) && bq_vectorized())
        return count == 3 ? bq_three_avx2 : bq_five_avx2;
#endif
    return count == 3 ? bq_three : bq_five;
}

static bq_sets *run(Search *search, bool wide) {
    const Request *request = &search->request;
    bq_sets *sets = &search->sets;
    uint32_t additive = request->metrics & ~(1u << BQ_BANDWIDTH);
    sets->link_count = request->link_count;
    sets->words = request->kinds > 1 ? (request->kinds + 63) / 64 : 0;
    sets->metric_count = __builtin_popcount(request->metrics);
    bq_order_keys(request->metrics, additive ? __builtin_ctz(additive) : BQ_BANDWIDTH, sets->key_metric);
    bq_group_links(search);
    search->held = bq_take(&search->memory, &search->lasting, sets->node_count * sizeof *search->held);
    choose_variant(search, wide)(search);
    bq_release(&search->memory, &search->per_pass); /* the result can then reuse its pages */
    bq_group_routes(search);
    if (search->plan == PLAN_THINNED)
        bq_spread_losses(search);
    if (search->plan == PLAN_EXACT && request->flags & BQ_EXTREMES)
        bq_keep_extremes(search);
    return bq_publish(search);
}

static int attempt(Search *search, bool wide, bq_sets **found) {
    if (!setjmp(search->memory.escape))
        *found = run(search, wide);
    bq_release(&search->memory, &search->lasting);
    bq_release(&search->memory, &search->per_pass);
    Buffer buffers[] = {search->labels, search->masks, search->index,
                        search->batch,  search->near,  search->far};
    for (size_t i = 0; i < sizeof buffers / sizeof *buffers; i++)
        bq_discard(buffers[i].data, buffers[i].bytes);
    return search->memory.outcome;
}

static double now_ms(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1e3 + now.tv_nsec / 1e6;
}

int bq_search(const void *links, uint32_t link_count, const void *admits, uint32_t policy_count,
              uint32_t kinds, uint32_t source, uint32_t metrics, uint32_t max_routes, uint32_t flags,
              size_t memory_limit, bq_sets **found) {
    double started_ms = now_ms();
    bool extremes = flags & BQ_EXTREMES, wide = false;
    Request request = {links, admits, link_count, policy_count, kinds, source, metrics, max_routes, flags};
    if (extremes || !max_routes)
        request.max_routes = UINT32_MAX;
    /* A bottleneck can turn a lead into a tie, so with bandwidth a lexicographically best path need not
       begin with one. Then the extremes are picked from the whole set. */
    Plan plan = extremes && !(metrics >> BQ_BANDWIDTH & 1) ? PLAN_ANCHORS : PLAN_EXACT;
    for (;;) {
        Search search = {.request = request, .plan = plan, .memory.limit = memory_limit};
        int outcome = attempt(&search, wide, found);
        if (outcome == TOO_NARROW) {
            wide = true;
        } else if (outcome == OVER_BUDGET) {
            plan = PLAN_THINNED;
        } else {
            if (outcome == BQ_OK)
                (*found)->compute_ms = now_ms() - started_ms;
            return outcome;
        }
    }
}

/* Weighted sums of the additive metrics. The shortest path by any of them belongs to the best set, and
   plain Dijkstra finds it, so they hold a thinned set to the true front however long the paths are. */
#include "search.h"

enum { RESOLUTION = 1024, HEAVIEST_LINK = 1 << 20 };

/* The digits of `index` mirrored about the point: 1/2, 1/4, 3/4, 1/8, ... in base 2. */
static double mirrored(unsigned index, unsigned base) {
    double value = 0;
    for (double place = 1.0 / base; index; index /= base, place /= base)
        value += index % base * place;
    return value;
}

/* Blend number `index`, from 1, of a sequence in which every beginning is evenly spread. */
bool bq_blend(const Search *search, unsigned index, Blend *blend) {
    static const unsigned bases[] = {2, 3, 5};
    uint32_t additive = search->request.metrics & ~(1u << BQ_BANDWIDTH);
    uint32_t count = __builtin_popcount(additive), arc_count = search->first_arc[search->sets.node_count];
    if (count < 2)
        return false;
    double cuts[BQ_METRICS] = {0}, *cut = cuts;
    for (unsigned i = 1; i < count; i++) {
        double value = mirrored(index, bases[i - 1]);
        unsigned at = i;
        for (; cuts[at - 1] > value; at--)
            cuts[at] = cuts[at - 1];
        cuts[at] = value;
    }
    cuts[count] = 1;
    *blend = (Blend){{0}};
    for (; additive; additive &= additive - 1, cut++) {
        unsigned metric = __builtin_ctz(additive);
        uint64_t total = 1;
        for (uint32_t a = 0; a < arc_count; a++)
            total += search->request.links[search->arc_link[a]].weight[metric];
        blend->factor[metric] = (cut[1] - cut[0]) * RESOLUTION * arc_count / total;
    }
    return true;
}

uint32_t bq_blended(const Blend *blend, const bq_link *link) {
    double sum = 1;
    for (unsigned metric = 0; metric < BQ_METRICS; metric++)
        sum += blend->factor[metric] * link->weight[metric];
    return sum < HEAVIEST_LINK ? (uint32_t)sum : HEAVIEST_LINK;
}

/* The inner loop: Dijkstra's algorithm with a set of routes at each node.

   Each node must see its labels in lexicographic order, but different nodes need no order within a bucket
   unless a link is shorter than the bucket. So a label that has its node to itself is settled at once, and
   only the others go through a heap.

   `words` is a constant 0 in the copy of this code that runs without masks. */
#pragma once
#include "pass.h"

INLINE Label *labels_of(const Search *search) { return search->labels.data; }

INLINE uint64_t *label_mask(const Search *search, uint32_t label, uint32_t words) {
    return (uint64_t *)search->masks.data + (size_t)label * words;
}

/* Writes the traffic for which a queued label is not covered to `mask`, and returns whether there is any. */
INLINE bool survives(const Pass *pass, const Label *label, uint64_t *mask, uint32_t words) {
    if (words) {
        const uint64_t *inherited = label_mask(pass->search, label->step.parent, words);
        uint32_t link_id = label->step.link_id;
        if (!mask_intersect(mask, inherited,
                            link_id == ANCHOR_LINK ? inherited : admitted_by(pass->search, link_id), words))
            return false;
    }
    return front_lets_in(&pass->fronts, label->step.node, label->key, mask, words);
}

INLINE void settle(Pass *pass, const Label *label, const uint64_t *mask, uint32_t words) {
    Search *search = pass->search;
    size_t index = search->label_count++;
    if (UNLIKELY(index == NO_LABEL - 1))
        bq_abandon(&search->memory, BQ_NO_MEMORY);
    if (UNLIKELY(++search->held[label->step.node] > pass->limit))
        bq_abandon(&search->memory, OVER_BUDGET);
    Key compared[KEYS];
    EACH_KEY(k, 0) {
        if (UNLIKELY(label->key[k] > pass->headroom[k]))
            bq_abandon(&search->memory, TOO_NARROW);
        compared[k] = label->key[k] & pass->compared;
    }
    ((Label *)reserve(&search->memory, &search->labels, (index + 1) * sizeof(Label)))[index] = *label;
    if (words) {
        reserve(&search->memory, &search->masks, (index + 1) * words * sizeof *mask);
        mask_copy(label_mask(search, index, words), mask, words);
    }
    prefetch(&pass->arcs[search->first_arc[label->step.node]], 3 * CACHE_LINE);
    front_add(search, &pass->fronts, label->step.node, compared, mask, words);
}

static void consider_within_budget(Pass *pass, Label label) {
    Search *search = pass->search;
    Allowance *allowance = &pass->allowances[label.step.node];
    bool anchor = label.step.link_id == ANCHOR_LINK;
    Mask mask;
    allowance->reserved -= anchor;
    if (!survives(pass, &label, mask, search->sets.words))
        return;
    if (anchor)
        label.step = labels_of(search)[label.step.parent].step;
    if (anchor || budget_admits(search, &pass->fronts, allowance, &label, mask))
        settle(pass, &label, mask, search->sets.words);
}

INLINE void consider(Pass *pass, const Label *label, bool known_to_survive, uint32_t words) {
    Mask mask;
    if (UNLIKELY(pass->allowances))
        consider_within_budget(pass, *label);
    else if (known_to_survive || survives(pass, label, mask, words))
        settle(pass, label, mask, words);
}

/* Queues the extensions of the newly settled labels. Whether one survives is a coin toss to the branch
   predictor, so each is written out regardless and only the count depends on the answer. */
INLINE void expand(Pass *pass, uint32_t words) {
    Search *search = pass->search;
    const uint32_t *first_arc = search->first_arc, settled = search->label_count;
    const unsigned bottleneck = pass->bottleneck;
    uint32_t parent = pass->expanded;
    pass->expanded = settled;
    while (parent < settled) {
        Label *out = pass->offspring, *full = out + OFFSPRING_BATCH;
        for (; parent < settled && out < full; parent++) {
            const Label from = labels_of(search)[parent];
            const Arc *arc = &pass->arcs[first_arc[from.step.node]];
            for (const Arc *end = &pass->arcs[first_arc[from.step.node + 1]]; arc < end; arc++) {
                Label label = {{arc->tail, parent, arc->link_id}, {0}};
                EACH_KEY(k, 0) {
                    Key worse = from.key[k] > arc->key[k] ? from.key[k] : arc->key[k];
                    label.key[k] = k == bottleneck ? worse : from.key[k] + arc->key[k];
                }
                Mask mask;
                *out = label;
                out += survives(pass, &label, mask, words);
            }
        }
        for (const Label *label = pass->offspring; label < out; label++)
            queue_push(search, &pass->queue, label);
    }
}

/* Copies a bucket to the batch, without the labels that have been covered while they waited. */
INLINE size_t gather(Pass *pass, Chunk *chunk, unsigned start, bool sift) {
    Search *search = pass->search;
    size_t count = 0;
    for (; chunk; chunk = queue_recycle(&pass->queue, chunk), start = 0) {
        prefetch(chunk->next ? chunk->next : queue_upcoming(&pass->queue, chunk), sizeof *chunk);
        Label *batch = reserve(&search->memory, &search->batch, (count + CHUNK_LABELS) * sizeof(Label));
        for (const Label *label = &chunk->labels[start]; label < &chunk->labels[CHUNK_LABELS]; label++) {
            batch[count] = *label;
            count += !sift || survives(pass, label, NULL, 0);
        }
    }
    return count;
}

INLINE void drain_with(Pass *pass, uint32_t words) {
    Search *search = pass->search;
    Queue *queue = &pass->queue;
    const bool sift = !words && !pass->allowances, extend = search->plan != PLAN_ANCHORS || !pass->allowances;
    for (;;) {
        for (;;) {
            if (extend)
                expand(pass, words);
            if (!queue->near.size)
                break;
            Label label = heap_pop(&queue->near);
            consider(pass, &label, false, words);
        }
        unsigned start;
        Chunk *chunks = queue_advance(search, queue, &start);
        if (!chunks)
            return;
        size_t count = gather(pass, chunks, start, sift);
        const Label *batch = search->batch.data;
        for (size_t i = 0; i < count; i++)
            pass->rivals[batch[i].step.node]++;
        for (size_t i = 0; i < count; i++) {
            if (pass->rivals[batch[i].step.node] == 1)
                consider(pass, &batch[i], sift, words);
            else
                heap_push(&search->memory, &queue->near, &batch[i]);
        }
        for (size_t i = 0; i < count; i++)
            pass->rivals[batch[i].step.node]--;
    }
}

/* Settles the empty path and then everything that follows from it or is already queued. */
static void drain(Pass *pass) {
    uint32_t words = pass->search->sets.words;
    Label root = {{pass->search->request.source, NO_LABEL, 0}, {0}};
    Mask everything;
    memset(everything, 0xff, sizeof everything);
    settle(pass, &root, everything, words);
    if (words == 0)
        drain_with(pass, 0);
    else if (words == 1)
        drain_with(pass, 1);
    else
        drain_with(pass, words);
}

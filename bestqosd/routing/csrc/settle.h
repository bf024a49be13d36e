/* The inner loop: Dijkstra's algorithm with a set of routes at each node.

   Each node must see its labels in lexicographic order, but different nodes need no order within a bucket
   unless links shorter than the bucket join them into a cluster. So a label that has its cluster to itself
   is settled at once, and only those with rivals go through a heap.

   `words`, `bottleneck` and `sifted` are constants in the copies of this code that `drain` makes for the
   common cases. `words` is 0 without masks. */
#pragma once
#include "pass.h"

INLINE Label *labels_of(const Search *search) { return search->labels.data; }

INLINE Label queued_anchor(const Search *search, uint32_t index) {
    Label label = labels_of(search)[index];
    label.step.parent = index;
    label.step.link_id = ANCHOR_LINK;
    return label;
}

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

INLINE void make_room(Search *search, size_t more_labels, uint32_t words) {
    size_t count = search->label_count + more_labels;
    if (UNLIKELY(count >= NO_LABEL))
        bq_abandon(&search->memory, BQ_NO_MEMORY);
    reserve(&search->memory, &search->labels, count * sizeof(Label));
    if (words)
        reserve(&search->memory, &search->masks, count * words * sizeof(uint64_t));
}

/* The caller has made room. */
INLINE void settle(Pass *pass, const Label *label, const uint64_t *mask, uint32_t words) {
    Search *search = pass->search;
    size_t index = search->label_count++;
    if (UNLIKELY(++search->held[label->step.node] > pass->limit))
        bq_abandon(&search->memory, OVER_BUDGET);
    Key compared[KEYS];
    EACH_KEY(k, 0) {
        if (UNLIKELY(label->key[k] > pass->headroom[k]))
            bq_abandon(&search->memory, TOO_NARROW);
        compared[k] = label->key[k] & pass->compared;
    }
    labels_of(search)[index] = *label;
    if (words)
        mask_copy(label_mask(search, index, words), mask, words);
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
    if (!known_to_survive && UNLIKELY(pass->allowances))
        consider_within_budget(pass, *label);
    else if (known_to_survive || survives(pass, label, mask, words))
        settle(pass, label, mask, words);
}

/* What the loops over extensions read. A copy stays in registers, which fields behind a pointer do not. */
typedef struct {
    const Label *labels;
    const Arc *arcs;
    const uint32_t *arc_link;
    unsigned bottleneck;
} Tables;

INLINE Tables tables_of(const Pass *pass, unsigned bottleneck) {
    return (Tables){labels_of(pass->search), pass->arcs, pass->search->arc_link, bottleneck};
}

INLINE Label extended(const Tables *tables, Extension extension) {
    const Label *from = &tables->labels[extension.parent];
    const Arc *arc = &tables->arcs[extension.arc];
    Label label = {{arc->tail, extension.parent, tables->arc_link[extension.arc]}, {0}};
    EACH_KEY(k, 0) {
        Key worse = from->key[k] > arc->key[k] ? from->key[k] : arc->key[k];
        label.key[k] = k == tables->bottleneck ? worse : from->key[k] + arc->key[k];
    }
    return label;
}

/* An extension from the queue may stand for an anchor, but not in a pass that sifts its buckets. */
INLINE Label queued_label(const Pass *pass, const Tables *tables, Extension extension, bool sifted) {
    if (!sifted && extension.arc == ANCHOR_LINK)
        return queued_anchor(pass->search, extension.parent);
    return extended(tables, extension);
}

/* Copies the extensions that nothing covers to `out`, and returns how many. Whether one survives is a coin
   toss to the branch predictor, so each is written regardless and only the count depends on the answer. */
INLINE size_t sift(const Pass *pass, const Tables *tables, const Extension *item, const Extension *end,
                   Extension *out, uint32_t words) {
    size_t count = 0;
    for (; item < end; item++) {
        Label label = extended(tables, *item);
        Mask mask;
        out[count] = *item;
        count += survives(pass, &label, mask, words);
    }
    return count;
}

/* Lists a label's extensions in whole strides, whose excess the next list overwrites. A loop that stopped
   at the node's degree would be mispredicted once for each label. */
INLINE Extension *list_extensions(Extension *out, uint32_t parent, uint32_t arc, uint32_t end_arc) {
    typedef uint32_t Pair __attribute__((vector_size(2 * sizeof(Extension))));
    Extension *end = out + (end_arc - arc);
    Pair pair = {parent, arc, parent, arc + 1};
    do {
        for (unsigned i = 0; i < STRIDE; i += 2, out += 2, pair += (Pair){0, 2, 0, 2})
            memcpy(out, &pair, sizeof pair);
    } while (UNLIKELY(out < end));
    return end;
}

/* Extends as many labels as `offspring` has room for, and leaves the extensions that survive there. */
INLINE size_t find_offspring(Pass *pass, const Tables *tables, uint32_t words) {
    const uint32_t *first_arc = pass->search->first_arc, settled = pass->search->label_count;
    Extension *const offspring = pass->offspring, *end = offspring;
    uint32_t parent = pass->expanded;
    for (; parent < settled && end < offspring + OFFSPRING_BATCH; parent++) {
        size_t node = tables->labels[parent].step.node;
        prefetch(&tables->arcs[first_arc[node]], 2 * CACHE_LINE);
        end = list_extensions(end, parent, first_arc[node], first_arc[node + 1]);
    }
    pass->expanded = parent;
    return sift(pass, tables, offspring, end, offspring, words);
}

OUT_OF_LINE void enqueue_off_wheel(Pass *pass, const Extension *item) {
    Tables tables = tables_of(pass, pass->bottleneck);
    push_off_wheel(pass->search, &pass->queue, extended(&tables, *item), item->arc);
}

INLINE void enqueue(Pass *pass, const Tables *tables, const Extension *item, const Extension *end) {
    const uint64_t current = pass->queue.current;
    const unsigned shift = pass->queue.shift;
    for (; item < end; item++) {
        uint64_t bucket = (uint64_t)extended(tables, *item).key[0] >> shift;
        if (UNLIKELY(!is_on_wheel(bucket, current)))
            enqueue_off_wheel(pass, item);
        else
            add_to_bucket(pass->search, &pass->queue, bucket, item);
    }
}

/* Queues the extensions of the newly settled labels. */
INLINE void expand(Pass *pass, uint32_t words, unsigned bottleneck) {
    const Tables tables = tables_of(pass, bottleneck);
    while (pass->expanded < pass->search->label_count) {
        size_t count = find_offspring(pass, &tables, words);
        enqueue(pass, &tables, pass->offspring, pass->offspring + count);
    }
}

/* Turns a bucket into candidates. If `sifted`, extensions that were covered as they waited are left out. */
INLINE size_t gather(Pass *pass, Chunk *chunk, unsigned start, bool sifted, unsigned bottleneck) {
    Search *search = pass->search;
    const Tables tables = tables_of(pass, bottleneck);
    Extension *const waiting = pass->offspring;
    size_t count = 0;
    while (chunk) {
        Extension *end = waiting;
        for (; chunk && end + CHUNK_SIZE <= waiting + OFFSPRING_BATCH; start = 0) {
            prefetch(chunk->next ? chunk->next : queue_upcoming(&pass->queue, chunk), sizeof *chunk);
            if (sifted) {
                end += sift(pass, &tables, chunk->items + start, chunk->items + CHUNK_SIZE, end, 0);
            } else {
                memcpy(end, chunk->items + start, (CHUNK_SIZE - start) * sizeof *end);
                end += CHUNK_SIZE - start;
            }
            chunk = queue_recycle(&pass->queue, chunk);
        }
        size_t bytes = (1 + count + (end - waiting)) * sizeof(Candidate);
        Candidate *candidates = reserve(&search->memory, &search->batch, bytes);
        for (const Extension *item = waiting; item < end; item++) {
            uint32_t cluster = pass->cluster[queued_label(pass, &tables, *item, sifted).step.node];
            prefetch(&tables.arc_link[item->arc], 1);
            Candidate *candidate = &candidates[++count];
            candidate->extension = *item;
            candidate->cluster = cluster;
            candidate->rival = pass->latest[cluster];
            pass->latest[cluster] = count;
        }
    }
    return count;
}

/* Settles the candidates that have their cluster to themselves, and chains the contested clusters. */
INLINE void settle_unrivaled(Pass *pass, size_t count, bool sifted, uint32_t words, unsigned bottleneck) {
    make_room(pass->search, count, words);
    const Tables tables = tables_of(pass, bottleneck);
    Candidate *candidates = pass->search->batch.data;
    uint32_t *latest = pass->latest;
    /* Backwards, so that a cluster's last candidate comes first and the others find the cluster cleared. */
    for (Candidate *candidate = candidates + count; candidate > candidates; candidate--) {
        bool is_last = latest[candidate->cluster];
        latest[candidate->cluster] = 0;
        if (UNLIKELY(!is_last))
            continue;
        if (UNLIKELY(candidate->rival)) {
            candidate->next_contested = pass->contested;
            pass->contested = candidate - candidates;
        } else {
            Label label = queued_label(pass, &tables, candidate->extension, sifted);
            consider(pass, &label, sifted, words);
        }
    }
}

/* Settles rivals in order, a cluster at a time. It stops after a label with a short link, because that
   label's extensions may come before the remaining rivals. */
INLINE void settle_rivals(Pass *pass, bool sifted, uint32_t words, unsigned bottleneck) {
    Search *search = pass->search;
    Heap *near = &pass->queue.near;
    while (near->size || pass->contested) {
        make_room(search, 1, words);
        if (!near->size) {
            const Tables tables = tables_of(pass, bottleneck);
            const Candidate *candidates = search->batch.data, *last = &candidates[pass->contested];
            pass->contested = last->next_contested;
            for (const Candidate *one = last; one != candidates; one = &candidates[one->rival]) {
                Label label = queued_label(pass, &tables, one->extension, sifted);
                heap_push(&search->memory, near, &label);
            }
        }
        Label label = heap_pop(near);
        consider(pass, &label, false, words);
        if (near->size && pass->has_short_link[label.step.node])
            return;
    }
}

INLINE void drain_with(Pass *pass, uint32_t words, unsigned bottleneck, bool sifted) {
    Search *search = pass->search;
    const bool extend = search->plan != PLAN_ANCHORS || !pass->allowances;
    for (;;) {
        if (extend)
            expand(pass, words, bottleneck);
        if (!pass->queue.near.size && !pass->contested) {
            unsigned start;
            Chunk *chunks = queue_advance(search, &pass->queue, &start);
            if (!chunks)
                return;
            size_t count = gather(pass, chunks, start, sifted, bottleneck);
            settle_unrivaled(pass, count, sifted, words, bottleneck);
        }
        settle_rivals(pass, sifted, words, bottleneck);
    }
}

/* Settles the empty path and then everything that follows from it or is already queued. */
static void drain(Pass *pass) {
    uint32_t words = pass->search->sets.words;
    Label root = {{pass->search->request.source, NO_LABEL, 0}, {0}};
    Mask everything;
    memset(everything, 0xff, sizeof everything);
    make_room(pass->search, 1, words);
    settle(pass, &root, everything, words);
    if (KEY_BITS == 32 && words == 0 && !pass->allowances && pass->bottleneck == KEYS)
        drain_with(pass, 0, KEYS, true);
    else if (words == 0)
        drain_with(pass, 0, pass->bottleneck, !pass->allowances);
    else if (words == 1)
        drain_with(pass, 1, pass->bottleneck, false);
    else
        drain_with(pass, words, pass->bottleneck, false);
}

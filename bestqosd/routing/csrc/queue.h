/* The queue: a wheel of unsorted buckets on the first key, with a heap on either side.

   The wheel holds extensions. `near` orders labels within the current bucket, and `far` holds those beyond
   the wheel. The width of a bucket follows the links, so the scale of the delays does not matter. */
#pragma once
#include "heap.h"

enum { WHEEL_BITS = 10, WHEEL = 1 << WHEEL_BITS, CHUNK_SIZE = 31 };

typedef struct Chunk {
    struct Chunk *next;
    Extension items[CHUNK_SIZE];
} Chunk;

typedef struct {
    unsigned shift;
    uint64_t current;
    Heap near, far;
    Chunk *spare;
    uint64_t occupied[WHEEL / 64];
    uint16_t room[WHEEL]; /* a chunk fills from its end; 0 also for a bucket with no chunk */
    Chunk *newest[WHEEL]; /* meaningful only where `occupied` */
} Queue;

/* `by_length[n]` counts the links whose first key is n bits long. Buckets are as wide as leaves only `few`
   links shorter than one, or wider if the wheel would otherwise be too small for many of the links. */
static unsigned bucket_shift(const uint32_t by_length[33], uint32_t arc_count, uint32_t few) {
    unsigned shift = 0;
    uint32_t shorter = by_length[0], within_wheel = 0;
    for (unsigned bits = 0; bits <= WHEEL_BITS; bits++)
        within_wheel += by_length[bits];
    for (; shift < 32; shift++) {
        shorter += by_length[shift + 1];
        if (shorter > few && within_wheel >= arc_count - arc_count / 8)
            break;
        if (shift + 1 + WHEEL_BITS <= 32)
            within_wheel += by_length[shift + 1 + WHEEL_BITS];
    }
    return shift;
}

static void queue_open(Search *search, Queue *queue, unsigned shift) {
    memset(queue, 0, offsetof(Queue, newest));
    queue->shift = shift;
    queue->near.buffer = &search->near;
    queue->far.buffer = &search->far;
}

INLINE uint64_t bucket_of(const Queue *queue, const Label *label) {
    return (uint64_t)label->key[0] >> queue->shift;
}

INLINE bool is_occupied(const Queue *queue, unsigned at) { return queue->occupied[at / 64] >> at % 64 & 1; }

OUT_OF_LINE void add_chunk(Search *search, Queue *queue, size_t at) {
    Chunk *chunk = queue->spare;
    if (chunk)
        queue->spare = chunk->next;
    else
        chunk = bq_take(&search->memory, &search->per_pass, sizeof *chunk);
    chunk->next = is_occupied(queue, at) ? queue->newest[at] : NULL;
    queue->newest[at] = chunk;
    queue->occupied[at / 64] |= 1ull << at % 64;
}

INLINE void add_to_bucket(Search *search, Queue *queue, uint64_t bucket, const Extension *extension) {
    size_t at = bucket % WHEEL, room = queue->room[at];
    if (UNLIKELY(!room)) {
        add_chunk(search, queue, at);
        room = CHUNK_SIZE;
    }
    queue->room[at] = --room;
    queue->newest[at]->items[room] = *extension;
}

INLINE bool is_on_wheel(uint64_t bucket, uint64_t current) { return bucket - (current + 1) < WHEEL - 1; }

/* A label in `far` holds its arc in place of its link id, so that it can go back to being an extension. */
static void push_off_wheel(Search *search, Queue *queue, Label label, uint32_t arc) {
    if (bucket_of(queue, &label) == queue->current) {
        heap_push(&search->memory, &queue->near, &label);
    } else {
        label.step.link_id = arc;
        heap_push(&search->memory, &queue->far, &label);
    }
}

INLINE uint64_t next_on_wheel(const Queue *queue) {
    for (uint64_t bucket = queue->current; bucket < queue->current + WHEEL; bucket = (bucket | 63) + 1) {
        uint64_t later = queue->occupied[bucket % WHEEL / 64] >> bucket % 64;
        if (later)
            return bucket + __builtin_ctzll(later);
    }
    return UINT64_MAX;
}

/* Moves on to the next bucket that holds anything and hands over its chunks, the first of which is filled
   from `*start` on. Returns null at the end. */
INLINE Chunk *queue_advance(Search *search, Queue *queue, unsigned *start) {
    uint64_t next = next_on_wheel(queue);
    while (queue->far.size && bucket_of(queue, heap_top(&queue->far)) <= next) {
        Label label = heap_pop(&queue->far);
        next = bucket_of(queue, &label);
        add_to_bucket(search, queue, next, &(Extension){label.step.parent, label.step.link_id});
    }
    if (next == UINT64_MAX)
        return NULL;
    unsigned at = next % WHEEL;
    queue->current = next;
    queue->occupied[at / 64] &= ~(1ull << at % 64);
    *start = queue->room[at];
    queue->room[at] = 0;
    return queue->newest[at];
}

/* The chunk that is likely to be read after the current bucket's. */
INLINE const Chunk *queue_upcoming(const Queue *queue, const Chunk *otherwise) {
    unsigned at = (queue->current + 1) % WHEEL;
    return is_occupied(queue, at) ? queue->newest[at] : otherwise;
}

/* Takes back a chunk that has been read, and returns the one after it. */
INLINE Chunk *queue_recycle(Queue *queue, Chunk *chunk) {
    Chunk *next = chunk->next;
    chunk->next = queue->spare;
    queue->spare = chunk;
    return next;
}

/* The queue: a wheel of unsorted buckets on the first key, with a heap on either side.

   `near` orders labels within the current bucket, and `far` holds those beyond the wheel. The width of a
   bucket follows the links, so the scale of the delays does not matter. */
#pragma once
#include "heap.h"

enum { WHEEL_BITS = 10, WHEEL = 1 << WHEEL_BITS, CHUNK_LABELS = 22 };

typedef struct Chunk {
    struct Chunk *next;
    Label labels[CHUNK_LABELS];
} Chunk;

typedef struct {
    unsigned shift;
    uint64_t current;
    Heap near, far;
    Chunk *spare;
    uint64_t occupied[WHEEL / 64];
    uint8_t room[WHEEL];  /* a chunk fills from its end; 0 also for a bucket with no chunk */
    Chunk *newest[WHEEL]; /* meaningful only where `occupied` */
} Queue;

/* `by_length[n]` counts the links whose first key is n bits long. Buckets are as wide as leaves few nodes
   behind a shorter link, or wider if the wheel would otherwise be too small for many of the links. */
static unsigned bucket_shift(const uint32_t by_length[33], uint32_t arc_count, uint32_t node_count) {
    unsigned shift = 0;
    uint32_t shorter = by_length[0], within_wheel = 0;
    for (unsigned bits = 0; bits <= WHEEL_BITS; bits++)
        within_wheel += by_length[bits];
    for (; shift < 32; shift++) {
        shorter += by_length[shift + 1];
        if (shorter > node_count / 32 && within_wheel >= arc_count - arc_count / 8)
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

INLINE void add_to_bucket(Search *search, Queue *queue, unsigned at, const Label *label) {
    unsigned room = queue->room[at];
    if (UNLIKELY(!room)) {
        Chunk *chunk = queue->spare;
        if (chunk)
            queue->spare = chunk->next;
        else
            chunk = bq_take(&search->memory, &search->per_pass, sizeof *chunk);
        chunk->next = is_occupied(queue, at) ? queue->newest[at] : NULL;
        queue->newest[at] = chunk;
        queue->occupied[at / 64] |= 1ull << at % 64;
        room = CHUNK_LABELS;
    }
    queue->newest[at]->labels[--room] = *label;
    queue->room[at] = room;
}

INLINE void queue_push(Search *search, Queue *queue, const Label *label) {
    uint64_t bucket = bucket_of(queue, label), ahead = bucket - queue->current;
    if (UNLIKELY(ahead - 1 >= WHEEL - 1))
        heap_push(&search->memory, ahead ? &queue->far : &queue->near, label);
    else
        add_to_bucket(search, queue, bucket % WHEEL, label);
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
        add_to_bucket(search, queue, next % WHEEL, &label);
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

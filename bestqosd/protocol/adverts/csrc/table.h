/* The labels of all neighbours. Those for one destination lie side by side, since they are searched together. */
#pragma once
#include <stdlib.h>

#include "reading.h"

enum { RETIRED = 1, THROUGH_ME = 2, HELD = 4, CHANGED = 8 };

typedef struct {
    uint64_t weight[METRICS], rank;
    char *text; /* `via`, and then the policy */
    uint32_t handle, mtu, via_size;
    uint8_t policy_size, level, flags;
} Row;

/* A bit for each of some points' values on one metric. Most labels equal no point, and this turns them away. */
enum { SIEVE_BITS = 256 };
typedef struct {
    uint64_t words[SIEVE_BITS / 64];
} Sieve;

static inline bool passes(const Sieve *sieve, uint64_t value) {
    return sieve->words[value % SIEVE_BITS / 64] >> value % 64 & 1;
}

typedef struct Destination {
    struct Destination *next; /* in its bucket */
    uint64_t *wanted;
    uint32_t *matched;         /* the handles that bq_match last found */
    uint32_t leaders[METRICS]; /* of those, the one that is best on each metric, if it is alone */
    uint32_t wanted_count, matched_count, row_room;
    /* Most labels that arrive need only the rest, which therefore lies together. */
    Sieve sieve;        /* of `wanted` */
    uint64_t listed_in; /* the last answer that named it */
    Row *rows;
    uint32_t row_count, hash, name_size;
    bool watched;
    char name[];
} Destination;

typedef struct {
    Destination *destination; /* null if the source has no such label */
    uint32_t row;
} __attribute__((packed, aligned(4))) Place;

typedef struct {
    Place *places; /* by label. Routers hand labels out densely from the lowest. */
    uint32_t room, count, weight[METRICS];
    bool up, open;
} Source;

/* Once it could not grow, `failed` is set and nothing more is added. */
typedef struct {
    char *bytes;
    size_t size, room;
    bool failed;
} Buffer;

typedef struct {
    bq_table public;
    Buffer answer, gone, changed, unused, noted, found;
    Buffer held, matches, joined, left, order; /* of bq_match */
    Destination **buckets;
    Source *sources;
    uint64_t answers;
    uint32_t bucket_count, destination_count, source_count;
    uint32_t metric_count, metrics[METRICS], sorted_by; /* the last is a position among `metrics` */
    bool curious;
    uint32_t me_size;
    char me[];
} Table;

static inline uint32_t bq_hash(Text name) {
    uint32_t hash = 2166136261u; /* FNV-1a */
    for (uint32_t i = 0; i < name.size; i++)
        hash = (hash ^ (uint8_t)name.bytes[i]) * 16777619u;
    return hash ^ hash >> 16;
}

static inline Destination **bq_bucket(const Table *table, uint32_t hash) {
    return &table->buckets[hash & (table->bucket_count - 1)];
}

/* With `make`, null means that there is no memory. */
Destination *bq_find(Table *table, Text name, bool make);
void bq_drop_if_empty(Table *table, Destination *destination);
Row *bq_row(const Table *table, uint32_t handle, Destination **destination);
Row *bq_add_row(Table *table, Destination *destination, uint32_t handle);

static inline bool usable(const Table *table, const Row *row) {
    return !(row->flags & (RETIRED | THROUGH_ME)) && table->sources[row->handle / BQ_LABELS].up;
}

static inline uint64_t extended(const Table *table, const Row *row, uint32_t column) {
    uint32_t metric = table->metrics[column];
    uint64_t link = table->sources[row->handle / BQ_LABELS].weight[metric], rest = row->weight[metric];
    return metric != BANDWIDTH ? link + rest : link < rest ? link : rest;
}

static inline uint64_t badness(uint32_t metric, uint64_t value) { return metric == BANDWIDTH ? ~value : value; }

Sieve bq_sieve(const Table *table, const uint64_t *points, uint32_t count, uint32_t stride);
/* The first of the points that the row's extended weight equals, or `count`. */
uint32_t bq_position(const Table *table, const Row *row, const uint64_t *points, uint32_t count,
                     uint32_t stride);
/* Fills `found` with a point's position << 32 | a handle, for each usable label that equals a point, in rising
   order. Returns whether each point has exactly one. The destination may be null. */
bool bq_find_equal(Table *table, const Destination *destination, const uint64_t *points, uint32_t count,
                   uint32_t stride);

void bq_put(Buffer *buffer, const void *bytes, size_t size);
void bq_put_packed(Buffer *buffer, uint8_t kind, uint64_t value, unsigned size);
static inline void bq_list(Buffer *buffer, uint32_t number) { bq_put(buffer, &number, sizeof number); }
/* These two put a msgpack array: of what bq_list has gathered, or of so many items that are packed already. */
void bq_put_numbers(Buffer *buffer, const Buffer *numbers);
void bq_put_items(Buffer *buffer, const Buffer *items, uint32_t count);
void bq_put_advert(Buffer *buffer, const Destination *destination, const Row *row);
void bq_put_name(Buffer *buffer, const Destination *destination);
void bq_start_answer(Table *table);
long bq_end_answer(Table *table);

enum { ARRAY_32 = 0xdd, UINT_32 = 0xce };

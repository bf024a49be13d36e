/* Finding, adding and removing destinations and rows. */
#include "table.h"

enum { FIRST_BUCKETS = 64 };

bq_table *bq_open(const char *me, size_t me_size) {
    Table *table = calloc(1, sizeof *table + me_size);
    if (!table || !(table->buckets = calloc(FIRST_BUCKETS, sizeof *table->buckets))) {
        free(table);
        return NULL;
    }
    table->bucket_count = FIRST_BUCKETS;
    table->me_size = me_size;
    memcpy(table->me, me, me_size);
    return &table->public;
}

void bq_close(bq_table *public) {
    Table *table = (Table *)public;
    for (uint32_t bucket = 0; bucket < table->bucket_count; bucket++) {
        for (Destination *next, *one = table->buckets[bucket]; one; one = next) {
            next = one->next;
            for (uint32_t row = 0; row < one->row_count; row++)
                free(one->rows[row].text);
            free(one->rows);
            free(one->wanted);
            free(one->matched);
            free(one);
        }
    }
    for (uint32_t source = 0; source < table->source_count; source++)
        free(table->sources[source].places);
    void *parts[] = {table->answer.bytes, table->gone.bytes,  table->changed.bytes, table->unused.bytes,
                     table->noted.bytes,  table->found.bytes, table->held.bytes,    table->matches.bytes,
                     table->joined.bytes, table->left.bytes,  table->order.bytes,   table->buckets,
                     table->sources};
    for (size_t part = 0; part < sizeof parts / sizeof *parts; part++)
        free(parts[part]);
    free(table);
}

long bq_set_source(bq_table *public, uint32_t source, const uint32_t *weight, bool up, bool open) {
    Table *table = (Table *)public;
    if (source >= table->source_count) {
        Source *sources = source < BQ_SOURCES ? realloc(table->sources, (source + 1) * sizeof *sources) : NULL;
        if (!sources)
            return BQ_NO_MEMORY;
        memset(sources + table->source_count, 0, (source + 1 - table->source_count) * sizeof *sources);
        table->sources = sources;
        table->source_count = source + 1;
    }
    memcpy(table->sources[source].weight, weight, sizeof table->sources->weight);
    table->sources[source].up = up;
    table->sources[source].open = open;
    return 0;
}

uint32_t bq_count(const bq_table *public, uint32_t source) {
    return ((const Table *)public)->sources[source].count;
}

/* If there is no memory for more buckets, the chains only grow longer. */
static void spread(Table *table) {
    uint32_t count = 2 * table->bucket_count;
    Destination **buckets = calloc(count, sizeof *buckets);
    if (!buckets)
        return;
    for (uint32_t bucket = 0; bucket < table->bucket_count; bucket++) {
        for (Destination *next, *one = table->buckets[bucket]; one; one = next) {
            next = one->next;
            one->next = buckets[one->hash & (count - 1)];
            buckets[one->hash & (count - 1)] = one;
        }
    }
    free(table->buckets);
    table->buckets = buckets;
    table->bucket_count = count;
}

Destination *bq_find(Table *table, Text name, bool make) {
    uint32_t hash = bq_hash(name);
    Destination **bucket = bq_bucket(table, hash), *one;
    for (one = *bucket; one; one = one->next)
        if (one->hash == hash && one->name_size == name.size && !memcmp(one->name, name.bytes, name.size))
            return one;
    if (!make || !(one = malloc(sizeof *one + name.size)))
        return NULL;
    *one = (Destination){.next = *bucket, .hash = hash, .name_size = name.size};
    memcpy(one->name, name.bytes, name.size);
    *bucket = one;
    if (++table->destination_count > table->bucket_count)
        spread(table);
    return one;
}

void bq_drop_if_empty(Table *table, Destination *destination) {
    if (destination->row_count || destination->wanted_count || destination->matched_count ||
        destination->watched)
        return;
    Destination **link = bq_bucket(table, destination->hash);
    while (*link != destination)
        link = &(*link)->next;
    *link = destination->next;
    table->destination_count--;
    free(destination->rows);
    free(destination->wanted);
    free(destination->matched);
    free(destination);
}

static Place *place_of(const Table *table, uint32_t handle) {
    const Source *source = &table->sources[handle / BQ_LABELS];
    return handle % BQ_LABELS < source->room ? &source->places[handle % BQ_LABELS] : NULL;
}

Row *bq_row(const Table *table, uint32_t handle, Destination **destination) {
    const Place *place = place_of(table, handle);
    *destination = place ? place->destination : NULL;
    return *destination ? &(*destination)->rows[place->row] : NULL;
}

Row *bq_add_row(Table *table, Destination *destination, uint32_t handle) {
    Source *source = &table->sources[handle / BQ_LABELS];
    if (!place_of(table, handle)) {
        uint32_t room = handle % BQ_LABELS + handle % BQ_LABELS / 4 + 1;
        Place *places = realloc(source->places, room * sizeof *places);
        if (!places)
            return NULL;
        memset(places + source->room, 0, (room - source->room) * sizeof *places);
        source->places = places;
        source->room = room;
    }
    if (destination->row_count == destination->row_room) {
        uint32_t room = destination->row_room + destination->row_room / 4 + 2;
        Row *rows = realloc(destination->rows, room * sizeof *rows);
        if (!rows)
            return NULL;
        destination->rows = rows;
        destination->row_room = room;
    }
    source->count++;
    *place_of(table, handle) = (Place){destination, destination->row_count};
    Row *row = &destination->rows[destination->row_count++];
    *row = (Row){.handle = handle};
    return row;
}

void bq_discard(bq_table *public, uint32_t handle) {
    Table *table = (Table *)public;
    Destination *destination;
    Row *row = bq_row(table, handle, &destination);
    if (!row)
        return;
    free(row->text);
    *row = destination->rows[--destination->row_count];
    place_of(table, row->handle)->row = row - destination->rows;
    place_of(table, handle)->destination = NULL;
    table->sources[handle / BQ_LABELS].count--;
    bq_drop_if_empty(table, destination);
}

void bq_discard_idle(bq_table *public, uint32_t source) {
    Table *table = (Table *)public;
    Destination *destination;
    for (uint32_t label = 0; label < table->sources[source].room && label < BQ_LABELS; label++) {
        const Row *row = bq_row(table, source * BQ_LABELS + label, &destination);
        if (row && !(row->flags & HELD))
            bq_discard(public, row->handle);
    }
}

void bq_let_go(bq_table *public, uint32_t handle) {
    Destination *destination;
    Row *row = bq_row((Table *)public, handle, &destination);
    if (row)
        row->flags &= ~HELD;
}

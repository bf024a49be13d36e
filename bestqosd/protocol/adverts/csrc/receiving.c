/* Applying an Update's labels, and picking out the few that Python must hear of. */
#include "table.h"

enum { BATCH = 32 };

static bool visits_me(const Table *table, const Record *advert) {
    size_t size = table->me_size;
    if (advert->destination.size == size && !memcmp(advert->destination.bytes, table->me, size))
        return true;
    const char *at = advert->via.bytes, *end = at + advert->via.size;
    for (const char *tab; (tab = memchr(at, '\t', end - at)); at = tab + 1)
        if ((size_t)(tab - at) == size && !memcmp(at, table->me, size))
            return true;
    return false;
}

/* Adding to such a value would make our own adverts malformed. */
static bool too_large(const Record *advert) {
    const uint64_t *weight = advert->weight;
    return (weight[DELAY] | weight[COST] | weight[JITTER] | weight[LOSS] | advert->rank) >= CEILING ||
           advert->via.characters + MOST_NAME >= MOST_VIA;
}

static void note_change(Table *table, Row *row) {
    if (!(row->flags & CHANGED))
        bq_list(&table->changed, row->handle);
    row->flags |= CHANGED;
}

static void revise(Table *table, Row *row, const Record *record) {
    memcpy(row->weight, record->weight, sizeof row->weight);
    row->level = record->level;
    row->flags = (row->flags & ~RETIRED) | (record->retired ? RETIRED : 0);
    note_change(table, row);
}

static bool take_advert(Table *table, uint32_t handle, const Record *advert) {
    Destination *destination;
    Row *row = bq_row(table, handle, &destination);
    bool refused = too_large(advert);
    /* A label keeps its rank and destination for life, so with others it is a new label of the same number. */
    if (row && (refused || row->rank != advert->rank || destination->name_size != advert->destination.size ||
                memcmp(destination->name, advert->destination.bytes, destination->name_size))) {
        if (row->flags & HELD)
            bq_list(&table->gone, advert->label);
        bq_discard(&table->public, handle);
        row = NULL;
    }
    if (refused)
        return true;
    if (advert->retired && !(row && row->flags & HELD)) {
        bq_list(&table->unused, advert->label);
        bq_discard(&table->public, handle);
        return true;
    }
    if (!row && !((destination = bq_find(table, advert->destination, true)) &&
                  (row = bq_add_row(table, destination, handle))))
        return false;
    char *text = realloc(row->text, advert->via.size + advert->policy.size + 1);
    if (!text)
        return false;
    memcpy(text, advert->via.bytes, advert->via.size);
    memcpy(text + advert->via.size, advert->policy.bytes, advert->policy.size);
    row->text = text;
    row->via_size = advert->via.size;
    row->policy_size = advert->policy.size;
    row->rank = advert->rank;
    row->mtu = advert->mtu;
    row->flags = (row->flags & ~THROUGH_ME) | (visits_me(table, advert) ? THROUGH_ME : 0);
    revise(table, row, advert);
    return true;
}

static void take_revision(Table *table, uint32_t handle, const Record *revision) {
    Destination *destination;
    Row *row = bq_row(table, handle, &destination);
    if (revision->retired && !(row && row->flags & HELD)) {
        bq_list(&table->unused, revision->label);
        bq_discard(&table->public, handle);
    } else if (row) {
        revise(table, row, revision);
    }
}

/* Each record leads through several pointers to memory that is seldom in the cache. Following them for a batch
   at a time lets the waits overlap. Returns how many it read. */
static uint32_t read_batch(Table *table, Reader *reader, uint32_t *left, void read(Reader *, Record *),
                           uint32_t base, Record *batch) {
    const Source *source = &table->sources[base / BQ_LABELS];
    uint32_t count = 0;
    for (; *left && count < BATCH; --*left, count++) {
        batch[count].destination.size = 0;
        read(reader, &batch[count]);
        if (reader->bad)
            return 0;
        if (batch[count].label < source->room)
            __builtin_prefetch(&source->places[batch[count].label]);
    }
    Place places[BATCH];
    for (uint32_t i = 0; i < count; i++) {
        places[i] = batch[i].label < source->room ? source->places[batch[i].label] : (Place){0};
        if (!places[i].destination && batch[i].destination.size)
            places[i] = (Place){*bq_bucket(table, bq_hash(batch[i].destination)), UINT32_MAX};
        if (places[i].destination) {
            __builtin_prefetch(&places[i].destination->sieve);
            __builtin_prefetch(places[i].destination->name);
        }
    }
    const Row *rows[BATCH] = {0};
    for (uint32_t i = 0; i < count; i++) {
        const Destination *one = places[i].destination;
        if (one && one->row_count) {
            rows[i] = &one->rows[places[i].row < one->row_count ? places[i].row : one->row_count - 1];
            __builtin_prefetch(rows[i]);
            __builtin_prefetch(&rows[i]->flags);
            if (batch[i].retired) { /* The last row takes its place. */
                __builtin_prefetch(&one->rows[one->row_count - 1]);
                __builtin_prefetch(&one->rows[one->row_count - 1].flags);
            }
        }
    }
    for (uint32_t i = 0; i < count; i++)
        if (rows[i] && (batch[i].retired || batch[i].destination.size))
            __builtin_prefetch(rows[i]->text);
    return count;
}

static bool of_interest(const Table *table, const Destination *one, const Row *row) {
    return table->curious || one->watched ||
           (passes(&one->sieve, extended(table, row, table->sorted_by)) && usable(table, row) &&
            bq_position(table, row, one->wanted, one->wanted_count, table->metric_count) < one->wanted_count);
}

static long answer(Table *table) {
    uint32_t held = 0, noted = 0;
    bq_start_answer(table);
    for (size_t i = 0; i < table->changed.size / sizeof(uint32_t); i++) {
        Destination *destination;
        Row *row = bq_row(table, ((const uint32_t *)table->changed.bytes)[i], &destination);
        if (!row || !(row->flags & CHANGED))
            continue;
        row->flags &= ~CHANGED;
        if (row->flags & HELD) {
            bq_put_advert(&table->found, destination, row);
            held++;
        } else if (destination->listed_in != table->answers && of_interest(table, destination, row)) {
            destination->listed_in = table->answers;
            bq_put_name(&table->noted, destination);
            noted++;
        }
    }
    bq_put_packed(&table->answer, 0x90 | 4, 0, 0);
    bq_put_numbers(&table->answer, &table->gone);
    bq_put_items(&table->answer, &table->found, held);
    bq_put_numbers(&table->answer, &table->unused);
    bq_put_items(&table->answer, &table->noted, noted);
    return table->changed.failed ? BQ_NO_MEMORY : bq_end_answer(table);
}

long bq_receive(bq_table *public, uint32_t source, const char *adverts, size_t adverts_size,
                const char *narrows, size_t narrows_size, const char *revisions, size_t revisions_size) {
    Table *table = (Table *)public;
    Buffer *lists[] = {&table->gone, &table->changed, &table->unused, &table->noted, &table->found};
    for (size_t i = 0; i < sizeof lists / sizeof *lists; i++)
        lists[i]->size = lists[i]->failed = 0;
    Reader reader;
    Record batch[BATCH];
    Destination *destination;
    uint32_t base = source * BQ_LABELS, count;
    public->records_read = bq_begin(&reader, revisions, revisions_size);
    uint32_t left = bq_begin(&reader, adverts, adverts_size);
    public->records_read += left;
    while ((count = read_batch(table, &reader, &left, bq_read_advert, base, batch)))
        for (uint32_t i = 0; i < count; i++)
            if (!take_advert(table, base + batch[i].label, &batch[i]))
                return BQ_NO_MEMORY;
    for (left = bq_begin(&reader, narrows, narrows_size); left; left--) {
        bq_read_narrow(&reader, batch);
        Row *row = reader.bad ? NULL : bq_row(table, base + batch->label, &destination);
        if (row && row->flags & CHANGED)
            row->mtu = batch->mtu;
    }
    left = bq_begin(&reader, revisions, revisions_size);
    while ((count = read_batch(table, &reader, &left, bq_read_revision, base, batch)))
        for (uint32_t i = 0; i < count; i++)
            take_revision(table, base + batch[i].label, &batch[i]);
    return answer(table);
}

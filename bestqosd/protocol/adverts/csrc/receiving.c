/* Applying an Update's labels, and picking out the few that Python must hear of. */
#include "table.h"

static void list(Buffer *buffer, uint32_t number) { bq_put(buffer, &number, sizeof number); }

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
        list(&table->changed, row->handle);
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
            list(&table->gone, advert->label);
        bq_discard(&table->public, handle);
        row = NULL;
    }
    if (refused)
        return true;
    if (advert->retired && !(row && row->flags & HELD)) {
        list(&table->unused, advert->label);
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
        list(&table->unused, revision->label);
        bq_discard(&table->public, handle);
    } else if (row) {
        revise(table, row, revision);
    }
}

static bool of_interest(const Table *table, const Destination *one, const Row *row) {
    return table->curious || one->watched ||
           (usable(table, row) &&
            bq_position(table, row, one->wanted, one->wanted_count, table->metric_count) < one->wanted_count);
}

static void put_numbers(Buffer *answer, const Buffer *numbers) {
    size_t count = numbers->size / sizeof(uint32_t);
    bq_put_packed(answer, ARRAY_32, count, 4);
    for (size_t i = 0; i < count; i++)
        bq_put_packed(answer, UINT_32, ((const uint32_t *)numbers->bytes)[i], 4);
    answer->failed |= numbers->failed;
}

static void put_items(Buffer *answer, const Buffer *items, uint32_t count) {
    bq_put_packed(answer, ARRAY_32, count, 4);
    bq_put(answer, items->bytes, items->size);
    answer->failed |= items->failed;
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
    put_numbers(&table->answer, &table->gone);
    put_items(&table->answer, &table->found, held);
    put_numbers(&table->answer, &table->unused);
    put_items(&table->answer, &table->noted, noted);
    return table->changed.failed ? BQ_NO_MEMORY : bq_end_answer(table);
}

long bq_receive(bq_table *public, uint32_t source, const char *adverts, size_t adverts_size,
                const char *narrows, size_t narrows_size, const char *revisions, size_t revisions_size) {
    Table *table = (Table *)public;
    Buffer *lists[] = {&table->gone, &table->changed, &table->unused, &table->noted, &table->found};
    for (size_t i = 0; i < sizeof lists / sizeof *lists; i++)
        lists[i]->size = lists[i]->failed = 0;
    Reader reader;
    Record record;
    Destination *destination;
    uint32_t base = source * BQ_LABELS;
    public->records_read = bq_begin(&reader, adverts, adverts_size) + bq_begin(&reader, revisions, revisions_size);
    for (uint32_t left = bq_begin(&reader, adverts, adverts_size); left; left--) {
        bq_read_advert(&reader, &record);
        if (!reader.bad && !take_advert(table, base + record.label, &record))
            return BQ_NO_MEMORY;
    }
    for (uint32_t left = bq_begin(&reader, narrows, narrows_size); left; left--) {
        bq_read_narrow(&reader, &record);
        Row *row = reader.bad ? NULL : bq_row(table, base + record.label, &destination);
        if (row && row->flags & CHANGED)
            row->mtu = record.mtu;
    }
    for (uint32_t left = bq_begin(&reader, revisions, revisions_size); left; left--) {
        bq_read_revision(&reader, &record);
        if (!reader.bad)
            take_revision(table, base + record.label, &record);
    }
    return answer(table);
}

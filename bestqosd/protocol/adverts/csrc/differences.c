/* Matching many destinations at once, and telling only how each differs from the last time. */
#include "table.h"

enum { NIL = 0xc0, FALSE = 0xc2, TRUE = 0xc3, NO_HANDLE = 0 };

static bool want(const Table *table, Destination *one, const uint64_t *points, uint32_t count,
                 uint32_t stride) {
    size_t size = table->metric_count * sizeof *points;
    if (count > one->wanted_count) {
        uint64_t *grown = realloc(one->wanted, count * size);
        if (!grown)
            return false;
        one->wanted = grown;
    }
    for (size_t point = 0; point < count; point++)
        memcpy(one->wanted + point * table->metric_count, points + point * stride, size);
    one->wanted_count = count;
    one->sieve = bq_sieve(table, points, count, stride);
    one->watched = false;
    return true;
}

/* Most labels keep their order, so the search starts behind the last one found. Returns `count` if it fails. */
static uint32_t place_among(const uint32_t *handles, uint32_t count, uint32_t start, uint32_t handle) {
    for (uint32_t at = start; at < count; at++)
        if (handles[at] == handle)
            return at;
    for (uint32_t at = 0; at < start; at++)
        if (handles[at] == handle)
            return at;
    return count;
}

/* Returns whether it was not held before. */
static bool hold(Table *table, uint32_t handle) {
    Destination *destination;
    Row *row = bq_row(table, handle, &destination);
    if (row->flags & HELD)
        return false;
    row->flags |= HELD;
    bq_put_packed(&table->held, 0x90 | 2, 0, 0);
    bq_put_packed(&table->held, UINT_32, handle, 4);
    bq_put_advert(&table->held, destination, row);
    return true;
}

/* Call it once the points are wanted. Returns a bit for each metric whose leader is the same as before. */
static uint8_t follow_leaders(const Table *table, Destination *one, bool one_each) {
    const uint64_t *found = (const uint64_t *)table->found.bytes;
    uint32_t leaders[METRICS] = {NO_HANDLE};
    for (uint32_t column = 0; one_each && column < table->metric_count; column++) {
        uint32_t metric = table->metrics[column];
        uint64_t least = 0;
        for (size_t point = 0; point < one->wanted_count; point++) {
            uint64_t value = badness(metric, one->wanted[point * table->metric_count + column]);
            if (point && value > least)
                continue;
            leaders[metric] = point && value == least ? NO_HANDLE : found[point];
            least = value;
        }
    }
    uint8_t steady = 0;
    for (uint32_t metric = 0; one->matched_count && metric < METRICS; metric++)
        steady |= (leaders[metric] != NO_HANDLE && leaders[metric] == one->leaders[metric]) << metric;
    memcpy(one->leaders, leaders, sizeof leaders);
    return steady;
}

/* Compares `found` with the destination's last match, and makes it the last. */
static bool put_difference(Table *table, Destination *one, bool one_each, uint32_t *held_count) {
    const uint64_t *found = (const uint64_t *)table->found.bytes;
    uint32_t count = table->found.size / sizeof *found, before = one->matched_count, next = 0, joined = 0;
    bool in_order = true;
    table->joined.size = table->left.size = table->order.size = 0;
    for (uint32_t i = 0; i < count; i++) {
        uint32_t handle = found[i], place = place_among(one->matched, before, next, handle);
        if (place < before) {
            one->matched[place] = NO_HANDLE;
            next = place + 1;
        } else {
            place += joined++;
            bq_list(&table->joined, handle);
            *held_count += hold(table, handle);
        }
        bq_list(&table->order, place);
        in_order &= place == i;
    }
    for (uint32_t place = 0; place < before; place++)
        if (one->matched[place] != NO_HANDLE)
            bq_list(&table->left, place);
    bq_put_packed(&table->matches, 0x90 | 5, 0, 0);
    bq_put_packed(&table->matches, one_each ? TRUE : FALSE, 0, 0);
    bq_put_packed(&table->matches, follow_leaders(table, one, one_each), 0, 0);
    bq_put_numbers(&table->matches, &table->joined);
    bq_put_numbers(&table->matches, &table->left);
    if (in_order && count == before + joined)
        bq_put_packed(&table->matches, NIL, 0, 0);
    else
        bq_put_numbers(&table->matches, &table->order);
    one->matched_count = 0;
    if (count > before) {
        uint32_t *grown = realloc(one->matched, count * sizeof *grown);
        if (!grown)
            return false;
        one->matched = grown;
    }
    for (; one->matched_count < count; one->matched_count++)
        one->matched[one->matched_count] = found[one->matched_count];
    return true;
}

long bq_match(bq_table *public, const char *names, size_t names_size, const char *afresh, const void *words,
              size_t word_count, uint32_t stride) {
    Table *table = (Table *)public;
    Buffer *lists[] = {&table->held, &table->matches, &table->joined, &table->left, &table->order};
    for (size_t i = 0; i < sizeof lists / sizeof *lists; i++)
        lists[i]->size = lists[i]->failed = 0;
    Reader reader;
    uint32_t destinations = bq_begin(&reader, names, names_size), held_count = 0;
    const uint64_t *points = words;
    for (size_t i = 0, at = 0; i < destinations; i++) {
        if (at == word_count || points[at] > (word_count - at - 1) / stride ||
            (points[at] && stride < table->metric_count))
            return BQ_TOO_FEW;
        uint32_t count = points[at++];
        Destination *one = bq_find(table, bq_read_name(&reader), true);
        if (!one)
            return BQ_NO_MEMORY;
        if (afresh[i])
            one->matched_count = 0;
        bool one_each = bq_find_equal(table, one, points + at, count, stride);
        if (table->found.failed || !want(table, one, points + at, count, stride) ||
            !put_difference(table, one, one_each, &held_count))
            return BQ_NO_MEMORY;
        bq_drop_if_empty(table, one);
        at += (size_t)count * stride;
    }
    bq_start_answer(table);
    bq_put_packed(&table->answer, 0x90 | 2, 0, 0);
    bq_put_items(&table->answer, &table->held, held_count);
    bq_put_items(&table->answer, &table->matches, destinations);
    return bq_end_answer(table);
}

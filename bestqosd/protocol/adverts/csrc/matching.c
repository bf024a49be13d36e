/* Which labels have the weights of a destination's best routes. */
#include "table.h"

enum { PREFETCHED_ROWS = 128 };

void bq_configure(bq_table *public, uint32_t metrics, bool curious) {
    Table *table = (Table *)public;
    uint32_t chosen[METRICS] = {0}, count = 0;
    for (uint32_t metric = 0; metric < METRICS; metric++)
        if (metrics >> metric & 1)
            chosen[count++] = metric;
    /* Points of other metrics mean nothing now, and have another size. */
    bool same = count == table->metric_count && !memcmp(chosen, table->metrics, sizeof chosen);
    for (uint32_t bucket = 0; !same && bucket < table->bucket_count; bucket++) {
        for (Destination *next, *one = table->buckets[bucket]; one; one = next) {
            next = one->next;
            one->wanted_count = 0;
            bq_drop_if_empty(table, one);
        }
    }
    memcpy(table->metrics, chosen, sizeof chosen);
    table->metric_count = count;
    table->sorted_by = count > 1 && chosen[0] == BANDWIDTH;
    table->curious = curious;
}

Sieve bq_sieve(const Table *table, const uint64_t *points, uint32_t count, uint32_t stride) {
    Sieve sieve = {0};
    for (size_t point = 0; point < count; point++) {
        uint64_t value = points[point * stride + table->sorted_by];
        sieve.words[value % SIEVE_BITS / 64] |= 1ull << value % 64;
    }
    return sieve;
}

uint32_t bq_position(const Table *table, const Row *row, const uint64_t *points, uint32_t count,
                     uint32_t stride) {
    uint32_t by = table->sorted_by, low = 0;
    bool sorted = table->metrics[by] != BANDWIDTH;
    uint64_t value = extended(table, row, by);
    for (uint32_t high = sorted ? count : 0; low < high;) {
        uint32_t middle = (low + high) / 2;
        if (points[(size_t)middle * stride + by] < value)
            low = middle + 1;
        else
            high = middle;
    }
    for (; low < count && (!sorted || points[(size_t)low * stride + by] == value); low++) {
        uint32_t column = 0;
        while (column < table->metric_count && points[(size_t)low * stride + column] == extended(table, row, column))
            column++;
        if (column == table->metric_count)
            return low;
    }
    return count;
}

static int compare(const void *one, const void *other) {
    uint64_t a = *(const uint64_t *)one, b = *(const uint64_t *)other;
    return (a > b) - (a < b);
}

bool bq_find_equal(Table *table, const Destination *destination, const uint64_t *points, uint32_t count,
                   uint32_t stride) {
    for (uint32_t i = 0; destination && i < destination->row_count && i < PREFETCHED_ROWS; i++)
        __builtin_prefetch(&destination->rows[i]);
    Buffer *found = &table->found;
    found->size = found->failed = 0;
    Sieve sieve = bq_sieve(table, points, count, stride);
    for (uint32_t i = 0; destination && i < destination->row_count; i++) {
        const Row *row = &destination->rows[i];
        if (!passes(&sieve, extended(table, row, table->sorted_by)) || !usable(table, row))
            continue;
        uint64_t position = bq_position(table, row, points, count, stride);
        if (position < count)
            bq_put(found, &(uint64_t){position << 32 | row->handle}, sizeof(uint64_t));
    }
    uint64_t *matches = (uint64_t *)found->bytes;
    size_t match_count = found->size / sizeof *matches;
    if (match_count > 1)
        qsort(matches, match_count, sizeof *matches, compare);
    bool one_each = match_count == count;
    for (size_t i = 0; i < match_count; i++)
        one_each &= matches[i] >> 32 == i;
    return one_each;
}

long bq_equal(bq_table *public, const char *name, size_t size, const void *points, uint32_t count,
              uint32_t stride) {
    Table *table = (Table *)public;
    const Destination *destination = bq_find(table, (Text){name, size, 0}, false);
    public->one_each = bq_find_equal(table, destination, points, count, stride);
    bq_start_answer(table);
    for (size_t i = 0; i < table->found.size / sizeof(uint64_t); i++)
        bq_list(&table->answer, ((const uint64_t *)table->found.bytes)[i]);
    return table->found.failed ? BQ_NO_MEMORY : bq_end_answer(table);
}

long bq_usable(bq_table *public, const char *name, size_t size) {
    Table *table = (Table *)public;
    const Destination *destination = bq_find(table, (Text){name, size, 0}, false);
    bq_start_answer(table);
    for (uint32_t i = 0; destination && i < destination->row_count; i++)
        if (usable(table, &destination->rows[i]))
            bq_put(&table->answer, &destination->rows[i].handle, sizeof(uint32_t));
    return bq_end_answer(table);
}

long bq_watch(bq_table *public, const char *name, size_t size) {
    Destination *destination = bq_find((Table *)public, (Text){name, size, 0}, true);
    if (!destination)
        return BQ_NO_MEMORY;
    destination->watched = true;
    return 0;
}

/* Which labels are worth a look where no label has a best route's weight. */
#include "table.h"

typedef struct {
    uint64_t badness[METRICS]; /* of the metrics in use, after the link's; the rest is 0 */
    const Row *row;
    bool open; /* whether it admits all that any label can */
} Rival;

static bool beats(const Rival *one, const Rival *other) {
    bool worse = false, better = false;
    for (unsigned column = 0; column < METRICS; column++) {
        worse |= one->badness[column] > other->badness[column];
        better |= one->badness[column] < other->badness[column];
    }
    return one->open & better & !worse;
}

long bq_unbeaten(bq_table *public, const char *name, size_t size) {
    Table *table = (Table *)public;
    const Destination *destination = bq_find(table, (Text){name, size, 0}, false);
    bq_start_answer(table);
    if (!destination || !destination->row_count)
        return bq_end_answer(table);
    Rival *front = malloc(destination->row_count * sizeof *front);
    if (!front)
        return BQ_NO_MEMORY;
    uint32_t count = 0;
    for (const Row *row = destination->rows; row < destination->rows + destination->row_count; row++) {
        if (!usable(table, row))
            continue;
        bool open = !row->policy_size && !row->level && table->sources[row->handle / BQ_LABELS].open;
        Rival new = {.row = row, .open = open};
        for (uint32_t column = 0; column < table->metric_count; column++)
            new.badness[column] = badness(table->metrics[column], extended(table, row, column));
        uint32_t at = 0, kept = 0;
        while (at < count && !beats(&front[at], &new))
            at++;
        if (at < count)
            continue;
        for (at = 0; at < count; at++)
            if (!beats(&new, &front[at]))
                front[kept++] = front[at];
        front[kept] = new;
        count = kept + 1;
    }
    for (uint32_t at = 0; at < count; at++)
        bq_list(&table->answer, front[at].row->handle);
    free(front);
    return bq_end_answer(table);
}

/* Writing what a call answers, mostly as msgpack, which Python decodes faster than it could read fields. */
#include "table.h"

void bq_put(Buffer *buffer, const void *bytes, size_t size) {
    if (buffer->failed || !size)
        return;
    if (buffer->size + size > buffer->room) {
        char *grown = realloc(buffer->bytes, 2 * (buffer->size + size));
        if ((buffer->failed = !grown))
            return;
        buffer->bytes = grown;
        buffer->room = 2 * (buffer->size + size);
    }
    memcpy(buffer->bytes + buffer->size, bytes, size);
    buffer->size += size;
}

void bq_put_packed(Buffer *buffer, uint8_t kind, uint64_t value, unsigned size) {
    uint8_t bytes[9] = {kind};
    for (unsigned i = size; i; i--, value >>= 8)
        bytes[i] = value;
    bq_put(buffer, bytes, 1 + size);
}

void bq_put_numbers(Buffer *buffer, const Buffer *numbers) {
    size_t count = numbers->size / sizeof(uint32_t);
    bq_put_packed(buffer, ARRAY_32, count, 4);
    for (size_t i = 0; i < count; i++)
        bq_put_packed(buffer, UINT_32, ((const uint32_t *)numbers->bytes)[i], 4);
    buffer->failed |= numbers->failed;
}

void bq_put_items(Buffer *buffer, const Buffer *items, uint32_t count) {
    bq_put_packed(buffer, ARRAY_32, count, 4);
    bq_put(buffer, items->bytes, items->size);
    buffer->failed |= items->failed;
}

void bq_put_name(Buffer *buffer, const Destination *destination) {
    bq_put_packed(buffer, 0xda, destination->name_size, 2);
    bq_put(buffer, destination->name, destination->name_size);
}

void bq_put_advert(Buffer *buffer, const Destination *destination, const Row *row) {
    bq_put_packed(buffer, 0x90 | 13, 0, 0);
    bq_put_packed(buffer, UINT_32, row->handle % BQ_LABELS, 4);
    bq_put_name(buffer, destination);
    bq_put_packed(buffer, 0xdb, row->via_size, 4);
    bq_put(buffer, row->text, row->via_size);
    for (unsigned metric = 0; metric < METRICS; metric++)
        bq_put_packed(buffer, 0xcf, row->weight[metric], 8);
    bq_put_packed(buffer, 0xc4, row->policy_size, 1);
    bq_put(buffer, row->text + row->via_size, row->policy_size);
    bq_put_packed(buffer, row->level, 0, 0);
    bq_put_packed(buffer, 0xcf, row->rank, 8);
    bq_put_packed(buffer, UINT_32, row->mtu, 4);
    bq_put_packed(buffer, row->flags & RETIRED ? 0xc3 : 0xc2, 0, 0);
}

void bq_start_answer(Table *table) {
    table->answer.size = table->answer.failed = 0;
    table->answers++;
}

long bq_end_answer(Table *table) {
    table->public.answer = table->answer.bytes;
    table->public.handles = (uint32_t *)table->answer.bytes;
    return table->answer.failed ? BQ_NO_MEMORY : (long)table->answer.size;
}

long bq_hold(bq_table *public, uint32_t handle) {
    Table *table = (Table *)public;
    Destination *destination;
    Row *row = bq_row(table, handle, &destination);
    bq_start_answer(table);
    if (row) {
        row->flags |= HELD;
        bq_put_advert(&table->answer, destination, row);
    }
    return bq_end_answer(table);
}

long bq_handles(bq_table *public, uint32_t source) {
    Table *table = (Table *)public;
    bq_start_answer(table);
    for (uint32_t label = 0; label < table->sources[source].room; label++)
        if (table->sources[source].places[label].destination)
            bq_put(&table->answer, &(uint32_t){source * BQ_LABELS + label}, sizeof(uint32_t));
    return bq_end_answer(table);
}

long bq_destinations(bq_table *public, uint32_t source) {
    Table *table = (Table *)public;
    Buffer *names = &table->found;
    uint32_t count = 0;
    bq_start_answer(table);
    names->size = names->failed = 0;
    for (uint32_t label = 0; label < table->sources[source].room; label++) {
        Destination *one = table->sources[source].places[label].destination;
        if (one && one->listed_in != table->answers) {
            one->listed_in = table->answers;
            bq_put_name(names, one);
            count++;
        }
    }
    bq_put_packed(&table->answer, ARRAY_32, count, 4);
    bq_put(&table->answer, names->bytes, names->size);
    return names->failed ? BQ_NO_MEMORY : bq_end_answer(table);
}

#include "reading.h"

static uint64_t fail(Reader *reader) {
    reader->bad = true;
    reader->at = reader->end;
    return 0;
}

static inline uint64_t big_endian(Reader *reader, size_t size) {
    if ((size_t)(reader->end - reader->at) < size)
        return fail(reader);
    uint64_t value = 0;
    while (size--)
        value = value << 8 | *reader->at++;
    return value;
}

static inline Text take(Reader *reader, uint64_t size) {
    if ((uint64_t)(reader->end - reader->at) < size)
        size = fail(reader);
    reader->at += size;
    return (Text){(const char *)reader->at - size, size, size};
}

static inline uint64_t number(Reader *reader, uint64_t least, uint64_t most) {
    uint64_t value = big_endian(reader, 1);
    if (value >= 0xcc && value <= 0xd3) {
        unsigned size = 1 << (value & 3), is_signed = value >= 0xd0;
        value = big_endian(reader, size);
        if (is_signed && value >> (8 * size - 1))
            return fail(reader);
    } else if (value >= 0x80) {
        return fail(reader);
    }
    return value < least || value > most ? fail(reader) : value;
}

static bool flag(Reader *reader) {
    uint64_t kind = big_endian(reader, 1);
    return kind == 0xc2 || kind == 0xc3 ? kind & 1 : fail(reader);
}

static uint32_t array(Reader *reader, uint32_t least) {
    uint64_t kind = big_endian(reader, 1);
    uint32_t count = kind >> 4 == 9   ? kind & 15
                     : kind == 0xdc ? big_endian(reader, 2)
                     : kind == 0xdd ? big_endian(reader, 4)
                                    : fail(reader);
    return count < least || count > (size_t)(reader->end - reader->at) ? fail(reader) : count;
}

/* UTF-8 as Python takes it: the shortest form, no surrogate, and nothing past U+10FFFF. */
static uint32_t count_characters(Reader *reader, Text text) {
    static const uint32_t least[] = {0, 0x80, 0x800, 0x10000};
    const uint8_t *at = (const uint8_t *)text.bytes, *end = at + text.size;
    uint8_t bits = 0;
    for (uint32_t i = 0; i < text.size; i++)
        bits |= at[i];
    if (bits < 0x80)
        return text.size;
    uint32_t count = 0;
    for (; at < end; count++) {
        uint32_t first = *at++, more = (first >= 0xc0) + (first >= 0xe0) + (first >= 0xf0);
        if ((first >= 0x80 && !more) || first >= 0xf8 || (size_t)(end - at) < more)
            return fail(reader);
        uint32_t code = more ? first & (0x3f >> more) : first;
        for (uint32_t i = 0; i < more; i++, at++) {
            if (*at >> 6 != 2)
                return fail(reader);
            code = code << 6 | (*at & 0x3f);
        }
        if (code < least[more] || code > 0x10ffff || (code >= 0xd800 && code <= 0xdfff))
            return fail(reader);
    }
    return count;
}

static Text string(Reader *reader, uint32_t least, uint32_t most) {
    uint64_t kind = big_endian(reader, 1);
    Text text = take(reader, kind >> 5 == 5                 ? kind & 31
                             : kind >= 0xd9 && kind <= 0xdb ? big_endian(reader, 1 << (kind - 0xd9))
                                                            : fail(reader));
    text.characters = count_characters(reader, text);
    if (text.characters < least || text.characters > most)
        fail(reader);
    return text;
}

static Text binary(Reader *reader, uint32_t most) {
    uint64_t kind = big_endian(reader, 1);
    uint64_t size = kind >= 0xc4 && kind <= 0xc6 ? big_endian(reader, 1 << (kind - 0xc4)) : fail(reader);
    return take(reader, size > most ? fail(reader) : size);
}

/* Passes over the items that a later release has added. */
static void skip(Reader *reader, uint64_t items) {
    while (items-- && !reader->bad) {
        unsigned kind = big_endian(reader, 1);
        switch (kind) {
        case 0x80 ... 0x8f: items += 2 * (kind & 15); break;
        case 0x90 ... 0x9f: items += kind & 15; break;
        case 0xa0 ... 0xbf: take(reader, kind & 31); break;
        case 0xc1: fail(reader); break;
        case 0xc4 ... 0xc6: take(reader, big_endian(reader, 1 << (kind - 0xc4))); break;
        case 0xc7 ... 0xc9: take(reader, 1 + big_endian(reader, 1 << (kind - 0xc7))); break;
        case 0xca ... 0xd3: take(reader, 1 << (kind & 3)); break;
        case 0xd4 ... 0xd8: take(reader, 1 + (1 << (kind - 0xd4))); break;
        case 0xd9 ... 0xdb: take(reader, big_endian(reader, 1 << (kind - 0xd9))); break;
        case 0xdc ... 0xdd: items += big_endian(reader, 2 << (kind & 1)); break;
        case 0xde ... 0xdf: items += 2 * big_endian(reader, 2 << (kind & 1)); break;
        }
    }
}

static void read_weight(Reader *reader, Record *record, uint64_t most_sum) {
    for (unsigned metric = 0; metric < METRICS; metric++)
        record->weight[metric] = number(reader, 0, metric == BANDWIDTH ? UINT32_MAX : most_sum);
}

uint32_t bq_begin(Reader *reader, const char *field, size_t size) {
    *reader = (Reader){(const uint8_t *)field, (const uint8_t *)field + size, false};
    return size ? array(reader, 0) : 0;
}

Text bq_read_name(Reader *reader) { return string(reader, 0, UINT32_MAX); }

void bq_read_advert(Reader *reader, Record *record) {
    uint32_t items = array(reader, 13);
    record->label = number(reader, FIRST_LABEL, LAST_LABEL);
    record->destination = string(reader, 1, MOST_NAME);
    record->via = string(reader, 0, MOST_VIA);
    read_weight(reader, record, MOST_SUM);
    record->policy = binary(reader, MOST_POLICY);
    record->level = number(reader, 0, MOST_LEVEL);
    record->rank = number(reader, 0, MOST_SUM);
    record->mtu = number(reader, SMALLEST_MTU, UINT32_MAX);
    record->retired = flag(reader);
    skip(reader, items - 13);
}

void bq_read_narrow(Reader *reader, Record *record) {
    uint32_t items = array(reader, 2);
    record->label = number(reader, FIRST_LABEL, LAST_LABEL);
    record->mtu = number(reader, NARROWEST_MTU, SMALLEST_MTU - 1);
    skip(reader, items - 2);
}

void bq_read_revision(Reader *reader, Record *record) {
    uint32_t items = array(reader, 8);
    record->label = number(reader, FIRST_LABEL, LAST_LABEL);
    read_weight(reader, record, CEILING - 1);
    record->level = number(reader, 0, MOST_LEVEL);
    record->retired = flag(reader);
    skip(reader, items - 8);
}

static bool readable(const char *field, size_t size, void read(Reader *, Record *)) {
    Reader reader;
    Record record;
    for (uint32_t left = bq_begin(&reader, field, size); left && !reader.bad; left--)
        read(&reader, &record);
    return !reader.bad && reader.at == reader.end;
}

bool bq_well_formed(const char *adverts, size_t adverts_size, const char *narrows, size_t narrows_size,
                    const char *revisions, size_t revisions_size) {
    return readable(adverts, adverts_size, bq_read_advert) && readable(narrows, narrows_size, bq_read_narrow) &&
           readable(revisions, revisions_size, bq_read_revision);
}

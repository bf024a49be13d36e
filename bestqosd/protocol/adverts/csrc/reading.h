/* Reads Adverts, Narrows and Revisions from msgpack, within the limits that wire/messages.py gives them. */
#pragma once
#include <string.h>

#include "api.h"

enum { DELAY, BANDWIDTH, COST, JITTER, LOSS, METRICS };
enum { FIRST_LABEL = 16, LAST_LABEL = BQ_LABELS - 2, SMALLEST_MTU = 1280, NARROWEST_MTU = 1024 };
enum { MOST_NAME = 64, MOST_VIA = 65536, MOST_POLICY = 32, MOST_LEVEL = 2 };
#define MOST_SUM (1ull << 62)
#define CEILING (1ull << 61)

/* After a fault, `bad` stays set and every read gives zero or nothing. */
typedef struct {
    const uint8_t *at, *end;
    bool bad;
} Reader;

typedef struct {
    const char *bytes;
    uint32_t size, characters;
} Text;

/* Any of the three records. Each fills the fields that it has. */
typedef struct {
    uint64_t weight[METRICS], rank;
    uint32_t label, mtu;
    Text destination, via, policy;
    uint8_t level;
    bool retired;
} Record;

/* Returns how many records the field has. */
uint32_t bq_begin(Reader *reader, const char *field, size_t size);
Text bq_read_name(Reader *reader);
void bq_read_advert(Reader *reader, Record *record);
void bq_read_narrow(Reader *reader, Record *record);
void bq_read_revision(Reader *reader, Record *record);

/* What Python calls. cffi reads this file too, without its preprocessor lines.

   A source is a neighbour's session, numbered from 0. Its number times BQ_LABELS, plus a label, is a handle.
   Arguments named `adverts`, `narrows` and `revisions` are those fields of an Update, as msgpack, or empty.
   A call that returns a size has left so many bytes in `answer`; a negative one is a failure. */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { BQ_LABELS = 1048576, BQ_SOURCES = 4096, BQ_NO_MEMORY = -1, BQ_TOO_FEW = -2 };

typedef struct {
    char *answer;
    uint32_t *handles;     /* the same bytes */
    uint32_t records_read; /* the Adverts and Revisions of the last bq_receive */
    bool one_each;         /* whether the last bq_equal found exactly one label for each point */
} bq_table;

bool bq_well_formed(const char *adverts, size_t adverts_size, const char *narrows, size_t narrows_size,
                    const char *revisions, size_t revisions_size);

bq_table *bq_open(const char *me, size_t me_size);
void bq_close(bq_table *table);
/* `metrics` has one bit for each metric in use. With `curious`, every change is of interest. */
void bq_configure(bq_table *table, uint32_t metrics, bool curious);
/* An `open` source's link is calm, and admits all traffic. */
long bq_set_source(bq_table *table, uint32_t source, const uint32_t *weight, bool up, bool open);
uint32_t bq_count(const bq_table *table, uint32_t source);

/* Takes fields that are well formed. Answers with a msgpack array of four arrays: the held labels that are
   gone, the Adverts of held labels that have changed, the retired labels that nothing holds, and the
   destinations at which a label that is not held has become of interest. */
long bq_receive(bq_table *table, uint32_t source, const char *adverts, size_t adverts_size,
                const char *narrows, size_t narrows_size, const char *revisions, size_t revisions_size);
/* Answers with the Advert, in msgpack, and holds its label. There must be one. */
long bq_hold(bq_table *table, uint32_t handle);
void bq_let_go(bq_table *table, uint32_t handle);
void bq_discard(bq_table *table, uint32_t handle);
/* Discards the source's labels that are not held. */
void bq_discard_idle(bq_table *table, uint32_t source);
/* Answers with the handles of all the source's labels. */
long bq_handles(bq_table *table, uint32_t source);
/* Answers with a msgpack array of the destinations to which the source has a label. */
long bq_destinations(bq_table *table, uint32_t source);

/* These two answer with the handles of usable labels: not retired, not through `me`, and from a source that
   is up. bq_equal gives those whose weight, extended by their source's, is one of the points, in the points'
   order. A point has the metrics in use, in rising order, and starts `stride` words after the last. They must
   be sorted by their first additive metric. */
long bq_usable(bq_table *table, const char *destination, size_t size);
long bq_equal(bq_table *table, const char *destination, size_t size, const void *points, uint32_t count,
              uint32_t stride);
/* As bq_usable, without the labels that a better one beats which is calm and open to all traffic. */
long bq_unbeaten(bq_table *table, const char *destination, size_t size);
/* As bq_equal, for each of a msgpack array of destinations. `words` has for each the number of its points and
   then those, or the call fails with BQ_TOO_FEW. The labels found are held, and one that comes to equal a
   point is of interest. Answers with a msgpack array of two arrays. The first has the handle and Advert of each
   label that was not held. The second has a Match of table.py for each destination, which compares it with its
   last match, or with nothing if its byte of `afresh` is set. */
long bq_match(bq_table *table, const char *destinations, size_t size, const char *afresh, const void *words,
              size_t word_count, uint32_t stride);
/* Until it is next matched, every change at the destination is of interest. */
long bq_watch(bq_table *table, const char *destination, size_t size);

/* Memory under a limit. A failure jumps out of the search, so no caller checks for one. */
#pragma once
#include <setjmp.h>

#include "api.h"

#define UNLIKELY(condition) __builtin_expect(!!(condition), 0)

#ifdef __SANITIZE_ADDRESS__
#define SANITIZED true
#define INLINE static inline
#else
#define SANITIZED false
#define INLINE static inline __attribute__((always_inline))
#endif
#define OUT_OF_LINE static __attribute__((noinline))

enum { CACHE_LINE = 64, HUGE_PAGE = 2 << 20 };

typedef struct {
    size_t used, peak, limit;
    int outcome;
    jmp_buf escape;
} Memory;

/* Many small allocations that are freed together. */
typedef struct {
    struct ArenaBlock *blocks;
    char *next;
    size_t left, total;
} Arena;

/* An array that grows, and may move when it does. */
typedef struct {
    void *data;
    size_t bytes;
} Buffer;

/* pages.c: `realloc` and `free` for callers that know the size. */
void *bq_reallocate(void *data, size_t old_bytes, size_t bytes);
void bq_discard(void *data, size_t bytes);

/* memory.c */
_Noreturn void bq_abandon(Memory *memory, int outcome);
void *bq_take(Memory *memory, Arena *arena, size_t bytes);
void *bq_take_zeroed(Memory *memory, Arena *arena, size_t bytes);
void bq_release(Memory *memory, Arena *arena);
void bq_resize(Memory *memory, Buffer *buffer, size_t bytes);
void bq_grow(Memory *memory, Buffer *buffer, size_t bytes);
/* Gives an empty buffer room that it may never need, as far as that is cheap. */
void bq_expect(Memory *memory, Buffer *buffer, size_t bytes);

INLINE void *reserve(Memory *memory, Buffer *buffer, size_t bytes) {
    if (UNLIKELY(bytes > buffer->bytes))
        bq_grow(memory, buffer, bytes);
    return buffer->data;
}

INLINE void prefetch(const void *start, size_t bytes) {
    for (size_t offset = 0; offset < bytes; offset += CACHE_LINE)
        __builtin_prefetch((const void *)((uintptr_t)start + offset));
}

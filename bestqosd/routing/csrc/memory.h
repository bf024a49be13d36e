/* Memory under a limit. A failure jumps out of the search, so no caller checks for one. */
#pragma once
#include <setjmp.h>

#include "api.h"

#define INLINE static inline __attribute__((always_inline))
#define UNLIKELY(condition) __builtin_expect(!!(condition), 0)

typedef struct {
    size_t used, limit;
    int outcome;
    jmp_buf escape;
} Memory;

/* Many small allocations that are freed together. */
typedef struct {
    void *blocks;
    char *next;
    size_t left, total;
} Arena;

/* An array that grows, and may move when it does. */
typedef struct {
    void *data;
    size_t bytes;
} Buffer;

_Noreturn void bq_abandon(Memory *memory, int outcome);
void *bq_take(Memory *memory, Arena *arena, size_t bytes);
void *bq_take_zeroed(Memory *memory, Arena *arena, size_t bytes);
void bq_release(Memory *memory, Arena *arena);
void bq_resize(Memory *memory, Buffer *buffer, size_t bytes);
void bq_grow(Memory *memory, Buffer *buffer, size_t bytes);

INLINE void *reserve(Memory *memory, Buffer *buffer, size_t bytes) {
    if (UNLIKELY(bytes > buffer->bytes))
        bq_grow(memory, buffer, bytes);
    return buffer->data;
}

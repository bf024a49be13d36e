#include "memory.h"

#include <stdlib.h>
#include <string.h>

enum { CACHE_LINE = 64, SMALLEST_BLOCK = 32 << 10, LARGEST_BLOCK = 4 << 20, SMALLEST_BUFFER = 2 << 10 };

void bq_abandon(Memory *memory, int outcome) {
    memory->outcome = outcome;
    longjmp(memory->escape, 1);
}

static void *reallocate(Memory *memory, void *data, size_t old_bytes, size_t bytes) {
    if (bytes > memory->limit - (memory->used - old_bytes))
        bq_abandon(memory, BQ_OVER_LIMIT);
    data = realloc(data, bytes);
    if (!data)
        bq_abandon(memory, BQ_NO_MEMORY);
    memory->used += bytes - old_bytes;
    return data;
}

static void add_block(Memory *memory, Arena *arena, size_t needed) {
    size_t bytes = SMALLEST_BLOCK + (arena->total < LARGEST_BLOCK ? arena->total / 2 : LARGEST_BLOCK / 2);
#ifdef __SANITIZE_ADDRESS__
    bytes = 0; /* a block for each allocation lets the sanitizer see its end */
#endif
    if (bytes < needed)
        bytes = needed;
    void **block = reallocate(memory, NULL, 0, bytes + CACHE_LINE);
    *block = arena->blocks;
    arena->blocks = block;
    arena->next = (char *)block + CACHE_LINE - (uintptr_t)block % CACHE_LINE;
    arena->left = bytes;
    arena->total += bytes + CACHE_LINE;
}

void *bq_take(Memory *memory, Arena *arena, size_t bytes) {
    bytes = (bytes + CACHE_LINE - 1) / CACHE_LINE * CACHE_LINE;
    if (bytes > arena->left || !arena->blocks)
        add_block(memory, arena, bytes);
    arena->next += bytes;
    arena->left -= bytes;
    return arena->next - bytes;
}

void *bq_take_zeroed(Memory *memory, Arena *arena, size_t bytes) {
    return memset(bq_take(memory, arena, bytes), 0, bytes);
}

void bq_release(Memory *memory, Arena *arena) {
    for (void **block = arena->blocks, **next; block; block = next) {
        next = *block;
        free(block);
    }
    memory->used -= arena->total;
    *arena = (Arena){0};
}

void bq_resize(Memory *memory, Buffer *buffer, size_t bytes) {
    buffer->data = reallocate(memory, buffer->data, buffer->bytes, bytes);
    buffer->bytes = bytes;
}

void bq_grow(Memory *memory, Buffer *buffer, size_t bytes) {
    size_t spare = bytes + SMALLEST_BUFFER, room = (memory->limit - memory->used) / 4;
    bq_resize(memory, buffer, bytes + (spare < room ? spare : room));
}

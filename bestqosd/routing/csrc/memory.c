#include "memory.h"

#include <string.h>

enum { SMALLEST_BLOCK = 32 << 10, SMALLEST_BUFFER = 2 << 10 };

struct ArenaBlock {
    struct ArenaBlock *next;
    size_t bytes;
};

void bq_abandon(Memory *memory, int outcome) {
    memory->outcome = outcome;
    longjmp(memory->escape, 1);
}

void bq_resize(Memory *memory, Buffer *buffer, size_t bytes) {
    if (bytes > memory->limit - (memory->used - buffer->bytes))
        bq_abandon(memory, BQ_OVER_LIMIT);
    void *data = bq_reallocate(buffer->data, buffer->bytes, bytes);
    if (!data)
        bq_abandon(memory, BQ_NO_MEMORY);
    memory->used += bytes - buffer->bytes;
    memory->peak = memory->used > memory->peak ? memory->used : memory->peak;
    *buffer = (Buffer){data, bytes};
}

/* How much to allocate for `needed` bytes, given how many would be convenient. Spare bytes count towards
   the limit, so they shrink as it nears. Under a sanitizer small allocations get none, so overruns show. */
static size_t with_spare(const Memory *memory, size_t needed, size_t wanted) {
    if (SANITIZED && needed < SMALLEST_BLOCK)
        return needed;
    if (wanted < needed)
        wanted = needed;
    if (wanted >= HUGE_PAGE / 2)
        wanted = (wanted + HUGE_PAGE - 1) / HUGE_PAGE * HUGE_PAGE;
    size_t room = (memory->limit - memory->used) / 4;
    return wanted - needed < room ? wanted : needed + room;
}

void bq_grow(Memory *memory, Buffer *buffer, size_t bytes) {
    size_t spare = bytes < HUGE_PAGE / 2 ? bytes + SMALLEST_BUFFER : bytes / 4;
    bq_resize(memory, buffer, with_spare(memory, bytes, bytes + spare));
}

void bq_expect(Memory *memory, Buffer *buffer, size_t bytes) {
    bq_resize(memory, buffer, with_spare(memory, 1, bytes < HUGE_PAGE / 4 ? bytes : HUGE_PAGE / 4));
}

static void add_block(Memory *memory, Arena *arena, size_t needed) {
    size_t wanted = arena->total < HUGE_PAGE / 2 ? SMALLEST_BLOCK + arena->total / 2 : HUGE_PAGE;
    Buffer buffer = {0};
    bq_resize(memory, &buffer, with_spare(memory, needed + CACHE_LINE, wanted));
    struct ArenaBlock *block = buffer.data;
    *block = (struct ArenaBlock){arena->blocks, buffer.bytes};
    arena->blocks = block;
    arena->next = (char *)(block + 1) + -(uintptr_t)(block + 1) % CACHE_LINE;
    arena->left = buffer.bytes - CACHE_LINE; /* whatever the address, so that a refusal is repeatable */
    arena->total += buffer.bytes;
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
    for (struct ArenaBlock *block = arena->blocks, *next; block; block = next) {
        next = block->next;
        bq_discard(block, block->bytes);
    }
    memory->used -= arena->total;
    *arena = (Arena){0};
}

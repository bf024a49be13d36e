/* Where memory comes from. Large allocations are mapped directly and ask for huge pages: with small ones
   a large search spends a third of its time on page faults. Unmapping also hands the memory straight back
   to the kernel, which the C library's heap may not do. */
#define _GNU_SOURCE
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "memory.h"

static bool is_mapped(size_t bytes) { return !SANITIZED && bytes >= HUGE_PAGE / 2; }

static void *allocate(size_t bytes) {
    if (!is_mapped(bytes))
        return malloc(bytes);
    void *data = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (data == MAP_FAILED)
        return NULL;
    madvise(data, bytes, MADV_HUGEPAGE); /* only advice, so a refusal does not matter */
    return data;
}

void bq_discard(void *data, size_t bytes) {
    if (is_mapped(bytes))
        munmap(data, bytes);
    else
        free(data);
}

void *bq_reallocate(void *data, size_t old_bytes, size_t bytes) {
    if (!is_mapped(old_bytes) && !is_mapped(bytes))
        return realloc(data, bytes);
    if (is_mapped(old_bytes) && is_mapped(bytes)) {
        data = mremap(data, old_bytes, bytes, MREMAP_MAYMOVE);
        return data == MAP_FAILED ? NULL : data;
    }
    void *moved = allocate(bytes);
    if (moved && data) {
        memcpy(moved, data, old_bytes < bytes ? old_bytes : bytes);
        bq_discard(data, old_bytes);
    }
    return moved;
}

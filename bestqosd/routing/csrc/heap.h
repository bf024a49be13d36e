/* A binary heap of labels in lexicographic order, for the few that buckets cannot order. */
#pragma once
#include "keys.h"

typedef struct {
    Buffer *buffer;
    size_t size;
} Heap;

INLINE const Label *heap_top(const Heap *heap) { return heap->buffer->data; }

INLINE void heap_raise(Label *items, size_t at, const Label *label) {
    for (; at && precedes(label, &items[(at - 1) / 2]); at = (at - 1) / 2)
        items[at] = items[(at - 1) / 2];
    items[at] = *label;
}

static void heap_push(Memory *memory, Heap *heap, const Label *label) {
    Label *items = reserve(memory, heap->buffer, (heap->size + 1) * sizeof(Label));
    heap_raise(items, heap->size++, label);
}

/* The hole sinks to a leaf before the last item rises from there, which halves the comparisons. */
static Label heap_pop(Heap *heap) {
    Label *items = heap->buffer->data, top = items[0], last = items[--heap->size];
    size_t at = 0;
    for (size_t child = 1; child < heap->size; at = child, child = 2 * at + 1) {
        child += precedes(&items[child + 1], &items[child]);
        if (child == heap->size)
            break;
        items[at] = items[child];
    }
    heap_raise(items, at, &last);
    return top;
}

/* The types of one variant of the engine, which defines KEYS (2, 3 or 5) and KEY_BITS (32 or 64). */
#pragma once
#include "search.h"

#if KEY_BITS == 32
typedef uint32_t Key;
typedef int32_t Lane;
#else
typedef uint64_t Key;
typedef int64_t Lane;
#endif

/* No label has this key, so it can mark an empty place. */
#define NO_KEY ((Key) - 1)
#define EACH_KEY(k, from) _Pragma("GCC unroll 5") for (unsigned k = from; k < KEYS; k++)

/* Keys beyond the metrics in use stay 0. */
typedef struct {
    Step step;
    Key key[KEYS];
} Label;

/* A settled label and one more arc. The label that they make is worked out when it is needed: most are
   covered before their turn, and a small queue touches fewer pages. */
typedef struct {
    uint32_t parent, arc;
} Extension;

/* The arc of an extension, or the link id of a queued label, that stands for the anchor in its `parent`. */
#define ANCHOR_LINK UINT32_MAX

/* Ties go to anchors and then to the lowest link id, so that unrelated changes do not move a path. */
INLINE bool precedes(const Label *one, const Label *other) {
    EACH_KEY(k, 0) {
        if (one->key[k] != other->key[k])
            return one->key[k] < other->key[k];
    }
    if (one->step.link_id != other->step.link_id)
        return one->step.link_id + 1 < other->step.link_id + 1;
    return one->step.parent < other->step.parent;
}

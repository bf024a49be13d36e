/* Telling a duplicated packet's second copy from its first, as in RFC 8964.
 *
 * The window belongs to links.c. During an upgrade, the two copies can reach two generations of the switch.
 */

#define WINDOWS bq_windows_1
#define BLANK bq_blank_1

/* What a numbered packet has between its labels and its IP header. Its first four bits are 0, as no IP version is. */
struct number {
    __be32 sequence;
    __be32 stream[2]; /* random, but for IS_COPY in the last word */
};

#define SEQUENCE_MASK 0x0fffffffu
#define IS_COPY 1u
#define BLOCK_SHIFT 6
#define BLOCKS 256
#define SECOND_SHIFT 30 /* of nanoseconds, near enough */
/* After so long a block is forgotten, or a sequence that has leapt ahead could seem to lie behind it. */
#define REMEMBERED_S 30

/* Which of 64 consecutive packets have been delivered. */
struct block {
    __u32 first;
    __u32 touched_s;
    __u64 delivered;
};

struct window {
    struct bpf_spin_lock lock;
    __u32 touched_s; /* by which the daemon removes those of streams that have ended */
    struct block blocks[BLOCKS];
};

struct {
    int (*type)[BPF_MAP_TYPE_HASH];
    int (*map_flags)[BPF_F_NO_PREALLOC];
    int (*max_entries)[4096];
    __u64 *key;
    struct window *value;
} WINDOWS SECTION(".maps");

/* An empty window, which is too large for a program's stack. */
struct {
    int (*type)[BPF_MAP_TYPE_ARRAY];
    int (*max_entries)[1];
    __u32 *key;
    __u64 (*value)[sizeof(struct window) / 8];
} BLANK SECTION(".maps");

INLINE struct window *window_of(__u64 stream)
{
    __u32 zero = 0;
    struct window *window = map_lookup_elem(&WINDOWS, &stream);
    const void *blank = window ? 0 : map_lookup_elem(&BLANK, &zero);
    if (!blank)
        return window;
    map_update_elem(&WINDOWS, &stream, blank, BPF_NOEXIST);
    return map_lookup_elem(&WINDOWS, &stream);
}

/* Where that cannot be told, it errs towards losing a packet rather than delivering it twice. */
INLINE int is_first(const struct number *number)
{
    __u32 sequence = be32(number->sequence), last_word = be32(number->stream[1]);
    struct window *window = window_of((__u64)number->stream[0] << 32 | (last_word & ~IS_COPY));
    if (!window)
        return !(last_word & IS_COPY);
    __u32 now_s = ktime_get_coarse_ns() >> SECOND_SHIFT, first = sequence >> BLOCK_SHIFT << BLOCK_SHIFT;
    __u64 bit = 1ull << (sequence - first);
    struct block *block = &window->blocks[sequence >> BLOCK_SHIFT & (BLOCKS - 1)];
    spin_lock(&window->lock);
    /* The shift makes the difference wrap where the sequence does. */
    __s32 ahead = (first - block->first) << 4;
    if (ahead > 0 || !block->delivered || (__s32)(now_s - block->touched_s) > REMEMBERED_S)
        block->first = first, block->delivered = 0;
    int fresh = block->first == first && !(block->delivered & bit);
    if (fresh)
        block->delivered |= bit, block->touched_s = window->touched_s = now_s;
    spin_unlock(&window->lock);
    return fresh;
}

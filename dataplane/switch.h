/* The label switch's maps, which bestqosd/forwarding/ebpf/program.py mirrors. */

/* A new process takes over maps of the same name and shape, so raise these suffixes whenever the
 * meaning of an entry changes. The key, and the start of the label map's name, never change: they
 * are how any release learns which labels another has in use.
 */
#define LABELS bq_labels_6
#define PUSHES bq_pushes_5
#define GROUPS bq_groups_2
#define TABLES bq_tables_1
#define COUNTERS bq_counters_3
#define PEERS bq_peers_1
#define BUSY bq_busy_1
#define STREAMS bq_streams_1

/* The first two bytes of a frame's destination, on the internal pair. */
#define TO_GATEWAY 0x02d5  /* as in bestqosd/forwarding/shared/gateways.py */
#define PUSH_LATER 0x02d6
#define SWAP_LATER 0x02d7
#define SWITCH_NOW 0x02d8
#define PUSH_COPY 0x02d9

/* As in bestqosd/protocol/fib.py. */
#define TABLE_SHIFT 16
#define CLASSIFIED 0xd000u
#define TABLE_MASK 0x0fffu
#define MAX_MEMBERS 8

/* As in bestqosd/forwarding/shared/pair.py. */
#define GRO_QUEUES 16

struct peer {
    __u32 far;      /* the far end of the internal pair */
    __u32 ethernet; /* whether the interface is */
    __u32 singly;   /* whether it hands over one packet at a time, which leaves GRO nothing to join */
};

struct group {
    __u8 buckets[256]; /* each names a member */
    struct entry members[MAX_MEMBERS];
    struct entry copy;
};

struct stream_key {
    __be32 table;
    __be32 gateway;
};

struct stream {
    struct bpf_spin_lock lock;
    __u32 next;
    __be32 name[2];
};

/* Packets of one flow must not overtake each other, so each kind keeps to one way while it needs it. */
enum way {
    TCP_ACROSS,
    OTHERS_ACROSS,
    TCP_TO_GRO,
    TCP_PAST_GRO,
    WAY_COUNT,
};

enum counter {
    PUSHED,
    SWAPPED,
    POPPED,
    UNKNOWN_LABEL,
    UNKNOWN_GATEWAY,
    TTL_EXPIRED,
    TOO_BIG,
    NO_INTERFACE,
    MALFORMED,
    NOT_FROM_NEIGHBOR,
    COPIES_SENT,
    COPIES_DISCARDED,
    COUNTER_COUNT,
};

/* Tries, though every key is exact. An empty one takes no memory, where a hash of this capacity takes
 * 16 MB, and a replaced entry outlives its readers, where a hash may reuse it under them.
 */
struct {
    int (*type)[BPF_MAP_TYPE_LPM_TRIE];
    int (*map_flags)[BPF_F_NO_PREALLOC];
    int (*max_entries)[1 << 21];
    struct key *key;
    struct entry *value;
} LABELS SECTION(".maps");

struct {
    int (*type)[BPF_MAP_TYPE_LPM_TRIE];
    int (*map_flags)[BPF_F_NO_PREALLOC];
    int (*max_entries)[1 << 24];
    struct push_key *key;
    struct entry *value;
} PUSHES SECTION(".maps");

/* Under the key of a push, or table 0 and a label. Most entries have one member, and nothing here. */
struct {
    int (*type)[BPF_MAP_TYPE_LPM_TRIE];
    int (*map_flags)[BPF_F_NO_PREALLOC];
    int (*max_entries)[1 << 24];
    struct push_key *key;
    struct group *value;
} GROUPS SECTION(".maps");

/* Under 0, the table for packets without a class. The other entries only tell the next process which
 * numbers the classifier may be using.
 */
struct {
    int (*type)[BPF_MAP_TYPE_LPM_TRIE];
    int (*map_flags)[BPF_F_NO_PREALLOC];
    int (*max_entries)[TABLE_MASK + 1];
    struct key *key;
    __be32 *value;
} TABLES SECTION(".maps");

/* The neighbours whose labelled UDP is taken. */
struct {
    int (*type)[BPF_MAP_TYPE_LPM_TRIE];
    int (*map_flags)[BPF_F_NO_PREALLOC];
    int (*max_entries)[1 << 16];
    struct peer_key *key;
    struct peer *value;
} PEERS SECTION(".maps");

/* The pushes that have numbered a packet. A new one has a new name, so it owes nothing to an earlier one. */
struct {
    int (*type)[BPF_MAP_TYPE_HASH];
    int (*map_flags)[BPF_F_NO_PREALLOC];
    int (*max_entries)[4096];
    struct stream_key *key;
    struct stream *value;
} STREAMS SECTION(".maps");

/* For each way, until when it is kept to. */
struct {
    int (*type)[BPF_MAP_TYPE_PERCPU_ARRAY];
    int (*max_entries)[WAY_COUNT];
    __u32 *key;
    __u64 *value;
} BUSY SECTION(".maps");

struct {
    int (*type)[BPF_MAP_TYPE_PERCPU_ARRAY];
    int (*max_entries)[COUNTER_COUNT];
    __u32 *key;
    __u64 *value;
} COUNTERS SECTION(".maps");

INLINE int count(__u32 counter, int verdict)
{
    __u64 *value = map_lookup_elem(&COUNTERS, &counter);
    if (value)
        *value += 1;
    return verdict;
}

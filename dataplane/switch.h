/* The label switch's maps, which bestqosd/forwarding/ebpf/program.py mirrors. */

/* A new process takes over maps of the same name and shape, so raise these suffixes whenever the
 * meaning of an entry changes. The key, and the start of the label map's name, never change: they
 * are how any release learns which labels another has in use.
 */
#define LABELS bq_labels_5
#define PUSHES bq_pushes_4
#define GROUPS bq_groups_1
#define TABLES bq_tables_1
#define COUNTERS bq_counters_2
#define PEERS bq_peers_1
#define BUSY bq_busy_1

/* The first two bytes of a frame's destination, on the internal pair. */
#define TO_GATEWAY 0x02d5  /* as in bestqosd/forwarding/shared/gateways.py */
#define PUSH_LATER 0x02d6
#define SWAP_LATER 0x02d7
#define SWITCH_NOW 0x02d8

/* As in bestqosd/protocol/fib.py. */
#define TABLE_SHIFT 16
#define CLASSIFIED 0xd000u
#define TABLE_MASK 0x0fffu
#define LABEL_PORT 6635
#define MAX_MEMBERS 8

/* As in bestqosd/forwarding/shared/pair.py. */
#define GRO_QUEUES 16

struct key {
    __u32 bits;
    __be32 number;
};

struct push_key {
    __u32 bits;
    __be32 table;
    __be32 gateway;
};

struct peer_key {
    __u32 bits;
    __u32 ifindex;
    struct address source;
    struct address destination;
};

struct peer {
    __u32 far;      /* the far end of the internal pair */
    __u32 ethernet; /* whether the interface is */
    __u32 singly;   /* whether it hands over one packet at a time, which leaves GRO nothing to join */
};

struct entry {
    __u32 ifindex;                /* for a pop, the far end of the internal pair */
    __u32 labels[2];              /* outermost first, and 0 for none; a pop has neither */
    __u8 addresses[2 * ETH_ALEN]; /* destination and source, as in the frame */
    __u32 near;                   /* the near end of the internal pair */
    __u32 whole;                  /* whether the next hop takes unfinished packets */
    __u8 udp;                     /* the IP version in which labels are wrapped, or 0 */
    __u8 routed;                  /* whether a route, and maybe a gateway, leads to that neighbour */
    __u8 queue;                   /* for a push */
    __u8 shared;                  /* whether this is only the first member of a group */
    struct address neighbor;      /* without UDP, only for reading back */
    struct address source;
};

struct group {
    __u8 buckets[256]; /* each names a member */
    struct entry members[MAX_MEMBERS];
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

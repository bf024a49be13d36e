/* The label switch's maps, which bestqosd/forwarding/ebpf/program.py mirrors, and the helpers it calls. */

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <linux/pkt_cls.h>

#define SECTION(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))

#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
#define be16(value) __builtin_bswap16(value)
#define be32(value) __builtin_bswap32(value)
#else
#define be16(value) (value)
#define be32(value) (value)
#endif

/* A new process takes over maps of the same name and shape, so raise these suffixes whenever the
 * meaning of an entry changes. The key, and the start of the label map's name, never change: they
 * are how any release learns which labels another has in use.
 */
#define LABELS bq_labels_4
#define PUSHES bq_pushes_3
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

/* IPv4 is mapped into IPv6, as ::ffff:192.0.2.1. */
struct address {
    __be32 words[4];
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
    __u32 udp;                    /* the IP version in which labels are wrapped, or 0 */
    __u32 routed;                 /* whether a route, and maybe a gateway, leads to that neighbour */
    struct address neighbor;      /* without UDP, only for reading back */
    struct address source;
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

#define HELPER(result, name, ...) static result (*const name)(__VA_ARGS__) = (void *)BPF_FUNC_##name

HELPER(void *, map_lookup_elem, void *map, const void *key);
HELPER(long, skb_pull_data, void *skb, __u32 length);
HELPER(long, skb_load_bytes, void *skb, __u32 offset, void *to, __u32 length);
HELPER(long, skb_load_bytes_relative, void *skb, __u32 offset, void *to, __u32 length, __u32 start);
HELPER(long, skb_adjust_room, void *skb, __s32 growth, __u32 mode, __u64 flags);
HELPER(long, skb_change_tail, void *skb, __u32 length, __u64 flags);
HELPER(long, set_hash, void *skb, __u32 hash);
HELPER(long, redirect_neigh, __u32 ifindex, struct bpf_redir_neigh *via, int length, __u64 flags);
HELPER(long, skb_store_bytes, void *skb, __u32 offset, const void *from, __u32 length, __u64 flags);
HELPER(long, skb_change_head, void *skb, __u32 length, __u64 flags);
HELPER(long, skb_vlan_push, void *skb, __be16 protocol, __u16 tag);
HELPER(long, skb_vlan_pop, void *skb);
HELPER(long, check_mtu, void *skb, __u32 ifindex, __u32 *mtu, __s32 growth, __u64 flags);
HELPER(long, l4_csum_replace, void *skb, __u32 offset, __u64 from, __u64 to, __u64 flags);
HELPER(__u32, get_hash_recalc, void *skb);
HELPER(__u64, ktime_get_coarse_ns, void);
HELPER(__u32, get_smp_processor_id, void);
HELPER(long, redirect, __u32 ifindex, __u64 flags);

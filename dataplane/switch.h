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
#define LABELS bq_labels_2
#define PUSHES bq_pushes_1
#define COUNTERS bq_counters_1

#define GATEWAY_PREFIX 0x0200

/* As in bestqosd/forwarding/shared/pair.py. The internal pair has one queue more, which skips GRO. */
#define GRO_QUEUES 16

struct key {
    __u32 bits;
    __be32 number;
};

struct entry {
    __u32 ifindex;                /* for a pop, the far end of the internal pair */
    __u32 labels[2];              /* outermost first, and 0 for none; a pop has neither */
    __u8 addresses[2 * ETH_ALEN]; /* destination and source, as in the frame */
    __u8 neighbor[16];            /* the next hop's link-local address, for reading back */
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
} LABELS SECTION(".maps"), PUSHES SECTION(".maps");

struct {
    int (*type)[BPF_MAP_TYPE_PERCPU_ARRAY];
    int (*max_entries)[COUNTER_COUNT];
    __u32 *key;
    __u64 *value;
} COUNTERS SECTION(".maps");

#define HELPER(result, name, ...) static result (*const name)(__VA_ARGS__) = (void *)BPF_FUNC_##name

HELPER(void *, map_lookup_elem, void *map, const void *key);
HELPER(long, skb_pull_data, void *skb, __u32 length);
HELPER(long, skb_store_bytes, void *skb, __u32 offset, const void *from, __u32 length, __u64 flags);
HELPER(long, skb_change_head, void *skb, __u32 length, __u64 flags);
HELPER(long, skb_vlan_push, void *skb, __be16 protocol, __u16 tag);
HELPER(long, skb_vlan_pop, void *skb);
HELPER(long, check_mtu, void *skb, __u32 ifindex, __u32 *mtu, __s32 growth, __u64 flags);
HELPER(__u32, get_smp_processor_id, void);
HELPER(long, redirect, __u32 ifindex, __u64 flags);

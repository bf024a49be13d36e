/* The label switch for kernels without MPLS routing: two tc ingress programs.
 *
 * bestqos_push sits on the far end of an internal veth pair. Routes lead into the near end, whose
 * offloads are off, so the kernel has already segmented, checksummed and checked the MTU. A route's
 * gateway resolves to a MAC address that holds the number of an entry in `pushes`.
 *
 * bestqos_switch sits on each core interface and swaps or pops. It sends a popped packet through the
 * pair the other way, where GRO joins TCP segments, as it could not while they had labels.
 *
 * Both leave a frame that they have no entry for to whatever comes next. During an upgrade that is
 * the previous program, or the kernel's own MPLS; otherwise nothing takes it and it is dropped.
 */

#include "switch.h"

#define LABEL_SHIFT 12
#define BOTTOM_OF_STACK 0x100u
#define TTL_MASK 0xffu
#define MAX_LABELS 2
#define TCP 6
#define IPV4_PROTOCOL_AT 9
#define IPV6_PROTOCOL_AT 6
/* Enough for two labels, or for one and the protocol of the packet under it. */
#define HEADER_BYTES (ETH_HLEN + 4 + IPV4_PROTOCOL_AT + 1)

struct frame {
    __u8 addresses[2 * ETH_ALEN];
    __be16 type;
    __be32 labels[MAX_LABELS];
} __attribute__((packed, aligned(2)));

struct gateway {
    __be16 prefix;
    __be32 number;
} __attribute__((packed, aligned(2)));

/* Volatile, or the compiler may rearrange the reading into a form that the verifier refuses. */
#define POINTER(field) ((void *)(long)*(volatile __u32 *)&(field))

INLINE int count(__u32 counter, int verdict)
{
    __u64 *value = map_lookup_elem(&COUNTERS, &counter);
    if (value)
        *value += 1;
    return verdict;
}

INLINE const struct entry *find(void *map, __be32 number)
{
    struct key key = {.bits = 32, .number = number};
    return map_lookup_elem(map, &key);
}

INLINE int transmit(struct __sk_buff *skb, const struct entry *entry, __u32 counter)
{
    __u32 mtu = 0;
    long fit = check_mtu(skb, entry->ifindex, &mtu, 0, 0);
    if (fit)
        return count(fit < 0 ? NO_INTERFACE : TOO_BIG, TC_ACT_SHOT);
    return count(counter, redirect(entry->ifindex, 0));
}

/* The start of the frame, to read and write in place until a helper changes it. Null if it is too short. */
INLINE void *header(struct __sk_buff *skb)
{
    if (POINTER(skb->data) + HEADER_BYTES > POINTER(skb->data_end))
        skb_pull_data(skb, HEADER_BYTES);
    void *start = POINTER(skb->data);
    return start + HEADER_BYTES > POINTER(skb->data_end) ? 0 : start;
}

/* Not in place: some cards hand over a sum of all that follows the Ethernet header, which must stay true. */
INLINE long overwrite_label(struct __sk_buff *skb, __be32 word)
{
    return skb_store_bytes(skb, ETH_HLEN, &word, sizeof word, BPF_F_RECOMPUTE_CSUM);
}

/* No helper shrinks a frame that is not IP, but a label is as long as a VLAN tag. So it is rewritten
 * as one. The kernel only pops tags that it knows of: two pushes make it expect a tag in the frame,
 * and three pops remove those two and ours, leaving skb->protocol as `inner`.
 */
INLINE long remove_label(struct __sk_buff *skb, struct frame *frame, __u16 inner)
{
    __be16 vlan = be16(ETH_P_8021Q);
    frame->type = vlan;
    return overwrite_label(skb, be32(inner)) ||
           skb_vlan_push(skb, vlan, 0) || skb_vlan_push(skb, vlan, 0) ||
           skb_vlan_pop(skb) || skb_vlan_pop(skb) || skb_vlan_pop(skb);
}

INLINE int swap(struct __sk_buff *skb, struct frame *frame, const struct entry *entry, __u32 old)
{
    __u32 label = entry->labels[0] << LABEL_SHIFT | ((old & ((1u << LABEL_SHIFT) - 1)) - 1);
    __builtin_memcpy(frame->addresses, entry->addresses, sizeof frame->addresses);
    if (overwrite_label(skb, be32(label)))
        return count(MALFORMED, TC_ACT_SHOT);
    return transmit(skb, entry, SWAPPED);
}

INLINE int deliver(struct __sk_buff *skb, struct frame *frame, const struct entry *entry)
{
    const __u8 *packet = (__u8 *)&frame->labels[1];
    __u8 version = packet[0] >> 4;
    __u8 protocol = version == 4 ? packet[IPV4_PROTOCOL_AT] : packet[IPV6_PROTOCOL_AT];
    __builtin_memcpy(frame->addresses, entry->addresses, ETH_ALEN);
    if ((version != 4 && version != 6) || remove_label(skb, frame, version == 4 ? ETH_P_IP : ETH_P_IPV6))
        return count(MALFORMED, TC_ACT_SHOT);
    /* GRO only costs other protocols time. Processors keep apart, and queues count from 1 here. */
    skb->queue_mapping = 1 + (protocol == TCP ? get_smp_processor_id() % GRO_QUEUES : GRO_QUEUES);
    return transmit(skb, entry, POPPED);
}

SECTION("tc") int bestqos_switch(struct __sk_buff *skb)
{
    /* On a shared segment, frames for other routers arrive too, with labels that are theirs. */
    if (skb->pkt_type != PACKET_HOST)
        return TC_ACT_UNSPEC;

#pragma unroll
    for (int depth = 0; depth < MAX_LABELS; depth++) {
        struct frame *frame = header(skb);
        if (!frame)
            break;
        __u32 label = be32(frame->labels[0]);
        const struct entry *entry = find(&LABELS, be32(label >> LABEL_SHIFT));
        if (!entry)
            return count(UNKNOWN_LABEL, TC_ACT_UNSPEC);
        if ((label & TTL_MASK) <= 1)
            return count(TTL_EXPIRED, TC_ACT_SHOT);
        if (entry->labels[0])
            return swap(skb, frame, entry, label);
        if (label & BOTTOM_OF_STACK)
            return deliver(skb, frame, entry);
        if (remove_label(skb, frame, ETH_P_MPLS_UC))
            break;
    }
    return count(MALFORMED, TC_ACT_SHOT);
}

SECTION("tc") int bestqos_push(struct __sk_buff *skb)
{
    const struct gateway *gateway = header(skb);
    if (!gateway || gateway->prefix != be16(GATEWAY_PREFIX))
        return TC_ACT_UNSPEC;
    const struct entry *entry = find(&PUSHES, gateway->number);
    if (!entry)
        return count(UNKNOWN_GATEWAY, TC_ACT_UNSPEC);

    __u32 inner = entry->labels[1];
    /* Growing the link header, not the packet, leaves the IP header where queues look for it. */
    struct frame *frame = skb_change_head(skb, inner ? 8 : 4, 0) ? 0 : header(skb);
    if (!frame)
        return count(MALFORMED, TC_ACT_SHOT);
    __builtin_memcpy(frame->addresses, entry->addresses, sizeof frame->addresses);
    frame->type = be16(ETH_P_MPLS_UC);
    frame->labels[0] = be32(entry->labels[0] << LABEL_SHIFT | (inner ? 0 : BOTTOM_OF_STACK) | TTL_MASK);
    if (inner)
        frame->labels[1] = be32(inner << LABEL_SHIFT | BOTTOM_OF_STACK | TTL_MASK);
    return transmit(skb, entry, PUSHED);
}

SECTION("license") const char terms[] = "Dual MIT/GPL";

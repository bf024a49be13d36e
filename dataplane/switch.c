/* The label switch for kernels without MPLS routing: two tc ingress programs.
 *
 * bestqos_push sits on the far end of an internal veth pair. Routes lead into the near end, whose
 * offloads are off, so the kernel has already segmented, checksummed and checked the MTU. A route's
 * gateway resolves to a MAC address that holds the number of an entry in `pushes`.
 *
 * bestqos_switch sits on each core interface and swaps or pops.
 *
 * Both leave a frame that they have no entry for to whatever comes next. During an upgrade that is
 * the previous program, or the kernel's own MPLS; otherwise nothing takes it and it is dropped.
 */

#include "switch.h"

#define LABEL_SHIFT 12
#define BOTTOM_OF_STACK 0x100u
#define TTL_MASK 0xffu
#define MAX_LABELS 2

struct frame {
    __u8 addresses[2 * ETH_ALEN];
    __be16 type;
    __be32 labels[MAX_LABELS];
} __attribute__((packed));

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

/* No helper shrinks a frame that is not IP, but a label is as long as a VLAN tag. So it is rewritten
 * as one. The kernel only pops tags that it knows of: two pushes make it expect a tag in the frame,
 * and three pops remove those two and ours, leaving skb->protocol as `inner`.
 */
INLINE long remove_label(struct __sk_buff *skb, __be16 inner)
{
    __be16 vlan = be16(ETH_P_8021Q);
    __be16 tag[2] = {0, inner};
    return skb_store_bytes(skb, 2 * ETH_ALEN, &vlan, sizeof vlan, 0) ||
           skb_store_bytes(skb, ETH_HLEN, tag, sizeof tag, BPF_F_RECOMPUTE_CSUM) ||
           skb_vlan_push(skb, vlan, 0) || skb_vlan_push(skb, vlan, 0) ||
           skb_vlan_pop(skb) || skb_vlan_pop(skb) || skb_vlan_pop(skb);
}

INLINE int swap(struct __sk_buff *skb, const struct entry *entry, __u32 old)
{
    __be32 label = be32(entry->labels[0] << LABEL_SHIFT | ((old & ((1u << LABEL_SHIFT) - 1)) - 1));
    if (skb_store_bytes(skb, 0, entry->addresses, sizeof entry->addresses, 0) ||
        skb_store_bytes(skb, ETH_HLEN, &label, sizeof label, BPF_F_RECOMPUTE_CSUM))
        return count(MALFORMED, TC_ACT_SHOT);
    return transmit(skb, entry, SWAPPED);
}

INLINE int deliver(struct __sk_buff *skb, __u8 version)
{
    if ((version != 4 && version != 6) || remove_label(skb, be16(version == 4 ? ETH_P_IP : ETH_P_IPV6)))
        return count(MALFORMED, TC_ACT_SHOT);
    return count(POPPED, TC_ACT_OK);
}

SECTION("tc") int bestqos_switch(struct __sk_buff *skb)
{
    /* On a shared segment, frames for other routers arrive too, with labels that are theirs. */
    if (skb->pkt_type != PACKET_HOST)
        return TC_ACT_UNSPEC;

#pragma unroll
    for (int depth = 0; depth < MAX_LABELS; depth++) {
        struct {
            __be32 label;
            __u8 next;
        } top;
        if (skb_load_bytes(skb, ETH_HLEN, &top, sizeof top.label + sizeof top.next))
            break;
        __u32 label = be32(top.label);
        const struct entry *entry = find(&LABELS, be32(label >> LABEL_SHIFT));
        if (!entry)
            return count(UNKNOWN_LABEL, TC_ACT_UNSPEC);
        if ((label & TTL_MASK) <= 1)
            return count(TTL_EXPIRED, TC_ACT_SHOT);
        if (entry->ifindex)
            return swap(skb, entry, label);
        if (label & BOTTOM_OF_STACK)
            return deliver(skb, top.next >> 4);
        if (remove_label(skb, be16(ETH_P_MPLS_UC)))
            break;
    }
    return count(MALFORMED, TC_ACT_SHOT);
}

SECTION("tc") int bestqos_push(struct __sk_buff *skb)
{
    struct {
        __be16 prefix;
        __be32 number;
    } __attribute__((packed)) gateway;
    if (skb_load_bytes(skb, 0, &gateway, sizeof gateway) || gateway.prefix != be16(GATEWAY_PREFIX))
        return TC_ACT_UNSPEC;
    const struct entry *entry = find(&PUSHES, gateway.number);
    if (!entry)
        return count(UNKNOWN_GATEWAY, TC_ACT_UNSPEC);

    __u32 inner = entry->labels[1];
    __u32 room = inner ? 8 : 4;
    struct frame frame = {
        .type = be16(ETH_P_MPLS_UC),
        .labels = {be32(entry->labels[0] << LABEL_SHIFT | (inner ? 0 : BOTTOM_OF_STACK) | TTL_MASK),
                   be32(inner << LABEL_SHIFT | BOTTOM_OF_STACK | TTL_MASK)},
    };
    __builtin_memcpy(frame.addresses, entry->addresses, sizeof frame.addresses);
    /* Growing the link header, not the packet, leaves the IP header where queues look for it. */
    if (skb_change_head(skb, room, 0) || skb_store_bytes(skb, 0, &frame, ETH_HLEN + room, 0))
        return count(MALFORMED, TC_ACT_SHOT);
    return transmit(skb, entry, PUSHED);
}

SECTION("license") const char terms[] = "Dual MIT/GPL";

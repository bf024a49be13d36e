/* What Linux's own MPLS lacks, for the `kernel` backend: it sees no flow under a label, and a swap zeroes the
 * traffic-class bits. These programs annotate and count, and take only echoes. Forwarding works without them.
 *
 * bestqos_enter sits where routes lead into the domain, and bestqos_arrive on each core interface's ingress.
 * bestqos_leave sits on that interface's egress.
 */

#include "bpf.h"
#include "flows.h"
#include "entries.h"
#include "links.h"

#define LONGEST_LINK_HEADER 64

/* 0 if the frame has none. */
INLINE __u32 first_label(struct __sk_buff *skb, __u32 *at)
{
    __be32 word = 0;
    if (skb->protocol != be16(ETH_P_MPLS_UC) || skb_load_bytes_relative(skb, 0, &word, sizeof word, BPF_HDR_START_NET))
        return 0;
    /* No helper tells how long the link header is, and GRE has none or its own. So the label is looked for. */
    for (int offset = -4; offset <= LONGEST_LINK_HEADER; offset += 4) {
        __be32 found = 0;
        *at = offset < 0 ? ETH_HLEN : offset;
        if (!skb_load_bytes(skb, *at, &found, sizeof found) && found == word)
            return be32(word);
    }
    return 0;
}

SECTION("tc") int bestqos_enter(struct __sk_buff *skb)
{
    note_flow(skb, flow_hash(skb, ETH_HLEN + (skb->protocol == be16(ETH_P_MPLS_UC) ? 4 : 0)));
    /* Only the label that is about to be pushed may say. */
    skb->tc_index = 0;
    return TC_ACT_UNSPEC;
}

SECTION("tc") int bestqos_arrive(struct __sk_buff *skb)
{
    __u32 at, label = first_label(skb, &at);
    if (!label || skb->pkt_type != PACKET_HOST)
        return TC_ACT_UNSPEC;
    __u32 link = note_bare_arrival(skb, at);
    if (label >> LABEL_SHIFT == ECHO_LABEL)
        return turn_round(skb, at, link);
    __be32 second = 0;
    skb_load_bytes(skb, at + 4, &second, sizeof second);
    note_flow(skb, salted(flow_hash(skb, at + stack_bytes(label, be32(second))), label));
    note_queue(skb, queue_of(label));
    return TC_ACT_UNSPEC;
}

SECTION("tc") int bestqos_leave(struct __sk_buff *skb)
{
    __u32 at, label = first_label(skb, &at);
    if (!label)
        return TC_ACT_UNSPEC;
    /* A frame that was pushed here has its queue in the label alone, and one that was swapped only in the note. */
    int noted = noted_queue(skb);
    __u32 queue = queue_of(label) || noted < 0 ? queue_of(label) : (__u32)noted;
    __be32 word = be32(label | queue << QUEUE_SHIFT);
    if (queue != queue_of(label))
        skb_store_bytes(skb, at, &word, sizeof word, BPF_F_RECOMPUTE_CSUM);
    note_queue(skb, queue);
    return TC_ACT_UNSPEC;
}

SECTION("license") const char terms[] = "Dual MIT/GPL";

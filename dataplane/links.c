/* The way out by a numbered link, for either backend: one tc program on the internal pair's far end.
 *
 * The detector's echoes leave by it. With `kernel`, so does every labelled frame, since Linux's MPLS has no
 * backup next hop and drops a frame at once if its interface has no carrier.
 */

#include "bpf.h"
#include "flows.h"
#include "entries.h"
#include "frames.h"
#include "udp.h"
#include "links.h"
#include "merging.h"

INLINE void address_to_link(struct frame *frame, __u32 link)
{
    const __u8 address[ETH_ALEN] = {TO_LINK, link >> 8, link};
    __builtin_memcpy(frame->addresses, address, ETH_ALEN);
}

/* The frame comes back to this program by the ingress, so that the kernel finds where its labels now start. */
INLINE int go_round(struct __sk_buff *skb, const struct entry *way, __u32 link, __u32 label)
{
    int noted = noted_queue(skb);
    __u32 queue = queue_of(label) || noted < 0 ? queue_of(label) : (__u32)noted;
    struct frame *frame;
    if (overwrite_label(skb, be32(label | queue << QUEUE_SHIFT)) || add_repair(skb, way, queue) || !(frame = header(skb)))
        return TC_ACT_SHOT;
    address_to_link(frame, way->link);
    note_repair(link);
    return redirect(skb->ifindex, BPF_F_INGRESS);
}

INLINE long stamp_echo(struct __sk_buff *skb, __u32 link)
{
    struct echo echo;
    const struct link_state *state = state_of(link);
    if (!state || skb_load_bytes(skb, ETH_HLEN + 4, &echo, sizeof echo))
        return -1;
    echo.sent = state->sent, echo.sent_at_ns = ktime_get_ns();
    note_queue(skb, CONTROL);
    return skb_store_bytes(skb, ETH_HLEN + 4, &echo, sizeof echo, 0);
}

SECTION("tc") int bestqos_depart(struct __sk_buff *skb)
{
    struct frame *frame = header(skb);
    if (!frame || frame->addresses[0] != TO_LINK)
        return TC_ACT_UNSPEC;
    const __u8 *address = frame->addresses;
    __u32 link = address[1] << 8 | address[2], traffic = address[3] << 16 | address[4] << 8 | address[5];
    __u32 label = be32(frame->labels[0]);
    const struct entry *hop = repair_of(link, traffic);
    if (hop)
        return go_round(skb, hop, link, label);
    if (!(hop = exit_of(link, 0)))
        return TC_ACT_SHOT;
    __builtin_memcpy(frame->addresses, hop->addresses, sizeof frame->addresses);
    __u32 mtu = skb->len - ETH_HLEN;
    if (check_mtu(skb, hop->ifindex, &mtu, 0, 0))
        return TC_ACT_SHOT;
    note_departure(skb, link);
    if (label >> LABEL_SHIFT == ECHO_LABEL && stamp_echo(skb, link))
        return TC_ACT_SHOT;
    if (!hop->udp)
        return redirect(hop->ifindex, 0);
    return wrap(skb, hop) ? TC_ACT_SHOT : send_wrapped(hop);
}

SECTION("license") const char terms[] = "Dual MIT/GPL";

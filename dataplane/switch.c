/* The label switch for kernels without MPLS routing: four tc programs.
 *
 * bestqos_push sits on the egress of the internal pair's near end, where all routes into the domain lead.
 * A route's gateway resolves to a MAC address that holds its number, and the classifier has left a table
 * in the packet's priority. The two name an entry in `pushes`.
 *
 * bestqos_switch sits on each core interface and swaps or pops. A popped packet arrives on the near end.
 *
 * Once a packet is labelled, nothing can segment it or finish its checksum. If it still needs that, and the
 * next hop does not take it whole, either program sends it bare across the pair, whose offloads are off.
 * bestqos_resume labels it on the far end.
 *
 * bestqos_unwrap sits on each interface where neighbours send labels in UDP. It makes an ordinary labelled
 * frame of each such datagram, and switches that.
 *
 * Where an entry has several members, the hash of the packet's flow picks a bucket, and that names the member.
 *
 * While a link is diverted, a frame for it gets one more label and takes the way round. A push with a second
 * path numbers each packet and sends it both ways, and the last router keeps the copy that comes first.
 *
 * All leave a frame that they have no entry for to whatever comes next. During an upgrade that is
 * the previous program, or the kernel's own MPLS; otherwise nothing takes it and it is dropped.
 */

#include "bpf.h"
#include "flows.h"
#include "entries.h"
#include "switch.h"
#include "frames.h"
#include "udp.h"
#include "links.h"
#include "merging.h"
#include "copies.h"

#define LARGEST_ACK (ETH_HLEN + 40 + 60)
#define KEEP_WAY_NS 100000000ull

INLINE const struct entry *member(const struct entry *first, __be32 table, __be32 number, __u32 hash)
{
    const struct group *group = first->shared && hash != NUMBERED_HASH ? find_pair(&GROUPS, table, number) : 0;
    return group ? &group->members[group->buckets[hash & 0xff] & (MAX_MEMBERS - 1)] : first;
}

/* The member that pushes on a bare packet, or null. */
INLINE const struct entry *pushing_member(struct __sk_buff *skb, __be32 table, __be32 gateway)
{
    const struct entry *entry = find_pair(&PUSHES, table, gateway);
    /* Linux still sees an IP packet in a whole one, and hashes it if need be. */
    if (!entry || (entry->whole && !entry->shared))
        return entry;
    return member(entry, table, gateway, note_flow(skb, flow_hash(skb, ETH_HLEN)));
}

INLINE const struct entry *swapping_member(struct __sk_buff *skb, const struct entry *first, __u32 label, __u32 packet_at)
{
    return member(first, 0, be32(label >> LABEL_SHIFT), salted(note_flow(skb, flow_hash(skb, packet_at)), label));
}

/* Whether a packet takes this way: because it must, or because one before it had to. */
INLINE int takes(__u32 way, int must)
{
    __u64 *until = map_lookup_elem(&BUSY, &way);
    if (!until || !(must || *until))
        return must;
    __u64 now = ktime_get_coarse_ns();
    *until = must ? now + KEEP_WAY_NS : *until > now ? *until : 0;
    return *until != 0;
}

INLINE int crosses_pair(struct __sk_buff *skb, const struct entry *entry, int tcp)
{
    if (entry->whole && tcp)
        return 0;
    return takes(tcp ? TCP_ACROSS : OTHERS_ACROSS, skb->gso_size || (!entry->whole && lacks_checksum(skb)));
}

INLINE int transmit(struct __sk_buff *skb, const struct entry *hop, __u32 counter)
{
    /* The length to check, where the frame's own would count a link header that a tunnel lacks. */
    __u32 mtu = hop->udp ? skb->len - ETH_HLEN + outer_bytes(hop->udp) : 0;
    long fit = check_mtu(skb, hop->ifindex, &mtu, 0, 0);
    if (fit)
        return count(fit < 0 ? NO_INTERFACE : TOO_BIG, TC_ACT_SHOT);
    note_departure(skb, hop->link);
    if (!hop->udp)
        return count(counter, redirect(hop->ifindex, 0));
    return wrap(skb, hop) ? count(MALFORMED, TC_ACT_SHOT) : count(counter, send_wrapped(hop));
}

/* Where the entry's frames go now: to its own next hop, or round the link. */
INLINE const struct entry *hop_of(const struct entry *entry)
{
    const struct entry *way = repair_of(entry->link, entry->traffic);
    return way ? way : entry;
}

/* Send a frame that has the entry's labels. Unless it is to stay `whole`, the kernel is told that it is
 * labelled, or a tunnel would read a label as an IP header, and copy ECN bits from it.
 */
INLINE int leave(struct __sk_buff *skb, const struct entry *entry, const struct entry *hop, int whole, __u32 counter)
{
    if (hop->repairs) {
        note_repair(entry->link);
        if (add_repair(skb, hop, skb->tc_index & QUEUE_MASK))
            return count(MALFORMED, TC_ACT_SHOT);
    }
    struct frame *frame = header(skb);
    if (!frame)
        return count(MALFORMED, TC_ACT_SHOT);
    __builtin_memcpy(frame->addresses, hop->addresses, sizeof frame->addresses);
    if (!whole && !hop->udp && skb->protocol != be16(ETH_P_MPLS_UC) && reread_type(skb))
        return count(MALFORMED, TC_ACT_SHOT);
    return transmit(skb, hop, counter);
}

INLINE int push(struct __sk_buff *skb, const struct entry *entry, const struct entry *hop, __u32 counter)
{
    __u32 rest = entry->queue << QUEUE_SHIFT | TTL_MASK;
    __u32 outer = entry->labels[0] << LABEL_SHIFT | rest, inner = entry->labels[1] << LABEL_SHIFT;
    note_queue(skb, entry->queue);
    if (add_labels(skb, inner ? outer : outer | BOTTOM_OF_STACK, inner ? inner | BOTTOM_OF_STACK | rest : 0))
        return count(MALFORMED, TC_ACT_SHOT);
    return leave(skb, entry, hop, hop->whole, counter);
}

INLINE __u32 swapped(const struct entry *entry, __u32 old)
{
    return entry->labels[0] << LABEL_SHIFT | ((old & ((1u << LABEL_SHIFT) - 1)) - 1);
}

INLINE int swap(struct __sk_buff *skb, struct frame *frame, const struct entry *entry, __u32 old)
{
    const struct entry *hop = hop_of(entry);
    __u32 inner = old & BOTTOM_OF_STACK ? 0 : be32(frame->labels[1]);
    const void *packet = inner ? frame->labels + 2 : frame->labels + 1;
    /* A packet that is numbered, or has three labels, was finished before it got them. */
    __u16 type = inner && !(inner & BOTTOM_OF_STACK) ? 0 : type_of(packet);
    int across = type && crosses_pair(skb, hop, is_tcp(packet)), afresh = across || skb->gso_size;
    /* A large packet is labelled afresh even if it stays whole, so that this kernel can cut it up. */
    if (afresh && ((inner && remove_label(skb, ETH_P_MPLS_UC)) || remove_label(skb, type)))
        return count(MALFORMED, TC_ACT_SHOT);
    if (across)
        return leave_errand(skb, SWAP_LATER, be32(old), be32(inner)) ? count(MALFORMED, TC_ACT_SHOT) : redirect(entry->near, 0);
    if (afresh ? add_labels(skb, swapped(entry, old), inner) : overwrite_label(skb, be32(swapped(entry, old))))
        return count(MALFORMED, TC_ACT_SHOT);
    return leave(skb, entry, hop, afresh && hop->whole, SWAPPED);
}

/* TCP segments cross the pair, where GRO joins them, as it could not while they had labels. */
INLINE int deliver(struct __sk_buff *skb, struct frame *frame, const struct entry *entry, int singly)
{
    __u32 mtu = 0;
    int tcp = is_tcp(frame->labels + 1);
    __builtin_memcpy(frame->addresses, entry->addresses, ETH_ALEN);
    if (remove_label(skb, type_of(frame->labels + 1)))
        return count(MALFORMED, TC_ACT_SHOT);
    /* Acknowledgements gain nothing by it. It would cut up a large packet, or drop one over the near end's MTU. */
    if (!tcp || singly || !takes(TCP_TO_GRO, skb->len > LARGEST_ACK) ||
        takes(TCP_PAST_GRO, skb->gso_size || check_mtu(skb, entry->near, &mtu, 0, 0)))
        return count(POPPED, redirect(entry->near, BPF_F_INGRESS));
    /* Processors keep apart, and queues count from 1 here. */
    skb->queue_mapping = 1 + get_smp_processor_id() % GRO_QUEUES;
    return transmit(skb, entry, POPPED);
}

INLINE int switch_frame(struct __sk_buff *skb, int singly)
{
    struct frame *frame;
    const struct entry *entry;
    __u32 label;
    for (int depth = 0;; depth++) {
        if (!(frame = header(skb)))
            return count(MALFORMED, TC_ACT_SHOT);
        label = be32(frame->labels[0]);
        if (!(entry = find(&LABELS, be32(label >> LABEL_SHIFT))))
            return count(UNKNOWN_LABEL, TC_ACT_UNSPEC);
        if ((label & TTL_MASK) <= 1)
            return count(TTL_EXPIRED, TC_ACT_SHOT);
        if (entry->labels[0] || label & BOTTOM_OF_STACK)
            break;
        if (depth == MAX_LABELS || remove_label(skb, ETH_P_MPLS_UC))
            return count(MALFORMED, TC_ACT_SHOT);
    }
    note_queue(skb, queue_of(label));
    if (entry->labels[0]) {
        __u32 packet_at = ETH_HLEN + stack_bytes(label, be32(frame->labels[1]));
        return swap(skb, frame, swapping_member(skb, entry, label, packet_at), label);
    }
    int verdict = type_of(frame->labels + 1) ? 0 : merge(skb);
    if (verdict)
        return verdict;
    return (frame = header(skb)) ? deliver(skb, frame, entry, singly) : count(MALFORMED, TC_ACT_SHOT);
}

INLINE int is_echo(const struct frame *frame)
{
    return frame && be32(frame->labels[0]) >> LABEL_SHIFT == ECHO_LABEL;
}

SECTION("tc") int bestqos_switch(struct __sk_buff *skb)
{
    /* On a shared segment, frames for other routers arrive too, with labels that are theirs. */
    if (skb->pkt_type != PACKET_HOST)
        return TC_ACT_UNSPEC;
    __u32 link = note_bare_arrival(skb, ETH_HLEN);
    return is_echo(header(skb)) ? turn_round(skb, ETH_HLEN, link) : switch_frame(skb, 0);
}

INLINE int wraps_echo(struct __sk_buff *skb, const struct datagram *datagram)
{
    __be32 word = 0;
    skb_load_bytes(skb, skb->len - datagram->length + datagram->outer, &word, sizeof word);
    return be32(word) >> LABEL_SHIFT == ECHO_LABEL;
}

INLINE int turn_round_wrapped(struct __sk_buff *skb, __u32 link)
{
    const struct entry *back = exit_of(link, 0);
    if (!back || !hear_echo(skb, ETH_HLEN, link) || skb_store_bytes(skb, 0, back->addresses, ETH_ALEN, 0))
        return TC_ACT_STOLEN;
    note_departure(skb, link);
    return wrap(skb, back) ? TC_ACT_SHOT : send_wrapped(back);
}

SECTION("tc") int bestqos_unwrap(struct __sk_buff *skb)
{
    struct datagram datagram = {.ends = {.bits = 8 * (sizeof datagram.ends - 4), .ifindex = skb->ifindex}};
    /* A frame with a VLAN's tag is on its way to that VLAN's interface. */
    if (skb->pkt_type != PACKET_HOST || (skb->vlan_present && skb->vlan_tci & 0xfff) || !is_wrapped(skb, &datagram))
        return TC_ACT_UNSPEC;
    const struct peer *peer = datagram.ttl == UNFORWARDED ? map_lookup_elem(&PEERS, &datagram.ends) : 0;
    /* A new neighbour's echoes may come a moment before its labels are taken. */
    if (!peer)
        return wraps_echo(skb, &datagram) ? TC_ACT_UNSPEC : count(NOT_FROM_NEIGHBOR, TC_ACT_UNSPEC);
    __u32 link = peer->ethernet ? ETH_HLEN : skb->len - datagram.length;
    struct frame *frame = unwrap(skb, link, datagram.outer) ? 0 : header(skb);
    if (!frame)
        return count(MALFORMED, TC_ACT_SHOT);
    frame->type = be16(ETH_P_MPLS_UC);
    __u32 number = note_arrival(skb, &(struct sender){skb->ifindex, datagram.ends.source});
    if (link <= ETH_HLEN && is_echo(frame))
        return turn_round_wrapped(skb, number);
    if (link <= ETH_HLEN && find(&LABELS, be32(be32(frame->labels[0]) >> LABEL_SHIFT)))
        return switch_frame(skb, peer->singly);
    /* On the far end the kernel reads the frame afresh, and an earlier program may know its label. */
    frame->errand = be16(SWITCH_NOW), frame->first = number;
    return redirect(peer->far, BPF_F_INGRESS);
}

SECTION("tc") int bestqos_push(struct __sk_buff *skb)
{
    struct frame *frame = header(skb);
    if (!frame || frame->errand != be16(TO_GATEWAY))
        return TC_ACT_UNSPEC;
    __u32 class = skb->priority >> TABLE_SHIFT;
    __be32 table = be32(class & TABLE_MASK), gateway = frame->first;
    if ((class & ~TABLE_MASK) != CLASSIFIED) {
        const __be32 *unmarked = find(&TABLES, 0);
        table = unmarked ? *unmarked : 0;
    }
    /* The routes of the `kernel` backend add a label, and outlast a change of backend by a moment. */
    if (frame->type == be16(ETH_P_MPLS_UC)) {
        if (!find_pair(&PUSHES, table, gateway))
            return count(UNKNOWN_GATEWAY, TC_ACT_UNSPEC);
        if (remove_label(skb, type_of(frame->labels + 1)) || !(frame = header(skb)))
            return count(MALFORMED, TC_ACT_SHOT);
    }
    const struct entry *entry = pushing_member(skb, table, gateway);
    if (!entry)
        return count(UNKNOWN_GATEWAY, TC_ACT_UNSPEC);
    /* Crossing makes a packet let go of its route, which a tunnel would take for that of the datagram. */
    const struct entry *hop = hop_of(entry);
    if (!hop->udp && !entry->copied && !crosses_pair(skb, hop, is_tcp(frame->labels)))
        return push(skb, entry, hop, PUSHED);
    return leave_errand(skb, PUSH_LATER, gateway, table) ? count(MALFORMED, TC_ACT_SHOT) : TC_ACT_OK;
}

SECTION("tc") int bestqos_resume(struct __sk_buff *skb)
{
    const struct entry *entry;
    const struct frame *frame = header(skb);
    if (!frame)
        return TC_ACT_UNSPEC;
    if (frame->errand == be16(SWITCH_NOW))
        return is_echo(frame) ? turn_round_wrapped(skb, frame->first) : switch_frame(skb, 0);
    if (frame->errand == be16(PUSH_COPY)) {
        entry = take_copy(skb, be32(frame->spare), frame->first, frame->second);
        return entry ? push(skb, entry, entry, COPIES_SENT) : TC_ACT_UNSPEC;
    }
    if (frame->errand == be16(PUSH_LATER)) {
        __be32 table = frame->second, gateway = frame->first;
        if (!(entry = pushing_member(skb, table, gateway)))
            return count(UNKNOWN_GATEWAY, TC_ACT_UNSPEC);
        if (entry->copied && send_copy(skb, table, gateway))
            return count(MALFORMED, TC_ACT_SHOT);
        return push(skb, entry, hop_of(entry), PUSHED);
    }
    if (frame->errand != be16(SWAP_LATER))
        return TC_ACT_UNSPEC;
    __u32 old = be32(frame->first);
    entry = find(&LABELS, be32(old >> LABEL_SHIFT));
    if (!entry || !entry->labels[0])
        return count(UNKNOWN_LABEL, TC_ACT_UNSPEC);
    note_queue(skb, queue_of(old));
    __u32 inner = be32(frame->second);
    entry = swapping_member(skb, entry, old, ETH_HLEN);
    const struct entry *hop = hop_of(entry);
    return add_labels(skb, swapped(entry, old), inner) ? count(MALFORMED, TC_ACT_SHOT) : leave(skb, entry, hop, hop->whole, SWAPPED);
}

SECTION("license") const char terms[] = "Dual MIT/GPL";

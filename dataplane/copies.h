/* Numbering a packet and sending it twice, and taking the number off the copy that comes first. */

INLINE struct stream *stream_of(__be32 table, __be32 gateway)
{
    struct stream_key key = {table, gateway};
    struct stream *stream = map_lookup_elem(&STREAMS, &key);
    if (stream)
        return stream;
    /* It starts just short of wrapping, so that a fault there would show at once and not after days. */
    struct stream new = {.next = -256, .name = {get_prandom_u32(), get_prandom_u32() & ~be32(IS_COPY)}};
    map_update_elem(&STREAMS, &key, &new, BPF_NOEXIST);
    return map_lookup_elem(&STREAMS, &key);
}

INLINE long add_number(struct __sk_buff *skb, const struct stream *stream, __u32 sequence, __u32 flags)
{
    struct number number = {be32(sequence & SEQUENCE_MASK), {stream->name[0], stream->name[1] | be32(flags)}};
    return skb_change_head(skb, sizeof number, 0) || skb_store_bytes(skb, ETH_HLEN, &number, sizeof number, 0);
}

/* Number a bare packet, and have bestqos_resume send a copy. With no room for its stream it goes as it is. */
INLINE long send_copy(struct __sk_buff *skb, __be32 table, __be32 gateway)
{
    struct stream *stream = stream_of(table, gateway);
    if (!stream)
        return 0;
    spin_lock(&stream->lock);
    __u32 sequence = stream->next++;
    spin_unlock(&stream->lock);
    struct frame *frame = leave_errand(skb, PUSH_COPY, gateway, sequence) ? 0 : header(skb);
    if (!frame)
        return -1;
    frame->spare = be32(table);
    clone_redirect(skb, skb->ifindex, BPF_F_INGRESS);
    return add_number(skb, stream, sequence, 0);
}

/* Number the copy, and return its second path, or null. */
INLINE const struct entry *take_copy(struct __sk_buff *skb, __be32 table, __be32 gateway, __u32 sequence)
{
    const struct group *group = find_pair(&GROUPS, table, gateway);
    const struct stream *stream = map_lookup_elem(&STREAMS, &(struct stream_key){table, gateway});
    if (!group || !group->copy.labels[0] || !stream)
        return 0;
    note_flow(skb, flow_hash(skb, ETH_HLEN));
    return add_number(skb, stream, sequence, IS_COPY) ? 0 : &group->copy;
}

/* Returns 0 once the first copy is left with one word in place of its label and number. */
INLINE int merge(struct __sk_buff *skb)
{
    struct number number;
    if (skb_load_bytes(skb, ETH_HLEN + 4, &number, sizeof number) || be32(number.sequence) > SEQUENCE_MASK)
        return count(MALFORMED, TC_ACT_SHOT);
    if (!is_first(&number))
        return count(COPIES_DISCARDED, TC_ACT_STOLEN);
#pragma unroll
    for (__u32 word = 0; word < sizeof number / 4; word++)
        if (remove_label(skb, ETH_P_MPLS_UC))
            return count(MALFORMED, TC_ACT_SHOT);
    return 0;
}

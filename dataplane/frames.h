/* Reading a frame, and adding and removing its labels. */

#define MAX_LABELS 2 /* of an entry */
#define IPV4_PROTOCOL_AT 9
#define IPV6_PROTOCOL_AT 6
/* Enough for two labels and the protocol of the packet under them. */
#define HEADER_BYTES (ETH_HLEN + 4 * MAX_LABELS + IPV4_PROTOCOL_AT + 1)

struct frame {
    union {
        __u8 addresses[2 * ETH_ALEN];
        /* On the internal pair, the addresses say what is to be done. */
        struct {
            __be16 errand;
            __be32 first;
            __u16 spare;
            __be32 second;
        } __attribute__((packed, aligned(2)));
    };
    __be16 type;
    __be32 labels[MAX_LABELS];
} __attribute__((packed, aligned(2)));

/* Volatile, or the compiler may rearrange the reading into a form that the verifier refuses. */
#define POINTER(field) ((void *)(long)*(volatile __u32 *)&(field))

/* The start of the frame, to read and write in place until a helper changes it. Null if it is too short. */
INLINE struct frame *header(struct __sk_buff *skb)
{
    if (POINTER(skb->data) + HEADER_BYTES > POINTER(skb->data_end))
        skb_pull_data(skb, HEADER_BYTES);
    void *start = POINTER(skb->data);
    return start + HEADER_BYTES > POINTER(skb->data_end) ? 0 : start;
}

INLINE int is_tcp(const void *packet)
{
    const __u8 *bytes = packet;
    return (type_of(packet) == ETH_P_IP ? bytes[IPV4_PROTOCOL_AT] : bytes[IPV6_PROTOCOL_AT]) == TCP;
}

/* Whether the packet's checksum is left to the card. No helper says so, but this one changes nothing
 * in such a packet. It is tried on the source address, which is about to be overwritten.
 */
INLINE int lacks_checksum(struct __sk_buff *skb)
{
    struct frame *frame = header(skb);
    if (!frame)
        return 1;
    frame->spare = 0;
    l4_csum_replace(skb, ETH_ALEN, 0, 1, sizeof frame->spare);
    frame = header(skb);
    return !frame || !frame->spare;
}

/* Not in place: some cards hand over a sum of all that follows the Ethernet header, which must stay true. */
INLINE long overwrite_label(struct __sk_buff *skb, __be32 word)
{
    return skb_store_bytes(skb, ETH_HLEN, &word, sizeof word, BPF_F_RECOMPUTE_CSUM);
}

/* The kernel only looks for VLAN tags that it knows of, and two pushes put one in the frame. Popping
 * then takes skb->protocol from the frame, which no helper can set otherwise.
 */
INLINE long reread_type(struct __sk_buff *skb)
{
    __be16 vlan = be16(ETH_P_8021Q);
    return skb_vlan_push(skb, vlan, 0) || skb_vlan_push(skb, vlan, 0) || skb_vlan_pop(skb) || skb_vlan_pop(skb);
}

/* No helper shrinks a frame that is not IP, but a label is as long as a VLAN tag. So it is rewritten
 * as one, and popped. `inner` is the type of what lies under it.
 */
INLINE long remove_label(struct __sk_buff *skb, __u16 inner)
{
    struct frame *frame = header(skb);
    if (!frame || !inner)
        return -1;
    frame->type = be16(ETH_P_8021Q);
    return overwrite_label(skb, be32(inner)) || reread_type(skb) || skb_vlan_pop(skb);
}

/* Label an IP packet with `outer`, and `inner` unless that is 0.
 *
 * The labels go into the link header, so the kernel still sees an IP packet, which it can cut up for a link
 * without offloads.
 */
INLINE long add_labels(struct __sk_buff *skb, __u32 outer, __u32 inner)
{
    struct frame *frame = skb_change_head(skb, inner ? 8 : 4, 0) ? 0 : header(skb);
    if (!frame)
        return -1;
    frame->type = be16(ETH_P_MPLS_UC);
    frame->labels[0] = be32(outer);
    if (inner)
        frame->labels[1] = be32(inner);
    return 0;
}

INLINE long add_repair(struct __sk_buff *skb, const struct entry *way, __u32 queue)
{
    __u32 label = way->labels[0] << LABEL_SHIFT | queue << QUEUE_SHIFT | TTL_MASK;
    return add_labels(skb, 0, 0) || overwrite_label(skb, be32(label));
}

INLINE long leave_errand(struct __sk_buff *skb, __u16 errand, __be32 first, __be32 second)
{
    struct frame *frame = header(skb);
    if (!frame)
        return -1;
    frame->errand = be16(errand);
    frame->first = first;
    frame->second = second;
    return 0;
}

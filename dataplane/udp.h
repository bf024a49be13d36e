/* MPLS in UDP (RFC 7510): putting a labelled frame's contents into a datagram, and taking them out.
 *
 * A datagram leaves with a TTL of 255 and is taken only with that, as in RFC 5082. So one that any router
 * has forwarded is never taken, whatever its source address says.
 */

#define LABEL_PORT 6635 /* as in bestqosd/protocol/fib.py */
#define UNFORWARDED 255
#define CLASS_SELECTOR_SHIFT 5
#define DONT_FRAGMENT 0x4000
#define FIRST_DYNAMIC_PORT 0xc000u
#define IPV4_FAMILY 2
#define IPV6_FAMILY 10
/* More than any tunnel leaves in front of a packet in place of a link header. */
#define LONGEST_LINK_HEADER 64

struct udp {
    __be16 source, destination, length, checksum;
};

struct outer4 {
    struct ipv4 ip;
    struct udp udp;
};

struct outer6 {
    struct ipv6 ip;
    struct udp udp;
};

INLINE __u16 checksum_of(const struct ipv4 *ip)
{
    __u16 words[sizeof *ip / 2];
    __u32 sum = 0;
    __builtin_memcpy(words, ip, sizeof words);
#pragma unroll
    for (__u32 word = 0; word < sizeof *ip / 2; word++)
        sum += words[word];
    sum = (sum & 0xffff) + (sum >> 16);
    return ~(sum + (sum >> 16));
}

INLINE __u32 outer_bytes(__u32 version)
{
    return version == 4 ? sizeof(struct outer4) : sizeof(struct outer6);
}

INLINE long put_in_front(struct __sk_buff *skb, __u16 type, const void *outer, __u32 length)
{
    struct frame *frame = skb_change_head(skb, length, 0) ? 0 : header(skb);
    if (!frame)
        return -1;
    frame->type = be16(type);
    return skb_store_bytes(skb, ETH_HLEN, outer, length, 0) || (skb->protocol != be16(type) && reread_type(skb));
}

/* The UDP checksum is 0 in both families. That also keeps GRO from joining the datagrams. */
INLINE long wrap(struct __sk_buff *skb, const struct entry *entry)
{
    const struct frame *frame = header(skb);
    if (!frame)
        return -1;
    __u32 queue = queue_of(be32(frame->labels[0])), hash = skb->hash;
    /* It is not ECN-capable, so a queue drops it where it would otherwise leave a mark that no one reads. */
    __u32 tos = queue == CONTROL || queue == REALTIME || queue == BULK ? queue << CLASS_SELECTOR_SHIFT : 0;
    __u32 length = skb->len - ETH_HLEN + sizeof(struct udp);
    struct udp udp = {be16(FIRST_DYNAMIC_PORT | hash >> 18), be16(LABEL_PORT), be16(length), 0};
    if (entry->udp == 6) {
        struct outer6 outer = {{be32(6 << 28 | tos << 20), udp.length, UDP, UNFORWARDED, entry->source, entry->neighbor}, udp};
        return put_in_front(skb, ETH_P_IPV6, &outer, sizeof outer);
    }
    struct outer4 outer = {
        .ip = {
            .version_and_length = 0x45,
            .tos = tos,
            .length = be16(length + sizeof outer.ip),
            .fragment = be16(DONT_FRAGMENT),
            .ttl = UNFORWARDED,
            .protocol = UDP,
            .source = entry->source.words[3],
            .destination = entry->neighbor.words[3],
        },
        .udp = udp,
    };
    outer.ip.checksum = checksum_of(&outer.ip);
    return put_in_front(skb, ETH_P_IP, &outer, sizeof outer);
}

/* Linux puts on whatever link header the interface needs. */
INLINE long send_wrapped(const struct entry *entry)
{
    if (entry->routed)
        return redirect_neigh(entry->ifindex, 0, 0, 0);
    struct bpf_redir_neigh via = {.nh_family = entry->udp == 4 ? IPV4_FAMILY : IPV6_FAMILY};
    __builtin_memcpy(via.ipv6_nh, &entry->neighbor, sizeof via.ipv6_nh);
    if (entry->udp == 4)
        via.ipv4_nh = entry->neighbor.words[3];
    return redirect_neigh(entry->ifindex, &via, sizeof via, 0);
}

struct datagram {
    struct peer_key ends;
    __u32 length; /* of the whole IP packet */
    __u32 outer;  /* of its IP and UDP headers */
    __u32 ttl;
};

INLINE long read_outer(struct __sk_buff *skb, void *to, __u32 length)
{
    if (!skb_load_bytes_relative(skb, 0, to, length, BPF_HDR_START_NET))
        return 0;
    __u32 enough = LONGEST_LINK_HEADER + length;
    skb_pull_data(skb, skb->len < enough ? skb->len : enough);
    return skb_load_bytes_relative(skb, 0, to, length, BPF_HDR_START_NET);
}

/* Whether the packet is a whole datagram for the port of labels. */
INLINE int is_wrapped(struct __sk_buff *skb, struct datagram *found)
{
    if (skb->protocol == be16(ETH_P_IP)) {
        struct outer4 outer;
        if (read_outer(skb, &outer, sizeof outer) || outer.ip.version_and_length != 0x45 ||
            outer.ip.protocol != UDP || outer.ip.fragment & be16(FRAGMENT_MASK) ||
            outer.udp.destination != be16(LABEL_PORT))
            return 0;
        found->ends.source = (struct address){{0, 0, be32(0xffff), outer.ip.source}};
        found->ends.destination = (struct address){{0, 0, be32(0xffff), outer.ip.destination}};
        found->length = be16(outer.ip.length), found->outer = sizeof outer, found->ttl = outer.ip.ttl;
        return 1;
    }
    struct outer6 outer;
    if (skb->protocol != be16(ETH_P_IPV6) || read_outer(skb, &outer, sizeof outer) || outer.ip.protocol != UDP ||
        outer.udp.destination != be16(LABEL_PORT))
        return 0;
    found->ends.source = outer.ip.source, found->ends.destination = outer.ip.destination;
    found->length = sizeof outer.ip + be16(outer.ip.payload_length);
    found->outer = sizeof outer, found->ttl = outer.ip.ttl;
    return 1;
}

/* Leave room for an Ethernet header, and after it the labels. `link` bytes lie before the outer header:
 * none on most tunnels, and on GRE its own headers. No helper removes those, so any beyond an Ethernet
 * header's length are kept, and as many bytes of the contents are moved into them.
 */
INLINE long unwrap(struct __sk_buff *skb, __u32 link, __u32 outer)
{
    __u8 moved[LONGEST_LINK_HEADER] = {};
    if (link > LONGEST_LINK_HEADER || skb->gso_size)
        return -1;
    if (link < ETH_HLEN && skb_change_head(skb, ETH_HLEN - link, 0))
        return -1;
    __u32 surplus = link > ETH_HLEN ? link - ETH_HLEN : 0;
    /* The kernel refuses to leave less than the outer IP header. IP ignores padding at the end. */
    __u32 least = ETH_HLEN + 2 * surplus + 2 * outer;
    if (skb->len < least && skb_change_tail(skb, least, 0))
        return -1;
    if (!surplus)
        return skb_adjust_room(skb, -outer, BPF_ADJ_ROOM_MAC, 0);
    /* Older verifiers accept a length only in a form that plainly lies between 1 and the buffer's size. */
    volatile __u64 last = surplus - 1;
    __u64 count = (last & (sizeof moved - 1)) + 1;
    return skb_load_bytes(skb, link + outer, moved, count) ||
           skb_adjust_room(skb, -(outer + count), BPF_ADJ_ROOM_MAC, 0) ||
           skb_store_bytes(skb, ETH_HLEN, moved, count, 0);
}

/* A packet's flow and its queue, which Linux cannot see under a label. */

#define TCP 6
#define UDP 17
#define FRAGMENT_MASK 0x3fff
#define LABEL_SHIFT 12
#define BOTTOM_OF_STACK 0x100u
#define TTL_MASK 0xffu

/* A label's traffic-class bits, as `Queue` in bestqosd/protocol/fib.py. Any other value means normal. */
#define QUEUE_SHIFT 9
#define QUEUE_MASK 7u
#define NORMAL 0
#define BULK 1
#define REALTIME 5
#define CONTROL 6 /* for echoes alone */

/* The label of an echo, which RFC 5586 sets aside for a link's own messages. */
#define ECHO_LABEL 13

/* That of every numbered packet, as in bestqosd/forwarding/kernel/groups.py. A group gives those to its
 * first member, since their copies take a path that was planned to avoid that one's.
 */
#define NUMBERED_HASH 0xd5d5d5d5u

/* This plus the queue is left in a packet's tc_index, which outlasts a veth and IP forwarding. The priority does not. */
#define QUEUE_NOTED 0xd500u

/* IPv4 is mapped into IPv6, as ::ffff:192.0.2.1. */
struct address {
    __be32 words[4];
};

struct ipv4 {
    __u8 version_and_length, tos;
    __be16 length, id, fragment;
    __u8 ttl, protocol;
    __u16 checksum;
    __be32 source, destination;
};

struct ipv6 {
    __be32 version_and_flow;
    __be16 payload_length;
    __u8 protocol, ttl;
    struct address source, destination;
};

/* The Ethernet type of an IP packet, or 0 for anything else. */
INLINE __u16 type_of(const void *packet)
{
    __u8 version = *(const __u8 *)packet >> 4;
    return version == 4 ? ETH_P_IP : version == 6 ? ETH_P_IPV6 : 0;
}

INLINE __u32 mix(__u32 hash, __u32 word)
{
    hash = (hash ^ word) * 0x9e3779b1u;
    return hash ^ hash >> 15;
}

/* Of the IP packet that starts at `at`. The kernel's own hash stops at a label. */
INLINE __u32 flow_hash(struct __sk_buff *skb, __u32 at)
{
    union {
        struct ipv4 v4;
        struct ipv6 v6;
    } ip = {};
    __u32 hash = 0, ports = 0, protocol;
    if (skb_load_bytes(skb, at, &ip, sizeof ip.v4))
        return 0;
    if (!type_of(&ip))
        return NUMBERED_HASH;
    if (type_of(&ip) == ETH_P_IP) {
        hash = mix(mix(hash, ip.v4.source), ip.v4.destination);
        protocol = ip.v4.fragment & be16(FRAGMENT_MASK) ? 0 : ip.v4.protocol;
        at += 4 * (ip.v4.version_and_length & 15);
    } else {
        skb_load_bytes(skb, at, &ip, sizeof ip.v6);
#pragma unroll
        for (int word = 0; word < 4; word++)
            hash = mix(mix(hash, ip.v6.source.words[word]), ip.v6.destination.words[word]);
        protocol = ip.v6.protocol;
        at += sizeof ip.v6;
    }
    if (protocol == TCP || protocol == UDP)
        skb_load_bytes(skb, at, &ports, sizeof ports);
    /* One round leaves the low bits, which choose a bucket, blind to the last byte of the ports. */
    return mix(mix(hash, ports), 0);
}

/* It differs at each hop, or the flows that one router gave to a member would fill few of the next one's buckets. */
INLINE __u32 salted(__u32 hash, __u32 label)
{
    return hash == NUMBERED_HASH ? hash : mix(hash, label & TTL_MASK);
}

/* A stack has up to three labels: a repair's, and the two of a relay path. */
INLINE __u32 stack_bytes(__u32 first, __u32 second)
{
    return first & BOTTOM_OF_STACK ? 4 : second & BOTTOM_OF_STACK ? 8 : 12;
}

/* For queues, bonds, tunnels and groups. */
INLINE __u32 note_flow(struct __sk_buff *skb, __u32 hash)
{
    set_hash(skb, hash);
    return hash;
}

INLINE __u32 queue_of(__u32 label)
{
    __u32 queue = label >> QUEUE_SHIFT & QUEUE_MASK;
    return queue != CONTROL || label >> LABEL_SHIFT == ECHO_LABEL ? queue : NORMAL;
}

/* The priorities are TC_PRIO_CONTROL, INTERACTIVE and BULK, which pfifo_fast, prio and fq know unasked. */
INLINE void note_queue(struct __sk_buff *skb, __u32 queue)
{
    skb->tc_index = QUEUE_NOTED | queue;
    skb->priority = queue == CONTROL ? 7 : queue == REALTIME ? 6 : queue == BULK ? 2 : 0;
}

/* -1 for a packet that has had no label here. */
INLINE int noted_queue(const struct __sk_buff *skb)
{
    __u32 index = skb->tc_index;
    return (index & ~QUEUE_MASK) == QUEUE_NOTED ? (int)(index & QUEUE_MASK) : -1;
}

/* Sorts the packets that leave a shaped interface into its queues: one tc classifier for CAKE, and one for HTB.
 *
 * A label's queue is in the packet's tc_index. For plain IP, nftables has left that of its class in the priority.
 */

#include "bpf.h"
#include "flows.h"

/* As in bestqosd/protocol/fib.py and bestqosd/forwarding/shaping/trees.py. */
#define QUEUE_HANDLE 0xb5000000u
#define HTB_HANDLE 0xb5020000u
#define CONTROL_PRIORITY 7

/* CAKE's tins in its own order, and the minor numbers of HTB's classes. */
enum place {
    IN_BULK = 1,
    IN_NORMAL,
    IN_REALTIME,
    IN_CONTROL,
};

#define ICMPV6 58
#define ROUTER_SOLICITATION 133
#define REDIRECT 137

INLINE int finds_neighbors(struct __sk_buff *skb)
{
    struct {
        struct ipv6 ip;
        __u8 type;
    } packet = {};
    if (skb->protocol != be16(ETH_P_IPV6))
        return skb->protocol == be16(ETH_P_ARP);
    return !skb_load_bytes_relative(skb, 0, &packet, sizeof packet, BPF_HDR_START_NET) &&
           packet.ip.protocol == ICMPV6 && packet.type >= ROUTER_SOLICITATION && packet.type <= REDIRECT;
}

INLINE enum place place_of(struct __sk_buff *skb)
{
    int noted = noted_queue(skb);
    if (noted == CONTROL)
        return IN_CONTROL;
    if (noted == REALTIME)
        return IN_REALTIME;
    if (noted == BULK)
        return IN_BULK;
    __u32 priority = skb->priority;
    /* A VLAN's priority map can give a forwarded packet any priority, and a bridge forwards ARP. */
    if (noted < 0 && !skb->ingress_ifindex &&
        (priority == CONTROL_PRIORITY || priority == (QUEUE_HANDLE | IN_CONTROL) || finds_neighbors(skb)))
        return IN_CONTROL;
    /* A label that says normal may have lost its bits at an older router, so the local class decides. */
    if (priority == (QUEUE_HANDLE | IN_REALTIME))
        return IN_REALTIME;
    return priority == (QUEUE_HANDLE | IN_BULK) ? IN_BULK : IN_NORMAL;
}

/* CAKE takes its tin from the priority. A class returned here would replace its hash of the flow. */
SECTION("tc") int bestqos_to_tin(struct __sk_buff *skb)
{
    skb->priority = QUEUE_HANDLE | place_of(skb);
    return 0;
}

SECTION("tc") int bestqos_to_class(struct __sk_buff *skb)
{
    return HTB_HANDLE | place_of(skb);
}

SECTION("license") const char terms[] = "Dual MIT/GPL";

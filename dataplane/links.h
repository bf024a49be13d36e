/* The links to neighbours: counting their packets, answering their echoes, and going round them.
 *
 * These maps belong to links.c. Both backends' programs share them, as do successive generations of the switch.
 */

#include "echo.h"

#define SENDERS bq_senders_1
#define EXITS bq_exits_1
#define STATES bq_states_1

struct sender {
    __u32 ifindex;
    struct address peer; /* its IP address with labels in UDP, or else its MAC address, if the link has those */
};

struct {
    int (*type)[BPF_MAP_TYPE_HASH];
    int (*map_flags)[BPF_F_NO_PREALLOC];
    int (*max_entries)[LINK_NUMBERS];
    struct sender *key;
    __u32 *value;
} SENDERS SECTION(".maps");

/* Under a link and 0, the link itself. Under a link and some traffic, the way round for that traffic. */
struct {
    int (*type)[BPF_MAP_TYPE_LPM_TRIE];
    int (*map_flags)[BPF_F_NO_PREALLOC];
    int (*max_entries)[1 << 20];
    struct push_key *key;
    struct entry *value;
} EXITS SECTION(".maps");

struct {
    int (*type)[BPF_MAP_TYPE_ARRAY];
    int (*map_flags)[BPF_F_MMAPABLE];
    int (*max_entries)[LINK_NUMBERS];
    __u32 *key;
    struct link_state *value;
} STATES SECTION(".maps");

INLINE struct link_state *state_of(__u32 link)
{
    return link ? map_lookup_elem(&STATES, &link) : 0;
}

INLINE const struct entry *exit_of(__u32 link, __u32 traffic)
{
    return find_pair(&EXITS, be32(link), be32(traffic));
}

/* The way round, if the link is diverted and has one for this traffic. */
INLINE const struct entry *repair_of(__u32 link, __u32 traffic)
{
    const struct link_state *state = traffic ? state_of(link) : 0;
    if (!state || !state->diverted_until_ns || ktime_get_coarse_ns() > state->diverted_until_ns)
        return 0;
    return exit_of(link, traffic);
}

INLINE void note_repair(__u32 link)
{
    struct link_state *state = state_of(link);
    if (state)
        __sync_fetch_and_add(&state->repaired, 1);
}

/* A large packet may be cut up on the way, so both ends count its segments. */
INLINE __u32 segments(const struct __sk_buff *skb)
{
    return skb->gso_size && skb->gso_segs ? skb->gso_segs : 1;
}

INLINE void note_departure(const struct __sk_buff *skb, __u32 link)
{
    struct link_state *state = state_of(link);
    if (state)
        __sync_fetch_and_add(&state->sent, (__u64)skb->len << 32 | segments(skb));
}

/* Returns the number of the sender's link, or 0. */
INLINE __u32 note_arrival(const struct __sk_buff *skb, const struct sender *sender)
{
    const __u32 *found = map_lookup_elem(&SENDERS, sender);
    __u32 link = found ? *found : 0;
    struct link_state *state = state_of(link);
    if (state)
        __sync_fetch_and_add(&state->received, segments(skb));
    return link;
}

/* For a bare labelled frame whose first label is at `at`. */
INLINE __u32 note_bare_arrival(struct __sk_buff *skb, __u32 at)
{
    struct sender sender = {.ifindex = skb->ifindex};
    if (at == ETH_HLEN)
        skb_load_bytes(skb, ETH_ALEN, &sender.peer, ETH_ALEN);
    return note_arrival(skb, &sender);
}

/* Take in the answer to an echo of ours, or make a neighbour's into its answer. True if it must go back. */
INLINE int hear_echo(struct __sk_buff *skb, __u32 at, __u32 link)
{
    struct echo echo;
    struct link_state *state = state_of(link);
    if (!state || skb_load_bytes(skb, at + 4, &echo, sizeof echo) || echo.channel != be32(ECHO_CHANNEL))
        return 0;
    __u64 now = ktime_get_ns();
    if (!echo.answered) {
        echo.answered = be32(1), echo.received = be32(state->received), echo.received_at_ns = be64(now);
        note_queue(skb, CONTROL);
        return !skb_store_bytes(skb, at + 4, &echo, sizeof echo, BPF_F_RECOMPUTE_CSUM);
    }
    if (echo.cookie == state->cookie && echo.stamp_ns > state->stamp_ns) {
        state->counts = (__u64)echo.sent << 32 | (__u32)(echo.sent - be32(echo.received));
        state->round_trip_ns = now - echo.sent_at_ns;
        state->way_back_ns = now - be64(echo.received_at_ns);
        state->stamp_ns = echo.stamp_ns;
    }
    return 0;
}

/* The verdict on a bare echo. */
INLINE int turn_round(struct __sk_buff *skb, __u32 at, __u32 link)
{
    const struct entry *back = exit_of(link, 0);
    if (!back || !hear_echo(skb, at, link))
        return TC_ACT_STOLEN;
    if (at == ETH_HLEN && skb_store_bytes(skb, 0, back->addresses, sizeof back->addresses, 0))
        return TC_ACT_SHOT;
    note_departure(skb, link);
    return redirect(skb->ifindex, 0);
}

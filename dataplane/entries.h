/* Where a frame is sent, and the keys that lead there. bestqosd/forwarding/shared/entries.py mirrors them. */

struct key {
    __u32 bits;
    __be32 number;
};

struct push_key {
    __u32 bits;
    __be32 table;
    __be32 gateway;
};

struct peer_key {
    __u32 bits;
    __u32 ifindex;
    struct address source;
    struct address destination;
};

struct entry {
    __u32 ifindex;                /* for a pop, the far end of the internal pair */
    __u32 labels[2];              /* outermost first, and 0 for none; a pop has neither */
    __u8 addresses[2 * ETH_ALEN]; /* destination and source, as in the frame */
    __u32 near;                   /* the near end of the internal pair */
    __u8 whole;                   /* whether the next hop takes unfinished packets */
    __u8 repairs;                 /* whether this is a way round, whose label goes on top of another entry's */
    __u8 copied;                  /* for a push, whether its group has a second path */
    __u8 spare;
    __u8 udp;                     /* the IP version in which labels are wrapped, or 0 */
    __u8 routed;                  /* whether a route, and maybe a gateway, leads to that neighbour */
    __u8 queue;                   /* for a push */
    __u8 shared;                  /* whether this is only the first member of a group */
    struct address neighbor;      /* without UDP, only for reading back */
    struct address source;
    __u32 link;                   /* the number of the link to that neighbour, or 0 */
    __u32 traffic;                /* the number of the traffic that it carries, or 0 if it is never repaired */
};

INLINE const void *find(void *map, __be32 number)
{
    struct key key = {.bits = 32, .number = number};
    return map_lookup_elem(map, &key);
}

INLINE const void *find_pair(void *map, __be32 table, __be32 number)
{
    struct push_key key = {.bits = 64, .table = table, .gateway = number};
    return map_lookup_elem(map, &key);
}

/* What the programs share with the detector, bestqosd/forwarding/links/detector.c. */

#define LINK_NUMBERS 512

/* The first byte of a frame's destination on the pair's far end. Two bytes of a link's number follow, and
 * three of the traffic's. bestqos_depart sends such a frame by that link.
 */
#define TO_LINK 0x0a

/* An associated channel header of RFC 5586, with a channel type for experiments. */
#define ECHO_CHANNEL 0x10007ff8u

/* What follows an echo's label. The neighbour reads only the first two fields, and fills in the last two. */
struct echo {
    __be32 channel;
    __be32 answered;
    __u32 cookie;
    __u32 sent;
    __u64 stamp_ns; /* by the detector's own clock, which stands still while the detector is held up */
    __u64 sent_at_ns;
    __be64 received_at_ns;
    __be32 received;
    __be32 spare;
};

/* Each field is one aligned word, so that neither side ever reads half of one. */
struct link_state {
    /* Written for every packet. */
    __u64 sent; /* bytes in the upper half, and packets in the lower */
    __u32 received;
    __u32 repaired;
    /* Written by the detector. */
    __u64 diverted_until_ns; /* it lapses, so that a daemon that dies leaves no link diverted */
    __u64 cookie;
    /* From the last echo that came back. */
    __u64 stamp_ns;
    __u64 counts; /* sent in the upper half, and lost in the lower */
    __s64 round_trip_ns;
    __s64 way_back_ns; /* plus the difference between the two routers' clocks */
    /* The same two with empty queues. The detector keeps them here, as a restart may find the queues full. */
    __s64 least_round_trip_ns;
    __s64 least_way_back_ns;
    __u64 spare[6];
};

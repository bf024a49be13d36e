/* Reads interfaces' counters until one of them shows a load. */
#include <linux/if_link.h>
#include <linux/rtnetlink.h>
#include <poll.h>
#include <stdint.h>
#include <sys/socket.h>
#include <time.h>

struct counter {
    int ifindex;
    double idle_bytes_per_s;
    uint64_t sent_bytes, latest;
};

static int read_counter(int netlink, struct counter *counter)
{
    struct {
        struct nlmsghdr header;
        struct if_stats_msg body;
    } request = {
        {sizeof request, RTM_GETSTATS, NLM_F_REQUEST, 0, 0},
        {.ifindex = counter->ifindex, .filter_mask = IFLA_STATS_FILTER_BIT(IFLA_STATS_LINK_64)},
    };
    struct {
        struct nlmsghdr header;
        struct if_stats_msg body;
        struct rtattr attribute;
        uint64_t rx_packets, tx_packets, rx_bytes, tx_bytes;
    } reply; /* The rest of the datagram is dropped. */
    if (send(netlink, &request, sizeof request, 0) < 0 || recv(netlink, &reply, sizeof reply, MSG_DONTWAIT) != sizeof reply)
        return 0;
    counter->latest = reply.tx_bytes;
    return reply.header.nlmsg_type == RTM_NEWSTATS;
}

/* Returns 0 once `stop` can be read, and 1 on a load or a counter that cannot be read.
 * Each `sent_bytes` is then that of `*sampled_at`, when all were last idle. Times are of CLOCK_MONOTONIC.
 */
static int wait_for_load(int netlink, int stop, struct counter *counters, int count, int interval_ms, double *sampled_at)
{
    while (poll(&(struct pollfd){.fd = stop, .events = POLLIN}, 1, interval_ms) <= 0) {
        struct timespec clock;
        clock_gettime(CLOCK_MONOTONIC, &clock);
        double now = clock.tv_sec + clock.tv_nsec / 1e9;
        for (struct counter *one = counters; one < counters + count; one++)
            if (!read_counter(netlink, one) || one->latest - one->sent_bytes > one->idle_bytes_per_s * (now - *sampled_at))
                return 1;
        for (struct counter *one = counters; one < counters + count; one++)
            one->sent_bytes = one->latest;
        *sampled_at = now;
    }
    return 0;
}

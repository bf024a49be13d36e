/* Sends each link's echoes, and diverts the link when they stop coming back or its carrier goes.
 *
 * It runs in a thread that never takes the interpreter's lock. The answers need no reading: eBPF puts the latest
 * into the link's state, which is mapped here, and one store to that state diverts the link.
 *
 * Silence is timed by a clock that stands still for as long as this thread is late. Echoes that were never
 * sent, on a busy machine or in a stopped process, therefore count for nothing.
 */
#include <errno.h>
#include <linux/if.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <linux/rtnetlink.h>
#include <netinet/in.h>
#include <poll.h>
#include <pthread.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <time.h>

#include "echo.h"

#define MS INT64_C(1000000)
#define SECOND (1000 * MS)
#define NEVER INT64_MAX

/* Label 13, the control queue, the bottom of the stack and a TTL of 1. */
#define ECHO_WORD (13u << 12 | 6u << 9 | 0x100u | 1u)
/* Without `detect`, echoes still carry the counts. */
#define COUNTING_INTERVAL (100 * MS)
#define LEAST_INTERVAL (MS / 2)
/* A full queue may drop most echoes, so they are sent this many times as often: for WARY after one was missed,
 * and while one is overdue.
 */
#define WARY_FACTOR 4
#define HURRY_FACTOR 32
#define WARY (10 * SECOND)
#define ANSWERS_TO_RETURN 3
#define DIVERSION (5 * SECOND)
#define LOSS_NEWS_GAP (80 * MS)
#define LOSING (2 * SECOND)
#define QUEUE (2 * MS)
#define QUEUE_REMEMBERED SECOND
/* The least round trip of so long without loss is taken for the link's own, since a tunnel's path can change. */
#define REBASE (10 * SECOND)
/* Two clocks drift apart by less than one part in so many. */
#define DRIFT 5000

struct reading {
    int answered, silent, queued;
    uint32_t silences, sent, lost, sent_bytes, repaired;
};

struct watch {
    int ifindex; /* 0 for a number that is not in use */
    int no_carrier, told_no_carrier, answers, loss_is_news;
    uint32_t lost_told;
    int64_t detect_ns, next_echo_at, queued_at, sampled_at, clean_since, clean_least_ns, losing_until;
    int64_t stamp, alive_at, wary_until, carrier_lost_at; /* by the detector's own clock */
    struct reading reading;
};

struct detector {
    pthread_mutex_t lock;
    volatile struct link_state *states;
    int packets, notifications, nudge, news;
    int far, stopping, highest;
    int64_t late_ns, loss_told_at;
    struct watch watches[LINK_NUMBERS];
};

static int64_t now_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * SECOND + now.tv_nsec;
}

static int64_t least(int64_t one, int64_t other) { return one < other ? one : other; }

/* Links with one interval share a wake-up. */
static int64_t next_multiple(int64_t now, int64_t interval) { return (now / interval + 1) * interval; }

static void send_echo(const struct detector *detector, int link, int64_t own_now)
{
    struct __attribute__((packed)) {
        struct ethhdr link;
        uint32_t label;
        struct echo echo;
    } frame = {
        .link = {.h_dest = {TO_LINK, link >> 8, link & 0xff}, .h_proto = htons(ETH_P_MPLS_UC)},
        .label = htonl(ECHO_WORD),
        .echo = {.channel = htonl(ECHO_CHANNEL), .cookie = detector->states[link].cookie, .stamp_ns = own_now},
    };
    struct sockaddr_ll to = {.sll_family = AF_PACKET, .sll_protocol = frame.link.h_proto, .sll_ifindex = detector->far};
    sendto(detector->packets, &frame, sizeof frame, MSG_DONTWAIT, (struct sockaddr *)&to, sizeof to);
}

/* What the round trip has gained, less what its way back has, was spent in a queue on the way out. */
static void look_for_queue(struct watch *watch, volatile struct link_state *state, int lost_more, int64_t now)
{
    int64_t round_trip = state->round_trip_ns, way_back = state->way_back_ns;
    watch->clean_least_ns = least(watch->clean_least_ns, round_trip);
    if (!lost_more && now - watch->clean_since > REBASE)
        state->least_round_trip_ns = watch->clean_least_ns;
    if (lost_more || now - watch->clean_since > REBASE)
        watch->clean_since = now, watch->clean_least_ns = NEVER;
    if (!state->least_round_trip_ns || round_trip < state->least_round_trip_ns)
        state->least_round_trip_ns = round_trip;
    int64_t gained = round_trip - state->least_round_trip_ns;
    /* Unsigned, since the neighbour's clock may show anything. */
    int64_t gained_back = (uint64_t)way_back - state->least_way_back_ns - (now - watch->sampled_at) / DRIFT;
    gained_back = gained_back < 0 ? 0 : least(gained_back, gained);
    state->least_way_back_ns = (uint64_t)way_back - gained_back;
    watch->sampled_at = now;
    if (gained - gained_back > QUEUE)
        watch->queued_at = now;
}

/* An echo that overtakes one packet, such as our answer to the neighbour's, makes it seem lost until the next echo. On
 * a link that has been clean, that is not worth waking the daemon for.
 */
static void note_loss(struct watch *watch, uint32_t lost, int64_t now)
{
    uint32_t more = lost - watch->lost_told;
    int doubtful = (more == 1 || more == UINT32_MAX) && lost != watch->reading.lost && now >= watch->losing_until;
    if (!watch->reading.answered)
        watch->lost_told = lost;
    else if (more && !doubtful)
        watch->lost_told = lost, watch->loss_is_news = 1, watch->losing_until = now + LOSING;
}

static void take_answer(struct watch *watch, volatile struct link_state *state, int64_t now)
{
    struct reading *reading = &watch->reading;
    uint64_t counts = state->counts;
    int lost_more = reading->answered && (uint32_t)counts != reading->lost;
    watch->stamp = state->stamp_ns;
    watch->alive_at = watch->stamp + state->round_trip_ns;
    note_loss(watch, counts, now);
    reading->answered = 1, reading->sent = counts >> 32, reading->lost = counts;
    /* The notification that the carrier is back can be lost. */
    watch->no_carrier &= watch->stamp <= watch->carrier_lost_at;
    if (reading->silent && ++watch->answers >= ANSWERS_TO_RETURN)
        reading->silent = 0;
    look_for_queue(watch, state, lost_more, now);
}

/* Returns when the link next needs looking at. */
static int64_t keep_watch(struct detector *detector, int link, int64_t now)
{
    struct watch *watch = &detector->watches[link];
    volatile struct link_state *state = &detector->states[link];
    struct reading *reading = &watch->reading;
    int64_t own_now = now - detector->late_ns, due = NEVER;
    int64_t interval = watch->detect_ns ? watch->detect_ns * 3 / 10 : COUNTING_INTERVAL;
    if ((int64_t)state->stamp_ns > watch->stamp)
        take_answer(watch, state, now);
    int64_t silence = own_now - watch->alive_at, gap = interval;
    if (!reading->answered || !watch->detect_ns) {
        reading->silent = 0;
    } else if (silence >= watch->detect_ns) {
        reading->silences += !reading->silent;
        reading->silent = 1, watch->answers = 0;
    } else {
        due = now + watch->detect_ns - silence;
        int overdue = silence > interval + interval / 4;
        if (overdue)
            watch->wary_until = own_now + WARY;
        gap = overdue ? interval / HURRY_FACTOR : own_now < watch->wary_until ? interval / WARY_FACTOR : interval;
    }
    if (now >= watch->next_echo_at) {
        send_echo(detector, link, own_now);
        watch->next_echo_at = next_multiple(now, gap > LEAST_INTERVAL ? gap : LEAST_INTERVAL);
    }
    return least(due, watch->next_echo_at);
}

static int64_t review(struct detector *detector, int64_t now)
{
    int64_t due = NEVER;
    int news = 0, may_tell_loss = now >= detector->loss_told_at + LOSS_NEWS_GAP;
    for (int link = 1; link <= detector->highest; link++) {
        struct watch *watch = &detector->watches[link];
        struct reading before = watch->reading;
        if (!watch->ifindex)
            continue;
        if (detector->states[link].cookie)
            due = least(due, keep_watch(detector, link, now));
        int diverted = watch->no_carrier || watch->reading.silent;
        if (diverted || detector->states[link].diverted_until_ns)
            detector->states[link].diverted_until_ns = diverted ? now + DIVERSION : 0;
        if (diverted)
            due = least(due, next_multiple(now, SECOND));
        news |= before.silent != watch->reading.silent || before.answered != watch->reading.answered;
        if (watch->loss_is_news && may_tell_loss)
            news = 1, watch->loss_is_news = 0, detector->loss_told_at = now;
    }
    if (news)
        eventfd_write(detector->news, 1);
    return due;
}

static void set_carrier(struct detector *detector, int ifindex, int present, int64_t now)
{
    for (int link = 1; link <= detector->highest; link++) {
        struct watch *watch = &detector->watches[link];
        if (watch->ifindex == ifindex)
            watch->no_carrier = !present, watch->carrier_lost_at = now - detector->late_ns;
    }
}

static void read_notifications(struct detector *detector, int64_t now)
{
    struct {
        struct nlmsghdr header;
        struct ifinfomsg link;
    } message; /* Each datagram holds one, and the rest of it is dropped. */
    ssize_t length;
    while ((length = recv(detector->notifications, &message, sizeof message, MSG_DONTWAIT)) > 0 || errno == ENOBUFS) {
        int kind = length == sizeof message && message.link.ifi_family == AF_UNSPEC ? message.header.nlmsg_type : 0;
        if (kind == RTM_NEWLINK || kind == RTM_DELLINK)
            set_carrier(detector, message.link.ifi_index, kind == RTM_NEWLINK && message.link.ifi_flags & IFF_LOWER_UP, now);
    }
}

/* It owns none of the descriptors. `news` is an eventfd, written when readings are worth taking. */
static struct detector *detector_new(void *states, int packets, int notifications, int nudge, int news)
{
    struct detector *detector = calloc(1, sizeof *detector);
    pthread_mutexattr_t kind;
    if (!detector)
        return NULL;
    pthread_mutexattr_init(&kind);
    pthread_mutexattr_setprotocol(&kind, PTHREAD_PRIO_INHERIT);
    pthread_mutex_init(&detector->lock, &kind);
    pthread_mutexattr_destroy(&kind);
    detector->states = states, detector->packets = packets, detector->notifications = notifications;
    detector->nudge = nudge, detector->news = news;
    return detector;
}

static void detector_free(struct detector *detector) { free(detector); }

static void unlock_and_nudge(struct detector *detector)
{
    pthread_mutex_unlock(&detector->lock);
    eventfd_write(detector->nudge, 1);
}

/* `far` is the interface that echoes leave by. */
static void detector_set(struct detector *detector, int far, int stopping)
{
    pthread_mutex_lock(&detector->lock);
    detector->far = far, detector->stopping = stopping;
    unlock_and_nudge(detector);
}

/* A cookie of 0 ends the echoes, and any other new one starts afresh. An `ifindex` of 0 frees the number. */
static void detector_watch(struct detector *detector, int link, int ifindex, uint32_t cookie, int64_t detect_ns, int no_carrier)
{
    struct watch *watch = &detector->watches[link];
    volatile struct link_state *state = &detector->states[link];
    pthread_mutex_lock(&detector->lock);
    int64_t now = now_ns();
    if (!ifindex || (cookie && cookie != state->cookie) || !watch->ifindex) {
        *watch = (struct watch){.sampled_at = now, .clean_since = now, .clean_least_ns = NEVER, .queued_at = -SECOND};
        state->cookie = cookie, state->stamp_ns = 0, state->diverted_until_ns = 0;
    }
    int64_t own_now = now - detector->late_ns;
    if (detect_ns != watch->detect_ns) {
        /* Silence counts from when the first echo at the new pace can be back. */
        watch->next_echo_at = 0, watch->stamp = own_now - 1;
        watch->alive_at = watch->reading.silent ? watch->alive_at : own_now + state->round_trip_ns;
    }
    if (no_carrier != watch->told_no_carrier)
        watch->no_carrier = watch->told_no_carrier = no_carrier, watch->carrier_lost_at = own_now;
    state->cookie = cookie, watch->ifindex = ifindex, watch->detect_ns = detect_ns;
    detector->highest = link > detector->highest ? link : detector->highest;
    unlock_and_nudge(detector);
}

static struct reading detector_read(struct detector *detector, int link)
{
    pthread_mutex_lock(&detector->lock);
    struct reading reading = detector->states[link].cookie ? detector->watches[link].reading : (struct reading){0};
    reading.queued = now_ns() - detector->watches[link].queued_at < QUEUE_REMEMBERED;
    pthread_mutex_unlock(&detector->lock);
    reading.sent_bytes = detector->states[link].sent >> 32, reading.repaired = detector->states[link].repaired;
    return reading;
}

/* Until `detector_set` says to stop. */
static void detector_run(struct detector *detector)
{
    struct pollfd waiting[] = {{.fd = detector->nudge, .events = POLLIN}, {.fd = detector->notifications, .events = POLLIN}};
    for (int64_t due = NEVER;;) {
        eventfd_t nudges;
        if (waiting[0].revents)
            eventfd_read(detector->nudge, &nudges);
        pthread_mutex_lock(&detector->lock);
        int64_t now = now_ns();
        detector->late_ns += now > due ? now - due : 0;
        if (waiting[1].revents)
            read_notifications(detector, now);
        int stopping = detector->stopping;
        due = stopping ? NEVER : review(detector, now);
        pthread_mutex_unlock(&detector->lock);
        if (stopping)
            return;
        int64_t wait = least(due - now_ns(), 60 * SECOND);
        ppoll(waiting, 2, &(struct timespec){wait > 0 ? wait / SECOND : 0, wait > 0 ? wait % SECOND : 0}, NULL);
    }
}

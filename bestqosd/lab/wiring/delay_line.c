/* Carries frames from each jack's source to its sink, both packet sockets, holding them for the jack's delay.
 *
 * A frame is due at the time that the kernel stamped on it plus the delay, so a late read adds nothing.
 * Each jack is a FIFO: lowering a delay never reorders frames.
 */
#include <errno.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <sys/timerfd.h>
#include <time.h>
#include <unistd.h>

enum { BATCH = 32, MAX_FRAME = 65536 + 64, MAX_HELD_BYTES = 64 << 20 };
#define SECOND_NS INT64_C(1000000000)
#define NEVER INT64_MAX
#define TIMER_EVENT UINT32_MAX
#define STOP_EVENT (UINT32_MAX - 1)

struct frame {
    struct frame *next;
    int64_t due_ns;
    size_t length;
    unsigned char data[];
};

struct queue {
    struct frame *first, *last;
    size_t bytes;
};

static int64_t nanoseconds(struct timespec time) { return time.tv_sec * SECOND_NS + time.tv_nsec; }

static int64_t now_ns(clockid_t clock)
{
    struct timespec now;
    clock_gettime(clock, &now);
    return nanoseconds(now);
}

/* The kernel stamps with the wall clock, so an absurd age means that the clock was stepped. */
static int64_t age_ns(struct msghdr *header, int64_t wall_ns)
{
    struct cmsghdr *control = CMSG_FIRSTHDR(header);
    struct timespec stamp;
    if (!control || control->cmsg_level != SOL_SOCKET || control->cmsg_type != SCM_TIMESTAMPNS)
        return 0;
    memcpy(&stamp, CMSG_DATA(control), sizeof stamp);
    int64_t age = wall_ns - nanoseconds(stamp);
    return age < 0 || age > SECOND_NS ? 0 : age;
}

static void hold(struct queue *queue, const unsigned char *data, size_t length, int64_t due_ns)
{
    struct frame *frame = queue->bytes < MAX_HELD_BYTES ? malloc(sizeof *frame + length) : NULL;
    if (!frame)
        return;
    frame->next = NULL;
    frame->due_ns = due_ns;
    frame->length = length;
    memcpy(frame->data, data, length);
    *(queue->first ? &queue->last->next : &queue->first) = frame;
    queue->last = frame;
    queue->bytes += sizeof *frame + length;
}

static void drop_first(struct queue *queue)
{
    struct frame *frame = queue->first;
    queue->first = frame->next;
    queue->bytes -= sizeof *frame + frame->length;
    free(frame);
}

static void receive(int socket, struct queue *queue, int64_t delay_ns)
{
    static unsigned char buffers[BATCH][MAX_FRAME];
    _Alignas(struct cmsghdr) char controls[BATCH][CMSG_SPACE(sizeof(struct timespec))];
    struct iovec vectors[BATCH];
    struct mmsghdr messages[BATCH];
    for (int i = 0; i < BATCH; i++) {
        vectors[i] = (struct iovec){buffers[i], MAX_FRAME};
        messages[i].msg_hdr = (struct msghdr){
            .msg_iov = &vectors[i], .msg_iovlen = 1,
            .msg_control = controls[i], .msg_controllen = sizeof controls[i]};
    }
    int count = recvmmsg(socket, messages, BATCH, MSG_DONTWAIT, NULL);
    int64_t wall = now_ns(CLOCK_REALTIME), due = now_ns(CLOCK_MONOTONIC) + delay_ns;
    for (int i = 0; i < count; i++)
        if (!(messages[i].msg_hdr.msg_flags & MSG_TRUNC))
            hold(queue, buffers[i], messages[i].msg_len, due - age_ns(&messages[i].msg_hdr, wall));
}

/* A frame that cannot be sent is lost, as on a cable that is cut or unplugged. */
static void release(int socket, struct queue *queue, int64_t now)
{
    struct iovec vectors[BATCH];
    struct mmsghdr messages[BATCH];
    unsigned count = 0;
    for (struct frame *frame = queue->first; frame && frame->due_ns <= now && count < BATCH;
         frame = frame->next, count++) {
        vectors[count] = (struct iovec){frame->data, frame->length};
        messages[count].msg_hdr = (struct msghdr){.msg_iov = &vectors[count], .msg_iovlen = 1};
    }
    int sent = sendmmsg(socket, messages, count, MSG_DONTWAIT);
    for (int i = 0; i < (sent > 0 ? sent : 1); i++)
        drop_first(queue);
}

/* Returns when the next frame is due. */
static int64_t release_all(int count, const int *sinks, struct queue *queues)
{
    int64_t now = now_ns(CLOCK_MONOTONIC), next = NEVER;
    for (int jack = 0; jack < count; jack++) {
        struct queue *queue = &queues[jack];
        if (queue->first && queue->first->due_ns <= now)
            release(sinks[jack], queue, now);
        if (queue->first && queue->first->due_ns < next)
            next = queue->first->due_ns;
    }
    return next;
}

static int watch(int poller, int descriptor, uint32_t name)
{
    struct epoll_event event = {.events = EPOLLIN, .data.u32 = name};
    return epoll_ctl(poller, EPOLL_CTL_ADD, descriptor, &event);
}

static int carry(int count, const int *sources, const int *sinks, const volatile int64_t *delays_ns,
                 struct queue *queues, int poller, int timer)
{
    int64_t armed = NEVER;
    for (;;) {
        int64_t next = release_all(count, sinks, queues);
        int overdue = next <= now_ns(CLOCK_MONOTONIC);
        if (!overdue && next != armed) {
            /* Setting the timer also clears an expiry, so it is never read. */
            struct itimerspec when = {0};
            if (next != NEVER)
                when.it_value = (struct timespec){next / SECOND_NS, next % SECOND_NS};
            if (timerfd_settime(timer, TFD_TIMER_ABSTIME, &when, NULL))
                return errno;
            armed = next;
        }
        struct epoll_event events[BATCH];
        int ready = epoll_wait(poller, events, BATCH, overdue ? 0 : -1);
        if (ready < 0 && errno != EINTR)
            return errno;
        for (int i = 0; i < ready; i++) {
            uint32_t jack = events[i].data.u32;
            if (jack == STOP_EVENT)
                return 0;
            if (jack != TIMER_EVENT)
                receive(sources[jack], &queues[jack], delays_ns[jack]);
        }
    }
}

/* Runs until `stop` is readable, and returns 0 or an errno. Others may change `delays_ns` meanwhile. */
static int delay_line_run(int count, const int *sources, const int *sinks, const int64_t *delays_ns, int stop)
{
    struct queue *queues = calloc((size_t)count, sizeof *queues);
    int poller = epoll_create1(EPOLL_CLOEXEC), timer = timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC);
    int failed = !queues || poller < 0 || timer < 0 || watch(poller, timer, TIMER_EVENT) ||
                 watch(poller, stop, STOP_EVENT);
    for (int jack = 0; jack < count && !failed; jack++)
        failed = watch(poller, sources[jack], (uint32_t)jack);
    int error = failed ? errno : carry(count, sources, sinks, delays_ns, queues, poller, timer);
    for (int jack = 0; queues && jack < count; jack++)
        while (queues[jack].first)
            drop_first(&queues[jack]);
    free(queues);
    close(poller);
    close(timer);
    return error;
}

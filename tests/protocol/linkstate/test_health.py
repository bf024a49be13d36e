"""Loss makes a link a last resort, unless it is chance, one burst, or our own doing."""

from random import Random

import pytest

from bestqosd.protocol.fib import LinkId, Reading
from bestqosd.protocol.linkstate.health import Condition, Health
from bestqosd.protocol.settings import ClassSettings, LinkSettings
from bestqosd.routing.choice import Requirement
from bestqosd.routing.weights import Metric
from tests.support.simulated import assert_exact, build, change_link, crossed, end, entry, started

DIAMOND = "a-b:1:20 b-d a-c:5 c-d:5"
GAP_S = 0.09


class Line:
    """The counts of a link that loses packets at random. They start just short of wrapping."""

    def __init__(self, seed=0):
        self.random = Random(seed)
        self.reading = Reading(answered=True, sent=2**32 - 50, lost=2**32 - 5, sent_bytes=2**32 - 9)

    def carry(self, rate, loss, size=200, queued=False):
        old, sent = self.reading, round(rate * GAP_S)
        lost = sum(self.random.random() < loss for _ in range(sent))
        counts = {
            "sent": old.sent + sent,
            "lost": old.lost + lost,
            "sent_bytes": old.sent_bytes + size * sent,
        }
        self.reading = old._replace(queued=queued, **{key: n % 2**32 for key, n in counts.items()})
        return self.reading


def test_the_totals_never_fall_and_leave_out_packets_that_an_echo_only_overtook():
    health, totals = Health(), []
    for step, lost in enumerate((0, 7, 2, 2, 5, 5)):
        health.read(Reading(answered=True, sent=100 * step, lost=lost), step)
        totals.append(health.lost)
    assert (health.sent, totals) == (500, [0, 0, 2, 2, 2, 5])


class Judged:
    def __init__(self, seed=0):
        self.health, self.line, self.now = Health(), Line(seed), 0.0

    def seconds_until(self, condition, rate, loss, limit_s):
        """None if it does not come to that."""
        began = self.now
        while self.now < began + limit_s:
            self.now += GAP_S
            if count := self.health.read(self.line.carry(rate, loss), self.now):
                self.health.judge(count, 0.05, self.now)
            self.health.tick(True, True, self.now)
            if self.health.condition == condition:
                return self.now - began
        return None


def after_rest(health, *readings):
    """Each reading is the seconds since the last, and the packets sent and lost in them."""
    now = sent = lost = 0
    for seconds, more_sent, more_lost in ((0, 0, 0), *readings):
        now, sent, lost = now + seconds, sent + more_sent, lost + more_lost
        if count := health.read(Reading(answered=True, sent=sent, lost=lost), now):
            health.judge(count, 0.05, now)
    return health.condition


def test_a_long_clean_rest_does_not_hide_the_first_losses():
    assert after_rest(Health(), (9, 1800, 5), (GAP_S, 18, 4), (GAP_S, 18, 4)) is Condition.LOSSY


@pytest.mark.parametrize("first", [1, 60])
def test_rare_losses_do_not_add_up_though_a_daemon_at_rest_reads_only_after_each(first):
    assert after_rest(Health(), (9, 200, first), *[(2, 44, 1)] * 100) is None


def test_a_fifth_of_a_call_is_noticed_within_a_second_whatever_the_seed():
    for seed in range(300):
        link = Judged(seed)
        assert link.seconds_until(Condition.LOSSY, 200, 0, 1) is None
        assert link.seconds_until(Condition.LOSSY, 200, 0.2, 0.9), seed


@pytest.mark.parametrize(("rate", "loss"), [(11, 0.02), (200, 0.02), (2000, 0.03)])
def test_loss_well_under_the_threshold_is_let_be(rate, loss):
    assert Judged().seconds_until(Condition.LOSSY, rate, loss, 300) is None


@pytest.mark.parametrize(("rate", "loss", "within_s"), [(11, 0.2, 15), (200, 0.07, 30), (5000, 0.06, 2)])
def test_loss_over_it_is_noticed_sooner_the_more_packets_there_are(rate, loss, within_s):
    assert Judged().seconds_until(Condition.LOSSY, rate, loss, within_s)


def test_bursts_do_not_count():
    link = Judged()
    for _ in range(20):
        assert link.seconds_until(Condition.LOSSY, 5000, 1, 1.5 * GAP_S) is None
        assert link.seconds_until(Condition.LOSSY, 5000, 0, 1) is None


def test_a_link_returns_once_it_is_clean_and_later_each_time():
    link, waits = Judged(), []
    for _ in range(3):
        assert link.seconds_until(Condition.LOSSY, 200, 0.2, 2)
        assert link.seconds_until(None, 44, 0.2, 60) is None
        waits.append(link.seconds_until(None, 11, 0, 100))
    assert waits == [pytest.approx(seconds, abs=1.5) for seconds in (10, 20, 40)]
    link.seconds_until(Condition.LOSSY, 11, 0, 100)
    assert link.seconds_until(Condition.LOSSY, 200, 0.2, 2)
    assert link.seconds_until(None, 11, 0, 11)


def test_packets_that_an_echo_overtakes_in_a_queue_are_not_lost():
    link = Judged()
    for queued in (40, -40) * 20:
        link.line.reading = link.line.reading._replace(lost=(link.line.reading.lost + queued) % 2**32)
        assert link.seconds_until(Condition.LOSSY, 1200 if queued > 0 else 11, 0, GAP_S / 2) is None


def test_counts_that_start_again_are_no_loss():
    link = Judged()
    for lost in range(10**6, 10**7, 10**6):
        link.line.reading = link.line.reading._replace(lost=lost)
        assert link.seconds_until(Condition.LOSSY, 200, 0, GAP_S / 2) is None


def feed(network, line, seconds, *traffic, **options):
    """Show a what its link to b carries."""
    near = end(network, "a", "b")
    link = next(one for one in near.machine.kernel.links if one.ifindex == near.interface.index)
    for _ in range(round(seconds / GAP_S)):
        if near.machine.router.set_readings({link: line.carry(*traffic, **options)}, network.now):
            network.wake(near.machine)
        network.run(GAP_S)


def test_traffic_leaves_a_lossy_link_and_returns_without_a_drop():
    network, line = started(DIAMOND), Line()
    network.invariants.promise_delivery()
    feed(network, line, 1, 200, 0.2)
    assert (crossed(network, "a", "d"), crossed(network, "d", "a")) == ("acd", "dba")
    (b,) = (one for one in network.machines["a"].router.snapshot().adjacencies() if one.hello.router == "b")
    assert (b.condition, b.weight[:2]) == ("lossy", (1000, 20_000))
    feed(network, line, 11, 11, 0)
    assert_exact(network)
    assert crossed(network, "a", "d") == "abd"


@pytest.mark.parametrize(
    ("rate", "queued", "path"),
    [(1800, False, "abd"), (300, True, "abd"), (300, False, "acd"), (60, True, "acd")],
    ids=["near its bandwidth", "our queue in a slower modem", "no queue", "someone else's queue"],
)
def test_loss_counts_unless_our_load_explains_it(rate, queued, path):
    network = started(DIAMOND)
    feed(network, Line(), 5, rate, 0.3, size=1400, queued=queued)
    assert crossed(network, "a", "d") == path


def test_turning_lossy_off_brings_the_link_back():
    network, line = started(DIAMOND), Line()
    feed(network, line, 1, 200, 0.2)
    change_link(network, "a", "b", lossy=0)
    feed(network, line, 3, 200, 0.2)
    assert crossed(network, "a", "d") == "abd"


@pytest.mark.parametrize(("bound_us", "path"), [(5000, "abd"), (1500, None)])
def test_a_class_that_refuses_keeps_a_lossy_path_that_meets_its_bounds(bound_us, path):
    voice = ClassSettings("default", Requirement(((Metric.DELAY, bound_us),), refuse=True))
    network = started("a-b b-d", classes=(voice,))
    feed(network, Line(), 2, 200, 0.2)
    assert network.machines["a"].router.snapshot().counters()["links_lossy"] == 1
    assert crossed(network, "a", "d") == path


def test_measured_loss_comes_from_the_counts_and_moves_a_bounded_class_in_seconds():
    voice = ClassSettings("default", Requirement(((Metric.LOSS, 10**6),)))
    network, line = started(DIAMOND, classes=(voice,), metrics=(Metric.DELAY, Metric.LOSS)), Line()
    change_link(network, "a", "b", delay_us=None)
    feed(network, line, 20, 200, 0)
    assert crossed(network, "a", "d") == "abd"
    feed(network, line, 5, 200, 0.03)
    assert crossed(network, "a", "d") == "acd"
    assert not network.machines["a"].router.snapshot().counters()["links_lossy"]


@pytest.mark.parametrize("failing", [0, 1])
@pytest.mark.parametrize("condition", Condition)
def test_two_sessions_with_one_neighbour_on_one_interface_are_judged_apart(condition, failing):
    """b has two interfaces on a's segment, as it seems to for a moment after a change of address."""
    network = build("b-d a-c:5 c-d:5")
    near, *far = network.connect([(name, LinkSettings(1000, 100_000, 1)) for name in "abb"]).ends
    network.start_all()
    network.run(5)
    links = [LinkId(near.interface.index, one.interface.mac) for one in (far[failing], far[not failing])]
    bad, good, router = Line(), Line(), near.machine.router
    bad.reading = bad.reading._replace(silent=condition is Condition.SILENT)
    for _ in range(12):
        router.set_readings(
            dict(zip(links, (bad.carry(200, 0.2), good.carry(11, 0)), strict=True)), network.now
        )
        network.wake(near.machine)
        network.run(GAP_S)
    sessions = {
        one.hello.mac: one.condition for one in router.snapshot().adjacencies() if one.hello.router == "b"
    }
    assert sessions == {links[0].peer: condition, links[1].peer: None}
    assert {member.via.link for member in entry(network, "a", "d").group} == {links[1]}
    assert {one.via.link for one in near.machine.kernel.repairs.values()} & set(links) == {links[1]}

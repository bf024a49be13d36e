"""The data plane alone notices a failed link and goes round it: no test here writes anything meanwhile."""

from contextlib import ExitStack
from statistics import mode

import pytest

from bestqosd.protocol.fib import Member, Queue, Swap, Watch
from tests.forwarding.links.rig import ANY, ROUND, SECRET, SESSION, dropping, reading, resume, start
from tests.forwarding.traffic import Flow, Tap, labels_of, transfer
from tests.forwarding.triangle import B_TO, DETOUR, DIRECT, GATEWAY, POP, RELAY, V4, V6, priority, steering
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns


@pytest.fixture
def network(cables, backend):
    start(cables, [backend] * 3)
    return cables


def stacks_at_c(network, interface, family=V4, table=DIRECT, size=100):
    with (
        Tap(network.c, interface) as tap,
        Flow(network, "a", "right", family, priority=priority(table)) as flow,
    ):
        assert flow.deliver(size)
        return [labels_of(frame) for frame in tap.frames(flow.token)]


def values(stacks):
    return [tuple(label.value for label in stack) for stack in stacks]


def test_a_push_goes_round_a_link_that_is_silent_in_one_direction_and_comes_back(network):
    a, direct = network.a, network.hop("a", "c")
    relayed = network.push("a", DIRECT)._replace(group=(Member(direct, (POP["c"], POP["c"])),), traffic=ANY)
    secret = network.push("a", DIRECT)._replace(traffic=SECRET)
    a.apply(
        pushes={(RELAY, GATEWAY["c"]): relayed._replace(queue=Queue.REALTIME), (DETOUR, GATEWAY["c"]): secret}
    )
    with dropping(network.c, "to-a"):
        eventually(
            lambda: (
                reading(network, "a", direct).silent and reading(network, "c", network.hop("c", "a")).silent
            )
        )
        for family in (V4, V6):
            assert values(stacks_at_c(network, "to-b", family, size=1492)) == [(POP["c"],) * 2]
            (deepest,) = stacks_at_c(network, "to-b", family, RELAY)
            assert [(label.value, label.queue) for label in deepest] == [(POP["c"], Queue.REALTIME)] * 3
        assert transfer(network, "left", "right", V4, size=300_000) < 0.2
        with Flow(network, "a", "c", V4, priority=priority(DETOUR)) as flow, Tap(network.b, "to-a") as tap:
            assert flow.is_lost() and not tap.frames(flow.token)
        assert reading(network, "a", direct).repaired >= 4
        a.apply(links={direct.link: Watch(direct, SESSION, detect_s=0.2)})
        assert values(stacks_at_c(network, "to-b")) == [(POP["c"],) * 2]
    eventually(lambda: not reading(network, "a", direct).silent)
    assert values(stacks_at_c(network, "to-a")) == [(POP["c"],)]
    assert (a.repair(), a.dataplane.failed) == (0, 0)
    # A link without echoes is diverted, and returns, at the router's word.
    for no_carrier, interface in ((True, "to-b"), (False, "to-a")):
        a.apply(links={direct.link: Watch(direct, no_carrier=no_carrier)})
        eventually(lambda interface=interface: bool(stacks_at_c(network, interface)))


def test_swaps_and_groups_go_round_a_lost_carrier_but_a_repaired_packet_goes_no_further(network):
    a, b, direct = network.a, network.b, network.hop("b", "c")
    bulk = network.push("a", DETOUR)._replace(queue=Queue.BULK, traffic=ANY)
    a.apply(pushes={(DETOUR, GATEWAY["c"]): bulk}, steering=steering(DETOUR))
    network.c.apply(labels={40: network.wanted("c")["labels"][POP["c"]]})
    network.c.ip("link set to-b down")
    eventually(lambda: reading(network, "b", direct).silent)
    for labels in ((POP["c"],), (POP["c"], 40)):
        entry = Swap(tuple(Member(direct, (label,), 1, str(label)) for label in labels), ANY)
        b.apply(labels={B_TO["c"]: entry})
        assert [one.labels for one in b.dataplane.entry(B_TO["c"]).group] == [(label,) for label in labels]
        seen = [stack for family in (V4, V6) * 12 for stack in stacks_at_c(network, "to-a", family, DETOUR)]
        assert set(values(seen)) == {(POP["c"], label) for label in labels}
        assert {label.queue for stack in seen for label in stack} == {Queue.BULK}
        assert transfer(network, "left", "right", V6, size=300_000) < 0.2
    # Nor is it damage if the interface goes altogether.
    network.c.ip("link delete to-b")
    b.apply(inputs=frozenset({b.index("to-a")}))
    b.repair()
    assert b.dataplane.failed == 0 and stacks_at_c(network, "to-a", V4, DETOUR)
    network.c.ip("link set to-a down")
    eventually(lambda: reading(network, "a", network.hop("a", "c")).silent)
    with Tap(b, "to-a") as tap, Flow(network, "a", "c", V4, priority=priority(DIRECT)) as flow:
        assert flow.is_lost()
        assert tap.stacks(flow.token) == [(ROUND, POP["c"])]


def test_losses_are_counted_exactly_in_their_own_direction_and_across_a_neighbours_restart(network, backend):
    there, back = network.hop("a", "c"), network.hop("c", "a")

    def totals(router, hop):
        """Over several echoes, since one may overtake a frame that the other processor is sending."""
        seen = {}

        def enough():
            one = reading(network, router, hop)
            seen[one.sent] = one.lost, one.silences
            return len(seen) > 9

        eventually(enough)
        return mode(list(seen.values())[2:])

    def counted_since(router, hop, before):
        return tuple((new - old) % 2**32 for old, new in zip(before, totals(router, hop), strict=True))

    before = totals("a", there), totals("c", back)
    with ExitStack() as stack:
        flow = stack.enter_context(Flow(network, "left", "right", V4))
        with dropping(network.c, "to-a", longer_than=1000):
            for _ in range(7):
                flow.send(1200)
            assert flow.deliver()
        assert transfer(network, "left", "right", V4, size=100_000) < 0.2
    assert counted_since("c", back, before[1]) == (0, 0)
    network.c.stop(remove=False)
    assert counted_since("a", there, before[0]) == (7, 0)
    network.c.open(backend)
    resume(network, "c")
    network.c.apply(sweep=True)
    assert counted_since("a", there, before[0]) == (7, 0)

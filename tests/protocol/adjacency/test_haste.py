"""What goes at once, what waits for a beat, and what is acknowledged when."""

import itertools
from random import Random

import msgspec
import pytest

from bestqosd.protocol import wire
from bestqosd.protocol.adjacency import session
from bestqosd.protocol.adjacency.haste import BEAT_S, next_beat_at, next_hello_at
from bestqosd.protocol.fib import Reading
from bestqosd.protocol.settings import MAX_ID_BYTES, MAX_KEYS
from bestqosd.protocol.wire.datagrams import MAX_DATAGRAM
from bestqosd.protocol.wire.messages import Hello, Packet, Update
from tests.protocol.arbitrary import arbitrary
from tests.support.simulated import assert_exact, build, change_link, end, started

LINE = "a-b b-c c-d d-e"
TRIANGLE = "x-y x-a y-a a-b b-c c-d"
"""Only x and y use the link between them."""


def trusted(links, **settings):
    network = started(links, **settings)
    network.run(20)
    return network


def listen(network, lose=lambda *_: False):
    """A list that grows by the time, the two routers and the packet, for each datagram of a session."""
    heard = []

    def tap(near, datagram):
        packet, (far,) = wire.unseal(datagram.data, datagram.source, {}), near.peers.values()
        link = near.machine.name + far.machine.name
        if packet.counter and not packet.sizing:
            heard.append((network.now, link, packet))
        return not lose(link, packet)

    network.tap = tap
    return heard


def bare_acknowledgements(heard):
    return [link for _, link, packet in heard if not (packet.hello or packet.seq)]


def delay_us(network, source, target):
    ((weight, _),) = network.machines[source].router.snapshot().weights(target)
    return weight.delay_us


def knows_of_failure(network, name):
    return sum(not link.up for link in network.machines[name].router.snapshot().links()) == 2


@pytest.mark.parametrize("hello_s", [0.1, 1, 2.5, 30])
def test_beats_are_at_most_a_second_apart_and_every_hello_is_one(hello_s):
    beats = list(itertools.accumulate(range(100), lambda at, _: next_beat_at(77, hello_s, at), initial=5.0))
    assert all(0 < later - earlier < BEAT_S + 1e-9 for earlier, later in itertools.pairwise(beats))
    assert all(next_hello_at(77, hello_s, at) in beats for at in beats[:50])


def test_a_session_that_one_end_joins_late_does_not_wait_out_the_others_long_timeout():
    network = build("a-b", dead_s=10.0)
    joins_at = network.now + 3.5
    heard = listen(network, lambda link, packet: link == "ab" and packet.echo and network.now < joins_at)
    network.start_all()
    network.run(8)
    answered_at = min(at for at, link, _ in heard if link == "ba")
    repeats = [at for at, link, packet in heard if link == "ab" and packet.seq == 1]
    assert answered_at >= joins_at and repeats[-2] - repeats[-3] > 1
    assert repeats[-1] - answered_at < 0.25
    assert_exact(network)


def test_a_clean_link_acknowledges_labels_with_its_hellos_and_a_new_one_at_once():
    for network, lazily in ((trusted(LINE), True), (started(LINE), False)):
        heard = listen(network)
        change_link(network, "d", "e", delay_us=5000)
        network.run(0.02)
        assert delay_us(network, "a", "e") == 8000
        assert_exact(network)
        assert bool(bare_acknowledgements(heard)) != lazily
        assert not any(
            one.router.snapshot().counters()["retransmissions"] for one in network.machines.values()
        )


def test_a_lost_segment_is_repeated_after_a_beat_and_the_next_one_at_once():
    network, losses = trusted(LINE), []
    listen(network, lambda link, packet: link == "ba" and packet.seq and losses and losses.pop())
    for delay, within_s in ((5000, BEAT_S + 0.25), (7000, 0.25)):
        losses.append(True)
        change_link(network, "d", "e", delay_us=delay)
        network.run(0.04)
        assert delay_us(network, "a", "e") != 3000 + delay
        network.run(within_s)
        assert delay_us(network, "a", "e") == 3000 + delay
        network.run(5)


def acknowledgements_of_a_change(network, delay_us):
    heard = listen(network)
    change_link(network, "d", "e", delay_us=delay_us)
    network.run(0.02)
    return bare_acknowledgements(heard)


def lose_one_hello(network, link):
    losses = [True]
    listen(network, lambda at, packet: at == link and packet.counter and losses and losses.pop())
    network.run(2 * BEAT_S + 0.1)
    assert not losses


def test_a_lost_hello_ends_the_trust_for_minutes():
    network = trusted(LINE)
    lose_one_hello(network, "ab")
    network.run(280)
    assert acknowledgements_of_a_change(network, 5000) == ["ab"]
    network.run(25)
    assert acknowledgements_of_a_change(network, 7000) == []


def test_a_loss_before_the_link_was_trusted_only_puts_that_off():
    network = started(LINE)
    network.run(10)
    lose_one_hello(network, "ab")
    network.run(10)
    assert acknowledgements_of_a_change(network, 5000) == ["ab"]
    network.run(10)
    assert acknowledgements_of_a_change(network, 7000) == []


def test_trials_that_are_too_large_for_a_link_are_no_loss():
    network, lost = trusted(LINE), []
    listen(network, lambda _, packet: len(packet.padding) > 1300 and not lost.append(packet))
    network.run(70)
    assert lost and acknowledgements_of_a_change(network, 5000) == []


def test_a_sign_of_life_that_overtakes_a_packet_is_no_loss():
    network = trusted(LINE)
    router, far = network.machines["a"].router, end(network, "b", "a")
    (_,), (later,) = router.signs_of_life(), router.signs_of_life()
    network.deliver(far, later.source, later.data)
    assert acknowledgements_of_a_change(network, 5000) == []


def test_a_neighbour_that_is_only_slow_to_acknowledge_stays_trusted():
    network = trusted(LINE + " b-z")
    near = end(network, "a", "b")
    usual_s, near.delay_s = near.delay_s, 0.5
    network.set_cable(end(network, "b", "z").cable, "down")
    network.run(2)
    assert network.machines["b"].router.snapshot().counters()["retransmissions"]
    # A delay that fell at once would reorder datagrams, and that does count as loss.
    while near.delay_s > usual_s:
        near.delay_s = max(usual_s, near.delay_s - 0.1)
        network.run(1)
    assert acknowledgements_of_a_change(network, 5000) == []


def test_a_router_that_turns_to_a_link_does_not_wake_the_neighbour_that_uses_it():
    network = trusted("a-b b-c c-d b-d:3:100:3")
    heard = listen(network)
    change_link(network, "c", "d", delay_us=9000, cost=9)
    network.run(BEAT_S + 0.1)
    assert delay_us(network, "a", "d") == 4000
    (packet,) = (packet for _, link, packet in heard if link == "ab" and packet.seq)
    reports = msgspec.msgpack.decode(packet.data, type=Update).links
    assert packet.hello and ("b", "d") in [(one.fact.router, one.fact.tail) for one in reports if one.used]


def test_loss_that_only_the_echoes_show_ends_the_trust_too():
    network = trusted(LINE)
    machine, heard = network.machines["b"], listen(network)
    (link,) = (one for one in machine.kernel.links if one.ifindex == end(network, "b", "a").interface.index)
    for reading in (Reading(True), Reading(True, sent=1000, lost=1)):
        network.run(0.1)
        machine.router.set_readings({link: reading}, network.now)
    change_link(network, "d", "e", delay_us=5000)
    network.run(0.02)
    assert bare_acknowledgements(heard) == ["ab"]


def test_a_label_that_has_gone_is_never_left_to_a_lazy_acknowledgement():
    network = trusted(LINE)
    heard = listen(network)
    network.set_cable(end(network, "d", "e").cable, "down")
    assert_exact(network)
    gone = [one for _, _, one in heard if one.seq and msgspec.msgpack.decode(one.data, type=Update).gone]
    assert len(gone) == 3 and not any(one.lazy for one in gone)


def test_a_failure_reaches_those_that_do_not_use_the_link_in_hellos():
    network = trusted(TRIANGLE)
    heard = listen(network)
    network.set_cable(end(network, "x", "y").cable, "down")
    network.run(4 * BEAT_S + 0.1)
    assert knows_of_failure(network, "d")
    assert_exact(network)
    assert all(packet.hello for _, link, packet in heard if link in ("bc", "cb", "cd", "dc"))


@pytest.mark.parametrize(
    ("settings", "within_s"),
    [({"hello_s": 30, "dead_s": 120}, 4 * BEAT_S + 0.1), ({"relay_tables": True}, 0.02)],
    ids=["rare hellos", "relay tables"],
)
def test_it_waits_for_no_rare_hello_and_with_relays_not_at_all(settings, within_s):
    network = trusted(TRIANGLE, **settings)
    network.set_cable(end(network, "x", "y").cable, "down")
    network.run(within_s)
    assert knows_of_failure(network, "d")


def test_the_largest_hello_fits_a_datagram_with_the_largest_segment_that_joins_it():
    most, keys = 2**63 - 1, dict.fromkeys(range(MAX_KEYS), b"k")
    flags = [True] * sum(
        isinstance(one, bool) for one in msgspec.structs.astuple(arbitrary(Hello, Random(0)))
    )
    hello = Hello("x" * MAX_ID_BYTES, most, 120_000, 300_000, 2**32 - 1, bytes(32), *flags)
    data = bytes(wire.SEGMENT - session._HELLO_BYTES)
    packet = Packet(most, most, most, hello, None, most, most, data, lazy=True)
    assert len(wire.seal(packet, "fe80::1", keys)) <= MAX_DATAGRAM

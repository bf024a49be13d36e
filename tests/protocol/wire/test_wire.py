"""The envelope, and what arbitrary input does to a router. BESTQOS_FUZZ_SEEDS=500 fuzzes for longer."""

import hmac
import os
from collections import Counter
from ipaddress import IPv6Address
from random import Random

import msgspec
import pytest
from msgspec.structs import replace

from bestqosd.protocol import wire
from bestqosd.protocol.settings import MAX_ID_BYTES, MAX_KEYS
from bestqosd.protocol.wire import SEGMENT, Dropped
from bestqosd.protocol.wire.datagrams import MAX_DATAGRAM
from bestqosd.protocol.wire.messages import (
    Ask,
    Explicit,
    Grant,
    Hello,
    Packet,
    Report,
    Step,
    Timing,
    Update,
    pack_policy,
    unpack_policy,
)
from bestqosd.routing.traffic import EVERYTHING, tagged
from tests.protocol.arbitrary import arbitrary, damaged
from tests.protocol.cabling import KEY, assert_exact, drops, sessions, settled

SOURCE = "fe80::1"
LARGEST = 2**63 - 1


def refusal(data, keys, source=SOURCE):
    with pytest.raises(Dropped) as caught:
        wire.unseal(data, source, keys)
    return caught.value.args[0]


def test_the_largest_packets_fit_the_smallest_ipv6_link():
    keys = dict.fromkeys(range(MAX_KEYS), KEY)
    base = Packet(LARGEST, LARGEST, LARGEST, ack=LARGEST)
    hello = Hello("r" * MAX_ID_BYTES, LARGEST, 120_000, 300_000, 2**32 - 1, bytes(32), *[True] * 6)
    for packet in (
        replace(base, seq=LARGEST, data=bytes(SEGMENT)),
        replace(base, hello=hello, timing=Timing(LARGEST, LARGEST, LARGEST, True)),
    ):
        data = wire.seal(packet, SOURCE, keys)
        assert len(data) <= MAX_DATAGRAM == 1280 - 40 - 8
        assert wire.unseal(data, SOURCE, keys) == packet


def test_each_refusal_has_its_own_name():
    keys, packet = {1: KEY}, Packet(1, 2, 3)
    good = wire.seal(packet, SOURCE, keys)
    assert refusal(b"\x02" + good[1:], keys) == "unknown_version"
    assert refusal(wire.seal(packet, SOURCE, {}), keys) == "unsigned"
    assert refusal(wire.seal(packet, SOURCE, {2: KEY}), keys) == "unknown_key"
    assert refusal(wire.seal(packet, SOURCE, {1: KEY[::-1]}), keys) == "bad_signature"
    assert refusal(good, keys, source="fe80::2") == "bad_signature"
    assert refusal(wire.seal(packet, SOURCE, dict.fromkeys(range(5), KEY)), keys) == "malformed"
    assert refusal(wire.seal(Packet(data=bytes(MAX_DATAGRAM)), SOURCE, keys), keys) == "oversized"


@pytest.mark.parametrize("size", [16, 64, 65, 1000])
def test_a_key_of_any_length_signs_as_the_standard_library_does(size):
    key = Random(size).randbytes(size)
    data = wire.seal(Packet(1, 2, 3), SOURCE, {7: key})
    assert data[3:35] == hmac.digest(key, b"\1" + IPv6Address(SOURCE).packed + data[35:], "sha256")


def test_no_bit_of_a_signed_datagram_can_change_and_no_byte_can_go():
    data = wire.seal(Packet(1, 2, 3, seq=1, data=b"\x80"), SOURCE, {1: KEY})
    for at in range(len(data)):
        refusal(data[:at], {1: KEY})
        for bit in range(8):
            refusal(data[:at] + bytes([data[at] ^ 1 << bit]) + data[at + 1 :], {1: KEY})


def test_a_policy_travels_as_its_shortest_repeating_pattern():
    random = Random(0)
    policies = [EVERYTHING, 0, *map(tagged, range(8))]
    assert [len(pack_policy(policy)) for policy in policies] == [0, 1, 1, 1, 1, 2, 4, 8, 16, 32]
    for policy in (*policies, *(random.getrandbits(256) for _ in range(50))):
        assert unpack_policy(pack_policy(policy)) == policy


def test_damaged_bodies_decode_or_are_refused():
    random, outcomes = Random(1), Counter()
    for _ in range(5000):
        body = damaged(msgspec.msgpack.encode(arbitrary(Packet, random)), random)
        try:
            outcomes[type(wire.unseal(b"\x01\x00" + body, SOURCE, {}))] += 1
        except Dropped as dropped:
            outcomes[dropped.args[0]] += 1
    assert outcomes.keys() == {Packet, "malformed", "oversized"}


@pytest.mark.parametrize("seed", range(4))
def test_arbitrary_signed_packets_leave_a_router_able_to_recover(seed):
    random, network = Random(seed), settled("ab", "bc", seed=seed)
    end = network.machines["b"].ends[1]
    for _ in range(400):
        packet = arbitrary(Packet, random, range(40))
        for session in sessions(network, "a")[: random.randrange(2)]:
            packet = replace(packet, cookie=session.cookie, echo=session.echo)
            if random.random() < 0.95:
                packet = replace(packet, close="")
        network.deliver(end, SOURCE, wire.seal(packet, SOURCE, {1: KEY}))
        network.run(0.05)
    assert drops(network, "b").total() > 100
    assert_exact(network)


def bent(real, random, numbers):
    field = random.choice(real.__struct_fields__)
    return replace(real, **{field: getattr(arbitrary(type(real), random, numbers), field)})


def add_nearly_true_paths(update, router, random, numbers):
    """Arbitrary steps are refused at the first hop, so these wander along real links."""
    outlines, at, steps = router._protection.outlines, "b", []
    for _ in range(random.randrange(6)):
        if (outline := outlines.get(at)) and (arcs := [arc for arc in outline.arcs if arc.tail in "abcd"]):
            arc = random.choice(arcs)
            steps.append(Step(arc.number, at := arc.tail))
    ask = Ask(random.randrange(8), tuple(steps), numbers["abcd".index(at)], b"")
    update.explicit = explicit = update.explicit or Explicit()
    explicit.asks.append(random.choice((ask, bent(ask, random, numbers))))
    explicit.unasked.append(random.randrange(16))
    for serial in router._protection.paths._asked:
        explicit.grants.append(replace(arbitrary(Grant, random, numbers), serial=serial))
    if real := outlines.get(random.choice("abcd")):
        update.outlines.append(Report(bent(replace(real, seq=real.seq + 1), random, numbers), True))


@pytest.mark.parametrize("seed", range(int(os.environ.get("BESTQOS_FUZZ_SEEDS", 6))))
def test_arbitrary_updates_from_a_neighbour_break_neither_a_router_nor_its_other_sessions(seed):
    random = Random(seed)
    # With a second link, a lies on the others' ways round, and so its grants are used.
    links = ("ab", "bc", "cd", "bd", "ac")[: 4 + seed % 2]
    network = settled(*links, seed=seed, relay_tables=seed % 3 == 1, full_topology=seed % 3 == 2)
    a, b = (network.machines[name].router for name in "ab")
    numbers = [*(b.snapshot().node(name).life for name in "abcd"), *range(16, 22), 10, 1000, 1500]
    before = [sessions(network, name) for name in "bcd"]
    (to_b,) = (one for one in sessions(network, "a") if one.hello.router == "b")
    for _ in range(60):
        update = arbitrary(Update, random, numbers)
        # Only a label that matches a best route is used, so real ones are bent in one field too.
        real = random.choice([a._labels.egress, *(label.advert for label in a._labels.by_number.values())])
        update.labels.append(bent(real, random, numbers))
        add_nearly_true_paths(update, b, random, numbers)
        to_b.sender.write(update)
        network.run(random.choice((0.01, 0.1, 0.7)))
    network.run(10)
    assert b.snapshot().counters()["labels_received"] > 60
    assert [sessions(network, name) for name in "bcd"] == before

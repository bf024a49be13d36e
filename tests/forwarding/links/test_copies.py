"""Numbered packets take two paths, and the last router delivers each once."""

import re
import socket
import struct
from collections import Counter
from contextlib import suppress

import pytest

from bestqosd.forwarding.ebpf import program
from bestqosd.protocol.fib import Member, Swap
from tests.forwarding.links.rig import ROUND, dropping, resume, start
from tests.forwarding.traffic import Flow, Tap, transfer
from tests.forwarding.triangle import DIRECT, GATEWAY, POP, PREFIXES, V4, V6, routing
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns

MTU = 1500 - 4 - 12
NUMBER_AT = 14 + 4


def duplicate(network):
    push = network.push("a", DIRECT)._replace(mtu=MTU, copy=Member(network.hop("a", "b"), (ROUND,)))
    network.a.apply(pushes={(DIRECT, GATEWAY["c"]): push}, **routing(PREFIXES["c"], mtu=MTU))


@pytest.fixture
def network(cables, backend):
    """b has either backend. The ends need `ebpf`."""
    start(cables, ["ebpf", backend, "ebpf"])
    duplicate(cables)
    return cables


def heard(flow):
    """How often each payload has arrived, once the last has."""
    counts = Counter()
    flow.receiver.settimeout(0.2)
    with suppress(TimeoutError):
        while True:
            counts[flow.receiver.recv(2000)] += 1
    return counts


def send(flow, numbers):
    payloads = [flow.token + number.to_bytes(4) for number in numbers]
    for payload in payloads:
        flow.sender.sendto(payload, flow.receiver.getsockname())
    return Counter(payloads)


def replay(network, frames):
    """As if they had come by way of b only now."""
    with network.b.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as sender:
        for frame in frames:
            sender.sendto(frame, ("to-c", 0))


def test_each_packet_arrives_once_across_the_wrap_and_with_either_path_cut(network):
    with Tap(network.c, "to-a") as first, Tap(network.c, "to-b") as second:
        for family in (V4, V6):
            with Flow(network, "left", "right", family) as flow:
                assert flow.deliver(MTU)
                assert send(flow, range(150)) == heard(flow)
                for interface in ("to-a", "to-b"):
                    with dropping(network.c, interface, longer_than=66):
                        assert send(flow, range(20)) == heard(flow)
        numbers = [
            [one[NUMBER_AT : NUMBER_AT + 4] for one in tap.frames(flow.token)] for tap in (first, second)
        ]
    assert sorted(numbers[0]) == sorted(numbers[1]) and {b"\x0f\xff\xff\xff", bytes(4)} < set(numbers[0])
    assert transfer(network, "left", "right", V4, size=200_000) < 0.2
    assert (
        network.a.dataplane.counters["copies_sent"] > network.c.dataplane.counters["copies_discarded"] > 300
    )
    assert (network.a.repair(), network.c.dataplane.counters["dropped_malformed_frame"]) == (0, 0)


def test_numbered_packets_keep_to_the_first_member_of_a_group(network):
    labels, hop = (40, 41, 42, 43), network.hop("b", "c")
    network.c.apply(labels=dict.fromkeys(labels, network.wanted("c")["labels"][POP["c"]]))
    for order in (labels, labels[::-1]):
        network.b.apply(labels={ROUND: Swap(tuple(Member(hop, (label,), 1, str(label)) for label in order))})
        with Tap(network.c, "to-b") as tap:
            for family in (V4, V6) * 4:
                with Flow(network, "left", "right", family) as flow:
                    assert flow.deliver()
                    assert eventually(lambda flow=flow, tap=tap: tap.stacks(flow.token)) == [order[:1]]


def test_late_copies_are_known_after_a_restart_or_upgrade_of_either_end(network, monkeypatch, tmp_path):
    upgraded = tmp_path / "switch.o"
    upgraded.write_bytes(re.sub(rb"bq_labels_\d", b"bq_labels_0", program.OBJECT_FILE.read_bytes()))
    monkeypatch.setattr(program, "OBJECT_FILE", upgraded)
    with Flow(network, "left", "right", V4) as flow, Tap(network.c, "to-b") as tap:
        for router in "cac":
            assert send(flow, range(10)) == heard(flow)
            network.nodes[router].stop(remove=False)
            network.nodes[router].open("ebpf")
            resume(network, router)
            duplicate(network)
            replay(network, tap.frames(flow.token))
            assert not heard(flow)
        assert send(flow, range(10)) == heard(flow)


def test_a_copy_fills_a_gap_anywhere_in_the_window_and_is_dropped_beyond_it(network):
    with Flow(network, "left", "right", V4) as flow, Tap(network.c, "to-b") as tap:
        assert flow.deliver()
        (frame,) = eventually(lambda: tap.frames(flow.token))
        (first,) = struct.unpack_from("!I", frame, NUMBER_AT)

        def arrivals(*offsets):
            numbers = (struct.pack("!I", (first + offset) % 2**28) for offset in offsets)
            replay(network, [frame[:NUMBER_AT] + number + frame[NUMBER_AT + 4 :] for number in numbers])
            return heard(flow).total()

        assert arrivals(16_000, 1, 15_999, 1, 0, 16_000) == 3
        assert arrivals(16_384, 0, 2) == 1

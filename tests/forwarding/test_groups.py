"""Groups share flows, and a packet keeps its queue, at a push and at a swap."""

import re
import socket
import struct
from collections import Counter
from contextlib import ExitStack

import pytest

from bestqosd.protocol.fib import Member, NextHop, Push, Queue, Swap
from tests.forwarding.traffic import MPLS, PATIENCE_S, Flow, Tap, labels_of, transfer
from tests.forwarding.triangle import (
    ADDRESSES,
    B_TO,
    DETOUR,
    DIRECT,
    GATEWAY,
    POP,
    RELAY,
    V4,
    V6,
    mac,
    steering,
)
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns

POPS = (40, 41, 42, 43)
"""Labels that all end at c, so that a frame shows which member sent it."""
EF_AND_ECT = 46 << 2 | 2


def members(network, router, labels, weights=(1, 1, 1, 1)):
    hop = network.hop(router, "c")
    return tuple(
        Member(hop, (label,), weight, str(label)) for label, weight in zip(labels, weights, strict=False)
    )


def install(network, router, group):
    """As a's push, or as the label that b swaps."""
    if router == "a":
        network.a.apply(pushes={(DIRECT, GATEWAY["c"]): Push(group, 1496)}, steering=steering(DIRECT))
    else:
        network.b.apply(labels={B_TO["c"]: Swap(group)})
        network.a.apply(steering=steering(DETOUR))


def labels_taken(network, router, flows):
    with Tap(network.c, f"to-{router}") as tap:
        assert all(flow.deliver() and flow.deliver(600) for flow in flows)
        stacks = [set(tap.stacks(flow.token)) for flow in flows]
    assert all(len(one) == 1 for one in stacks), "a flow took two members"
    return [label for ((label,),) in stacks]


@pytest.mark.parametrize("router", ["a", "b"], ids=["push", "swap"])
def test_flows_between_two_hosts_take_every_member_and_move_only_when_theirs_goes(network, router):
    node = network.nodes[router]
    network.c.apply(labels=dict.fromkeys(POPS, network.wanted("c")["labels"][POP["c"]]))
    with ExitStack() as stack:
        flows = [stack.enter_context(Flow(network, "left", "right", one)) for one in (V4, V6) * 64]
        install(network, router, members(network, router, POPS))
        before = labels_taken(network, router, flows)
        assert set(before[0::2]) == set(before[1::2]) == set(POPS)
        assert transfer(network, "left", "right", V4, size=200_000) < 0.2
        assert node.repair() == 0

        install(network, router, members(network, router, POPS[:0:-1]))
        after = labels_taken(network, router, flows)
        assert [old != new for old, new in zip(before, after, strict=True)] == [
            old == POPS[0] for old in before
        ]

        install(network, router, members(network, router, POPS[:2], weights=(1, 7)))
        shares = Counter(labels_taken(network, router, flows))
        assert shares[POPS[1]] > 2 * shares[POPS[0]]

        install(network, router, members(network, router, POPS[:1]))
        assert set(labels_taken(network, router, flows[:8])) == {POPS[0]}
    assert (node.repair(), node.dataplane.failed) == (0, 0)


@pytest.mark.parametrize("varied", ["source", "destination"])
def test_flows_that_differ_only_in_neighbouring_ports_take_every_member(network, varied):
    network.c.apply(labels=dict.fromkeys(POPS, network.wanted("c")["labels"][POP["c"]]))
    install(network, "a", members(network, "a", POPS))
    with Tap(network.c, "to-a") as tap:
        for port in range(50176, 50176 + 100):
            source, destination = (port, 443) if varied == "source" else (443, port)
            with network.left.socket(V4, socket.SOCK_DGRAM) as sender:
                sender.bind(("", source))
                sender.sendto(b"one of a hundred", (ADDRESSES["c"][V4], destination))
        eventually(
            lambda: len([one for one in tap.stacks(b"one of a hundred") if one and one[0] in POPS]) == 100
        )
        assert {one[0] for one in tap.stacks(b"one of a hundred")} >= set(POPS)


def test_a_group_is_read_back_and_a_new_process_sends_each_flow_the_same_way(network, backend):
    b, group = network.b, members(network, "b", POPS)
    network.c.apply(labels=dict.fromkeys(POPS, network.wanted("c")["labels"][POP["c"]]))
    install(network, "b", group)
    assert [one[:2] for one in b.dataplane.entry(B_TO["c"]).group] == [one[:2] for one in group]
    with ExitStack() as stack:
        flows = [stack.enter_context(Flow(network, "left", "right", V4)) for _ in range(16)]
        before = labels_taken(network, "b", flows)
        b.stop(remove=False)
        b.open(backend)
        assert labels_taken(network, "b", flows) == before
        b.apply(**network.wanted("b") | {"labels": {B_TO["c"]: Swap(group[::-1])}}, sweep=True)
        assert labels_taken(network, "b", flows) == before
    if backend == "kernel":  # As a crash between the two writes would leave it.
        b.stop(remove=False)
        b.run("ip", "-M", "route", "delete", str(B_TO["c"]))
        b.open(backend)
    b.apply(labels={B_TO["c"]: None}, sweep=True)
    assert b.dataplane.entry(B_TO["c"]) is None
    assert "chain 4096 handle" not in b.run("tc", "filter", "show", "dev", "bestqos1", "egress")


@pytest.mark.parametrize(("table", "grouped"), [(DETOUR, False), (DETOUR, True), (RELAY, False)])
def test_the_queue_crosses_every_link_and_the_packet_keeps_its_dscp_and_ecn(steady, table, grouped):
    key, plain = (DIRECT, GATEWAY["c"]), steady.wanted("b")["labels"][B_TO["c"]]
    twice = (*plain.group, plain.group[0]._replace(branch="other"))
    steady.b.apply(labels={B_TO["c"]: Swap(twice) if grouped else plain})
    try:
        for queue, family in ((queue, family) for queue in Queue for family in (V4, V6)):
            steady.a.apply(pushes={key: steady.push("a", table)._replace(queue=queue)})
            with (
                Flow(steady, "left", "right", family) as flow,
                Tap(steady.b, "to-a") as first,
                Tap(steady.c, "to-b") as second,
                Tap(steady.right, "to-c") as last,
            ):
                option = (socket.IPPROTO_IP, socket.IP_TOS) if family == V4 else (41, socket.IPV6_TCLASS)
                flow.sender.setsockopt(*option, EF_AND_ECT)
                assert flow.deliver()
                for tap in (first, second):
                    assert {one.queue for frame in tap.frames(flow.token) for one in labels_of(frame)} == {
                        queue
                    }
                (frame,) = last.frames(flow.token)
                assert (frame[15] if family == V4 else int.from_bytes(frame[14:16]) >> 4 & 0xFF) == EF_AND_ECT
    finally:
        steady.a.apply(pushes={key: steady.push("a", DIRECT)})
        steady.b.apply(labels={B_TO["c"]: plain})


def test_vxlan_under_a_core_link_gets_each_flows_hash_and_its_queues_priority(network):
    """A qdisc and a bond read the same two fields. Here the source port shows one, and nftables the other."""
    for node, peer, here, there in ((network.b, "c", 1, 2), (network.c, "b", 2, 1)):
        node.ip(
            f"address add 172.16.0.{here}/24 dev to-{peer}",
            f"link add overlay type vxlan id 1 dstport 4789 remote 172.16.0.{there}",
            f"link set overlay address 02:bb:00:00:00:0{here} up",
        )
        node.settle()
    for name in "bc":
        node = network.nodes[name]
        node.apply(inputs=network.wanted(name)["inputs"] | {node.index("overlay")})
    hop = NextHop(network.b.index("overlay"), "fe80::9", bytes.fromhex("02bb00000002"))
    network.b.ip("neighbour add fe80::9 lladdr 02:bb:00:00:00:02 dev overlay")
    network.b.apply(labels={B_TO["c"]: Swap.to(hop, POP["c"])})
    rules = ";".join(f"udp dport 4789 meta priority {priority} counter" for priority in (6, 2))
    network.b.run(
        "nft", f"table ip seen {{ chain out {{ type filter hook postrouting priority 0; {rules}; }}; }}"
    )
    for queue, counts in ((Queue.NORMAL, [0, 0]), (Queue.REALTIME, [16, 0]), (Queue.BULK, [16, 16])):
        # From a packet socket, since a veth would pass on the hash that a made, as no cable does.
        with (
            network.a.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as cable,
            Flow(network, "left", "right", V4) as flow,
            Tap(network.c, "to-b") as tap,
        ):
            cable.bind(("to-b", 0))
            host, port = flow.receiver.getsockname()
            ethernet = bytes.fromhex((mac("b", "a") + mac("a", "b")).replace(":", "")) + MPLS
            label = (B_TO["c"] << 12 | queue << 9 | 0x1FF).to_bytes(4)
            flow.receiver.settimeout(PATIENCE_S)
            for source in range(5000, 5016):
                cable.send(ethernet + label + datagram(source, host, port, flow.token))
                assert flow.receiver.recv(100) == flow.token
            assert len({frame[34:36] for frame in tap.frames(flow.token)}) > 8
        assert re.findall(r"packets (\d+)", network.b.run("nft", "list table ip seen")) == list(
            map(str, counts)
        )


def datagram(source_port, host, port, payload):
    """An IPv4 packet from the left host."""
    ends = socket.inet_aton(ADDRESSES["left"][V4]) + socket.inet_aton(host)
    header = struct.pack("!BxH4xBB", 0x45, 28 + len(payload), 64, socket.IPPROTO_UDP)
    checksum = -int.from_bytes(header + ends) % 0xFFFF
    return (
        header
        + checksum.to_bytes(2)
        + ends
        + struct.pack("!HHH2x", source_port, port, 8 + len(payload))
        + payload
    )

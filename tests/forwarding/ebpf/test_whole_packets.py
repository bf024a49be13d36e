"""Which packets skip the internal pair, and which stay unsegmented across links."""

import socket

import pytest

from bestqosd.protocol.fib import PUSH_PEER, Action, NextHop, Push
from tests.forwarding.traffic import Flow, Tap, labels_of, transfer
from tests.forwarding.triangle import B_TO, DETOUR, DIRECT, GATEWAY, POP, RELAY, V4, V6, steering

pytestmark = pytest.mark.netns

LINKS = [("a", "b"), ("b", "c")]
_UDP_SEGMENT = 103


def start(cables, whole, table=DETOUR):
    cables.whole = set(whole)
    for router in "abc":
        cables.start(router, "ebpf")
    cables.a.apply(steering=steering(table))
    # With checksumming left to a veth, nobody would ever compute or check one.
    cables.c.run("ethtool", "-K", "to-right", "tx", "off")


def stays_whole(network, family):
    """On each of the two links. The data is checked too."""
    with Tap(network.b, "to-a") as first, Tap(network.c, "to-b") as second:
        assert transfer(network, "left", "right", family, size=500_000) < 0.2
        # A whole packet of just over one segment, which a long transfer has only by chance.
        transfer(network, "left", "right", family, size=1600)
        return [max(map(len, tap.frames())) > 1514 for tap in (first, second)]


@pytest.mark.parametrize("table", [DETOUR, RELAY])
@pytest.mark.parametrize("count", range(3))
def test_tcp_stays_whole_as_far_as_next_hops_take_it(cables, table, count):
    start(cables, LINKS[:count], table)
    for family in (V4, V6):
        assert stays_whole(cables, family) == [count > 0, count > 1]


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(
    "command",
    [
        "ethtool -K {} tx off",
        "ethtool -K {} tso off",
        # TBF cuts up only what exceeds its burst.
        "tc qdisc add dev {} root tbf rate 10gbit burst 1514 limit 9m",
    ],
)
def test_a_link_may_come_to_need_segments_with_no_word_to_the_daemon(cables, link, command):
    start(cables, LINKS)
    cables.nodes[link[0]].run(*command.format(f"to-{link[1]}").split())
    for family in (V4, V6):
        assert stays_whole(cables, family) == [link != LINKS[0], False]


@pytest.mark.parametrize("count", [1, 2])
def test_both_labels_survive_a_transit_router_that_labels_a_packet_afresh(cables, count):
    start(cables, LINKS[:count])
    push = Push.to(cables.hop("a", "b"), (B_TO["c"], POP["c"]), 1492)
    cables.a.apply(pushes={(DETOUR, GATEWAY["c"]): push})
    with Tap(cables.c, "to-b") as tap:
        assert stays_whole(cables, V4) == [True, count == 2]
        stacks = {tuple(labels_of(frame)) for frame in tap.frames()} - {()}
    assert stacks == {((POP["c"], 254, 0), (POP["c"], 255, 0))}


@pytest.mark.parametrize("count", [0, 2])
def test_a_burst_of_udp_is_cut_up_first_and_nothing_overtakes_it(cables, family, count):
    start(cables, LINKS[:count])
    with Flow(cables, "left", "right", family) as flow, Tap(cables.b, "to-a") as tap:
        assert flow.deliver()
        flow.sender.setsockopt(socket.SOL_UDP, _UDP_SEGMENT, 1000)
        data = b"".join(bytes([n]) * 1000 for n in range(20))
        for part in (data[:19_000], data[19_000:]):
            flow.sender.sendto(part, flow.receiver.getsockname())
        assert b"".join(flow.receiver.recv(2000) for _ in range(20)) == data
        assert max(map(len, tap.frames())) < 1514


@pytest.mark.parametrize(
    ("whole", "summed", "crosses"), [(True, False, False), (False, True, False), (False, False, True)]
)
def test_a_small_packet_crosses_the_pair_only_for_a_checksum(cables, whole, summed, crosses):
    start(cables, LINKS * whole)
    cables.left.run("ethtool", "-K", "to-a", "tx", "off" if summed else "on")
    for family in (V4, V6):
        with Flow(cables, "left", "right", family) as flow, Tap(cables.a, PUSH_PEER) as tap:
            assert flow.deliver()
            assert bool(tap.frames(flow.token)) == crosses


@pytest.mark.parametrize("summed", ["on", "off"])
def test_vxlan_takes_no_ecn_bits_from_a_label(cables, summed):
    start(cables, [], DIRECT)
    cables.left.run("ethtool", "-K", "to-a", "tx", summed)
    for name, far, host in (("a", "c", 1), ("c", "a", 2)):
        cables.nodes[name].ip(
            f"address add 172.16.0.{host}/24 dev to-{far}",
            f"link add vx up address 02:bb:00:00:00:0{host} "
            f"type vxlan id 7 dstport 4789 remote 172.16.0.{3 - host}",
        )
    # Each label has other bits where an IPv4 header has its ECN field.
    labels = range(16, 80, 16)
    cables.c.apply(labels=dict.fromkeys(labels, Action.POP), inputs=frozenset({cables.c.index("vx")}))
    via = NextHop(cables.a.index("vx"), "fe80::3", bytes.fromhex("02bb00000002"))
    for label in labels:
        cables.a.apply(pushes={(DIRECT, GATEWAY["c"]): Push.to(via, (label,), 1400)})
        with Flow(cables, "left", "right", V4) as flow, Tap(cables.c, "to-a") as tap:
            assert flow.deliver()
            assert [frame[15] for frame in tap.frames(flow.token)] == [0]

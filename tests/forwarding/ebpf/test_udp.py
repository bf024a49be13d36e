"""Labels in UDP on the Triangle's Ethernet links, mixed with bare ones."""

import pytest

from bestqosd.protocol.fib import Member, NextHop, Push, Swap, UdpPeer
from tests.forwarding import captures
from tests.forwarding.links.rig import ANY, dropping, reading, watch
from tests.forwarding.traffic import Flow, Tap, transfer
from tests.forwarding.triangle import (
    B_TO,
    DETOUR,
    GATEWAY,
    POP,
    PREFIXES,
    RELAY,
    V4,
    V6,
    priority,
    routing,
    steering,
)
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns

OUTER = {"ipv4": "172.16.{}.{}", "ipv6": "fd16:{}::{}", "link-local": "fe80::{1}"}
NUMBERS = {"a": 1, "b": 2, "c": 3}


@pytest.fixture
def network(cables):
    for router in "abc":
        cables.start(router, "ebpf")
    cables.a.apply(steering=steering(DETOUR))
    return cables


def hop(network, one, other, outer):
    """The next hop from one router to the other, which takes its labels. With no `outer`, they are bare."""
    if outer is None:
        return network.hop(one, other)
    near, far = (OUTER[outer].format(NUMBERS[one], NUMBERS[end]) for end in (one, other))
    for name, peer, address in ((one, other, near), (other, one, far)):
        length = "/24" if outer == "ipv4" else "/64 nodad"
        network.nodes[name].ip(f"address replace {address}{length} dev to-{peer}")
        network.nodes[name].settle()
    network.nodes[other].apply(
        udp_peers=frozenset({UdpPeer(network.nodes[other].index(f"to-{one}"), near, far)})
    )
    return NextHop(network.nodes[one].index(f"to-{other}"), far, b"", source=near)


def detour(network, first, second):
    via, onward = hop(network, "a", "b", first), Swap.to(hop(network, "b", "c", second), POP["c"])
    network.b.apply(labels={B_TO["c"]: onward})
    assert network.b.dataplane.entry(B_TO["c"]) == onward
    stacks = {DETOUR: (B_TO["c"],), RELAY: (POP["b"], B_TO["c"])}
    pushes = {(table, GATEWAY["c"]): Push.to(via, labels, 1444) for table, labels in stacks.items()}
    network.a.apply(pushes=pushes, **routing(PREFIXES["c"], mtu=1444))


@pytest.mark.parametrize(("direct", "round_about"), [("ipv4", "ipv6"), ("ipv6", None), (None, "ipv4")])
def test_a_link_of_either_kind_is_watched_and_repaired_over_the_other(network, direct, round_about):
    there, back = hop(network, "a", "c", direct), network.hop("c", "a")
    if direct:
        back = NextHop(back.ifindex, there.source, b"", source=there.address)
        network.a.apply(udp_peers=frozenset({UdpPeer(there.ifindex, there.address, there.source)}))
    way = hop(network, "a", "b", round_about)
    watch(network, "a", [there, way])
    watch(network, "c", [back])
    push = Push.to(there, (POP["c"],), 1440)._replace(traffic=ANY)
    repairs = {(there.link, ANY): Member(way, (B_TO["c"],))}
    network.a.apply(
        pushes={(DETOUR, GATEWAY["c"]): push}, repairs=repairs, **routing(PREFIXES["c"], mtu=1440)
    )
    eventually(lambda: reading(network, "a", there).answered and reading(network, "c", back).answered)
    with dropping(network.a, "to-c"):
        eventually(lambda: reading(network, "a", there).silent)
        for family in (V4, V6):
            with Flow(network, "left", "right", family) as flow, Tap(network.c, "to-b") as tap:
                assert flow.deliver(1440)
                assert tap.stacks(flow.token) == [(POP["c"],) * 2]


@pytest.mark.parametrize(
    ("first", "second"), [("ipv4", "ipv6"), ("ipv6", None), (None, "ipv4"), ("link-local", "link-local")]
)
def test_either_family_crosses_any_mixture_of_links(network, first, second):
    detour(network, first, second)
    for family in (V4, V6):
        for table in (DETOUR, RELAY):
            with Flow(network, "a", "right", family, priority=priority(table)) as flow:
                assert flow.deliver(1444) and flow.deliver(36 if family == V4 else 56)
        assert transfer(network, "left", "right", family) < 0.2
    assert network.b.dataplane.counters["dropped_malformed_frame"] == 0


def test_a_packet_kept_whole_on_one_link_is_cut_up_for_udp_on_the_next(network):
    network.whole.add(("a", "b"))
    detour(network, None, "ipv6")
    with Tap(network.b, "to-a") as before, Tap(network.b, "to-c") as after:
        assert transfer(network, "left", "right", V4) < 0.2
        assert max(map(len, after.frames())) <= 1514 < max(map(len, before.frames()))


def test_tshark_decodes_mpls_in_udp_whose_source_port_follows_the_flow(network, tmp_path):
    detour(network, "ipv4", "ipv6")
    frames = []
    for family in (V4, V6) * 8:
        with (
            Flow(network, "left", "right", family) as flow,
            Tap(network.b, "to-a") as one,
            Tap(network.b, "to-c") as two,
        ):
            assert flow.deliver() and flow.deliver(200)
            frames += one.frames(flow.token) + two.frames(flow.token)
    captures.write(tmp_path / "udp.pcap", frames)
    fields = ("frame.protocols", "mpls.label", "ip.checksum.status", "udp.srcport")
    rows = captures.decode(tmp_path / "udp.pcap", fields, "-o", "ip.check_checksum:TRUE")
    stacks = [
        (row[0].removeprefix("eth:ethertype:").partition(":udp:mpls:"), int(row[1])) for row in rows[:8:2]
    ]
    assert [(outer, inner.partition(":")[0], label) for (outer, _, inner), label in stacks] == [
        *(("ip", "ip", B_TO["c"]), ("ipv6", "ip", POP["c"])),
        *(("ip", "ipv6", B_TO["c"]), ("ipv6", "ipv6", POP["c"])),
    ]
    assert {status for row in rows for status in row[2].split(",")} == {"1", ""}, "an IPv4 checksum is wrong"
    ports = [int(row[3].partition(",")[0]) for row in rows]
    assert all(len(set(ports[at : at + 4])) == 1 for at in range(0, len(ports), 4))
    assert len(set(ports)) > 12 and min(ports) >= 49152


def test_labels_are_taken_only_from_a_peer_and_a_restart_keeps_its_peers_until_the_sweep(network):
    detour(network, "ipv4", None)
    b = network.b
    with Flow(network, "left", "right", V4) as flow:
        with flow.losing_nothing():
            b.stop(remove=False)
            network.start("b", "ebpf")
        b.apply(sweep=True)
        assert flow.is_lost()
        hop(network, "a", "b", "ipv4")
        assert flow.deliver()
        b.apply(udp_peers=frozenset({UdpPeer(b.index("to-a"), "172.16.1.9", "172.16.1.2")}))
        assert flow.is_lost() and b.dataplane.counters["dropped_not_from_neighbor"] == 1
        b.apply(udp_peers=frozenset())
    assert "pref 212" not in b.run("tc", "filter", "show", "dev", "to-a", "ingress")

"""Core links and queues that only a distribution's kernel has."""

import socket

import pytest

from bestqosd.netlink.interfaces import all_links
from bestqosd.protocol.fib import Member, NextHop, Push, Swap
from bestqosd.protocol.settings import LinkSettings
from tests.forwarding.links.rig import ANY, reading, watch
from tests.forwarding.traffic import Flow, Tap, transfer
from tests.forwarding.triangle import B_TO, DETOUR, DIRECT, GATEWAY, POP, V4, V6, steering
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns

_SO_TIMESTAMPNS = 35


def test_transit_traffic_passes_fq_while_any_socket_asks_for_timestamps(network):
    network.a.apply(steering=steering(DETOUR))
    b = network.b
    with network.left.socket(V4, socket.SOCK_DGRAM) as stamping, Flow(network, "left", "right", V4) as flow:
        stamping.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        b.run("tc", "qdisc", "add", "dev", "to-c", "root", "fq")
        assert flow.is_lost(), "this kernel no longer needs the filters"
        b.repair()
        with Tap(network.c, "to-b") as tap:
            assert flow.deliver()
            assert tap.stacks(flow.token) == [(POP["c"],)]
        assert transfer(network, "left", "right", V6, size=300_000) < 0.2
        b.run("tc", "qdisc", "delete", "dev", "to-c", "root")
        b.ip("link set to-c txqueuelen 9")
        b.repair()
        assert flow.deliver()
        assert "mirred" not in b.run("tc", "filter", "show", "dev", "to-c", "egress")


@pytest.mark.parametrize(("kind", "net"), [("gre", "172.16.{}.{}/24"), ("ip6gre", "fd16:{}::{}/64")])
def test_labels_are_pushed_and_swapped_onto_gre(network, kind, net):
    def tunnel(number, one, other):
        for node, peer, host in ((one, other, 1), (other, one, 2)):
            near, far = (net.format(number, end).partition("/")[0] for end in (host, 3 - host))
            network.nodes[node].ip(
                f"address add {net.format(number, host)} dev to-{peer}",
                f"link add tunnel-{peer} type {kind} local {near} remote {far}",
                f"link set tunnel-{peer} mtu 1400 up",
            )
        return NextHop(network.nodes[one].index(f"tunnel-{other}"), "fe80::9", b"")

    first, second = tunnel(1, "a", "b"), tunnel(2, "b", "c")
    for name, peer in ("ba", "cb"):
        node = network.nodes[name]
        node.settle()
        node.apply(inputs=network.wanted(name)["inputs"] | {node.index(f"tunnel-{peer}")})
    network.b.apply(labels={B_TO["c"]: Swap.to(second, POP["c"])})
    for labels in ((B_TO["c"],), (POP["b"], B_TO["c"])):
        network.a.apply(
            pushes={(DIRECT, GATEWAY["c"]): Push.to(first, labels, 1392)}, gateways={GATEWAY["c"]: 1392}
        )
        for family in (V4, V6):
            with Flow(network, "left", "right", family) as flow, Tap(network.c, "tunnel-b") as tap:
                assert flow.deliver(1392)
                assert tap.frames(flow.token)
        assert transfer(network, "left", "right", V4, size=200_000) < 0.2

    # The tunnel is watched too, and serves as the way round a's link to c.
    direct, back = network.hop("a", "c"), NextHop(network.b.index("tunnel-a"), "fe80::9", b"")
    network.a.apply(inputs=network.wanted("a")["inputs"] | {first.ifindex})
    watch(network, "a", [direct, first])
    watch(network, "b", [back, second])
    push = network.push("a", DIRECT)._replace(traffic=ANY)
    network.a.apply(
        pushes={(DIRECT, GATEWAY["c"]): push}, repairs={(direct.link, ANY): Member(first, (B_TO["c"],))}
    )
    eventually(lambda: reading(network, "a", first).answered and reading(network, "b", back).answered)
    network.c.ip("link set to-a down")
    with Flow(network, "left", "right", V6) as flow, Tap(network.c, "tunnel-b") as tap:
        assert eventually(lambda: flow.deliver(1392, timeout_s=1)) and tap.frames(flow.token)


def test_only_kinds_of_link_that_are_known_to_carry_labels_are_admitted(node):
    kinds = {
        "gre": "local 10.0.0.1 remote 10.0.0.2",
        "ip6tnl": "local fd00::1 remote fd00::2",
        "ipvlan": "",
        "vxlan": "id 1 dstport 4789",
    }
    node.ip(*(f"link add link one name my-{kind} type {kind} {options}" for kind, options in kinds.items()))
    dataplane = node.open("kernel")
    with node.entered():
        objections = {link.name: dataplane.carriage(link, LinkSettings()).objection for link in all_links()}
    assert [kind for kind in kinds if not objections[f"my-{kind}"]] == ["gre", "vxlan"]
    assert 'a link of type ip6tnl; restart the daemon with dataplane = "ebpf"' in objections["my-ip6tnl"]
    assert objections["lo"]

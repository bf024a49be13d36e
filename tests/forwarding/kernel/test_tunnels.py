"""Labels in UDP on the kernel's own tunnels. They need the `ebpf` backend, though this kernel has MPLS."""

import os
import socket
import subprocess
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from bestqosd.protocol.fib import NextHop, Push, Swap, UdpPeer
from bestqosd.protocol.settings import UNNUMBERED
from tests.forwarding import captures
from tests.forwarding.links.rig import reading, watch
from tests.forwarding.traffic import Flow, transfer
from tests.forwarding.triangle import B_TO, DIRECT, GATEWAY, POP, PREFIXES, V4, V6, routing
from tests.support.guest import SHARE_VARIABLE
from tests.support.machine import require_tools
from tests.support.waiting import eventually
from tests.tunnels.sites import Sites

pytestmark = pytest.mark.netns

TUNNELS = {
    "gre key 7 csum": (4, (4, 6)),
    "ip6gre": (6, (4, 6)),
    "ipip": (4, (4,)),
    "sit": (4, (6,)),
    "ip6tnl mode any": (6, (4, 6)),
}
"""The IP version that each runs over, and those that it carries."""


def test_each_kind_of_tunnel_carries_both_families_in_each_that_it_can(cables):
    for router in "abc":
        cables.start(router, "ebpf")
    a, b = cables.a, cables.b
    for node, peer, n in ((a, "b", 1), (b, "a", 2)):
        node.ip(f"address add 172.16.0.{n}/24 dev to-{peer}", f"address add fd16::{n}/64 dev to-{peer} nodad")
    b.apply(labels={B_TO["c"]: Swap.to(cables.hop("b", "c"), POP["c"])})
    a.apply(**routing(PREFIXES["c"], mtu=1348))
    for number, (kind, (under, versions)) in enumerate(TUNNELS.items()):
        name, net = f"t{number}", "172.16.0.{}" if under == 4 else "fd16::{}"
        for node, n in ((a, 1), (b, 2)):
            ends = f"local {net.format(n)} remote {net.format(3 - n)}"
            node.ip(f"link add {name} type {kind} {ends}", f"link set {name} mtu 1400 up")
            node.settle()
        for address in (UNNUMBERED[version] for version in versions):
            b.apply(udp_peers=frozenset({UdpPeer(b.index(name), address, address)}))
            via = NextHop(a.index(name), address, b"", source=address)
            a.apply(
                inputs=cables.wanted("a")["inputs"] | {via.ifindex},
                udp_peers=frozenset({UdpPeer(via.ifindex, address, address)}),
            )
            watch(cables, "a", [via])
            watch(cables, "b", [via._replace(ifindex=b.index(name))])
            eventually(lambda via=via: reading(cables, "a", via).answered)
            a.apply(pushes={(DIRECT, GATEWAY["c"]): Push.to(via, (B_TO["c"],), 1348)})
            for family, smallest in ((V4, 36), (V6, 56)):
                with Flow(cables, "left", "right", family) as flow:
                    assert flow.deliver(1348) and flow.deliver(smallest), (kind, address)
        # The first window is lost while the host learns the path's MTU.
        assert transfer(cables, "left", "right", V4, size=400_000) < 0.2
        for node in (a, b):
            node.ip(f"link delete {name}")


def test_ppp_carries_both_families_in_ipv4(cables):
    require_tools("pppd")
    for router in "abc":
        cables.start(router, "ebpf")
    a, b = cables.a, cables.b
    with ExitStack() as stack:
        for node, line, ends in zip((a, b), socket.socketpair(), ("172.16.0.1:172.16.0.2", ":"), strict=True):
            command = [
                "pppd",
                "notty",
                "nodetach",
                "noauth",
                "noccp",
                "noipv6",
                "noipdefault",
                "logfd",
                "2",
                ends,
            ]
            with node.entered(), line:
                stack.callback(
                    stack.enter_context(subprocess.Popen(command, stdin=line, stdout=line)).terminate
                )
        eventually(
            lambda: all("peer" in node.run("ip", "-4", "address", "show", "up") for node in (a, b)), 100
        )
        b.apply(labels={B_TO["c"]: Swap.to(cables.hop("b", "c"), POP["c"])})
        b.apply(udp_peers=frozenset({UdpPeer(b.index("ppp0"), "172.16.0.1", "172.16.0.2")}))
        via = NextHop(a.index("ppp0"), "172.16.0.2", b"", source="172.16.0.1")
        a.apply(pushes={(DIRECT, GATEWAY["c"]): Push.to(via, (B_TO["c"],), 1468)})
        for family in (V4, V6):
            with Flow(cables, "left", "right", family) as flow:
                assert flow.deliver(1468) and flow.deliver(56)


@pytest.mark.timeout(600)
def test_daemons_choose_ebpf_and_run_over_wireguard_gre_and_ip6tnl_under_a_default_route(tmp_path):
    with closing(Sites(tmp_path, "abcd", kernel=True, hosts="ad")) as sites, ExitStack() as stack:
        for one, other, kind, family in (("b", "c", "gre", V4), ("c", "d", "ip6tnl mode ip6ip6", V6)):
            for name, far in ((one, other), (other, one)):
                ends = f"local {sites.outer(name, family)} remote {sites.outer(far, family)}"
                sites.nodes[name].ip(
                    f"link add to-{far} type {kind} {ends}", f"link set to-{far} mtu 1400 up"
                )
        for name, sections in {
            "a": "wg-b",
            "b": '"wg*"]\n[interface.to-c',
            "c": '"to-*"',
            "d": "to-c",
        }.items():
            default = f"originate_default = {str(name == 'd').lower()}"
            sites.configure(name, f"[interface.{sections}]", f'hello = "5s"\ndead = "100s"\n{default}')
        sites.start(*"abcd")
        eventually(lambda: sites.request("a", "show status")["dataplane"] == "kernel", 150)
        sites.join("a", "b")
        sites.wait_converged(200)
        assert {sites.request(name, "show status")["dataplane"] for name in "abcd"} == {"ebpf"}
        eventually(
            lambda: [sites.neighbors(one)[other]["mtu"] for one, other in ("ab", "bc")] == [1392, 1372], 60
        )
        eventually(lambda: all(row["watched"] for name in "abcd" for row in sites.neighbors(name).values()))
        for name, far, family in (("a", "b", V4), ("b", "a", V4), ("b", "c", V4), ("c", "d", V6)):
            far_end = sites.outer(far, family)
            assert sites.nodes[name].ip_json(f"route get {far_end}")[0]["dev"] == "uplink"
            assert sites.nodes[name].ip_json(f"route get {far_end[:-1]}9")[0]["dev"] == "bestqos0"
        packets = []
        for family in (V4, V6):
            assert sites.reaches("a", "d", family, 1400 - 52) and sites.reaches("d", "a", family)
            assert transfer(sites, "a-host", "d-host", family, size=400_000) < 0.2
            flow = stack.enter_context(Flow(sites, "a-host", "d-host", family))
            taps = [
                stack.enter_context(_tap(sites.nodes[at], name))
                for at, name in (("b", "wg-a"), ("c", "to-b"), ("d", "to-c"))
            ]
            assert flow.deliver()
            packets += [
                next(one for one in iter(lambda tap=tap: tap.recv(2000), b"") if flow.token in one)
                for tap in taps
            ]
        sites.nodes["a"].sysctl("ipv4/conf/uplink/promote_secondaries", 1)
        sites.nodes["a"].ip(
            "address add 198.18.1.77/24 dev uplink", "address delete 198.18.1.2/24 dev uplink"
        )
        eventually(lambda: sites.nodes["b"].ip_json("route get 198.18.1.77")[0]["dev"] == "uplink", 60)
        assert sites.reaches("d", "a", V6) and "reason=silence" not in sites.log("b")
    captures.write(Path(os.environ.get(SHARE_VARIABLE, tmp_path), "tunnels.pcap"), packets, captures.RAW_IP)


def _tap(node, interface):
    """It gives IP packets, without whatever a tunnel has in front of them."""
    tap = node.socket(socket.AF_PACKET, socket.SOCK_DGRAM, 0)
    tap.bind((interface, 3))
    tap.settimeout(10)
    return tap

"""A WireGuard device for each peer, which has no address."""

import errno
import signal
from itertools import pairwise

import pytest

from tests.forwarding.traffic import Flow, transfer
from tests.forwarding.triangle import V4, V6
from tests.support.waiting import eventually
from tests.tunnels.sites import EVERYTHING

pytestmark = pytest.mark.netns

WILDCARD = '[interface."wg*"]'


def line(build, names="abc", **options):
    sites = build(names)
    for one, other in pairwise(names):
        sites.join(one, other, **options)
    for name in names:
        sites.configure(name, WILDCARD)
    return sites


def running(sites):
    sites.start(*sites.numbers)
    sites.wait_converged()
    return sites


def states(sites, name):
    return {row["name"]: row["state"] for row in sites.request(name, "show interfaces")["interfaces"]}


def test_a_pattern_alone_carries_both_families_along_a_line(build):
    sites = running(line(build))
    eventually(lambda: {row["mtu"] for row in sites.neighbors("b").values()} == {1420 - 28})
    sites.wait_converged()
    for family in (V4, V6):
        assert sites.reaches("a", "c", family)
        assert transfer(sites, "a-host", "c-host", family) < 0.2
        assert sites.reaches("c", "a", family, 1420 - 28 - 4)
        with Flow(sites, "c-host", "a-host", family) as flow:
            assert flow.error(1420 - 28 - 3) == errno.EMSGSIZE
    assert {row["encapsulation"] for row in sites.neighbors("b").values()} == {"udp"}
    assert [hop["router"] for hop in sites.request("a", "trace", destination="c")["hops"]] == list("abc")
    assert sites.warnings("b") == ""
    assert not sites.nodes["b"].ip_json("address show wg-a")[0]["addr_info"]


@pytest.mark.parametrize(("allowed", "mtu"), [("0.0.0.0/0", 1392), ("::/0", 1372)])
def test_a_tunnel_that_passes_one_family_carries_both_despite_a_reverse_path_filter(build, allowed, mtu):
    sites = line(build, "ab", allowed=allowed)
    for name in "ab":
        sites.nodes[name].sysctl("ipv4/conf/all/rp_filter", 1)
    running(sites)
    assert sites.neighbors("a")["b"]["mtu"] == mtu
    assert sites.reaches("a", "b", V6, mtu - 4) and sites.reaches("b", "a", V4, 36)


def test_a_session_moves_from_ipv6_to_ipv4_without_loss(build):
    sites = running(line(build, "ab", allowed="::/0"))
    assert sites.reaches("a", "b", V4)
    with Flow(sites, "a-host", "b-host", V4) as flow, flow.losing_nothing(500):
        for name, far in ("ab", "ba"):
            sites.peer(name, f"wg-{far}", far, EVERYTHING, call=False)
        eventually(lambda: sites.neighbors("a").get("b", {}).get("mtu") == 1392)
        sites.wait_converged()


def test_tunnels_come_and_go_with_no_reload_and_the_next_restart_is_warm(build):
    sites = running(line(build, "ab"))
    assert sites.reaches("a", "b", V4)
    with Flow(sites, "a-host", "b-host", V4) as flow, flow.losing_nothing(200):
        sites.add("c")
        sites.join("c", "b")
        sites.configure("c", WILDCARD)
        sites.start("c")
        sites.wait_converged()
    assert sites.reaches("a", "c", V6)
    with Flow(sites, "a-host", "c-host", V6) as flow, flow.losing_nothing(200):
        for name in "ba":
            sites.stop(name, signal.SIGUSR1)
            sites.start(name)
            sites.wait_converged()
            assert "labels from the previous process" in sites.log(name)
    sites.stop("c")
    sites.remove_wireguard("b", "wg-c")
    eventually(lambda: states(sites, "b") == {"lan": "up", "wg-a": "up"})
    sites.wait_converged()
    sites.remove_wireguard("b", "wg-a")
    eventually(lambda: states(sites, "b") == {"lan": "up", "wg*": "absent"})
    assert "reloaded" not in sites.log("b")
    assert sites.request("b", "show status")["counters"]["refused"] == 0


@pytest.mark.parametrize("family", [V4, V6], ids=["over IPv4", "over IPv6"])
@pytest.mark.parametrize("advertised", ["default", "subnet", "address"])
def test_a_route_of_the_domain_never_takes_the_far_end_of_a_tunnel(build, family, advertised):
    sites = line(build, "ab", family=family)
    far_end = sites.outer("b", family)
    prefixes = {"default": [], "subnet": ["198.18.2.0/24", "2001:db8:2::/64"], "address": [far_end]}[
        advertised
    ]
    sites.configure("b", WILDCARD, f"originate_default = {str(not prefixes).lower()}", prefixes)
    running(sites)
    a = sites.nodes["a"]
    assert a.ip_json(f"route get {far_end}")[0]["dev"] == "uplink"
    if advertised != "address":
        assert a.ip_json(f"route get {far_end[:-1]}9")[0]["dev"] == "bestqos0"
    assert transfer(sites, "a-host", "b-host", V4, size=400_000) < 0.2
    assert "reason=silence" not in sites.log("a")


def test_a_tunnel_whose_uplink_has_gone_does_not_run_over_the_domain(build):
    sites = line(build, "ab")
    sites.configure("b", WILDCARD, "originate_default = true")
    running(sites)
    a, far_end = sites.nodes["a"], sites.outer("b")
    a.ip("route delete default via 198.18.1.1")
    eventually(lambda: a.ip_json(f"route show {far_end}")[0].get("type") == "unreachable")
    a.ip("route add default via 198.18.1.1 metric 100")
    eventually(lambda: a.ip_json(f"route show {far_end}")[0].get("gateway") == "198.18.1.1")
    assert sites.reaches("a", "b", V4)


def test_a_link_that_silently_drops_large_packets_is_reported_and_allowed_for(build):
    sites = line(build)
    # WireGuard adds 60 bytes over IPv4, and pads to a multiple of 16.
    drop = f"ip daddr {sites.outer('c')} ip length > {1344 + 60} drop"
    sites.firewall("internet", "filter hook forward", drop)
    running(sites)
    complaint = "the link to c on wg-c silently drops packets over 1344 bytes, though its MTU is 1420"
    eventually(lambda: complaint in sites.warnings("b"), 60)
    eventually(lambda: sites.request("a", "show routes")["routes"]["c"][0]["mtu"] == 1344 - 28)
    sites.wait_converged()
    for family in (V4, V6):
        assert sites.reaches("a", "c", family, 1344 - 32)
        transfer(sites, "a-host", "c-host", family, size=200_000)
    assert sites.warnings("c") == ""


def test_an_mtu_that_is_too_small_for_ipv6_is_reported_along_the_path_and_serves_ipv4(build):
    sites = build("abc")
    sites.join("a", "b")
    sites.join("b", "c", mtu=1280)
    for name in "abc":
        sites.configure(name, WILDCARD)
    running(sites)
    near = "wg-c has an MTU of 1280, and loses large IPv6 packets; with labels they need 1312"
    eventually(lambda: near in sites.warnings("b"))
    eventually(lambda: "paths to c have an MTU of 1248, and lose large IPv6 packets" in sites.warnings("a"))
    sites.wait_converged()
    assert sites.reaches("a", "c", V4, 1248) and sites.reaches("a", "c", V6, 1248)
    transfer(sites, "a-host", "c-host", V4, size=200_000)


def test_a_tunnel_that_goes_silent_is_repaired_through_the_third_site(build):
    sites = build("abc")
    for one, other in ("ab", "bc", "ac"):
        sites.join(one, other)
    for name in "abc":
        sites.configure(name, WILDCARD, 'dead = "60s"')
    running(sites)
    eventually(lambda: all(row["watched"] for name in "abc" for row in sites.neighbors(name).values()))
    assert [row["ways"][0]["path"] for row in sites.request("a", "show repairs")["repairs"]] == [
        list("acb"),
        list("abc"),
    ]
    sites.firewall(
        "internet", "filter hook forward", f"ip saddr {sites.outer('a')} ip daddr {sites.outer('c')} drop"
    )
    assert all(sites.reaches("a", "c", family, timeout_s=20) for family in (V4, V6))
    eventually(
        lambda: sites.neighbors("a")["c"]["condition"] == sites.neighbors("c")["a"]["condition"] == "silent"
    )

"""One WireGuard device with many peers, IPv4 only, each allowed just its own address."""

import heapq
import select
import signal
import socket
import struct
import time
from contextlib import ExitStack, contextmanager
from itertools import permutations

import pytest

from bestqosd.config import load_config
from bestqosd.conflicts import find_conflicts, needs_of
from tests.conflicts.site import chain
from tests.forwarding.traffic import Flow, Tap, transfer
from tests.forwarding.triangle import V4, V6
from tests.support.background import repeating
from tests.support.waiting import eventually
from tests.tunnels.sites import PORT

pytestmark = pytest.mark.netns

EF = 46


def hub(build, spokes, hub_keys="", spoke_keys="", answered="10.9.0.0/24"):
    sites = build("h")
    sites.wireguard("h", "wg0", "10.9.0.1/24")
    sites.configure("h", f'[interface.wg0]\nneighbors = ["{answered}"]', hub_keys)
    for name in spokes:
        sites.add_spoke(name, "h")
        sites.configure(name, '[interface.wg0]\nneighbors = ["10.9.0.1"]', spoke_keys)
    sites.start("h", *spokes)
    return sites


def test_spokes_reach_each_other_through_the_device_that_they_came_in_by(build):
    sites = hub(build, "ab", "port = 4021", "port = 4021")
    sites.wait_converged()
    for family in (V4, V6):
        assert sites.reaches("a", "b", family)
        assert transfer(sites, "b-host", "a-host", family, size=500_000) < 0.2
    assert {name: row["address"] for name, row in sites.neighbors("h").items()} == {
        "a": "10.9.0.2",
        "b": "10.9.0.3",
    }
    assert [hop["router"] for hop in sites.request("a", "trace", destination="b")["hops"]] == list("ahb")
    assert ":4021" in sites.nodes["h"].run("ss", "-Hlun") and sites.warnings("h") == ""
    with Flow(sites, "a-host", "b-host", V6) as flow, flow.losing_nothing(200):
        sites.add_spoke("c", "h")
        sites.configure("c", '[interface.wg0]\nneighbors = ["10.9.0.1"]', "port = 4021")
        sites.start("c")
        sites.wait_converged()
    assert sites.reaches("c", "a", V4)


def test_a_caller_that_is_not_named_is_shown_and_a_reload_admits_it(build):
    sites = hub(build, "a", answered="10.9.0.128/25")
    eventually(lambda: "a at 10.9.0.2 on wg0 is not among the interface's neighbors" in sites.warnings("h"))
    assert sites.request("a", "show interfaces")["interfaces"][1]["unanswered"] == ["10.9.0.1"]
    assert sites.neighbors("h") == {}
    sites.configure("h", '[interface.wg0]\nneighbors = ["10.9.0.2"]')
    sites.request("h", "reload")
    sites.wait_converged()
    assert sites.request("a", "show interfaces")["interfaces"][1]["unanswered"] == []


def test_doctor_finds_a_firewall_that_admits_the_protocol_only_from_link_local_addresses(build):
    sites = build("h")
    rules = ("iifname != wg0 accept", "ip6 saddr fe80::/10 accept")
    sites.nodes["h"].run("nft", "-f", "-", stdin=chain("input", *rules, policy="drop"))
    sites.wireguard("h", "wg0", "10.9.0.1/24")
    sites.add_spoke("a", "h")
    for name in "ha":
        sites.configure(name, '[interface."wg*"]\nneighbors = ["10.9.0.1", "10.9.0.2"]', "port = 4021")

    def blocks():
        with sites.nodes["h"].entered():
            findings = find_conflicts(needs_of(load_config(sites.directory / "h.toml")))
        return [one for one in findings if one.kind == "protocol blocked"]

    sites.start(*"ha")
    eventually(
        lambda: [row["state"] for row in sites.request("a", "show neighbors")["neighbors"]] == ["one-way"]
    )
    (finding,) = blocks()
    assert "UDP port 4021 arriving on wg0" in finding.problem
    sites.nodes["h"].run("sh", "-ec", finding.remedy.split("`")[1])
    assert blocks() == []
    sites.wait_converged()
    assert sites.reaches("a", "h", V4)


def test_a_peer_that_moves_keeps_its_adjacency_under_a_default_route_from_the_domain(build):
    sites = hub(build, "a", spoke_keys="originate_default = true")
    sites.wait_converged()
    assert sites.nodes["h"].ip_json("route get 198.18.2.77")[0]["dev"] == "bestqos0"
    sites.wg(
        "h",
        "set",
        "wg0",
        "peer",
        sites.public_key("laptop"),
        "allowed-ips",
        "10.9.1.5/32",
        "endpoint",
        "10.0.2.2:1",
    )
    sites.move("a", "198.18.2.77")
    eventually(lambda: sites.nodes["h"].ip_json("route get 198.18.2.77")[0]["dev"] == "uplink")
    assert "198.18.2.77" in sites.wg("h", "show", "wg0", "endpoints")
    assert sites.reaches("h", "a", V6) and sites.reaches("a", "h", V4)
    eventually(lambda: sites.nodes["h"].ip_json("route get 198.18.2.2")[0]["dev"] == "bestqos0")
    assert sites.nodes["h"].ip_json("route get 10.0.2.2")[0]["dev"] == "bestqos0", (
        "a laptop took its address away"
    )
    assert "neighbor_down" not in sites.log("h") + sites.log("a")


def test_until_a_moved_peer_is_found_the_tunnels_packets_do_not_go_round_through_itself(build):
    sites = hub(build, "a", spoke_keys="originate_default = true")
    sites.wait_converged()
    eventually(lambda: str(PORT) in sites.nodes["h"].run("nft", "list", "table", "inet", "bestqosd"))
    sites.daemons["h"].send_signal(signal.SIGSTOP)
    sites.move("a", "198.18.2.77")
    eventually(lambda: "198.18.2.77" in sites.wg("h", "show", "wg0", "endpoints"))
    sites.daemons["a"].send_signal(signal.SIGSTOP)
    # wireguard-go answers by the interface that a peer last came in on, until this or a route change.
    sites.wg("h", "set", "wg0", "peer", sites.public_key("a"), "endpoint", f"198.18.2.77:{PORT}")
    with Flow(sites, "h-host", "a-host", V4) as flow, Tap(sites.nodes["h"], "wg0") as tap:
        flow.deliver(1388, timeout_s=0.5)
        assert len(tap.frames(flow.token)) == 1
        assert not tap.frames(socket.inet_aton("198.18.2.77"))


@contextmanager
def slow_way(sites, one, other, delay_s):
    """A relay on the internet that holds the two sites' datagrams back. Yields its address and port."""
    ends, waiting = [(sites.outer(name), PORT) for name in (one, other)], []
    with sites.internet.socket(V4, socket.SOCK_DGRAM) as relay:
        relay.bind(("198.18.1.1", 0))

        def relay_some():
            if select.select([relay], [], [], 0.002)[0]:
                data, source = relay.recvfrom(2000)
                heapq.heappush(waiting, (time.monotonic() + delay_s, data, ends[source == ends[0]]))
            while waiting and waiting[0][0] <= time.monotonic():
                relay.sendto(*heapq.heappop(waiting)[1:])

        with repeating(relay_some):
            yield "{}:{}".format(*relay.getsockname())


def test_in_a_mesh_each_neighbour_is_measured_and_a_class_takes_two_hops_where_that_is_faster(build):
    sites = build("abc")
    sections = """
        [interface.wg0]
        neighbors = ["10.9.0.1", "10.9.0.2", "10.9.0.3"]
        delay = "measure"
        [[class]]
        name = "voice"
        match = "IP.dscp == EF"
        [[class]]
        name = "default"
        prefer = "cost"
    """
    for name, n in sites.numbers.items():
        sites.wireguard(name, "wg0", f"10.9.0.{n}/24")
        sites.configure(name, sections)
    for name, other in permutations("abc", 2):
        sites.peer(name, "wg0", other, f"10.9.0.{sites.numbers[other]}/32", call=name < other)

    def passes_b(family, dscp):
        with Flow(sites, "a-host", "c-host", family, dscp=dscp) as flow, Tap(sites.nodes["b"], "wg0") as tap:
            assert flow.deliver()
            return len(tap.frames(flow.token)) == 2

    with slow_way(sites, "a", "c", 0.05) as relay:
        sites.wg("a", "set", "wg0", "peer", sites.public_key("c"), "endpoint", relay)
        sites.start(*"abc")
        sites.wait_converged()
        eventually(lambda: len(sites.request("a", "show routes")["routes"]["c"]) == 2)
        sites.wait_converged()
        delays_us = {name: row["delay_us"] for name, row in sites.neighbors("a").items()}
        assert delays_us["b"] < 20_000 < 50_000 <= delays_us["c"]
        for family in (V4, V6):
            assert passes_b(family, EF) and not passes_b(family, 0)


def labelled(label, token):
    """A label, and under it a datagram from 10.0.9.9 to port 7000 of the hub's host."""
    udp = struct.pack("!4H", 7000, 7000, 8 + len(token), 0) + token
    header = struct.pack("!BxH4xBBxx4B4B", 0x45, 20 + len(udp), 64, 17, 10, 0, 9, 9, 10, 0, 1, 2)
    checksum = -sum(struct.unpack("!10H", header)) % 0xFFFF
    return struct.pack("!I", label << 12 | 0x1FF) + header[:10] + checksum.to_bytes(2) + header[12:] + udp


def test_no_host_can_inject_a_label_directly_or_through_the_domain(build):
    sites = hub(build, "ab")
    sites.wait_converged()
    label = sites.request("a", "show routes")["routes"]["h"][0]["out_label"]
    # With this, what a's host sends along the tunnel comes from a's own address there.
    sites.firewall("a", "nat hook postrouting", 'oifname "wg0" masquerade')

    def send(node, target, token):
        with sites.nodes[node].socket(V4, socket.SOCK_DGRAM) as sender:
            sender.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 255)
            sender.sendto(labelled(label, token), (target, 6635))

    with ExitStack() as stack:
        victim = stack.enter_context(sites.nodes["h-host"].socket(V4, socket.SOCK_DGRAM))
        victim.bind(("10.0.1.2", 7000))
        victim.settimeout(20)
        taps = [stack.enter_context(Tap(sites.nodes["h"], name)) for name in ("lan", "uplink", "wg0")]
        for node, target in (
            *(("h-host", "10.0.1.1"), ("h-host", "10.9.0.1"), ("internet", sites.outer("h"))),
            *(("a-host", "10.9.0.1"), ("a-host", "10.255.0.1"), ("b-host", "10.0.1.1")),
        ):
            token = f"{node} to {target}".encode()
            send(node, target, token)
            eventually(lambda token=token: any(tap.frames(token) for tap in taps))
        # The same bytes from the neighbour itself do arrive, and after any of those would have.
        send("a", "10.9.0.1", b"from a neighbour")
        assert victim.recv(100) == b"from a neighbour"
        assert sites.request("h", "show status")["counters"]["dropped_not_from_neighbor"] == 1


def test_named_neighbours_meet_on_ethernet_without_multicast_and_not_across_a_router(build):
    sites = build("abc")
    sites.nodes["a"].ip(f"link add cable type veth peer cable netns {sites.nodes['b'].path}")
    for name, n in (("a", 1), ("b", 2)):
        sites.nodes[name].ip(f"address add 10.8.0.{n}/24 dev cable", "link set cable multicast off up")
        sites.nodes[name].sysctl("ipv6/conf/cable/disable_ipv6", 1)
    cable = '[interface.cable]\nneighbors = ["10.8.0.1", "10.8.0.2"]\n'
    uplink = '[interface.uplink]\nneighbors = ["198.18.1.2", "198.18.3.2"]\n'
    for name, sections in {"a": cable + uplink, "b": cable, "c": uplink}.items():
        sites.configure(name, sections)
    sites.start("a", "b")
    sites.wait_converged()
    for family in (V4, V6):
        assert sites.reaches("a", "b", family, 1500 - 32)
        assert transfer(sites, "a-host", "b-host", family) < 0.2
    filters = sites.nodes["a"].run("tc", "filter", "show", "dev", "cable", "ingress")
    assert "pref 212" in filters and "mpls" not in filters, "bare labels would be taken from anyone"
    sites.start("c")
    eventually(lambda: sites.request("a", "show status")["counters"].get("dropped_forwarded", 0) >= 2)
    assert list(sites.neighbors("a")) == ["b"]

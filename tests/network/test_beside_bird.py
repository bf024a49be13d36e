"""Life beside other daemons, on the line a - b - c. The host at a is a BGP peer of a BIRD that runs on a."""

import select
import subprocess
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from bestqosd.forwarding.names import ROUTE_PROTOCOL
from tests.support.labs import Lab
from tests.support.machine import require_tools
from tests.support.settling import wait_until_settled
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns

TOPOLOGY = "source,target,delay\na,b,1ms\nb,c,5ms"
POLICY = """
[router]
hello = "500ms"
dead = "4s"
[[class]]
name = "default"
[[import]]
protocol = "bird"
prefixes = ["198.51.100.0/24", "100.64.0.0/10 le 24", "2001:db8::/32 le 48"]
[[import]]
protocol = "static"
prefixes = ["203.0.113.0/24+", "2001:db8:ff00::/40+"]
"""
BGP = """
router id {local4};
protocol device {{}}
template bgp peer {{ local as {asn}; connect delay time 1; connect retry time 1; error wait time 1, 1; }}
protocol bgp from peer {{ neighbor {peer4} external; ipv4 {{ import all; export all; }}; }}
protocol bgp from peer {{ neighbor {peer6} external; ipv6 {{ import all; export all; }}; }}
"""
BORDER = "protocol kernel { ipv4 { export all; }; }\nprotocol kernel { ipv6 { export all; }; }\n"
UPSTREAM = """
protocol static few4 { ipv4; route 198.51.100.0/24 blackhole; route 192.0.2.0/24 blackhole; }
protocol static few6 { ipv6; route 2001:db8:1::/48 blackhole; }
"""
MANY = [f"100.{64 + (n >> 8)}.{n & 255}.0/24" for n in range(10_000)]

# For each family: an address that the hosts of a and b both have, and three ever longer prefixes around it.
SHARED = {
    4: ("203.0.113.1", "203.0.113.0/24", "203.0.113.0/25", "203.0.113.0/26"),
    6: ("2001:db8:ff00::1", "2001:db8:ff00::/40", "2001:db8:ff00::/48", "2001:db8:ff00::/56"),
}
families = pytest.mark.parametrize("family", [4, 6])


@pytest.fixture(scope="module")
def lab():
    with Lab.start(TOPOLOGY, POLICY, impair=False) as lab:
        for router in "ab":
            for address, *_ in SHARED.values():
                lab.run(lab.host(router), "ip", "address", "add", address, "dev", "lo")
        yield lab


@pytest.fixture(scope="module")
def upstream(lab, tmp_path_factory):
    """Runs a command in the upstream BIRD, whose routes are at first all disabled."""
    require_tools("bird", "birdc")
    directory, host = tmp_path_factory.mktemp("bird"), lab.host("a")
    for address in ("198.51.100.1", "192.0.2.1", "2001:db8:1::1", "100.103.15.1"):
        lab.run(host, "ip", "address", "add", address, "dev", "lo")
    host4, host6 = lab.address(host), lab.address(host, 6)
    edge4, edge6 = (address[:-1] + "1" for address in (host4, host6))
    many = "protocol static many { ipv4; " + "".join(f"route {prefix} blackhole;\n" for prefix in MANY) + "}"
    statics = (UPSTREAM + many).replace("{ ipv", "{ disabled; ipv")
    configs = {
        "a": BGP.format(local4=edge4, asn=64500, peer4=host4, peer6=host6) + BORDER,
        host: BGP.format(local4=host4, asn=64501, peer4=edge4, peer6=edge6) + statics,
    }
    for node, text in configs.items():
        (directory / f"{node}.conf").write_text(text)
        lab.spawn(node, "bird", "-f", "-c", f"{node}.conf", "-s", f"{node}.ctl", cwd=directory)

    def birdc(*words):
        command = ["birdc", "-s", f"{host}.ctl", *words]
        return subprocess.run(command, cwd=directory, capture_output=True, text=True).stdout

    eventually(lambda: birdc("show", "protocols").count("Established") == 2, 40)
    return birdc


@pytest.fixture(scope="module")
def management(lab):
    """A cable from c to the host of b, of which the daemons are not told. Gives the host's addresses."""
    host = lab.host("b")
    lab.run("c", "ip", "link", "add", "mgmt", "type", "veth", "peer", "mgmt", "netns", lab.netns(host))
    for node, number in (("c", 1), (host, 2)):
        commands = f"""address add 192.168.0.{number}/24 dev mgmt
            address add fd99::{number}/64 dev mgmt nodad
            link set mgmt up
        """
        lab.run(node, "ip", "-batch", "-", input=commands)
    with lab.inside("c"):
        wait_until_settled()
    with lab.inside(host):
        wait_until_settled()
        for name in ("all", "mgmt"):
            Path(f"/proc/sys/net/ipv4/conf/{name}/rp_filter").write_text("0")
    return {4: "192.168.0.2", 6: "fd99::2"}


@pytest.fixture
def route(lab):
    """Adds or deletes a route in a router's main table, by default towards its own host.

    The policy imports `static` routes and not `bgp` ones. What is left goes after the test.
    """
    added = set()

    def route(router, verb, prefix, protocol="static", via=None):
        via = via or lab.address(lab.host(router), 6 if ":" in prefix else 4)
        lab.run(router, "ip", "route", verb, prefix, "proto", protocol, *(["via", via] * (verb == "add")))
        added.symmetric_difference_update({(router, prefix, protocol)})

    yield route
    for router, prefix, protocol in list(added):
        route(router, "del", prefix, protocol)
    prefixes = {prefix for _, *around in SHARED.values() for prefix in around}
    eventually(lambda: not prefixes & (advertised(lab, "a") | advertised(lab, "b")))
    lab.wait_converged()


def reached(lab, sender, address):
    """Whether the host of a or that of b gets a datagram from this node."""
    family = 6 if ":" in address else 4
    with ExitStack() as stack:
        port, receivers = 0, {}
        for router in "ab":
            receiver = stack.enter_context(lab.socket(lab.host(router), family))
            receiver.bind(("", port))
            port, receivers[receiver] = receiver.getsockname()[1], router
        with lab.socket(sender, family) as source, suppress(OSError):
            source.sendto(b"?", (address, port))
        ready, _, _ = select.select(list(receivers), [], [], 0.3)
        return receivers[ready[0]] if ready else None


def advertised(lab, by, seen_from="c"):
    routers = lab.request(seen_from, "show topology")["routers"]
    return {prefix for router in routers if router["id"] == by for prefix in router["prefixes"]}


def answers_ping(lab, source, address):
    return not lab.run(lab.host(source), "ping", "-c1", "-W1", address, check=False).returncode


def installed(lab, router, start):
    shown = lab.run(router, "ip", "route", "show", "table", "all", "proto", ROUTE_PROTOCOL).stdout
    return {line.split()[0] for line in shown.splitlines() if line.startswith(start)}


def test_a_prefix_that_bird_learns_is_reachable_from_the_far_edge_until_withdrawn(lab, upstream):
    addresses = ("198.51.100.1", "2001:db8:1::1")
    assert not any(answers_ping(lab, "c", address) for address in addresses)
    upstream("enable", '"few*"')
    eventually(lambda: all(answers_ping(lab, "c", address) for address in addresses))
    eventually(lambda: "192.0.2.0/24" in lab.run("a", "ip", "route", "show", "proto", "bird").stdout)
    assert not answers_ping(lab, "c", "192.0.2.1"), "the filter leaves this one out"
    upstream("disable", '"few*"')
    eventually(lambda: not {"198.51.100.0/24", "2001:db8:1::/48"} & advertised(lab, "a"))
    eventually(lambda: not any(answers_ping(lab, "c", address) for address in addresses))


def test_ten_thousand_prefixes_come_and_go_with_adjacencies_intact(lab, upstream):
    began = time.monotonic()
    upstream("enable", "many")
    eventually(lambda: installed(lab, "c", "100.") == set(MANY), 60, 0.5)
    assert answers_ping(lab, "c", "100.103.15.1")
    upstream("disable", "many")
    eventually(lambda: not installed(lab, "c", "100."), 60, 0.5)
    elapsed_s = time.monotonic() - began
    neighbors = [row for router in lab.routers for row in lab.request(router, "show neighbors")["neighbors"]]
    assert [(row["state"], row["uptime_s"] >= elapsed_s) for row in neighbors] == [("up", True)] * 4


@families
def test_the_longest_match_wins_whether_it_is_ours_or_the_main_table_s(lab, route, management, family):
    address, short, middle, long = SHARED[family]

    def goes_to(router):
        eventually(lambda: reached(lab, lab.host("c"), address) == reached(lab, "c", address) == router)

    route("a", "add", short)
    goes_to("a")
    route("c", "add", middle, "bgp", via=management[family])
    goes_to("b")
    route("a", "add", long)
    goes_to("a")
    route("a", "del", long)
    goes_to("b")
    route("c", "del", middle, "bgp")
    goes_to("a")


@families
def test_one_prefix_from_two_routers_goes_to_the_better_and_then_to_the_other(lab, route, family):
    address, prefix, *_ = SHARED[family]
    route("a", "add", prefix)
    eventually(lambda: reached(lab, lab.host("c"), address) == "a")
    route("b", "add", prefix)
    eventually(lambda: reached(lab, lab.host("c"), address) == "b")
    eventually(lambda: reached(lab, "a", address) == "a")
    route("b", "del", prefix)
    eventually(lambda: reached(lab, lab.host("c"), address) == "a")


@families
def test_a_default_route_carries_what_nothing_else_matches(lab, route, family):
    address, prefix, *_ = SHARED[family]
    route("a", "add", "0.0.0.0/0" if family == 4 else "::/0", "bgp")
    eventually(lambda: reached(lab, lab.host("c"), address) is None)
    with lab.editing("a") as config:
        config["router"]["originate_default"] = True
    try:
        eventually(lambda: reached(lab, lab.host("c"), address) == "a")
        route("b", "add", prefix)
        eventually(lambda: reached(lab, lab.host("c"), address) == "b")
        route("b", "del", prefix)
    finally:
        with lab.editing("a") as config:
            config["router"]["originate_default"] = False
    eventually(lambda: not {"0.0.0.0/0", "::/0", prefix} & (advertised(lab, "a") | advertised(lab, "b")))
    eventually(lambda: reached(lab, lab.host("c"), address) is None)

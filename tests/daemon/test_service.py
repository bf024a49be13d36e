"""Starting, reloading and stopping the real daemon, and what it does when the machine changes under it."""

import os
import re
import signal
import socket
import sys

import pytest

from bestqosd.errors import BestqosError
from bestqosd.forwarding.names import FILTER_PRIORITY, ORIGINALS_TABLE, ROUTE_PROTOCOL
from tests.support.labs import EF, Lab
from tests.support.machine import require_tools
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns

GUEST_PORT = 7000
DAEMON = (sys.executable, "-m", "bestqosd.daemon", "-c")
FORWARDING = "/proc/sys/net/ipv4/ip_forward"
NAMESPACE = """
ip -4 rule; ip -6 rule; ip route show table all | grep -v ' fe80::'; ip -o link; tc qdisc; nft list ruleset
grep -r . /proc/sys/net/ipv4/conf/*/rp_filter /proc/sys/net/ipv?/conf/*/forwarding
for name in $(ls /sys/class/net); do tc filter show dev $name ingress; done
"""
OURS = f"""
ip -4 rule; ip -6 rule; nft --stateless list ruleset
ip route show table all proto {ROUTE_PROTOCOL} | grep -v "table {ORIGINALS_TABLE}"
ip neighbour show nud permanent
tc filter show dev eth1 ingress
"""


@pytest.fixture(scope="module")
def shared_lab():
    policy = '[router]\nhello = "200ms"\ndead = "20s"\nlog_level = "debug"'
    with Lab.start("source,target\na,b", policy, impair=False) as lab:
        yield lab


@pytest.fixture
def lab(shared_lab):
    """Whatever a test does, a runs afterwards with its first configuration, and has logged no secret."""
    lab, path = shared_lab, shared_lab.config_path("a")
    original = path.read_text()
    lab.wait_converged()
    yield lab
    path.write_text(original)
    if lab.pid("a"):
        lab.request("a", "reload")
    else:
        lab.start_router("a")
    assert path.with_name("lab.key").read_text().strip() not in lab.log("a")
    assert "Traceback" not in lab.log("a")


def shell(lab, script, node="a"):
    return lab.run(node, "sh", "-ec", script).stdout


def warnings(lab, router="a"):
    return "\n".join(lab.request(router, "show status")["warnings"])


def interface_state(lab, name):
    return {row["name"]: row["state"] for row in lab.request("a", "show interfaces")["interfaces"]}[name]


def neighbor_interfaces(lab):
    rows = lab.request("a", "show neighbors")["neighbors"]
    return [row["interface"] for row in rows if row["state"] == "up"]


def spoil(lab):
    with lab.editing("a", reload=False) as config:
        config["interface"]["eth1"] |= {"cost": 77, "delay": "fast"}
    return re.escape(str(lab.config_path("a"))) + r":\d+: interface\.eth1\.delay: .*'fast'"


def forbid_guests(config):
    config["tag"] = [{"name": "guest", "id": 0, "match": f"UDP.dport == {GUEST_PORT}"}]
    config["interface"]["eth1"]["allow"] = "not guest"


def test_stopping_leaves_the_namespace_as_it_was_found_even_after_a_crash(lab):
    lab.stop("a")
    found = shell(lab, NAMESPACE)
    assert not re.search(f"bestqos|proto {ROUTE_PROTOCOL}|clsact", found)
    lab.start_router("a")
    lab.wait_converged()
    lab.stop("a", kill=True)
    assert shell(lab, NAMESPACE) != found
    lab.start_router("a")
    lab.stop("a")
    assert shell(lab, NAMESPACE) == found
    assert not lab.socket_path("a").exists()


def test_a_start_that_fails_says_why_and_changes_nothing(lab):
    require_tools("setpriv")
    lab.stop("a")
    found = shell(lab, NAMESPACE)

    def assert_refused(pattern, *prefix):
        done = lab.run("a", *prefix, *DAEMON, lab.config_path("a"), check=False)
        assert done.returncode == 1
        assert re.fullmatch(f"bestqosd: .*{pattern}.*\n", done.stderr)
        assert shell(lab, NAMESPACE) == found

    assert_refused("CAP_NET_ADMIN", "setpriv", "--bounding-set=-net_admin")
    with lab.editing("a", reload=False) as config:
        config["http"] = {"listen": "127.0.0.1:9464"}
        forbid_guests(config)
    with lab.socket("a", kind=socket.SOCK_STREAM) as occupant:
        occupant.bind(("127.0.0.1", 9464))
        occupant.listen()
        assert_refused("9464")
    assert_refused(spoil(lab))


def test_forwarding_is_not_turned_on_before_links_are_guarded(lab):
    gateway = lab.request("a", "show neighbors")["neighbors"][0]["address"]
    lab.stop("a")
    with lab.editing("a", reload=False) as config:
        forbid_guests(config)
    shell(lab, f"echo 0 >{FORWARDING}; ip -4 route add default via inet6 {gateway} dev eth1")
    try:
        with lab.capture() as capture, lab.stream("a", "b", port=GUEST_PORT, await_first=False) as guest:
            lab.start_router("a")
            eventually(lambda: lab.ping("a", "b", count=1, wait_s=0.2))
            assert not capture.links(guest.marker)
            with lab.editing("a") as config:
                config["interface"]["eth1"]["allow"] = "true"
            guest.wait(1)
    finally:
        lab.stop("a")
        shell(lab, f"echo 1 >{FORWARDING}; ip -4 route delete default")


def test_a_table_that_is_flushed_around_a_restart_is_put_back_before_the_restart_ends(lab):
    def guests_are_refused():
        with lab.socket("a") as sender:
            try:
                sender.sendto(b"guest", ("192.0.2.77", GUEST_PORT))
            except PermissionError:
                return True
        return False

    with lab.editing("a") as config:
        forbid_guests(config)
    lab.wait_converged()
    gateway = lab.request("a", "show neighbors")["neighbors"][0]["address"]
    shell(lab, f"ip -4 route add 192.0.2.77 via inet6 {gateway} dev eth1")
    assert guests_are_refused()
    # A neighbour that says nothing keeps the restart from ending.
    os.kill(lab.pid("b"), signal.SIGSTOP)
    try:
        for while_down, while_restarting in (("", "flush ruleset"), ("flush table inet bestqosd", "")):
            lab.stop("a", kill=True)
            lab.run("a", "nft", "-f", "-", input=while_down)
            lab.start_router("a")
            lab.run("a", "nft", "-f", "-", input=while_restarting)
            eventually(guests_are_refused)
            with lab.capture() as capture, lab.socket("a") as sender:
                sender.sendto(b"guest of b", (lab.address("b"), GUEST_PORT))
                assert not capture.links(b"guest of b")
            assert lab.request("a", "show status")["restarting"]
    finally:
        os.kill(lab.pid("b"), signal.SIGCONT)
        shell(lab, "ip route delete 192.0.2.77")


@pytest.mark.parametrize(("family", "address"), [(4, "192.0.2.9"), (6, "2001:db8::9")])
def test_the_endpoint_s_address_may_come_late(lab, family, address):
    with lab.editing("a") as config:
        config["http"] = {"listen": f"[{address}]:9464"}
    assert f"no interface has {address} yet" in lab.log("a")
    shell(lab, f"ip address add {address} dev lo")
    try:
        with lab.socket("a", family, socket.SOCK_STREAM) as client:
            client.settimeout(20)
            eventually(lambda: client.connect_ex((address, 9464)) == 0)
            client.sendall(b"GET /metrics HTTP/1.1\r\n\r\n")
            assert client.recv(100).startswith(b"HTTP/1.1 200")
    finally:
        shell(lab, f"ip address flush dev lo to {address}")


def test_a_second_daemon_leaves_the_first_alone(lab):
    held = shell(lab, OURS)
    assert "another bestqosd is running" in lab.run("a", *DAEMON, lab.config_path("a"), check=False).stderr
    assert shell(lab, OURS) == held
    assert lab.request("a", "show status")["pid"] == lab.pid("a")


def test_the_privilege_for_the_port_is_named(lab):
    require_tools("setpriv")
    lab.stop("a")
    daemon = lab.spawn("a", "setpriv", "--bounding-set=-net_bind_service", *DAEMON, lab.config_path("a"))
    try:
        eventually(lambda: "on eth1: it needs root, or CAP_NET_BIND_SERVICE" in warnings(lab))
    finally:
        daemon.terminate()
        daemon.wait(30)


def test_a_bad_file_leaves_the_old_configuration_running(lab):
    held, complaint = shell(lab, OURS), spoil(lab) + ".*the running configuration stays"
    with pytest.raises(BestqosError, match=complaint):
        lab.request("a", "reload")
    os.kill(lab.pid("a"), signal.SIGHUP)
    eventually(lambda: bool(re.search(complaint, lab.log("a"))))
    assert lab.request("a", "show routes")["routes"]["b"][0]["cost"] != 77
    assert shell(lab, OURS) == held


@pytest.mark.parametrize("key", ["id", "socket", "state"])
def test_a_reload_refuses_what_needs_a_restart(lab, key):
    with (
        pytest.raises(BestqosError, match=f"router.{key} can change only with a restart"),
        lab.editing("a") as config,
    ):
        config["router"][key] = "other"


def test_sighup_applies_a_good_file(lab):
    with lab.editing("a", reload=False) as config:
        config["interface"]["eth1"]["cost"] = 55
    os.kill(lab.pid("a"), signal.SIGHUP)
    eventually(lambda: lab.request("a", "show routes")["routes"]["b"][0]["cost"] == 55)


def test_a_core_interface_that_becomes_an_edge_stops_listening(lab):
    assert ":1021" in shell(lab, "ss -Hlun")
    with lab.editing("a") as config:
        config["interface"]["eth1"] = {"role": "edge"}
    assert neighbor_interfaces(lab) == []
    eventually(lambda: ":1021" not in shell(lab, "ss -Hlun"))
    eventually(lambda: not shell(lab, "tc filter show dev eth1 ingress"))


def test_an_interface_may_come_late_be_renamed_and_be_made_again(lab):
    def plug():
        shell(lab, f"ip link add late up type veth peer late netns {lab.netns('b')}")
        shell(lab, "ip link set late up", "b")

    def assert_used(used):
        eventually(lambda: ("late" in neighbor_interfaces(lab)) == used)
        wanted = "late" if used else "eth1"
        eventually(lambda: lab.request("a", "trace", destination="b")["hops"][0]["interface"] == wanted)
        eventually(lambda: lab.ping("a", "b", dscp=EF, wait_s=1))

    for router in "ab":
        with lab.editing(router) as config:
            config["interface"]["late"] = {"delay": "1us", "cost": 0}
    assert interface_state(lab, "late") == "absent"
    plug()
    assert_used(True)
    shell(lab, "ip link set late down; ip link set late name other up")
    assert_used(False)
    assert interface_state(lab, "late") == "absent"
    shell(lab, "ip link set other down; ip link set other name late up")
    assert_used(True)
    shell(lab, "ip link delete late")
    plug()
    assert_used(True)
    shell(lab, "ip link delete late")
    assert_used(False)
    lab.wait_converged(30)
    assert not warnings(lab)


@pytest.mark.parametrize(
    "damage",
    [
        f"for family in -4 -6; do ip $family route flush table all proto {ROUTE_PROTOCOL}; done",
        "ip neighbour flush dev bestqos0 nud permanent",
        "nft flush ruleset",
        f"tc filter delete dev eth1 ingress pref {FILTER_PRIORITY}",
    ],
    ids=["routes", "gateways", "nftables", "filter"],
)
def test_what_others_remove_is_put_back(lab, damage):
    if damage.startswith("tc") and lab.request("a", "show status")["dataplane"] == "kernel":
        pytest.skip("the kernel data plane has no filter")
    held, repairs = sorted(shell(lab, OURS).splitlines()), lab.log("a").count("repaired")
    shell(lab, damage)
    eventually(lambda: lab.log("a").count("repaired") > repairs)

    def restored():
        assert sorted(shell(lab, OURS).splitlines()) == held

    eventually(restored)
    assert lab.ping("a", "b")
    assert lab.ping("a", "b", family=6)


def test_a_link_that_works_one_way_is_shown_and_not_used(lab):
    deaf = "add table ip6 deaf; add chain ip6 deaf input { type filter hook input priority 0; policy drop; }"
    lab.stop("b")
    lab.run("b", "nft", deaf)
    try:
        lab.start_router("b")
        eventually(
            lambda: "one-way" in [row["state"] for row in lab.request("a", "show neighbors")["neighbors"]]
        )
        assert lab.request("a", "show routes")["routes"] == {}
    finally:
        lab.run("b", "nft", "delete table ip6 deaf")


def test_an_mtu_mismatch_is_shown_and_the_lower_is_used(lab):
    shell(lab, "ip link set eth1 mtu 1400", "b")
    try:
        eventually(lambda: "b: MTU 1400, but 1500 on eth1 here" in warnings(lab))
        eventually(lambda: lab.request("a", "show routes")["routes"]["b"][0]["mtu"] == 1400)
        eventually(lambda: lab.ping("a", "b", size=1450, wait_s=1))
    finally:
        shell(lab, "ip link set eth1 mtu 1500", "b")
    eventually(lambda: "MTU" not in warnings(lab))


def test_an_mtu_that_leaves_ipv6_no_room_for_a_label_is_shown(lab):
    complaint = "eth1 has an MTU of 1283, and loses large IPv6 packets; with labels they need 1284"
    try:
        shell(lab, "ip link set eth1 mtu 1283")
        eventually(lambda: complaint in warnings(lab))
        shell(lab, "ip link set eth1 mtu 1284")
        eventually(lambda: "loses" not in warnings(lab))
        eventually(lambda: lab.ping("a", "b", family=6, size=3000, wait_s=0.2))
    finally:
        shell(lab, "ip link set eth1 mtu 1500")


def test_a_link_that_cannot_carry_the_chosen_encapsulation_is_shown_and_not_used(lab):
    shell(lab, "ip tuntap add vpn mode tun; ip link set vpn up")
    try:
        with lab.editing("a") as config:
            config["interface"]["vpn"] = {"encapsulation": "mpls"}
        assert interface_state(lab, "vpn") == "unsupported"
        assert re.search("vpn is not used: .* labels across a link of type tun", warnings(lab))
    finally:
        shell(lab, "ip link delete vpn")


def test_a_disagreement_on_metrics_is_shown_at_both_ends_and_routing_goes_on(lab):
    with lab.editing("a") as config:
        config["router"]["metrics"] = ["delay", "bandwidth", "cost", "loss"]
    eventually(lambda: "b: metrics delay, bandwidth, cost, but" in warnings(lab))
    eventually(lambda: "a: metrics delay, bandwidth, cost, loss, but" in warnings(lab, "b"))
    assert lab.ping("a", "b")


@pytest.mark.parametrize(
    ("command", "arguments", "complaint"),
    [
        ("show everything", {}, "unknown command"),
        ("show status", {"verbose": True}, "verbose"),
        ("explain", {}, "destination"),
        ("explain", {"destination": 5}, "Expected `str`"),
        ("explain", {"destination": "\ud800"}, "no router is called"),
        ("explain", {"destination": "b", "tags": "guest"}, "Expected `array`"),
        ("show flows", {"limit": -1}, ">= 0"),
        ("drain", {"drained": False}, "drained"),
    ],
)
def test_a_bad_command_is_refused_with_its_cause(lab, command, arguments, complaint):
    with pytest.raises(BestqosError, match=complaint):
        lab.request("a", command, **arguments)

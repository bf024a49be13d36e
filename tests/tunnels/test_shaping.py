"""`shape` in running daemons, on a tunnel and on edge interfaces."""

import signal
import time

import pytest

from tests.forwarding.shaping.qdiscs import is_shaped, shown, tc
from tests.forwarding.traffic import Flow, Tap
from tests.forwarding.triangle import V4, V6
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns

EF = 46
VOICE = '[[class]]\nname = "voice"\nmatch = "IP.dscp == EF"\nqueue = "realtime"'


def section(name, bandwidth, role="core"):
    return f'[interface."{name}"]\nrole = "{role}"\nbandwidth = "{bandwidth}"\nshape = true\n'


def row(sites, name):
    return next(one for one in sites.request("a", "show interfaces")["interfaces"] if one["name"] == name)


def packets(sites, name):
    return {queue["name"]: queue["packets"] for queue in row(sites, name)["queues"]}


def test_a_tunnel_keeps_to_its_rate_on_the_wire_and_its_queues_outlive_the_daemon(build):
    sites = build("ab")
    sites.join("a", "b")
    a = sites.nodes["a"]
    tc(a, "qdisc replace dev wg-b root handle 7: pfifo limit 777")
    before = shown(a, "wg-b")
    sites.configure("a", section("wg-*", "1Mbit") + VOICE)
    sites.configure("b", '[interface."wg-*"]')
    sites.start("a", "b")
    sites.wait_converged()
    assert sites.reaches("a", "b", V4, dscp=EF)
    assert row(sites, "wg-b")["overhead_bytes"] == 89
    assert packets(sites, "wg-b")["control"] and packets(sites, "wg-b")["realtime"]

    # Each of these is 160 bytes on the wire and 68 in the queue. A busy machine can only lower the rate.
    with Flow(sites, "a-host", "b-host", V4) as flow, Tap(a, "uplink") as tap:
        began = time.monotonic()
        flow.receiver.settimeout(20)
        for _ in range(200):
            flow.send(36)
        for _ in range(200):
            flow.receiver.recv(100)
        sent = sum(len(frame) for frame in tap.frames() if frame[26:30] == bytes([198, 18, 1, 2]))
        assert 200 * 150 < sent < 125_000 * (time.monotonic() - began) + 3000

    with Flow(sites, "a-host", "b-host", V4, dscp=EF) as call, call.losing_nothing(rate=100):
        for how in (signal.SIGUSR1, signal.SIGKILL):
            counted = packets(sites, "wg-b")["normal"]
            with sites.daemons.pop("a") as process:
                process.send_signal(how)
            assert is_shaped(a, "wg-b")
            sites.start("a")
            assert eventually(lambda: packets(sites, "wg-b"))["normal"] >= counted >= 200
            sites.wait_converged()
    sites.stop("a")
    assert shown(a, "wg-b") == before


def test_edge_interfaces_are_shaped_as_they_come_and_go_and_as_the_file_changes(build):
    sites = build("a")
    a = sites.nodes["a"]
    sites.addresses["internet"] = {V4: "198.18.1.1", V6: "2001:db8:1::1"}
    tc(a, "qdisc add dev uplink root handle 1: htb")
    operators = shown(a, "uplink")
    sites.configure("a", section("up*", "19Mbit", "edge") + VOICE)
    sites.start("a")
    sites.wait_converged()
    assert "uplink is not shaped: its htb qdisc could not be put back" in sites.warnings("a")
    assert shown(a, "uplink") == operators
    assert "queueing" not in a.run("nft", "list", "ruleset")

    tc(a, "qdisc del dev uplink root")
    eventually(lambda: "queueing" in a.run("nft", "list", "ruleset"))
    assert not sites.warnings("a")
    for family in (V4, V6):
        with Flow(sites, "a-host", "internet", family, dscp=EF) as flow:
            assert flow.deliver()
    assert packets(sites, "uplink")["realtime"] == 2

    sites.configure("a", section("up*", "7Mbit", "edge") + VOICE)
    sites.request("a", "reload")
    right = shown(a, "uplink")
    assert "7Mbit" in "".join(right) and packets(sites, "uplink")["realtime"] == 2
    tc(a, "qdisc del dev uplink root")
    eventually(
        lambda: is_shaped(a, "uplink") and row(sites, "uplink")["queues"] and shown(a, "uplink") == right
    )

    for _ in range(2):
        a.ip("link add up2 type veth peer other")
        eventually(lambda: is_shaped(a, "up2"))
        a.ip("link set up2 name down2")
        eventually(lambda: not is_shaped(a, "down2"))
        a.ip("link set down2 name up3")
        eventually(lambda: is_shaped(a, "up3"))
        a.ip("link delete up3")

    sites.internet.ip("link set site1 mtu 9000")
    a.ip("link set uplink mtu 9000")
    with Flow(sites, "a", "internet", V4) as flow:
        flow.sender.setsockopt(0, 11, 0)  # IP_RECVERR, which would report a drop
        eventually(lambda: bool(flow.deliver(9000, timeout_s=0.1)))

    sites.configure("a", '[interface."up*"]\nrole = "edge"\nbandwidth = "7Mbit"\n' + VOICE)
    sites.request("a", "reload")
    assert [line.split()[1] for line in shown(a, "uplink")] == ["noqueue"]
    assert "queueing" not in a.run("nft", "list", "ruleset")
    assert not sites.warnings("a")

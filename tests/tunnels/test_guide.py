"""The commands of docs/wireguard.md and docs/two-uplinks.md."""

import re
from contextlib import ExitStack

import pytest

from tests.forwarding.traffic import Flow, Tap
from tests.forwarding.triangle import V4
from tests.support.machine import ROOT, require_tools
from tests.support.waiting import eventually
from tests.tunnels.guides import follow, steps

pytestmark = pytest.mark.netns

WIREGUARD = (ROOT / "docs/wireguard.md").read_text()
TWO_UPLINKS = (ROOT / "docs/two-uplinks.md").read_text()


def test_the_guide_joins_three_sites_that_survive_the_loss_of_a_tunnel(build):
    require_tools("wg-quick", "ping")
    table = re.findall(r"(?m)^\| (\d) \| (\w+) \| ([\d.]+) \|", WIREGUARD)
    make_key, raise_tunnels, start, check = steps(WIREGUARD)
    sites, keys = build([name for _, name, _ in table]), {}

    def run(site, name, script):
        return follow(sites, name, script, SITE=site, NAME=name, **keys)

    for site, name, public in table:
        sites.nodes[name].ip(
            f"address add {public} dev uplink", f"route add default via 198.18.{site}.1 src {public}"
        )
        sites.internet.ip(f"route add {public} via {sites.outer(name)}")
        keys[f"KEY{site}"] = run(site, name, make_key).strip()
    for step in (raise_tunnels, start):
        for site, name, _ in table:
            run(site, name, step)
    for site, name, _ in table:
        shown = eventually(lambda site=site, name=name: run(site, name, check), 60)
        assert shown.count(" 0% packet loss") == 6
        assert all(other in shown for _, other, _ in table if other != name)
    sites.firewall(
        "internet", "filter hook forward", *(f"iifname site{a} oifname site{b} drop" for a, b in ("13", "31"))
    )
    eventually(lambda: run("1", "ams", check), 60)


def test_the_guide_gives_an_office_both_its_lines_and_either_alone(build):
    require_tools("wg-quick", "ping")
    make_key, hub_tunnels, office_tunnels, classes, start_hub, start_office, check = steps(TWO_UPLINKS)
    sites = build(["office", "hub"], hosts=["office"])
    office, internet = sites.nodes["office"], sites.internet
    office.ip("link delete uplink")
    for n in (1, 2):
        office.ip(
            f"link add wan{n} up type veth peer modem{n} netns {internet.path}",
            f"address add 192.168.{n}.2/24 dev wan{n}",
        )
        internet.ip(f"link set modem{n} up", f"address add 192.168.{n}.1/24 dev modem{n}")
    office.ip("route add default via 192.168.1.1 metric 100")
    sites.nodes["hub"].ip(
        "address add 203.0.113.1 dev uplink", "route add default via 198.18.2.1 src 203.0.113.1"
    )
    internet.ip(f"route add 203.0.113.1 via {sites.outer('hub')}", "address add 192.0.2.80 dev lo")
    sites.addresses["internet"] = {V4: "192.0.2.80"}

    keys = {name.upper(): follow(sites, name, make_key).strip() for name in ("office", "hub")}
    for name, scripts in (
        ("hub", (hub_tunnels, classes, start_hub)),
        ("office", (office_tunnels, classes, start_office)),
    ):
        for script in scripts:
            follow(sites, name, script, **keys)

    def checked():
        shown = follow(sites, "office", check)
        assert "67% of flows: office > hub, on wg1" in shown and "33% of flows: office > hub, on wg2" in shown
        return shown

    shown = eventually(checked, 60)
    assert "queue: realtime" in shown and all(re.search(rf"wg{n} .*realtime", shown) for n in (1, 2))
    eventually(lambda: "wg2" in follow(sites, "hub", "bestqos show groups"), 60)

    with ExitStack() as stack:
        lines = [stack.enter_context(Tap(office, f"wan{n}")) for n in (1, 2)]
        for flow in [stack.enter_context(Flow(sites, "office-host", "internet", V4)) for _ in range(60)]:
            flow.send(1000)
            flow.receiver.settimeout(10)
            data, sender = flow.receiver.recvfrom(2000)
            flow.receiver.sendto(data[:800], sender)
            flow.sender.settimeout(10)
            assert flow.sender.recv(2000) == data[:800]
        # The tunnels hide all but the sizes, which are some 100 bytes more.
        for smallest in (900, 1070):
            counts = [sum(0 <= len(frame) - smallest < 100 for frame in line.frames()) for line in lines]
            assert all(counts) and sum(counts) >= 60

    sites.firewall("internet", "filter hook forward", "iifname modem1 drop", "oifname modem1 drop")
    for name in ("office", "hub"):
        eventually(lambda name=name: "wg1" not in follow(sites, name, "bestqos show routes"), 60)
    assert " 0% packet loss" in follow(sites, "office", check)

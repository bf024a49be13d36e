"""Opening, restarting and closing."""

import re
import subprocess
import sys

import pytest

from bestqosd.errors import BestqosError
from bestqosd.forwarding.kernel import notes
from bestqosd.forwarding.links import program
from bestqosd.protocol.fib import Action, Inherited, NextHop, Push, Swap
from tests.forwarding.snapshot import gateways, our_routes, snapshot
from tests.forwarding.stepping import never_interrupted
from tests.forwarding.traffic import Flow
from tests.forwarding.triangle import DETOUR, DIRECT, GATEWAY, POP, RELAY, V4, V6, routing, steering
from tests.support.machine import ROOT

pytestmark = pytest.mark.netns

HOLD_UNTIL_KILLED = """
import asyncio, sys
from bestqosd.forwarding import open_dataplane
from bestqosd.protocol.fib import *

async def main():
    dataplane = await open_dataplane(sys.argv[1])
    await dataplane.apply(Changes(**eval(sys.argv[2])))
    print("ready", flush=True)
    sys.stdin.read()

asyncio.run(main())
"""


def fill(node):
    via = NextHop(node.index("one"), "fe80::9", bytes.fromhex("02aa00000909"))
    edge = routing(["10.0.0.0/8", "fd00::/8", "0.0.0.0/0"], 7, 1400)
    node.apply(
        labels={20: Swap.to(via, 30), 21: Action.POP},
        pushes={(1, 7): Push.to(via, (30,), 1400), (2, 7): Push.to(via, (30, 31), 1400)},
        gateways=edge["gateways"],
        routes=edge["routes"] | {"fd09::/16": Action.REFUSE},
        steering=steering(1, [3]),
        inputs=frozenset({node.index("one"), node.index("two")}),
    )
    assert node.dataplane.failed == 0


def test_forwarding_outlives_sigkill_and_is_adopted_without_loss(cables, backend):
    for router in "bc":
        cables.start(router, backend)
    wanted = re.sub(r"<([\w.]+): [^>]+>", r"\1", repr(cables.wanted("a")))
    command = [sys.executable, "-c", HOLD_UNTIL_KILLED, backend, wanted]
    with cables.a.entered():
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=ROOT)
    with process, Flow(cables, "left", "right", V4) as out, Flow(cables, "right", "left", V6) as back:
        assert process.stdout.readline() == b"ready\n"
        with pytest.raises(BestqosError, match="another bestqosd is running"):
            cables.a.open(backend)
        with out.losing_nothing(), back.losing_nothing():
            process.kill()
            process.wait()
            cables.start("a", backend)
            cables.a.apply(sweep=True)
    tables = frozenset({DIRECT, DETOUR, RELAY})
    assert cables.a.dataplane.inherited == Inherited(
        frozenset({POP["a"]}), tables, cables.wanted("a")["inputs"]
    )


def test_no_packet_is_lost_at_any_step_of_a_restart(network, backend):
    network.a.apply(steering=steering(RELAY))
    with never_interrupted(network):
        for router in "ba":
            node = network.nodes[router]
            node.stop(remove=False)
            node.open(backend)
            assert node.repair() == 0
            wanted = network.wanted(router)
            if router == "a":
                wanted |= {
                    "pushes": {(7, GATEWAY["c"]): network.push("a", DETOUR)},
                    "steering": steering(7, []),
                }
            node.apply(**wanted)
            node.apply(sweep=True)
            assert node.repair() == node.repair() == 0


def test_what_is_inherited_stays_until_overwritten_or_swept(node, backend):
    node.open(backend)
    fill(node)
    before = snapshot(node)
    node.stop(remove=False)
    dataplane = node.open(backend)
    inputs = frozenset({node.index("one"), node.index("two")})
    assert dataplane.inherited == Inherited(frozenset({20, 21}), frozenset({1, 2, 3}), inputs)
    node.ip("link set two-end txqueuelen 5")
    assert (node.repair(), snapshot(node)) == (0, before)

    node.apply(labels={20: Action.POP}, routes={"10.0.0.0/8": Action.REFUSE}, steering=steering(4, []))
    assert (dataplane.entry(21), len(our_routes(node)), len(gateways(node))) == (Action.POP, 4, 2)
    node.apply(sweep=True)
    assert (dataplane.entry(20), dataplane.entry(21)) == (Action.POP, None)
    assert (our_routes(node), gateways(node)) == ({"10.0.0.0/8": "prohibit"}, set())
    node.stop(remove=False)
    assert node.open(backend).inherited == Inherited(frozenset({20}), frozenset({4}), frozenset())


@pytest.mark.parametrize("restarts", [0, 1])
def test_closing_leaves_the_namespace_as_the_first_process_found_it(node, backend, restarts):
    node.ip("rule add priority 21304 fwmark 5 table 100", "route add throw 10.0.0.0/8 table 2130001 metric 9")
    node.run("tc", "qdisc", "add", "dev", "two", "clsact")
    for setting, value in (("all/rp_filter", 1), ("one/rp_filter", 2), ("two-end/forwarding", 1)):
        node.sysctl(f"ipv4/conf/{setting}", value)
    node.sysctl("ipv6/conf/one/ignore_routes_with_linkdown", 1)
    before = snapshot(node)
    assert node.open(backend).inherited == Inherited()
    fill(node)
    for _ in range(restarts):
        node.stop(remove=False)
        node.open(backend)
    assert snapshot(node) != before
    node.stop(remove=True)
    assert snapshot(node) == before
    assert node.run("tc", "filter", "show", "dev", "two", "ingress") == ""


def test_a_failure_to_open_names_its_cause_and_changes_nothing(node, backend):
    node.ip("link add bestqos0 type bridge")
    before = snapshot(node)
    with pytest.raises(BestqosError, match="cannot create the veth pair bestqos0: File exists"):
        node.open(backend)
    assert snapshot(node) == before
    node.ip("link delete bestqos0")
    assert node.open(backend).name == backend


def test_without_the_programs_for_links_it_says_so_and_forwards(network, backend, monkeypatch, tmp_path):
    assert network.b.dataplane.unwatched is None
    for module in (program, notes):
        monkeypatch.setattr(module, "OBJECT_FILE", tmp_path / "missing.o")
    for router in "ab":
        network.nodes[router].stop(remove=True)
        network.start(router, backend)
    dataplane = network.b.dataplane
    assert dataplane.unwatched.startswith("links are neither watched nor repaired")
    assert "missing.o" in dataplane.unwatched and not dataplane.abilities.repairs
    for family, table in ((V4, DETOUR), (V6, RELAY)):
        network.a.apply(steering=steering(table))
        with Flow(network, "left", "right", family) as flow:
            assert flow.deliver()

"""What only the eBPF backend has: a program to upgrade, maps, counters and privileges to load them."""

import os
import re
import subprocess
import sys

import pytest

from bestqosd.errors import BestqosError
from bestqosd.forwarding.ebpf import program
from bestqosd.forwarding.requirements import has_mpls
from bestqosd.forwarding.shared import libbpf
from bestqosd.protocol.fib import PUSH_INTERFACE, PUSH_PEER, Action, Member, Push, Queue, Swap
from tests.forwarding.snapshot import snapshot
from tests.forwarding.stepping import never_interrupted
from tests.forwarding.traffic import Flow, Tap, transfer
from tests.forwarding.triangle import B_TO, DETOUR, POP, V4, priority, steering
from tests.support.machine import require_tools

pytestmark = pytest.mark.netns


@pytest.fixture(scope="module")
def backend():
    return "ebpf"


def programs(node, interface):
    listing = node.run("tc", "filter", "show", "dev", interface, "ingress").split()
    return [int(listing[position + 1]) for position, word in enumerate(listing) if word == "id"]


def largest_frames(network, family):
    """Of a TCP transfer, before and after the pop."""
    with Tap(network.c, "to-a") as core, Tap(network.right, "to-c") as edge:
        transfer(network, "left", "right", family, size=500_000)
        return [max(map(len, tap.frames())) for tap in (core, edge)]


def gro_queues_used(node):
    counts = re.findall(r"rx_queue_(\d+)_xdp_packets: (\d+)", node.run("ethtool", "-S", PUSH_INTERFACE))
    return {int(queue) for queue, packets in counts if int(packets)}


def test_tcp_segments_are_joined_after_the_pop(network, family):
    labelled, popped = largest_frames(network, family)
    assert labelled == 1510 < popped


@pytest.mark.parametrize("damage", [f"{PUSH_INTERFACE} gro off", f"{PUSH_PEER} tso on"])
def test_the_joining_of_segments_is_repaired(network, damage):
    network.c.run("ethtool", "-K", *damage.split())
    assert largest_frames(network, V4) == [1510, 1506]
    assert network.c.repair() == 1
    assert largest_frames(network, V4)[1] > 1510


def test_only_tcp_waits_for_gro_and_in_its_processors_queue(network, family):
    with Flow(network, "left", "right", family) as flow:
        assert flow.deliver()
    assert gro_queues_used(network.c) == set()
    allowed = os.sched_getaffinity(0)
    try:
        os.sched_setaffinity(0, {max(allowed)})
        transfer(network, "left", "right", family, size=10_000)
    finally:
        os.sched_setaffinity(0, allowed)
    assert max(allowed) % 16 in gro_queues_used(network.c)


def test_auto_says_why_it_chose(node):
    dataplane = node.open("auto")
    assert dataplane.name == ("kernel" if has_mpls() else "ebpf")
    assert "MPLS routing" in dataplane.reason
    node.stop(remove=True)
    if not has_mpls():
        with pytest.raises(BestqosError, match="modprobe -a mpls_router"):
            node.open("kernel")


@pytest.mark.parametrize(
    ("dropped", "message"),
    [("-net_admin", "needs CAP_NET_ADMIN"), ("-sys_admin,-bpf", "eBPF programs is not permitted")],
)
def test_a_missing_privilege_is_named_and_nothing_changes(node, dropped, message):
    require_tools("setpriv")
    before = snapshot(node)
    script = "import asyncio, bestqosd.forwarding as f; asyncio.run(f.open_dataplane('ebpf'))"
    with node.entered():
        command = ["setpriv", "--bounding-set", dropped, "--inh-caps", dropped, sys.executable, "-c", script]
        complaint = subprocess.run(command, capture_output=True, text=True).stderr.splitlines()[-1]
    assert "BestqosError" in complaint and message in complaint
    assert snapshot(node) == before


def test_a_restart_replaces_the_program_and_keeps_the_counters(network):
    with Flow(network, "a", "c", V4, priority=priority(DETOUR)) as flow:
        for _ in range(3):
            assert flow.deliver()
    (old,) = programs(network.b, "to-a")
    network.b.stop(remove=False)
    network.b.open("ebpf")
    (new,) = programs(network.b, "to-a")
    assert new != old
    counted = [
        network.nodes[n].dataplane.counters[what] for n, what in zip("abc", program.COUNTERS, strict=False)
    ]
    assert counted == [3, 3, 3]


def test_an_upgrade_to_maps_of_another_layout_loses_no_packet(network, monkeypatch, tmp_path):
    upgraded = tmp_path / "switch.o"
    upgraded.write_bytes(re.sub(rb"bq_labels_\d", b"bq_labels_0", program.OBJECT_FILE.read_bytes()))
    monkeypatch.setattr(program, "OBJECT_FILE", upgraded)
    network.a.apply(steering=steering(DETOUR))
    with never_interrupted(network):
        for router in "ab":
            node = network.nodes[router]
            node.stop(remove=False)
            network.start(router, "ebpf")
            node.apply(steering=steering(DETOUR))
            assert POP[router] in node.dataplane.inherited.labels
            assert len(programs(node, "to-c")) == 2
        network.a.apply(sweep=True)
        # The far end also has the program of the links, which belongs to no generation.
        assert len(programs(network.a, "to-c")) == len(programs(network.a, "bestqos1")) - 1 == 1
    network.b.apply(labels={B_TO["c"]: None})
    with Flow(network, "left", "right", V4) as flow:
        assert flow.is_lost(), "the earlier program still switches a label that was removed"


def test_a_changed_map_is_repaired_by_the_periodic_comparison(network, monkeypatch):
    network.b.repair()
    monkeypatch.setattr("bestqosd.forwarding.dataplane.MAP_COMPARISON_S", 1e-6)
    (attached,) = programs(network.b, "to-a")
    maps = libbpf.maps_of(attached)
    (labels,) = (found for found in maps if found.name.startswith(program.LABEL_MAP))
    (first, value), (second, _), _ = next(labels.portions())
    tamperings = (
        lambda: labels.delete(first),
        lambda: labels.put(second, value),
        lambda: labels.put(first[:-1] + b"\x63", value),
    )
    for tamper in tamperings:
        assert not network.b.wait(network.b.dataplane._backend.labels.tampered())
        tamper()
        assert network.b.repair() == 1
    for found in maps:
        found.close()
    wanted = network.wanted("b")["labels"]
    assert {label: network.b.dataplane.entry(label) for label in [*wanted, 0x63]} == wanted | {0x63: None}


def test_entries_that_are_removed_together_all_go_though_one_has_gone_already(network):
    b, numbers = network.b, range(500, 506)
    b.apply(labels=dict.fromkeys(numbers, Action.POP))
    b.dataplane._backend.labels.store.erase([504])
    for some in (numbers[:3], numbers[3:]):
        assert b.dataplane.entry(some[-1]) is Action.POP
        b.apply(labels=dict.fromkeys(some))
        assert [b.dataplane.entry(one) for one in some] == [None] * 3
    assert not b.wait(b.dataplane._backend.labels.tampered())


def test_entries_that_are_written_together_are_those_that_a_comparison_expects(network):
    a, hops = network.a, [network.hop("a", "b"), network.hop("a", "c")]
    groups = [(Member(hop, labels),) for hop in hops for labels in ((20,), (21,), (22, 23), (24,))]
    groups.append(groups[0] + groups[-1])
    for shift in (0, 1):
        groups = groups[shift:] + groups[:shift]
        labels = {500 + n: Swap(group, n % 2) for n, group in enumerate(groups)}
        pushes = {(DETOUR, 500 + n): Push(group, 1400, Queue(n % 2)) for n, group in enumerate(groups)}
        pushes[DETOUR, 600] = Push(groups[0], 1400, copy=groups[-2][0])
        pushes[DETOUR, 601] = Push(groups[0], 1400, copy=groups[-2][0])
        a.apply(labels=labels | {600: Action.POP}, pushes=pushes)
        switch = a.dataplane._backend
        assert [a.wait(part.repair()) for part in (switch.labels, switch.pushes)] == [0, 0]
        assert a.dataplane.failed == 0

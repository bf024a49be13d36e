"""The two backends together, on a kernel that has MPLS."""

import os
from pathlib import Path

import pytest

from bestqosd.protocol.fib import Action
from tests.forwarding import captures
from tests.forwarding.snapshot import snapshot
from tests.forwarding.stepping import never_interrupted
from tests.forwarding.traffic import transfer
from tests.forwarding.triangle import DETOUR, POP, RELAY, V4, V6, steering
from tests.support.guest import SHARE_VARIABLE

pytestmark = pytest.mark.netns


@pytest.mark.parametrize("backends", ["kernel kernel ebpf", "kernel ebpf ebpf"])
def test_tcp_crosses_both_backends_each_way(cables, backends):
    for router, backend in zip("abc", backends.split(), strict=True):
        cables.start(router, backend)
    for table in (DETOUR, RELAY):
        for router in (cables.a, cables.c):
            router.apply(steering=steering(table))
        for family in (V4, V6):
            for ends in (("left", "right"), ("right", "left")):
                assert transfer(cables, *ends, family, size=500_000) < 0.2


def test_a_router_changes_backend_without_loss_and_leaves_nothing(cables):
    before = snapshot(cables.a)
    for router in "ac":
        cables.start(router, "kernel")
    with never_interrupted(cables, ends=(("left", "right"), ("right", "left"))):
        for backend in ("ebpf", "kernel"):
            cables.a.stop(remove=False)
            cables.start("a", backend)
            assert cables.a.dataplane.inherited.labels == {POP["a"]}
            assert cables.a.dataplane.inherited.inputs == cables.wanted("a")["inputs"]
            cables.a.apply(sweep=True)
            assert bool(cables.a.run("ip", "-M", "route")) == (backend == "kernel")
            assert cables.a.sysctl("mpls/conf/to-c/input") == (backend == "kernel")
            filters = cables.a.run("tc", "filter", "show", "dev", "bestqos0", "egress")
            assert ("pref 213 bpf" in filters, "flower" in filters) == (
                backend == "ebpf",
                backend == "kernel",
            )
    cables.a.stop(remove=True)
    assert snapshot(cables.a) == before


def test_another_daemons_label_is_left_alone(node):
    node.sysctl("mpls/platform_labels", 100)
    node.run("ip", "-M", "route", "add", "20", "dev", "lo", "proto", "static")
    theirs = node.run("ip", "-M", "route")
    dataplane = node.open("kernel")
    node.apply(labels={20: Action.POP, 5000: Action.POP}, sweep=True)
    assert (dataplane.failed, dataplane.entry(20), dataplane.entry(5000)) == (1, None, Action.POP)
    node.apply(labels={20: None})
    node.stop(remove=True)
    assert node.run("ip", "-M", "route") == theirs


def test_frames_are_recorded_for_the_hosts_tshark(steady, tmp_path):
    captures.record(steady, Path(os.environ.get(SHARE_VARIABLE, tmp_path), "frames.pcap"))

"""Real daemons on both backends carry each class along its own path."""

import re
import signal
import sys
from contextlib import ExitStack, closing, contextmanager

import pytest

from tests.forwarding.daemons import EDGE, Daemons
from tests.forwarding.links.rig import dropping
from tests.forwarding.snapshot import our_routes
from tests.forwarding.traffic import Flow, Tap, transfer
from tests.forwarding.triangle import V4, V6
from tests.releases import installs
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns

EF, AF41, AF21 = 46, 34, 18
FAST_AND_DEAR = 'delay = "1ms"\nbandwidth = "10Mbit"\ncost = 100'
SLOW_AND_WIDE = 'delay = "10ms"\nbandwidth = "1Gbit"\ncost = 1'
EXPRESS = 'delay = "2ms"\nbandwidth = "10Mbit"\ncost = 10'
INTERFACES = {
    "a": {"to-c": FAST_AND_DEAR, "to-b": SLOW_AND_WIDE, "to-left": EDGE},
    "b": {"to-a": SLOW_AND_WIDE, "to-c": SLOW_AND_WIDE, "express": EXPRESS},
    "c": {"to-a": FAST_AND_DEAR, "to-b": SLOW_AND_WIDE, "express": EXPRESS, "to-right": EDGE},
}
VOICE_AND_VIDEO = """
[[class]]
name = "voice"
match = "IP.dscp == EF"
prefer = "delay"

[[class]]
name = "video"
match = "IP.dscp == AF41"
prefer = "bandwidth"
"""
BOUNDED = """
[[class]]
name = "bounded"
match = "IP.dscp == AF21"
max_delay = "15ms"
prefer = "cost"
"""


GUESTS = """
[[tag]]
name = "guest"
id = 0
match = "IP.dscp == AF21"
"""


@contextmanager
def running(network, backends, keys, sections, directory, interfaces=INTERFACES, python=sys.executable):
    network.b.ip(f"link add express up type veth peer express netns {network.c.path}")
    network.c.ip("link set express up")
    with closing(Daemons(network, directory, interfaces)) as daemons:
        for router, backend in backends.items():
            daemons.configure(router, backend, keys, sections)
            daemons.start(router, python)
        daemons.wait_converged()
        yield daemons
        for process in daemons.processes.values():
            process.terminate()
        assert [process.wait(60) for process in daemons.processes.values()] == [0, 0, 0]
        assert not our_routes(network.a)


def depths(network, ends, family, dscp):
    """How many labels one packet had on each core link that it crossed."""
    places = {"ab": ("b", "to-a"), "bc": ("c", "to-b"), "ac": ("c", "to-a"), "express": ("c", "express")}
    with ExitStack() as stack:
        taps = {link: stack.enter_context(Tap(network.nodes[at], on)) for link, (at, on) in places.items()}
        flow = stack.enter_context(Flow(network, *ends, family, dscp=dscp))
        try:
            assert flow.deliver(timeout_s=2)
        except OSError as error:
            raise AssertionError(error) from error
        return {link: len(labels) for link, tap in taps.items() for labels in tap.stacks(flow.token)}


def takes(network, ends, dscp, expected):
    def check():
        assert [depths(network, ends, family, dscp) for family in (V4, V6)] == [expected] * 2

    eventually(check, timeout_s=60, interval_s=0.5)


def test_each_class_takes_its_path_through_kernel_and_ebpf_routers(cables, tmp_path):
    with running(
        cables, {"a": "kernel", "b": "ebpf", "c": "kernel"}, "", VOICE_AND_VIDEO, tmp_path
    ) as daemons:
        for ends in (("left", "right"), ("right", "left"), ("a", "c")):
            takes(cables, ends, EF, {"ac": 1})
            takes(cables, ends, AF41, {"ab": 1, "bc": 1})
        for family in (V4, V6):
            assert transfer(cables, "left", "right", family, size=500_000, dscp=AF41) < 0.2
        daemons.wait_converged()
        rows = [row for router in "abc" for row in daemons.request(router, "show repairs")["repairs"]]
        assert [row["state"] for row in rows] == ["ready"] * 8
        # The adjacency outlasts this by far.
        with dropping(cables.c, "to-a"):
            takes(cables, ("left", "right"), EF, {"ab": 1, "express": 1})
        takes(cables, ("left", "right"), EF, {"ac": 1})


def test_a_bounded_class_carries_two_labels_to_a_kernel_relay(cables, tmp_path):
    """The direct link costs 100 and the cheapest path takes 20 ms; by the express link it is 11 and 12 ms."""
    with running(
        cables, {"a": "kernel", "b": "kernel", "c": "ebpf"}, 'tables = "relay"', BOUNDED, tmp_path
    ) as daemons:
        takes(cables, ("left", "right"), AF21, {"ab": 2, "express": 1})
        (shown,) = daemons.request("a", "explain", destination="c", class_name="bounded")["classes"]
        assert (shown["relay"], shown["route"]["delay_us"], shown["meets_bounds"]) == ("b", 12_000, True)
        daemons.stop("b")
        takes(cables, ("left", "right"), AF21, {"ac": 1})
        daemons.start("b")
        daemons.wait_converged()
        takes(cables, ("left", "right"), AF21, {"ab": 2, "express": 1})
        for family in (V4, V6):
            assert transfer(cables, "left", "right", family, size=500_000, dscp=AF21) < 0.2


def test_a_restart_loses_nothing_and_neither_it_nor_a_flushed_ruleset_leaks(cables, tmp_path):
    """Guests may not take the fast link from a to c."""
    interfaces = INTERFACES | {"a": INTERFACES["a"] | {"to-c": FAST_AND_DEAR + '\nallow = "not guest"'}}
    backends = dict.fromkeys("abc", "kernel")
    with running(cables, backends, "", GUESTS, tmp_path, interfaces) as daemons, ExitStack() as stack:
        takes(cables, ("left", "right"), AF21, {"ab": 1, "express": 1})
        forbidden = stack.enter_context(Tap(cables.c, "to-a"))
        guests = [
            stack.enter_context(Flow(cables, source, "right", family, dscp=AF21))
            for source, family in (("left", V4), ("a", V6))
        ]
        staff = stack.enter_context(Flow(cables, "left", "right", V6))
        with guests[0].losing_nothing(20), guests[1].losing_nothing(20), staff.losing_nothing(20):
            daemons.stop("a", signal.SIGKILL)
            daemons.start("a")
            daemons.wait_converged()
            daemons.stop("a", signal.SIGKILL)
            cables.a.run("nft", "flush ruleset")
            takes(cables, ("left", "right"), 0, {"ab": 1, "express": 1})
            daemons.start("a")
            daemons.wait_converged()
            takes(cables, ("left", "right"), 0, {"ac": 1})
        assert forbidden.frames(staff.token)
        assert not any(forbidden.frames(guest.token) for guest in guests)


@pytest.mark.parametrize("commit", installs.RELEASES, ids=lambda commit: commit[:7])
def test_an_upgrade_loses_nothing_and_leaves_no_rule_or_table(cables, tmp_path, commit):
    backends, elder = dict.fromkeys("abc", "kernel"), installs.release(commit).python
    with (
        running(cables, backends, "", VOICE_AND_VIDEO, tmp_path, python=elder) as daemons,
        ExitStack() as stack,
    ):
        takes(cables, ("left", "right"), AF41, {"ab": 1, "bc": 1})
        for ends, family in ((("left", "right"), V4), (("right", "left"), V6), (("a", "c"), V6)):
            flow = stack.enter_context(Flow(cables, *ends, family, dscp=AF41))
            stack.enter_context(flow.losing_nothing(20))
        for router in "ab":
            daemons.stop(router, signal.SIGUSR1)
            daemons.start(router)
            daemons.wait_converged()
        takes(cables, ("left", "right"), AF41, {"ab": 1, "bc": 1})
        takes(cables, ("left", "right"), EF, {"ac": 1})
        left = cables.a.run("sh", "-ec", "ip rule; ip -6 rule; ip route show table all; ip -brief link")
        assert not re.findall(r"2130[0-5]:|table 213(?!0000)\d{4}|bestqos[23]", left)

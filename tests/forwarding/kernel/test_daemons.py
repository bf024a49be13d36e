"""Real daemons on both backends carry each class along its own path."""

import subprocess
import sys
from contextlib import ExitStack, contextmanager

import pytest

from bestqosd import control
from tests.forwarding.snapshot import our_routes
from tests.forwarding.traffic import Flow, Tap, transfer
from tests.forwarding.triangle import ADDRESSES, V4, V6
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns

EF, AF41, AF21 = 46, 34, 18
FAST_AND_DEAR = 'delay = "1ms"\nbandwidth = "10Mbit"\ncost = 100'
SLOW_AND_WIDE = 'delay = "10ms"\nbandwidth = "1Gbit"\ncost = 1'
EXPRESS = 'delay = "2ms"\nbandwidth = "10Mbit"\ncost = 10'
EDGE = 'role = "edge"'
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


def configuration(router, backend, tables, classes, directory):
    interfaces = "".join(f"[interface.{name}]\n{keys}\n" for name, keys in INTERFACES[router].items())
    return f"""
[router]
id = "{router}"
prefixes = ["{ADDRESSES[router][V4]}/32", "{ADDRESSES[router][V6]}/128"]
dataplane = "{backend}"
tables = "{tables}"
authentication = "none"
socket = "{directory}/{router}.sock"
state = "{directory}/{router}.state"
hello = "1s"
dead = "20s"
{interfaces}{classes}"""


@contextmanager
def daemons(network, backends, tables, classes, directory):
    network.b.ip(f"link add express up type veth peer express netns {network.c.path}")
    network.c.ip("link set express up")
    with ExitStack() as stack:
        processes = {}

        def start(router):
            path = directory / f"{router}.toml"
            path.write_text(configuration(router, backends[router], tables, classes, directory))
            with network.nodes[router].entered():
                processes[router] = subprocess.Popen([sys.executable, "-m", "bestqosd.daemon", "-c", path])
            stack.enter_context(processes[router])
            stack.callback(processes[router].kill)

        @contextmanager
        def without(router):
            processes[router].terminate()
            processes[router].wait(60)
            yield
            start(router)
            eventually(converged, timeout_s=150, interval_s=0.5)

        def converged():
            if any(process.poll() is not None for process in processes.values()):
                pytest.fail("a daemon ended")
            for router, backend in backends.items():
                status = control.request(directory / f"{router}.sock", "show status")
                assert (status["dataplane"], status["destinations"], status["converged"]) == (
                    backend,
                    2,
                    True,
                )

        for router in backends:
            start(router)
        eventually(converged, timeout_s=150, interval_s=0.5)
        yield without
        for process in processes.values():
            process.terminate()
        assert [process.wait(60) for process in processes.values()] == [0, 0, 0]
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
    with daemons(cables, {"a": "kernel", "b": "ebpf", "c": "kernel"}, "best-set", VOICE_AND_VIDEO, tmp_path):
        for ends in (("left", "right"), ("right", "left"), ("a", "c")):
            takes(cables, ends, EF, {"ac": 1})
            takes(cables, ends, AF41, {"ab": 1, "bc": 1})
        for family in (V4, V6):
            assert transfer(cables, "left", "right", family, size=500_000, dscp=AF41) < 0.2


def test_a_bounded_class_carries_two_labels_to_a_kernel_relay(cables, tmp_path):
    """The direct link costs 100 and the cheapest path takes 20 ms; by the express link it is 11 and 12 ms."""
    with daemons(cables, {"a": "kernel", "b": "kernel", "c": "ebpf"}, "relay", BOUNDED, tmp_path) as without:
        takes(cables, ("left", "right"), AF21, {"ab": 2, "express": 1})
        (shown,) = control.request(tmp_path / "a.sock", "explain", destination="c", class_name="bounded")[
            "classes"
        ]
        assert (shown["relay"], shown["route"]["delay_us"], shown["meets_bounds"]) == ("b", 12_000, True)
        with without("b"):
            takes(cables, ("left", "right"), AF21, {"ac": 1})
        takes(cables, ("left", "right"), AF21, {"ab": 2, "express": 1})
        for family in (V4, V6):
            assert transfer(cables, "left", "right", family, size=500_000, dscp=AF21) < 0.2

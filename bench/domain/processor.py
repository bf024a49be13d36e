"""The processor time and memory of a whole domain of real daemons, beside FRR, BIRD and babeld.

    python -m bench.domain.processor rf1755.graph [--links 20] [--peers frr,bird,babeld] [--seed 1]

The daemons take turns in one lab, whose cables have no real delay. Each has its default timers, except that
OSPF has a hello every second, as bestqosd does, and FRR has its throttles at 0. Time is that of every thread
of every process in the routers' namespaces, the kernel's included.

The same links, drawn at random, lose their carrier for each daemon. A failure costs all the time that the
domain spends until it is quiet again, and for at least 10 s, less what it would have spent at rest. Then
every router must have a route to each host that it can still reach, and no other. Mending is not timed.
"""

import argparse
import contextlib
import os
import random
import signal
import statistics
import sys
import time
from collections.abc import Callable
from ipaddress import IPv4Network
from pathlib import Path
from typing import NamedTuple

from bench.domain import peers
from bench.recovery import some_of
from bench.soak import cpu_s, rss_mb
from bestqosd.lab.system.namespaces import NETNS_DIRECTORY
from tests.support.labs import Lab
from tests.support.waiting import eventually

IDLE_S, REST_S, LEAST_S, MOST_S, SLICE_S = 30, 5, 10, 120, 5
QUIET = 1.3
"""A slice is quiet if it costs at most this many times what one does at rest."""
PEERS = {"frr": peers.start_frr, "bird": peers.start_bird, "babeld": peers.start_babeld}
_REJECTING = 0x200


class Figures(NamedTuple):
    start_ms: float
    idle_ms_per_s: float
    mean_mb: float
    most_mb: float
    failures_ms: list[float]


class Domain:
    def __init__(self, lab):
        self.lab, self.cables = lab, lab.running.blueprint.cables
        self._subnets = {
            router: IPv4Network(f"{lab.address(lab.host(router))}/24", strict=False) for router in lab.routers
        }
        self._pids = {}

    def find_processes(self):
        routers = {(NETNS_DIRECTORY / self.lab.netns(one)).stat().st_ino: one for one in self.lab.routers}
        self._pids = {router: [] for router in self.lab.routers}
        for process in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError, KeyError):
                self._pids[routers[(process / "ns/net").stat().st_ino]].append(int(process.name))

    def end_processes(self):
        for pids in self._pids.values():
            for pid in pids:
                os.kill(pid, signal.SIGTERM)
        eventually(lambda: self.find_processes() or not any(self._pids.values()), 120, 0.5)

    def spent_s(self):
        return sum(cpu_s(pid) + _children_s(pid) for pids in self._pids.values() for pid in pids)

    def sizes_mb(self):
        return [sum(map(rss_mb, pids)) for pids in self._pids.values()]

    def spend(self, seconds, event: Callable[[], None] = lambda: None):
        """The processor time of so long a while from just before the event, and the while's real length."""
        began, before = time.monotonic(), self.spent_s()
        event()
        time.sleep(max(0, began + seconds - time.monotonic()))
        ended = time.monotonic()
        return self.spent_s() - before, ended - began

    def rate(self, seconds):
        spent_s, length_s = self.spend(seconds)
        return spent_s / length_s

    def cost_s(self, event, idle):
        began, before = time.monotonic(), self.spent_s()
        self.spend(LEAST_S - SLICE_S, event)
        while self.rate(SLICE_S) > QUIET * idle and time.monotonic() < began + MOST_S:
            pass
        ended = time.monotonic()
        return self.spent_s() - before - idle * (ended - began)

    def set_link(self, cable, state):
        self.lab.link(cable.a.node, cable.b.node, state, cable.a.interface)

    def assert_routes(self, down=None):
        sides = {router: {router} for router in self.lab.routers}
        for cable in self.cables:
            if cable is not down:
                joined = sides[cable.a.node] | sides[cable.b.node]
                sides.update(dict.fromkeys(joined, joined))
        for router, side in sides.items():
            routed = _routed(self._pids[router][0])
            wrong = [one for one, subnet in self._subnets.items() if (subnet in routed) != (one in side)]
            assert not wrong, f"{router} is wrong about {wrong[:5]}"


def _children_s(pid):
    """Of the commands that it has run, such as nft."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")


def _routed(pid):
    rows = (line.split() for line in Path(f"/proc/{pid}/net/route").read_text().splitlines()[1:])
    return {
        IPv4Network((int(row[1], 16).to_bytes(4, sys.byteorder), int(row[7], 16).bit_count()))
        for row in rows
        if not int(row[3], 16) & _REJECTING
    }


def measure(domain, cables, check: Callable[[], None]):
    domain.find_processes()
    eventually(domain.assert_routes, 600, 2)
    began = time.monotonic()
    time.sleep(2 * LEAST_S)
    spent_s, length_s = domain.spent_s(), time.monotonic() - began
    idle, count = domain.rate(IDLE_S), len(domain.lab.routers)
    failures_ms = []
    for cable in cables:
        # The machine's speed drifts, so each failure has a rate at rest of its own.
        rest = domain.rate(REST_S)
        failures_ms.append(1000 * domain.cost_s(lambda cable=cable: domain.set_link(cable, "down"), rest))
        eventually(lambda cable=cable: domain.assert_routes(cable), MOST_S, 1)
        check()
        domain.cost_s(lambda cable=cable: domain.set_link(cable, "up"), rest)
        eventually(domain.assert_routes, MOST_S, 1)
    sizes = domain.sizes_mb()
    start_ms = 1000 * (spent_s - idle * length_s) / count
    return Figures(start_ms, 1000 * idle / count, statistics.mean(sizes), max(sizes), failures_ms)


def show(results):
    rows = {
        "a link failure, median, ms": lambda one: statistics.median(one.failures_ms),
        "a link failure, worst, ms": lambda one: max(one.failures_ms),
        "idle, each router, ms/s": lambda one: one.idle_ms_per_s,
        "start, each router, ms": lambda one: one.start_ms,
        "memory, mean, MB": lambda one: one.mean_mb,
        "memory, most, MB": lambda one: one.most_mb,
    }
    print(" " * 28 + "".join(f"{name:>10}" for name in results) + ("  to frr" if "frr" in results else ""))
    for title, read in rows.items():
        ratio = f"{read(results['bestqosd']) / read(results['frr']):8.2f}" if "frr" in results else ""
        print(f"{title:28}" + "".join(f"{read(one):10.2f}" for one in results.values()) + ratio)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("topology", type=Path)
    parser.add_argument("--links", type=int, default=20, help="how many fail, one after another")
    parser.add_argument("--peers", type=some_of(PEERS), default=",".join(PEERS))
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    with Lab.start(arguments.topology, impair=False) as lab:
        domain, results = Domain(lab), {}
        cables = random.Random(arguments.seed).sample(domain.cables, arguments.links)
        for name in ("bestqosd", *arguments.peers):
            if name == next(iter(arguments.peers), None):
                peers.make_way(lab)
            for router in lab.routers if name in PEERS else ():
                PEERS[name](lab, router)
            results[name] = measure(domain, cables, lambda name=name: name in PEERS or lab.wait_converged())
            print(f"{name}, each failure in ms:", *(f"{one:.0f}" for one in results[name].failures_ms))
            domain.end_processes()
    show(results)


if __name__ == "__main__":
    main()

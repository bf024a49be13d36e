"""Random faults on a lab of real daemons, and then whether it has come through unmarked.

    python -m bench.soak Geant2012.graph [--minutes 10] [--seed 1]

The topology must have no link policies. A quarter of the routers are never restarted, so that their memory
shows the whole run. The exit status is 1 if any check fails.
"""

import argparse
import heapq
import itertools
import random
import re
import statistics
import sys
import time
import tomllib
from collections import Counter
from pathlib import Path

from bestqosd.errors import BestqosError
from tests.lab.test_geant import assert_all_hosts_reach_each_other, assert_exact
from tests.support.labels import kernel_labels, listed_labels
from tests.support.labs import Lab
from tests.support.waiting import eventually

POLICY = '[router]\nmetrics = ["delay", "bandwidth", "cost"]'
GRACE_S = 60
IDLE_S = 20
MOST_GROWTH = 1.05


class Faults:
    """Each fault but a metric change is mended after a random time, so several overlap."""

    def __init__(self, lab, seed):
        self.lab, self.random, self.done = lab, random.Random(seed), Counter()
        self.witnesses = self.random.sample(lab.routers, max(1, len(lab.routers) // 4))
        self.cables = list(lab.running.blueprint.cables)
        self._busy, self._mends, self._serial = set(), [], itertools.count()

    def inject(self, clock_s):
        kind = self.random.choice(["down", "down", "cut", "kill", "term", "metric", "metric", "drain"])
        cable = self.random.choice(self.cables)
        end = self.random.choice((cable.a, cable.b))
        link = (cable.a.node, cable.b.node, cable.a.interface)
        subject = link if kind in ("down", "cut") else end.node
        if subject in self._busy or (kind in ("kill", "term") and subject in self.witnesses):
            return
        self.done[kind] += 1
        if kind == "metric":
            with self.lab.editing(end.node) as config:
                values = config["interface"][end.interface]
                values["cost"] = max(1, round(values["cost"] * self.random.uniform(0.5, 2)))
            return
        mend = self._break_link(link, kind) if subject is link else self._break_router(end.node, kind)
        self._busy.add(subject)
        lasting_s = self.random.choice((0, 1, 3, 8, 20))
        heapq.heappush(self._mends, (clock_s + lasting_s, next(self._serial), subject, mend))

    def mend(self, clock_s):
        while self._mends and self._mends[0][0] <= clock_s:
            *_, subject, mend = heapq.heappop(self._mends)
            mend()
            self._busy.remove(subject)

    def _break_link(self, link, state):
        a, b, interface = link
        self.lab.link(a, b, state, interface)
        return lambda: self.lab.link(a, b, "up", interface)

    def _break_router(self, router, kind):
        if kind == "drain":
            self.lab.request(router, "drain")
            return lambda: self.lab.request(router, "undrain")
        self.lab.stop(router, kill=kind == "kill")
        return lambda: self.lab.start_router(router)


def rss_mb(pid):
    return int(re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) * 1024 / 1e6


def cpu_s(pid):
    return (
        sum(int(path.read_text().split()[0]) for path in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e9
    )


def report_idle(lab, when):
    pids = [lab.pid(router) for router in lab.routers]
    before, started = [cpu_s(pid) for pid in pids], time.monotonic()
    time.sleep(IDLE_S)
    shares = [
        (cpu_s(pid) - used) / (time.monotonic() - started) for pid, used in zip(pids, before, strict=True)
    ]
    sizes = [rss_mb(pid) for pid in pids]
    print(
        f"idle {when}: RSS median {statistics.median(sizes):.1f} MB, most {max(sizes):.1f} MB; "
        f"CPU median {statistics.median(shares):.2%} of a core, most {max(shares):.2%}"
    )


def configured_arcs(lab):
    """In the oracle's form, from the cables and the files: nothing here comes from a daemon."""
    configs = {router: tomllib.loads(lab.config_path(router).read_text()) for router in lab.routers}
    return [
        (near.node, far.node, (near.delay_us, -near.bandwidth_kbps, values["cost"]))
        for cable in lab.running.blueprint.cables
        for near, far in cable.directions
        for values in [configs[near.node]["interface"][near.interface]]
    ]


def assert_no_stale_label(lab):
    for router in lab.routers:
        active, held = listed_labels(lab, router), kernel_labels(lab, router)
        assert held == active, f"{router} has {len(held - active)} stale and {len(active - held)} missing"


def assert_no_traceback(lab):
    for router in lab.routers:
        _, found, rest = lab.log(router).partition("Traceback")
        assert not found, f"{router}: {rest[:3000]}"


def assert_flat(samples):
    """Over the second half of the faults, when the heap has had time to reach its working size."""
    for router, sizes in samples.items():
        middle = sizes[len(sizes) // 2]
        assert sizes[-1] <= MOST_GROWTH * middle, f"{router} grew from {middle:.1f} to {sizes[-1]:.1f} MB"


def torment(lab, faults, seconds, gap_s):
    """Returns each witness's RSS over time. The faults depend on the seed alone."""
    samples, started = {router: [] for router in faults.witnesses}, time.monotonic()
    for turn in range(int(seconds / gap_s)):
        time.sleep(max(0, started + turn * gap_s - time.monotonic()))
        faults.mend(turn * gap_s)
        faults.inject(turn * gap_s)
        for router, sizes in samples.items():
            sizes.append(rss_mb(lab.pid(router)))
    faults.mend(float("inf"))
    kinds = ", ".join(f"{count} {kind}" for kind, count in sorted(faults.done.items()))
    print(f"{faults.done.total()} faults in {time.monotonic() - started:.0f} s: {kinds}")
    turns = list(zip(*samples.values(), strict=True))
    quarters = (statistics.mean(turns[(len(turns) - 1) * part // 4]) for part in range(5))
    print("mean RSS of the routers never restarted, by quarter:", *(f"{mb:.1f}" for mb in quarters), "MB")
    return samples


def passes(name, check, timeout_s=0):
    started = time.monotonic()
    try:
        eventually(check, timeout_s, interval_s=2)
    except (AssertionError, BestqosError) as error:
        print(f"FAILED {name}: {error}")
        return False
    print(f"ok     {name} ({time.monotonic() - started:.0f} s)")
    return True


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("topology", type=Path)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--gap", type=float, default=2, help="seconds between faults")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    with Lab.start(arguments.topology, POLICY) as lab:
        print(f"lab {lab.name}: {len(lab.routers)} routers, seed {arguments.seed}")
        report_idle(lab, "before")
        samples = torment(lab, Faults(lab, arguments.seed), 60 * arguments.minutes, arguments.gap)
        arcs = configured_arcs(lab)
        results = [
            passes("converged", lambda: lab.wait_converged(2 * GRACE_S)),
            passes("exact", lambda: assert_exact(lab, arcs)),
            passes("all pairs, IPv4", lambda: assert_all_hosts_reach_each_other(lab, 4)),
            passes("all pairs, IPv6", lambda: assert_all_hosts_reach_each_other(lab, 6)),
            passes("no stale label", lambda: assert_no_stale_label(lab), GRACE_S + 30),
            passes("flat memory", lambda: assert_flat(samples)),
            passes("no traceback in a log", lambda: assert_no_traceback(lab)),
        ]
        report_idle(lab, "after")
    sys.exit(not all(results))


if __name__ == "__main__":
    main()

"""How one router's processor time, memory and labels grow with its domain.

    python -m bench.domain.growth [--routers 100,300,1000,3000,10000] [--changes 3] [--max-routes 32]

The router is real, with the default metrics, and has no data plane. Each size has a fresh
process for the router and another for its stand-in neighbours, so the memory is the router's alone: what its
process has grown by once it is at rest. Then the delays of links rise, one direction at a time, and each
costs all the processor time until the router is at rest again.
"""

import argparse
import asyncio
import gc
import itertools
import multiprocessing
import os
import random
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing.managers import BaseManager
from pathlib import Path
from typing import NamedTuple

from bench.domain.harness import Bench, Domain, Surroundings, draw_link
from bestqosd.protocol.settings import Settings
from bestqosd.routing.weights import DEFAULT_METRICS, Metric, Weight, badness


class Growth(NamedTuple):
    routes: int
    own_labels: int
    held_labels: int
    """Those of the neighbours."""
    memory_mb: float
    start_s: float
    search_ms: float
    changes_ms: list[float]


class ChangingSurroundings(Surroundings):
    def __init__(self, routers: int, max_routes: int):
        gc.disable()
        indexes = itertools.count(1)
        super().__init__(Domain(routers, DEFAULT_METRICS, max_routes), lambda _: next(indexes))
        self._random = random.Random(1)

    def raise_delay(self) -> int:
        """That of some other router's link, whose slot it returns."""
        best = self.domain.search(0)
        drawn = (draw_link(best, self._random) for _ in itertools.count())
        slot = next(one for one in drawn if self.domain.arcs[one][0])
        old = self.domain.arcs[slot][2]
        self.domain.set_weight(slot, old._replace(delay_us=old.delay_us + self._random.randint(50, 500)))
        return slot

    def true_extremes(self) -> dict[str, list[int]]:
        best, metrics = self.domain.search(0), self.domain.metrics
        return {
            f"r{one}": extremes([route.weight for route in best.routes(one)], metrics)
            for one in best.destinations()
        }


class Remote(BaseManager):
    pass


Remote.register("surroundings", ChangingSurroundings)


def extremes(weights: list[Weight], metrics: tuple[Metric, ...]) -> list[int]:
    """The best value of each single metric, which a budget must keep."""
    return [min(badness(weight, metric) for weight in weights) for metric in metrics]


def resident_mb() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def time_search(bench: Bench) -> float:
    """On the router's own graph. The figure that it keeps itself is not processor time."""
    settings, began = bench.router.snapshot().settings, time.thread_time()
    bench.router._graph._search(settings, bench.now)
    return time.thread_time() - began


async def run(surroundings: ChangingSurroundings, changes: int) -> Growth:
    empty_mb = resident_mb()
    bench = Bench(surroundings)
    await bench.exchange()
    start_s, memory_mb, snapshot = bench.busy_s, resident_mb() - empty_mb, bench.router.snapshot()
    totals, held = snapshot.totals(), sum(one.labels for one in snapshot.adjacencies())
    changes_ms, searches_ms = [], []
    for _ in range(changes):
        before_s = bench.busy_s
        await bench.tell([surroundings.raise_delay()])
        changes_ms.append(1000 * (bench.busy_s - before_s))
        searches_ms.append(1000 * time_search(bench))
    snapshot = bench.router.snapshot()
    found = {
        name: extremes([weight for weight, _ in snapshot.weights(name)], snapshot.settings.metrics)
        for name in snapshot.destinations()
    }
    assert found == surroundings.true_extremes(), "the routes are wrong"
    search_ms = statistics.median(searches_ms)
    return Growth(totals.routes, totals.labels, held, memory_mb, start_s, search_ms, changes_ms)


def measure(routers: int, changes: int, max_routes: int) -> Growth:
    gc.set_threshold(20_000, 20, 50)
    with Remote() as remote:
        return asyncio.run(run(remote.surroundings(routers, max_routes), changes))  # type: ignore[attr-defined]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--routers", default="100,300,1000,3000,10000", help="the sizes, with commas")
    parser.add_argument("--changes", type=int, default=3, help="how many delays rise at each size")
    parser.add_argument("--max-routes", type=int, default=Settings.max_routes, help="0 lifts the budget")
    arguments = parser.parse_args()
    print("routers    routes  own labels  held labels     MB  start s  search ms  change ms: median   worst")
    for routers in map(int, arguments.routers.split(",")):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            one = fresh.submit(measure, routers, arguments.changes, arguments.max_routes).result()
        sizes = (
            f"{routers:7,} {one.routes:9,} {one.own_labels:11,} {one.held_labels:12,} {one.memory_mb:6.0f}"
        )
        times = f"{one.start_s:8.2f} {one.search_ms:10.2f} {statistics.median(one.changes_ms):18.1f}"
        print(f"{sizes} {times} {max(one.changes_ms):7.1f}", flush=True)


if __name__ == "__main__":
    main()

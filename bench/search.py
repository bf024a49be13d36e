"""The best-set search beside Boost's r_c_shortest_paths, checking that both find the same sets.

    python -m bench.search [--only PART ...] [TOPOLOGY ...]

Needs g++ and Boost's graph headers. Figures are medians over several sources, for the search alone.
The part called cold lists single runs of `bestqos paths` instead, each in a new process.
The named files, and the real topologies of topohub, are searched on the default three metrics.
"""

import argparse
import json
import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib.resources import files
from pathlib import Path
from statistics import mean, median
from typing import NamedTuple

from bench.networks import Network, grid, random_network
from bestqosd.routing.bestset import BestSets, MemoryLimitError, search
from bestqosd.routing.weights import DEFAULT_METRICS, LINK_LIMIT, Metric, Weight

TWO = (Metric.DELAY, Metric.COST)
THREE = (Metric.DELAY, Metric.COST, Metric.JITTER)
HEADER = f"{'':34}{'routes':>10}{'ms':>10}{'ns/route':>10}{'B/route':>9}{'Boost ms':>11}{'ratio':>8}"


class Case(NamedTuple):
    name: str
    network: Network
    metrics: Sequence[Metric] = TWO
    boost_runs: int = 3
    vectorized: bool = True


class Run(NamedTuple):
    routes: int
    ms: float
    peak_bytes: int
    boost_ms: float | None

    @property
    def ns_per_route(self) -> float:
        return 1e6 * self.ms / max(1, self.routes)

    @property
    def bytes_per_route(self) -> float:
        return self.peak_bytes / max(1, self.routes)


def values(weight: Weight, metrics: Sequence[Metric]) -> list[int]:
    return [LINK_LIMIT - weight[m] if m is Metric.BANDWIDTH else weight[m] for m in metrics]


class Boost:
    def __init__(self, directory: Path) -> None:
        self._directory = directory

    def time_ms(self, network: Network, metrics: Sequence[Metric], source: int, expected: BestSets) -> float:
        repeats = 2 if expected.route_count < 5000 else 1
        rows = [[network.routers, len(network.links), source, repeats]]
        rows += [[head, tail, *values(weight, metrics)] for head, tail, weight in network.links]
        text = "\n".join(" ".join(map(str, row)) for row in rows)
        ms, *routes = subprocess.check_output([self._program(metrics)], input=text, text=True).splitlines()
        theirs = {tuple(map(int, line.split())) for line in routes if not line.startswith(f"{source} ")}
        ours = [(n, *values(w, metrics)) for n in expected.destinations() for w, _ in expected.routes(n)]
        if sorted(ours) != sorted(theirs):
            raise SystemExit(f"the sets differ: {len(ours)} routes here, {len(theirs)} from Boost")
        return float(ms)

    def _program(self, metrics: Sequence[Metric]) -> Path:
        bottleneck = metrics.index(Metric.BANDWIDTH) if Metric.BANDWIDTH in metrics else -1
        program = self._directory / f"boost{len(metrics)}{bottleneck}"
        if not program.exists():
            flags = [
                "-std=c++17",
                "-O3",
                "-DNDEBUG",
                f"-DMETRICS={len(metrics)}",
                f"-DBOTTLENECK={bottleneck}",
            ]
            source = Path(__file__).with_name("boost_search.cpp")
            subprocess.run(["g++", *flags, source, "-o", program], check=True)
        return program


def measure(cases: Sequence[Case], boost: Boost, rounds: int) -> list[list[Run]]:
    """The cases take turns, so that they meet the same noise."""
    graphs = [case.network.graph() for case in cases]
    runs: list[list[Run]] = [[] for _ in cases]
    for turn in range(rounds):
        for case, graph, results in zip(cases, graphs, runs, strict=True):
            source = case.network.routers * turn // rounds
            # The caches are warmed from another source: a branch predictor can learn one search by heart.
            search(graph, (source + 1) % case.network.routers, case.metrics, vectorized=case.vectorized)
            start = time.thread_time()
            found = search(graph, source, case.metrics, vectorized=case.vectorized)
            # `compute_ms` is time on the wall, which a busy machine stretches beyond the call's CPU time.
            ms = min(found.compute_ms, 1e3 * (time.thread_time() - start))
            theirs = (
                boost.time_ms(case.network, case.metrics, source, found) if turn < case.boost_runs else None
            )
            results.append(Run(found.route_count, ms, found.peak_bytes, theirs))
    return runs


def show(name: str, runs: Sequence[Run]) -> None:
    line = f"{name:34}{median(run.routes for run in runs):10,.0f}{median(run.ms for run in runs):10.3f}"
    line += (
        f"{median(run.ns_per_route for run in runs):10.0f}{median(run.bytes_per_route for run in runs):9.0f}"
    )
    if pairs := [(run.boost_ms, run.boost_ms / run.ms) for run in runs if run.boost_ms]:
        boost_ms, ratio = map(median, zip(*pairs, strict=True))
        line += f"{boost_ms:11.2f}{ratio:7.1f}x"
    print(line, flush=True)


def headline(boost: Boost) -> None:
    network = random_network(1600, 8)
    cases = [
        Case("1,600 routers, delay and cost", network, boost_runs=15),
        Case("  delays of 1 µs to 100 ms", random_network(1600, 8, 100_000)),
        Case("  three additive metrics", network, THREE),
        Case("  the same without AVX2", network, THREE, boost_runs=0, vectorized=False),
        Case("  delay, bandwidth, cost (default)", network, DEFAULT_METRICS),
        Case("16,000 routers, delay and cost", random_network(16_000, 8), boost_runs=1),
    ]
    base, wide, three, _, _, large = results = measure(cases, boost, rounds=15)
    for case, runs in zip(cases, results, strict=True):
        show(case.name, runs)
    for name, runs, figure in (
        ("time with wide delays", wide, "ms"),
        ("time per route with three additive metrics", three, "ns_per_route"),
        ("time per route at 16,000 routers", large, "ns_per_route"),
        ("memory per route at 16,000 routers", large, "bytes_per_route"),
    ):
        ratios = [
            getattr(run, figure) / getattr(first, figure) for run, first in zip(runs, base, strict=True)
        ]
        print(f"{name}: {median(ratios):.2f}x the first row")


def write_csv(network: Network, path: Path) -> None:
    rows = [f"r{a},r{b},{w.delay_us}us,{w.cost}\n" for a, b, w in network.links if a < b]
    path.write_text("source,target,delay,cost\n" + "".join(rows))


def run_command(path: Path, source: int, expected: BestSets) -> float:
    """The `compute_ms` of a new `bestqos paths` process, which must find the expected sets."""
    command = [str(Path(sys.executable).with_name("bestqos")), "paths", str(path), "--from", f"r{source}"]
    # A file takes the answer, so that this process sleeps for as long as the command runs.
    with tempfile.TemporaryFile() as output:
        options = ["--metrics", "delay,cost", "--json"]
        subprocess.run([*command, *options], stdout=output, stderr=subprocess.DEVNULL, check=True)
        output.seek(0)
        answer = json.load(output)
    found = {name: [(r["delay_us"], r["cost"]) for r in routes] for name, routes in answer["routes"].items()}
    if found != {f"r{n}": [point for point, _ in expected.points(n)] for n in expected.destinations()}:
        raise SystemExit(f"bestqos paths found other sets from r{source}")
    return float(answer["compute_ms"])


def cold(boost: Boost, path: Path, runs: int = 5) -> None:
    """The first search of a process meets empty caches and memory that it has never touched."""
    network = random_network(1600, 8)
    write_csv(network, path)
    graph, ratios = network.graph(), []
    for turn in range(runs):
        source = network.routers * turn // runs
        found = search(graph, source, TWO)
        boost_ms = boost.time_ms(network, TWO, source, found)
        ms = run_command(path, source, found)
        ratios.append(boost_ms / ms)
        show(f"bestqos paths --from r{source}", [Run(found.route_count, ms, found.peak_bytes, boost_ms)])
    print(f"1,600 routers, delay and cost: {min(ratios):.1f}x in the worst of {runs} runs")


def small() -> None:
    """A daemon's work: one small search after another, each result held until the next is there."""
    network, repeats = random_network(87, 4), 2000
    graph = network.graph()
    for metrics in (TWO, DEFAULT_METRICS):
        found, times_ms = search(graph, 0, metrics), []
        faults = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        for turn in range(repeats):
            found = search(graph, turn % network.routers, metrics)
            times_ms.append(found.compute_ms)
        faults = resource.getrusage(resource.RUSAGE_SELF).ru_minflt - faults
        print(
            f"{network.routers} routers, {len(network.links)} one-way links, {len(metrics)} metrics:"
            f" {1e3 * median(times_ms):.1f} µs and {faults / repeats:.2f} page faults a search,"
            f" peak {found.peak_bytes / 1e3:.0f} kB"
        )


def papers(boost: Boost) -> None:
    for degree in (4, 8, 16, 32):
        for routers in (100, 200, 400, 800, 1600):
            case = Case(f"{routers:,} routers, degree {degree}", random_network(routers, degree))
            show(case.name, *measure([case], boost, rounds=3))


def read_network(path: Path) -> Network:
    from bestqosd.topology import read_topology  # kept out of the process whose memory is measured

    topology = read_topology(path)
    number = {name: index for index, name in enumerate(topology.routers)}
    return Network(len(number), [(number[a], number[b], way.weight) for a, b, way in topology.arcs()])


def measure_file(path: Path, boost: Boost, rounds: int) -> list[Run]:
    case = Case(path.name, read_network(path), DEFAULT_METRICS, boost_runs=rounds)
    return measure([case], boost, rounds)[0]


def named(boost: Boost, paths: list[Path]) -> None:
    for path in paths:
        show(path.name, measure_file(path, boost, rounds=15))


def real(boost: Boost) -> None:
    for group in ("topozoo", "sndlib", "backbone", "caida"):
        members = sorted((Path(str(files("topohub"))) / "data" / group).rglob("*.json"))
        runs = [run for path in members for run in measure_file(path, boost, rounds=3)]
        show(f"topohub {group}, {len(members)} networks", runs)


def plan_grid(max_routes: int) -> str:
    graph = grid(100).graph()
    start = time.process_time()
    try:
        found = search(graph, 0, THREE, max_routes=max_routes)
        reached = len(found.destinations())
        outcome = f"{found.route_count:,} routes to {reached:,} routers, {found.thinned_count:,} thinned"
    except MemoryLimitError as error:
        outcome = f"refused: {error}"
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    return f"{time.process_time() - start:.2f} s, process peak {peak_mb:.0f} MB, {outcome}"


def shortfall(whole: BestSets, kept: BestSets, node: int, metrics: Sequence[Metric]) -> list[float]:
    """For each exact route, by what share its bounds must be loosened before a kept route meets them."""
    options = [values(weight, metrics) for weight, _ in kept.routes(node)]
    return [
        min(
            max(a / max(b, 1) for a, b in zip(option, values(weight, metrics), strict=True))
            for option in options
        )
        - 1
        for weight, _ in whole.routes(node)
    ]


def budget() -> None:
    for max_routes in (16, 64, 256, 0):
        # A forked process would start with this one's peak.
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as fresh:
            print(
                f"100x100 grid, budget {max_routes or 'none'}: {fresh.submit(plan_grid, max_routes).result()}"
            )


def spread() -> None:
    for name, network, metrics in (
        ("50x50 grid, two metrics", grid(50), TWO),
        ("9x9 grid, three metrics", grid(9), THREE),
        ("1,600 routers, three metrics", random_network(1600, 8), THREE),
    ):
        graph = network.graph()
        whole = search(graph, 0, metrics)
        nodes = range(network.routers - 1, network.routers // 2, -(network.routers // 12))
        size = mean(len(whole.routes(node)) for node in nodes)
        for max_routes in (16, 64):
            kept = search(graph, 0, metrics, max_routes=max_routes)
            misses = [miss for node in nodes for miss in shortfall(whole, kept, node, metrics)]
            print(
                f"{name}, budget {max_routes} for sets of {size:.0f}: an exact route is"
                f" {mean(misses):.1%} from a kept one on average, {max(misses):.1%} at worst"
            )


def main() -> None:
    names = ["headline", "cold", "small", "papers", "files", "real", "budget", "spread"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("topologies", nargs="*", type=Path, help="for the part called files")
    parser.add_argument("--only", action="append", choices=names)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as directory:
        boost = Boost(Path(directory))
        parts = {
            "headline": lambda: headline(boost),
            "cold": lambda: cold(boost, Path(directory, "network.csv")),
            "small": small,
            "papers": lambda: papers(boost),
            "files": lambda: named(boost, arguments.topologies),
            "real": lambda: real(boost),
            "budget": budget,
            "spread": spread,
        }
        for name in arguments.only or [name for name in names if name != "files" or arguments.topologies]:
            print(f"\n{name}" if name in ("small", "budget", "spread") else f"\n{name}{HEADER[len(name) :]}")
            parts[name]()


if __name__ == "__main__":
    main()

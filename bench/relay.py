"""The relay heuristics against the exact answer, on the Waxman graphs of "Stateless QoS Routing".

    python -m bench.relay [--graphs N] [--routers N] [--plot FILE]

Inefficiency is the cost of an algorithm's paths above that of the cheapest paths within the bound, over
the pairs that have such a path. The routes that a router holds, each of which takes a label, are counted
for full best sets and for the relay mode's two extremes.
"""

import argparse
from collections import Counter
from pathlib import Path
from statistics import mean

from bench.networks import Network, random_network, waxman
from bestqosd.routing.bestset import search
from bestqosd.routing.relay import Algorithm, RelayFinder
from bestqosd.routing.weights import DEFAULT_METRICS, Metric

DEGREE = 10
SOURCES = 10
BOUNDS_MS = (10, 15, 20, 25, 30, 40, 50, 60)
DELAY_COST = (Metric.DELAY, Metric.COST)
NAMES = {"ldp": "Least delay", "h1": "Heuristic 1", "h2": "Heuristic 2", "h3": "Heuristic 3", "ddca": "DDCA"}


def add_costs(network: Network, totals: Counter[tuple[str, int]]) -> None:
    graph = network.graph()
    finder = RelayFinder(graph)
    exact = [search(graph, source, DELAY_COST) for source in range(min(SOURCES, network.routers))]
    for destination in range(network.routers):
        for source, sets in enumerate(exact):
            weights = [route.weight for route in sets.routes(destination)]
            for bound_ms in BOUNDS_MS:
                in_time = [weight.cost for weight in weights if weight.delay_us <= 1000 * bound_ms]
                if not in_time:
                    continue
                totals["exact", bound_ms] += min(in_time)
                for algorithm in Algorithm:
                    route = finder.route(algorithm, source, destination, 1000 * bound_ms)
                    assert route and route.weight.delay_us <= 1000 * bound_ms
                    totals[algorithm, bound_ms] += route.weight.cost


def inefficiency(graphs: int, routers: int) -> dict[str, list[float]]:
    totals: Counter[tuple[str, int]] = Counter()
    for seed in range(graphs):
        add_costs(waxman(routers, DEGREE, seed), totals)
    return {
        NAMES[algorithm]: [100 * (totals[algorithm, ms] / totals["exact", ms] - 1) for ms in BOUNDS_MS]
        for algorithm in Algorithm
    }


def plot(curves: dict[str, list[float]], title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for (name, curve), marker in zip(curves.items(), "osD^v", strict=True):
        axes.plot(BOUNDS_MS, curve, marker=marker, label=name)
    axes.set_yscale("symlog", linthresh=1)
    axes.yaxis.set_major_formatter("{x:g}%")
    axes.set(title=title, xlabel="Delay bound (ms)", ylabel="Cost above the optimum", ylim=(0, None))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)


def show_routes_held(routers: int) -> None:
    print(f"\n{'routes held per router':32}{'three metrics':>15}{'delay, cost':>13}{'relay':>8}")
    for name, network in (
        (f"Waxman, {routers} routers", waxman(routers, DEGREE, 0)),
        ("Waxman, 400 routers", waxman(400, DEGREE, 0)),
        ('"Cost 2", 1,600 routers', random_network(1600, DEGREE)),
    ):
        graph, sources = network.graph(), range(0, network.routers, max(1, network.routers // 40))
        three, two, relay = (
            mean(search(graph, source, metrics, extremes=extremes).route_count for source in sources)
            for metrics, extremes in ((DEFAULT_METRICS, False), (DELAY_COST, False), (DELAY_COST, True))
        )
        print(f"{name:32}{three:15,.0f}{two:13,.0f}{relay:8,.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--graphs", type=int, default=30)
    parser.add_argument("--routers", type=int, default=100)
    parser.add_argument("--plot", type=Path, default=Path("build/relay.png"))
    arguments = parser.parse_args()
    curves = inefficiency(arguments.graphs, arguments.routers)
    title = f"{arguments.graphs} Waxman graphs of {arguments.routers} routers, average degree {DEGREE}"
    print(f"{title}: cost above the optimum\n{'bound':14}" + "".join(f"{ms:6} ms" for ms in BOUNDS_MS))
    for name, curve in curves.items():
        print(f"{name:14}" + "".join(f"{percent:8.1f}%" for percent in curve))
    plot(curves, title, arguments.plot)
    print(f"plotted in {arguments.plot}")
    show_routes_held(arguments.routers)


if __name__ == "__main__":
    main()

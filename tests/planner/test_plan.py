import itertools
import random
import subprocess
import sys

import networkx as nx
import pytest

import bestqosd
from bestqosd import BestqosError, best_paths, read_topology

POLICIES = {
    "": lambda tags: True,
    "not guest": lambda tags: "guest" not in tags,
    "finance -> guest": lambda tags: "finance" not in tags or "guest" in tags,
}
ASSIGNMENTS = [(), ("guest",), ("finance",), ("guest", "finance")]


def random_network(tmp_path, seed):
    """The same links as a topology file and as a networkx graph."""
    generator, graph = random.Random(seed), nx.MultiGraph()
    rows = ["source,target,delay_us,bandwidth_kbps,cost,allow"]
    for index in range(13):
        a, b = (index, index + 1) if index < 6 else generator.sample(range(7), 2)
        weight = generator.randint(1, 30), generator.choice([10, 20, 30]), generator.randint(0, 30)
        allow = generator.choice(["", "", *POLICIES])
        graph.add_edge(f"r{a}", f"r{b}", weight=weight, admits=POLICIES[allow])
        rows.append(",".join(map(str, (f"r{a}", f"r{b}", *weight, allow))))
    (tmp_path / "net.csv").write_text("\n".join(rows))
    return read_topology(tmp_path / "net.csv"), graph


def every_path(graph, destination, tags):
    """(delay, bandwidth, cost, routers) of every simple path that admits the traffic."""
    for edges in nx.all_simple_edge_paths(graph, "r0", destination):
        links = [graph.edges[edge] for edge in edges]
        if all(link["admits"](tags) for link in links):
            delays, bandwidths, costs = zip(*(link["weight"] for link in links), strict=True)
            yield sum(delays), min(bandwidths), sum(costs), ("r0", *(edge[1] for edge in edges))


def uncovered(paths):
    weights = {path[:3] for path in paths}
    return {
        one
        for one in weights
        if not any(d <= one[0] and b >= one[1] and c <= one[2] for d, b, c in weights - {one})
    }


def facts(route):
    return route.delay_us, route.bandwidth_kbps, route.cost, route.path


def admits(allow, tags):
    return eval(allow, {"true": True, "guest": "guest" in tags, "finance": "finance" in tags})


@pytest.mark.parametrize("seed", range(15))
def test_plans_match_enumeration_for_every_kind_of_traffic(tmp_path, seed):
    topology, graph = random_network(tmp_path, seed)
    for_all = best_paths(topology, "r0")
    assert set(for_all) == set(graph) - {"r0"}
    for tags in ASSIGNMENTS:
        for destination, routes in best_paths(topology, "r0", tags=tags).items():
            paths = set(every_path(graph, destination, tags))
            admitted = [route for route in for_all[destination] if admits(route.allow, tags)]
            for found in (routes, admitted):
                assert sorted(facts(route)[:3] for route in found) == sorted(uncovered(paths))
                assert {facts(route) for route in found} <= paths


@pytest.mark.parametrize("seed", range(15))
def test_the_chosen_route_is_the_best_of_all_paths_within_the_bounds(tmp_path, seed):
    topology, graph = random_network(tmp_path, seed)
    request = {"tags": "guest", "max_delay": "45us", "min_bandwidth": "20k", "metrics": "delay"}
    within = best_paths(topology, "r0", **request)
    for destination, chosen in best_paths(topology, "r0", prefer="cost", **request).items():
        feasible = [
            path for path in every_path(graph, destination, ["guest"]) if path[0] <= 45 and path[1] >= 20
        ]
        assert [route.cost for route in chosen] == sorted(path[2] for path in feasible)[:1]
        assert bool(within[destination]) == bool(feasible)
        assert {facts(route) for route in within[destination]} <= set(feasible)


@pytest.mark.parametrize("seed", range(25))
def test_relay_algorithms_keep_the_bounds_and_report_their_true_excess(tmp_path, seed):
    topology, graph = random_network(tmp_path, seed)
    request = {"tags": "guest", "max_delay": "60us", "min_bandwidth": "20k" if seed % 3 == 0 else None}
    plans = {
        name: best_paths(topology, "r0", algorithm=name, **request)
        for name in ("h2", "h3", "h1", "ldp", "ddca")
    }
    for destination in plans["ldp"]:
        paths = every_path(graph, destination, ["guest"])
        feasible = [path for path in paths if path[0] <= 60 and (seed % 3 or path[1] >= 20)]
        routes = [route for plan in plans.values() for route in plan[destination]]
        assert len(routes) == (len(plans) if feasible else 0)
        for route in routes:
            assert facts(route) in feasible
            assert route.excess_cost == route.cost - min(path[2] for path in feasible)
            assert route.relay is None or route.relay in route.path[1:-1]
        assert all(better.cost <= worse.cost for better, worse in itertools.pairwise(routes[:4]))


def test_a_plan_is_a_mapping_of_the_destinations_asked_for(tmp_path):
    topology, _ = random_network(tmp_path, 0)
    plan = best_paths(topology, "R0", to="r3", metrics=["cost", "delay"])
    assert (plan.source, list(plan), plan.metrics) == ("r0", ["r3"], ("delay", "cost"))
    assert "r1" not in plan and plan.get("r1") is None
    with pytest.raises(BestqosError, match="needs a unit"):
        best_paths(topology, "r0", max_delay=30)


def test_importing_the_package_loads_no_planner():
    code = "import sys, bestqosd; print([name for name in sys.modules if name.startswith('bestqosd.')])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
    assert all(getattr(bestqosd, name) for name in bestqosd.__all__)

"""Public topologies load and plan, and networkx agrees on their size and their shortest paths."""

import json
import os
import random
from pathlib import Path

import networkx as nx
import pytest
import topohub

from bestqosd import best_paths, read_topology
from tests.support.machine import public_data

TOPOHUB = Path(topohub.__file__).parent / "data"
ALL_FILES = sorted(TOPOHUB.rglob("*.json"))
SAMPLED_FILES = ALL_FILES if os.environ.get("BESTQOS_ALL_TOPOHUB") else random.Random(1).sample(ALL_FILES, 60)


def least_delays(topology, source):
    plan = best_paths(topology, source)
    return {name: min(route.delay_us for route in routes) for name, routes in plan.items() if routes} | {
        source: 0
    }


@pytest.mark.parametrize("path", SAMPLED_FILES, ids=lambda path: str(path.relative_to(TOPOHUB)))
def test_a_topohub_topology_plans_as_its_lengths_say(path):
    graph = nx.node_link_graph(json.loads(path.read_text("utf-8")), edges="edges")
    topology = read_topology(path)
    assert len(set(topology.routers)) == len(graph)
    assert len(topology.links) == graph.number_of_edges() - nx.number_of_selfloops(graph)
    names = dict(zip(graph, topology.routers, strict=True))
    source = next(iter(graph))
    delays = nx.shortest_path_length(graph, source, weight=lambda a, b, link: max(1, round(link["dist"] * 5)))
    assert least_delays(topology, names[source]) == {names[node]: delay for node, delay in delays.items()}


@pytest.mark.parametrize(
    ("name", "routers", "links"),
    [
        ("Abilene.gml", 11, 14),
        ("Rediris.gml", 19, 32),
        ("Uninett2011.gml", 69, 98),
        ("Geant2012.graphml", 40, 61),
        ("Kdl.graphml", 754, 899),
        ("Geant2012.graph", 40, 61),
        ("rf1755.graph", 87, 161),
        ("rf1239.graph", 315, 972),
    ],
)
def test_a_zoo_or_repetita_file_plans_to_every_router(name, routers, links):
    topology = read_topology(public_data(f"topologies/{name}"))
    assert (len(set(topology.routers)), len(topology.links)) == (routers, links)
    graph = nx.MultiDiGraph()
    graph.add_weighted_edges_from((head, tail, way.weight.delay_us) for head, tail, way in topology.arcs())
    delays = least_delays(topology, topology.routers[0])
    assert len(delays) == routers
    assert delays == nx.shortest_path_length(graph, topology.routers[0], weight="weight")

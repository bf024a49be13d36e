"""The check at rest: its search, and that it notices kernels that do not do what the routes claim."""

from dataclasses import replace
from functools import reduce
from random import Random

import networkx
import pytest

from bestqosd.protocol.fib import Action, Swap
from bestqosd.routing.weights import LINK_LIMIT, Metric, Weight, covers, extend
from bestqosd.sim.fronts import Packing
from bestqosd.sim.oracle import inexact
from tests.support.simulated import end, entry, started


@pytest.mark.parametrize("seed", range(30))
def test_the_search_finds_what_trying_every_path_does(seed):
    random = Random(seed)
    metrics = sorted(random.sample(list(Metric), random.randint(1, 5)))
    values, packing = random.choice(((1, 2), (1, 5, 20, 90), (1, 7, LINK_LIMIT))), Packing(metrics)
    graph = networkx.gnm_random_graph(6, 16, seed, directed=True)
    weights = {edge: Weight(*random.choices(values, k=5)) for edge in graph.edges}
    arcs = [[(tail, packing.pack(weights[head, tail])) for tail in graph[head]] for head in graph]
    for node, front in list(enumerate(packing.best_sets(arcs, 0)))[1:]:
        every = [
            reduce(extend, map(weights.get, path)) for path in networkx.all_simple_edge_paths(graph, 0, node)
        ]
        best = {
            tuple(one[metric] for metric in metrics)
            for one in every
            if all(covers(one, other, metrics) for other in every if covers(other, one, metrics))
        }
        assert sorted(map(packing.unpack, front)) == sorted(best)


def problems(network):
    return list(inexact(list(network.machines.values())))


def label_at_first_hop(network, source, target):
    return entry(network, source, target).group[0].labels[0]


@pytest.mark.parametrize("harm", ["missing", "popped", "looping", "longer", "longer second member"])
def test_a_label_two_hops_on_that_does_something_else_is_noticed(harm):
    network = started("a-b b-c c-d c-e e-d")
    c, label = network.machines["c"], label_at_first_hop(network, "b", "d")
    (direct,), (back,), (aside,) = (entry(network, "c", name).group for name in "dbe")
    back = back._replace(labels=(label_at_first_hop(network, "a", "d"),))
    aside = aside._replace(labels=(network.machines["e"].router.snapshot().routes("d")[0].own_label,))
    groups = {"looping": (back,), "longer": (aside,), "longer second member": (direct, aside)}
    c.kernel.labels[label] = Swap(groups[harm]) if harm in groups else Action.POP
    if harm == "missing":
        del c.kernel.labels[label]
    found = problems(network)
    assert [one.partition(":")[0] for one in found] == ["a to d", "b to d"]
    assert all(one.endswith("does not do what it claims") for one in found)


def test_a_narrower_link_than_the_routes_allow_for_is_noticed():
    network = started("a-b b-c")
    near = end(network, "b", "c")
    near.interface = replace(near.interface, mtu=1400)
    assert sorted(one.partition(":")[0] for one in problems(network)) == [
        "a to c",
        "b to c",
        "c to a",
        "c to b",
    ]


def test_a_push_that_the_kernel_lacks_is_noticed():
    network = started("a-b")
    network.machines["a"].kernel.pushes.clear()
    assert problems(network) == ["a to b: table 1 is out of date"]

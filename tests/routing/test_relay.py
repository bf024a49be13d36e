import random
from itertools import product

import pytest

from bestqosd.errors import BestqosError
from bestqosd.routing import ddca
from bestqosd.routing.relay import Algorithm, RelayFinder
from bestqosd.routing.traffic import EVERYTHING, tagged
from bestqosd.routing.weights import Metric, Weight
from tests.support import oracle
from tests.support.graphs import graph_of
from tests.support.oracle import Link

NODES = 7


def conflicting_links(rng):
    """Half of the graphs are full of ties and zero costs."""
    top = rng.choice([3, 1000])
    links = {}
    for link_id in range(22):
        delay = rng.randint(1, top)
        weight = Weight(delay, rng.randint(1, 9), rng.randint(1, 3) * (top - delay))
        links[link_id] = Link(
            *rng.sample(range(NODES), 2), weight, rng.choice([EVERYTHING] * 6 + [tagged(0)])
        )
    return links


def all_weights(links):
    """{(source, destination): the (delay, cost) of every simple path}."""
    return {
        (source, destination): [oracle.path_weight(links, path)[0:3:2] for path in paths]
        for source in range(NODES)
        for destination, paths in oracle.simple_paths(links, source).items()
    }


def least(weights, metric):
    return min(weights, key=lambda pair: pair if metric is Metric.DELAY else pair[::-1])


def cheapest_through_a_relay(weights, source, destination, bound):
    totals = [least(weights[source, destination], metric) for metric in (Metric.DELAY, Metric.COST)]
    for relay, first, second in product(range(NODES), *[(Metric.DELAY, Metric.COST)] * 2):
        if (source, relay) in weights and (relay, destination) in weights:
            one, other = least(weights[source, relay], first), least(weights[relay, destination], second)
            totals.append((one[0] + other[0], one[1] + other[1]))
    return min(cost for delay, cost in totals if delay <= bound)


def assert_made_of_its_segments(route, links, weights, source):
    nodes = [source, *(links[link_id].tail for link_id in route.path)]
    cuts = [0, len(route.path)] if route.relay is None else [0, nodes.index(route.relay), len(route.path)]
    for start, end, metric in zip(cuts[:-1], cuts[1:], route.segments, strict=True):
        segment = oracle.path_weight(links, route.path[start:end])
        assert (segment.delay_us, segment.cost) == least(weights[nodes[start], nodes[end]], metric)


@pytest.mark.parametrize("seed", range(4))
def test_every_algorithm_is_in_time_loop_free_and_ranked_by_cost(seed):
    rng = random.Random(seed)
    gains = set()
    for _ in range(25):
        links, assignment = conflicting_links(rng), rng.randrange(2)
        finder = RelayFinder(graph_of(links), assignment)
        permitted = {link_id: link for link_id, link in links.items() if link.policy >> assignment & 1}
        weights = all_weights(permitted)
        for source, destination in product(range(NODES), repeat=2):
            options = weights.get((source, destination))
            if not options:
                assert not any(finder.route(algorithm, source, destination) for algorithm in Algorithm)
                continue
            fastest, slowest = least(options, Metric.DELAY)[0], least(options, Metric.COST)[0]
            assert not any(
                finder.route(algorithm, source, destination, fastest - 1) for algorithm in Algorithm
            )
            for bound in {fastest, slowest, rng.randint(fastest, slowest), max(fastest, slowest - 1)}:
                cost = {"exact": min(cost for delay, cost in options if delay <= bound)}
                for algorithm in Algorithm:
                    route = finder.route(algorithm, source, destination, bound)
                    assert oracle.is_simple_path(permitted, route.path, source, destination)
                    assert route.weight == oracle.path_weight(permitted, route.path)
                    assert route.weight.delay_us <= bound
                    assert_made_of_its_segments(route, permitted, weights, source)
                    cost[algorithm] = route.weight.cost
                assert cost["exact"] <= cost["h2"] <= cost["h3"] <= cost["h1"] <= cost["ldp"]
                assert cost["h2"] <= cost["ddca"] <= cost["h1"]
                assert cost["h2"] == cheapest_through_a_relay(weights, source, destination, bound)
                gains |= {(one, other) for one in cost for other in cost if cost[one] < cost[other]}
    assert gains >= {("h2", "h3"), ("h3", "h1"), ("ddca", "h1"), ("h1", "ldp")}


def chain(*savings):
    """Each hop has a fast link and one that takes 10 µs more and costs its saving less."""
    links = {}
    for node, saving in enumerate(savings):
        links[2 * node] = Link(node, node + 1, Weight(1, cost=100))
        links[2 * node + 1] = Link(node, node + 1, Weight(11, cost=100 - saving))
    return RelayFinder(graph_of(links))


@pytest.mark.parametrize("algorithm", ["h2", "h3", "ddca"])
def test_the_slack_is_spent_at_the_end_where_it_saves_most(algorithm):
    early = chain(9, 8, 1, 1, 1).route(algorithm, 0, 5, 25)
    assert (early.path, early.relay, early.segments) == ([1, 3, 4, 6, 8], 2, (Metric.COST, Metric.DELAY))
    late = chain(1, 1, 1, 8, 9).route(algorithm, 0, 5, 25)
    assert (late.path, late.relay, late.segments) == ([0, 2, 4, 7, 9], 3, (Metric.DELAY, Metric.COST))


def test_without_a_bound_the_least_cost_path_wins():
    assert [chain(5, 5).route(algorithm, 0, 2).weight.cost for algorithm in Algorithm] == [200, *[190] * 4]


def test_probes_are_sent_only_when_a_relay_could_help():
    fast, cheap = Weight(10, cost=9), Weight(20, cost=1)
    assert [len(ddca.launch(fast, cheap, bound)) for bound in (9, 10, 19, 20)] == [0, 2, 2, 0]


def test_an_unknown_algorithm_is_named():
    with pytest.raises(BestqosError, match="'h4'; choose from ldp, h1, h2, h3, ddca"):
        chain(1).route("h4", 0, 1)

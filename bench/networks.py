"""Seeded networks for the routing benchmarks, as lists of one-way links."""

import math
import random
from itertools import combinations
from typing import NamedTuple

from bestqosd.routing.bestset import Graph
from bestqosd.routing.weights import Weight


class Network(NamedTuple):
    routers: int
    links: list[tuple[int, int, Weight]]

    def graph(self) -> Graph:
        graph = Graph()
        for link_id, link in enumerate(self.links):
            graph.set_link(link_id, *link)
        return graph


def cost2(rng: random.Random, max_delay: int = 1000) -> Weight:
    """The papers' "Cost 2" weights, in which fast links are dear, with independent bandwidth and jitter."""
    delay = rng.randint(1, max_delay)
    return Weight(delay, rng.randint(1, 1000), rng.randint(1, 5) * (max_delay - delay), rng.randint(1, 1000))


def random_network(routers: int, degree: int, max_delay: int = 1000, seed: int = 1) -> Network:
    """A random tree with random cables added. The cables do not depend on `max_delay`."""
    rng = random.Random(seed)
    cables = {(rng.randrange(router), router) for router in range(1, routers)}
    while len(cables) < routers * degree // 2:
        low, high = sorted(rng.sample(range(routers), 2))
        cables.add((low, high))
    return _both_ways(routers, [(a, b, cost2(rng, max_delay)) for a, b in sorted(cables)])


def grid(side: int, seed: int = 1) -> Network:
    """Delay, cost and jitter all conflict: on each cable they add up to 1000."""
    rng = random.Random(seed)
    pairs = [(node, node + 1) for node in range(side * side) if (node + 1) % side]
    pairs += [(node, node + side) for node in range(side * (side - 1))]
    cables = []
    for a, b in pairs:
        low, high = sorted(rng.sample(range(1, 1000), 2))
        cables.append((a, b, Weight(low, cost=high - low, jitter_us=1000 - high)))
    return _both_ways(side * side, cables)


def waxman(routers: int, degree: int, seed: int) -> Network:
    """Routers in a square of 4,000 km, cabled with a chance that falls exponentially with distance.

    Delay is that of light in fibre; bandwidth and cost are uniform from 1 to 1000.
    """
    rng = random.Random(seed)
    places = [(rng.uniform(0, 4000), rng.uniform(0, 4000)) for _ in range(routers)]
    km = {(a, b): math.dist(places[a], places[b]) for a, b in combinations(range(routers), 2)}
    reach = 0.2 * max(km.values())
    # The first finishers of a race between exponential clocks are a weighted sample of an exact size.
    cables = sorted(km, key=lambda pair: rng.expovariate(math.exp(-km[pair] / reach)))[
        : routers * degree // 2
    ]
    return _both_ways(
        routers,
        [
            (a, b, Weight(1 + int(5 * km[a, b]), rng.randint(1, 1000), rng.randint(1, 1000)))
            for a, b in cables
        ],
    )


def _both_ways(routers: int, cables: list[tuple[int, int, Weight]]) -> Network:
    return Network(routers, cables + [(b, a, weight) for a, b, weight in cables])

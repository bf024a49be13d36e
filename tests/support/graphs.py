"""Seeded graphs for testing the search, as the oracle's mapping from slot to link."""

from itertools import combinations

from bestqosd.routing.bestset import Graph
from bestqosd.routing.traffic import EVERYTHING, tagged, widen
from bestqosd.routing.weights import LINK_LIMIT, Metric, Weight
from tests.support.oracle import Link

METRIC_CHOICES = [choice for size in range(1, 6) for choice in combinations(Metric, size)]
ALL_PLANES = widen(EVERYTHING, 0)

VALUES = {
    "ties": lambda rng: rng.randint(0, 2),
    "small": lambda rng: rng.randint(1, 30),
    "spread": lambda rng: rng.getrandbits(rng.randint(1, 24)),
    "near 32 bits in sum": lambda rng: rng.randint(2**29, 2**31),
    "near overflow": lambda rng: rng.choice([0, 1, 2**31, LINK_LIMIT - 2, LINK_LIMIT - 1, LINK_LIMIT]),
}
POLICIES = {
    "none": lambda rng: ALL_PLANES,
    "tags": lambda rng: widen(
        rng.choice([EVERYTHING, EVERYTHING, 0, tagged(0), tagged(7), EVERYTHING ^ tagged(0)]),
        rng.choice([0, 0, 0, 1, 2]),
    ),
    "arbitrary": lambda rng: rng.getrandbits(768) | rng.getrandbits(768),
}


def random_links(rng, nodes=6, count=16, values=None, policies=None):
    """One-way links, with parallel ones, self-loops and gaps between the slots."""
    value = VALUES[values or rng.choice(list(VALUES))]
    policy = POLICIES[policies or rng.choice(list(POLICIES))]
    return {
        slot: Link(
            rng.randrange(nodes), rng.randrange(nodes), Weight(*(value(rng) for _ in Metric)), policy(rng)
        )
        for slot in rng.sample(range(2 * count), count)
    }


def grid_links(rng, side):
    """A square grid on which cost falls as delay rises, and jitter as either does."""
    links = {}
    for node in range(side * side):
        right = [node + 1] if (node + 1) % side else []
        below = [node + side] if node + side < side * side else []
        for other in right + below:
            low, high = sorted(rng.sample(range(1, 1000), 2))
            weight = Weight(low, rng.randint(1, 1000), high - low, 1000 - high)
            links[len(links)] = Link(node, other, weight)
            links[len(links)] = Link(other, node, weight)
    return links


def graph_of(links):
    graph = Graph()
    for slot, link in links.items():
        graph.set_link(slot, *link)
    return graph

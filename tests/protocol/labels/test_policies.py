"""Where many paths tie and their policies differ, every route still finds a neighbour's label."""

from itertools import permutations
from random import Random

import pytest

from bestqosd.routing.traffic import EVERYTHING, tagged
from bestqosd.sim.oracle import inexact
from bestqosd.sim.walks import link_policy
from tests.support.steered import Flow, build, link, started

A, B, C = map(tagged, range(3))
POLICIES = (EVERYTHING, A, EVERYTHING ^ A, B, EVERYTHING ^ B, A | C, EVERYTHING ^ (B & C))


def hops(links, source, tags):
    distances, queue = {source: 0}, [source]
    for here in queue:
        for one in links:
            for near, far in ((one.a, one.b), (one.b, one.a)):
                if near == here and far not in distances and one.forward.policy >> tags & 1:
                    distances[far] = distances[here] + 1
                    queue.append(far)
    return distances


@pytest.mark.parametrize("seed", range(2))
def test_a_grid_of_tied_paths_with_mixed_policies_binds_every_route(seed):
    random = Random(seed)
    pairs = [(n, n + 1) for n in range(16) if n % 4 < 3] + [(n, n + 4) for n in range(12)]
    links = [link(str(a), str(b), 1, policy=random.choice(POLICIES)) for a, b in pairs]
    network = started(build(links, seed, matched_tags=7, full_topology=bool(seed % 2)))
    assert not list(inexact(list(network.machines.values())))
    assert not any(machine.router._offers.approximate for machine in network.machines.values())
    for tags in range(8):
        distances = {name: hops(links, name, tags) for name in network.machines}
        for source, destination in permutations(network.machines, 2):
            crossed = Flow(network, source, destination, tags=tags).crossed
            assert (crossed and len(crossed)) == distances[source].get(destination)
            assert all(link_policy(near) >> tags & 1 for near in crossed or ())
    assert not network.invariants.faults, network.invariants.examples

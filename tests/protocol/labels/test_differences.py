"""Following only the difference of a destination's offers ends where following them all would."""

from collections import Counter
from itertools import combinations, pairwise
from random import Random

import pytest

from bestqosd.protocol.edge.tables import Edge
from bestqosd.protocol.labels.offers import Offers
from bestqosd.protocol.labels.own_labels import OwnLabels
from bestqosd.protocol.settings import ClassSettings
from bestqosd.routing.bestset import pack_points
from bestqosd.routing.choice import Requirement
from bestqosd.routing.weights import Metric
from tests.sim.chaos import trial
from tests.support.simulated import assert_exact, change_link, end, entry, path, started

CLASSES = (
    ClassSettings("wide", Requirement(prefer=Metric.BANDWIDTH)),
    ClassSettings("bounded", Requirement(((Metric.DELAY, 90_000),), Metric.COST)),
    ClassSettings("strict", Requirement(((Metric.COST, 70),), refuse=True)),
    ClassSettings("fast", Requirement()),
    ClassSettings("default", Requirement(prefer=Metric.COST)),
)


@pytest.fixture
def met(monkeypatch):
    """Does each stage again without the differences, which must change nothing. Counts those that it met."""
    met, choose, bind, follow = Counter(), Offers.choose, OwnLabels.bind, Edge.follow

    def plain(chosen):
        return [destination for destination, difference in chosen.items() if difference]

    def choose_and_check(offers, most, now):
        chosen = choose(offers, most, now)
        for destination in plain(chosen):
            one, points = chosen[destination], [point for point, _ in offers._graph.points(destination)]
            found, _ = offers._received.equal(destination, pack_points(points, offers._settings.metrics))
            selected = offers.selected[destination]
            assert set(found) == set(selected)
            assert [
                tuple(one.weight[m] for m in sorted(offers._settings.metrics)) for one in selected
            ] == points
            met.update(left=bool(one.left), joined=bool(one.joined), restated=bool(one.restated))
        return chosen

    def bind_and_check(labels, chosen, with_standbys, now):
        def state():
            return {n: (one.offer, one.entry, one.retired, one.mtu) for n, one in labels.by_number.items()}

        bind(labels, chosen, with_standbys, now)
        before, unannounced = state(), dict(labels._unannounced)
        bind(labels, dict.fromkeys(plain(chosen)), with_standbys, now)
        labels._unannounced = unannounced
        assert state() == before

    def follow_and_check(edge, chosen, most_prefixes, now):
        def state():
            return [(dict(one.choices), dict(one.entries)) for one in edge.tables.values()]

        follow(edge, chosen, most_prefixes, now)
        before = state()
        follow(edge, dict.fromkeys(plain(chosen)), 0, now)
        assert state() == before

    monkeypatch.setattr(Offers, "choose", choose_and_check)
    monkeypatch.setattr(OwnLabels, "bind", bind_and_check)
    monkeypatch.setattr(Edge, "follow", follow_and_check)
    return met


@pytest.mark.parametrize("seed", range(4))
def test_as_weights_change_and_links_fail(met, seed):
    random, names = Random(seed), "abcdefgh"
    ring = list(pairwise(names))
    pairs = ring + random.sample([one for one in combinations(names, 2) if one not in ring], 7)
    links = (":".join([f"{a}-{b}", *(str(random.randint(1, 60)) for _ in range(3))]) for a, b in pairs)
    network = started(" ".join(links), classes=CLASSES[-2:] if seed % 2 else CLASSES)
    for machine in map(network.machines.get, "cf"):
        machine.router.set_prefixes(frozenset([machine.prefix, "192.0.2.0/24"]), network.now)
        network.wake(machine, network.now)
    for number in range(20):
        near, far = random.sample(random.choice(pairs), 2)
        if number % 5 == 4:
            network.set_cable(end(network, near, far).cable, random.choice(("up", "down", "down")))
        else:
            field = random.choice(("delay_us", "bandwidth_kbps", "cost"))
            change_link(network, near, far, **{field: random.randint(1, 60 if field == "cost" else 60_000)})
        assert_exact(network)
    assert min(met[one] for one in ("left", "joined", "restated")) > 20, met


def test_a_class_returns_to_a_route_that_it_left_while_a_choice_was_due(monkeypatch):
    network = started("a-b b-d:1:100:9 a-c c-d:5:100:1")
    router = network.machines["a"].router
    with monkeypatch.context() as patches:
        patches.setattr(router._offers, "choose", lambda most, now: {})
        change_link(network, "b", "d", delay_us=6000)
        network.run(0.2)
        router._edge.follow({"d": None}, 0, network.now)
        change_link(network, "b", "d", delay_us=1000)
        network.run(0.2)
        assert path(network, "a", "d") == "acd"
    assert_exact(network)
    assert path(network, "a", "d") == "abd"


def test_a_change_of_weight_alone_moves_a_prefix_to_its_other_originator():
    network = started("a-b b-c a-d d-e:2")
    for machine in map(network.machines.get, "ce"):
        machine.router.set_prefixes(frozenset([machine.prefix, "192.0.2.0/24"]), network.now)
        network.wake(machine, network.now)
    kernel = network.machines["a"].kernel
    for delay_us, nearer in ((1500, "c"), (3000, "e"), (1000, "c")):
        change_link(network, "b", "c", delay_us=delay_us)
        assert_exact(network)
        table = kernel.steering.tables["default", 0, kernel.steering.slot]
        assert kernel.entry(table, "192.0.2.0/24") == entry(network, "a", nearer)


def test_in_the_seeded_trials(met):
    for seed in range(60, 68):
        assert trial(seed, most_routers=10).problems == []
    assert min(met[one] for one in ("left", "joined", "restated")) > 5, met

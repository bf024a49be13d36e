"""Repair from labels that are already held."""

import pytest

from bestqosd.protocol import router
from tests.support.simulated import assert_exact, build, change_link, end, path, started

RING = "a-b b-c c-d d-e e-f f-a"
NAMES = "abcdef"


def ways(start, step):
    return "".join(NAMES[(start + step * hop) % 6] for hop in range(5))


def standbys(network):
    labels = {name: one.router._labels.by_number.values() for name, one in network.machines.items()}
    return {
        name: sorted({label.offer.destination for label in own if label.role.only_for})
        for name, own in labels.items()
    }


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("start", range(6))
@pytest.mark.parametrize("hop", [0, 1], ids=["first link", "second link"])
def test_a_source_turns_round_without_a_word_from_the_other_side(start, step, hop):
    network = started(RING)
    there, back = ways(start, step), ways(start, -step)
    network.tap = lambda near, _: near.machine.name == there[1]
    network.set_cable(end(network, there[hop], there[hop + 1]).cable, "down")
    network.run(0.05)
    assert path(network, there[0], there[2]) == back


def test_only_ties_have_a_standby_and_it_goes_with_the_tie():
    network = started(RING)
    assert standbys(network) == {name: [NAMES[number - 3]] for number, name in enumerate(NAMES)}
    for near, far in ("ab", "ba"):
        change_link(network, near, far, delay_us=1500)
    assert_exact(network)
    network.run(5)
    assert not any(standbys(network).values())
    assert {
        len(one.kernel.labels) - len(one.router.snapshot().explicit_labels())
        for one in network.machines.values()
    } == {6}


def test_relay_tables_have_none():
    assert not any(standbys(started(RING, relay_tables=True)).values())


def test_a_router_that_is_short_of_labels_has_none():
    network = build(RING)
    network.last_label = 100
    network.start_all()
    assert_exact(network)
    assert not any(standbys(network).values())


@pytest.mark.parametrize(("few_routes", "searched"), [(0, False), (500, True)])
def test_only_a_large_domain_passes_bad_news_on_before_it_searches(monkeypatch, few_routes, searched):
    monkeypatch.setattr(router, "_FEW_ROUTES", few_routes)
    network = started(RING)
    counters = network.machines["b"].router._diagnostics.counters
    before, seen = counters["searches"], []
    network.tap = lambda near, _: near.machine.name != "b" or not seen.append(counters["searches"] > before)
    network.set_cable(end(network, "b", "c").cable, "down")
    assert_exact(network)
    assert seen[0] == searched


def test_labelling_a_standby_does_not_count_as_converging():
    network = started(RING)
    cable = end(network, "a", "b").cable
    for state in ("down", "up"):
        began = network.now
        network.set_cable(cable, state)
        assert_exact(network)
    assert all(standbys(network).values())
    assert 0 < network.forwarding_changed_at - began < 0.1

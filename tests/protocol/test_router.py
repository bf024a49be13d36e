"""Routing behaviour on small networks, read from the simulated kernels."""

import pytest

from bestqosd.protocol import router
from bestqosd.protocol.agreement import disagreements
from bestqosd.protocol.fib import Action
from bestqosd.protocol.linkstate import vectors
from bestqosd.protocol.linkstate.vectors import KEEP_S
from bestqosd.protocol.settings import ClassSettings
from bestqosd.protocol.wire.messages import Link, Prefixes
from bestqosd.routing.choice import Requirement
from bestqosd.routing.weights import Metric
from tests.support.simulated import assert_exact, build, change_link, end, path, reconfigure, started

SQUARE = "a-b:2:10:10 b-d:2:10:10 a-c:10:100:5 c-d:10:100:5"


def default_class(**requirement):
    return (ClassSettings("default", Requirement(**requirement)),)


def known_links(network, name):
    facts = (record.fact for record in network.machines[name].router._vectors.records.values())
    return {fact.router + fact.tail for fact in facts if isinstance(fact, Link)}


@pytest.mark.parametrize(
    ("requirement", "expected"),
    [
        ({}, "abd"),
        ({"prefer": Metric.BANDWIDTH}, "acd"),
        ({"prefer": Metric.COST, "bounds": ((Metric.DELAY, 5000),)}, "abd"),
        ({"bounds": ((Metric.BANDWIDTH, 500_000),)}, "acd"),
        ({"bounds": ((Metric.BANDWIDTH, 500_000),), "refuse": True}, None),
    ],
)
def test_a_class_takes_its_best_route_or_the_nearest_or_none(requirement, expected):
    assert path(started(SQUARE, classes=default_class(**requirement)), "a", "d") == expected


def test_a_refused_prefix_keeps_its_route_so_that_no_other_takes_it():
    network = started(SQUARE, classes=default_class(bounds=((Metric.DELAY, 1),), refuse=True))
    assert set(network.machines["a"].kernel.pushes.values()) == {Action.REFUSE}
    assert len(network.machines["a"].kernel.routes) == 3


def test_a_wider_prefix_is_never_installed_without_routes_for_the_loose_ones_inside_it(monkeypatch):
    monkeypatch.setattr(router, "_STEP_PREFIXES", 2)
    network = started(SQUARE)
    a, d = network.machines["a"], network.machines["d"]
    local, seen, apply = frozenset(f"172.16.{n}.0/24" for n in range(7)), set(), a.kernel.apply

    def apply_and_look(changes):
        apply(changes)
        routes = a.kernel.routes
        wider = "172.16.0.0/12" in routes
        assert not wider or all(routes.get(prefix) is Action.HOST for prefix in local)
        seen.add(wider)

    a.kernel.apply = apply_and_look
    a.router.set_prefixes(local | {a.prefix}, network.now, local)
    for delay_us, others in enumerate((["172.16.0.0/12", *local], [], ["172.16.0.0/12"], []), 3000):
        d.router.set_prefixes(frozenset([d.prefix, *others]), network.now)
        change_link(network, "a", "b", delay_us=delay_us)
        change_link(network, "d", "b", delay_us=delay_us)
        assert network.settle()
        assert (Action.HOST in a.kernel.routes.values()) == bool(others)
    assert seen == {False, True}


def test_a_route_is_backed_though_its_suffix_is_not_in_the_neighbors_set():
    network = started("a-b:1:10 b-c:1:20 c-e:1:20 b-d:1:90 d-e:1:90")
    assert [offer.path for offer in network.machines["b"].router._offers.selected["e"]] == [("d", "e")]
    assert path(network, "a", "e") == "abde"


@pytest.mark.parametrize(("full", "knows"), [(False, False), (True, True)])
def test_only_flooding_spreads_a_link_that_nobody_uses(full, knows):
    network = started("a-b b-c c-d b-d:50:1:50", full_topology=full, metrics=(Metric.DELAY,))
    network.run(KEEP_S + 5)
    assert ("db" in known_links(network, "a")) == knows


def test_a_failed_link_is_remembered_for_a_while_and_then_forgotten():
    network = started("a-b b-c c-a c-d")
    network.set_cable(end(network, "c", "d").cable, "down")
    network.run(60)
    assert "cd" in known_links(network, "a")
    network.run(KEEP_S)
    assert not {"cd", "dc"} & known_links(network, "a")
    assert "d" not in network.machines["a"].router._vectors.by_router
    network.set_cable(end(network, "c", "d").cable, "up")
    assert_exact(network)
    assert path(network, "a", "d") == "acd"


def test_a_silent_cut_is_routed_around_within_the_dead_interval():
    network = started(SQUARE, hello_s=0.05, dead_s=0.2)
    network.set_cable(end(network, "b", "d").cable, "cut")
    network.run(0.21)
    assert path(network, "a", "d") == "acd"


def test_a_transit_router_repairs_from_held_labels_before_anyone_else_knows():
    network = started("a-b:50 b-c c-e b-d:2 d-e:2")
    network.set_cable(end(network, "b", "c").cable, "down")
    network.run(0.002)
    assert path(network, "a", "e") == "abde"


def test_a_metric_change_keeps_the_labels():
    network = started("a-b b-c c-d")
    before = {name: dict(machine.kernel.labels) for name, machine in network.machines.items()}
    change_link(network, "b", "c", delay_us=9000)
    assert_exact(network)
    assert {name: machine.kernel.labels for name, machine in network.machines.items()} == before


def test_a_drained_router_is_avoided_but_remains_a_last_resort():
    network = started(SQUARE)
    network.invariants.promise_delivery()
    network.set_drained(network.machines["b"], True)
    assert_exact(network)
    assert (path(network, "a", "d"), path(network, "a", "b"), path(network, "b", "d")) == ("acd", "ab", "bd")
    network.invariants.withdraw_promise()
    network.set_cable(end(network, "a", "c").cable, "down")
    assert_exact(network)
    assert path(network, "a", "d") == "abd"


def test_metrics_change_one_router_at_a_time_without_loss_and_the_disagreement_is_shown():
    network = started(SQUARE + " d-e e-f:3:50 d-f:9:90")
    network.invariants.promise_delivery()
    for name in network.machines:
        reconfigure(network, name, metrics=(Metric.DELAY, Metric.JITTER))
        assert_exact(network)
        if name == "a":
            shown = disagreements(network.machines["f"].router)
            assert shown == ["a: metrics delay, jitter, but delay, bandwidth, cost here"]
    assert disagreements(network.machines["f"].router) == []


def test_tags_that_routers_number_differently_are_shown():
    network = started("a-b", tags={"guest": 0})
    reconfigure(network, "b", tags={"guest": 1})
    assert_exact(network)
    assert disagreements(network.machines["a"].router) == [
        "b: tag guest has id 1, but tag guest has id 0 here"
    ]


def test_a_budget_thins_the_set_and_keeps_the_extremes():
    stages = zip("abcde", "bcdef", (1, 2, 4, 8, 16), strict=True)
    network = started(
        " ".join(f"{a}-{b}:1:9:{1 + n} {a}-{b}:{1 + n}:9:1" for a, b, n in stages), max_routes=4
    )
    router = network.machines["a"].router
    weights = sorted((offer.weight.delay_us, offer.weight.cost) for offer in router._offers.selected["f"])
    assert router._graph.thinned("f")
    assert len(weights) == 4
    assert (weights[0], weights[-1]) == ((5000, 36), (36_000, 5))


def test_out_of_labels_a_router_warns_and_still_sends_its_own_traffic():
    network = build("a-b b-c c-d d-e")
    network.last_label = 17
    network.start(network.machines["a"])
    network.last_label = 1000
    for name in "bcde":
        network.start(network.machines[name])
    assert_exact(network)
    assert path(network, "a", "e") == "abcde"
    assert any(
        "out of labels" in text for text in network.machines["a"].router.snapshot().warnings(network.now)
    )


def test_a_route_that_went_without_a_label_gets_one_when_one_has_rested():
    network = build("a-b b-c b-d")
    network.last_label = 18
    for name in "abc":
        network.start(network.machines[name])
    network.run(2)
    network.last_label = 1000
    network.start(network.machines["d"])
    network.run(2)
    assert "d" not in network.machines["b"].router._labels.by_destination
    network.power_off(network.machines["c"])
    network.run(30)
    assert path(network, "a", "d") is None
    network.run(60)
    assert path(network, "a", "d") == "abd"


def test_prefixes_past_the_limit_are_refused_with_a_warning_and_learnt_once_there_is_room(monkeypatch):
    monkeypatch.setitem(vectors._LIMITS, Prefixes, 200)
    network = started("a-b b-c")
    middle = network.machines["b"].router

    def originate(name, prefixes):
        machine = network.machines[name]
        machine.router.set_prefixes(frozenset([machine.prefix, *prefixes]), network.now)
        network.wake(machine)
        network.run(100)

    originate("a", [f"11.0.{n}.0/24" for n in range(190)])
    originate("c", [f"12.0.{n}.0/24" for n in range(20)])
    assert len(middle._edge.prefixes.by_router["c"]) < 21
    assert disagreements(middle) == ["the domain has more than 200 prefixes; the rest are ignored"]
    originate("a", [])
    assert len(middle._edge.prefixes.by_router["c"]) == 21
    assert disagreements(middle) == []


def test_routers_that_share_facts_hold_one_copy_of_each():
    snapshots = [machine.router.snapshot() for machine in started("a-b b-c").machines.values()]
    assert len({id(one.node("c")) for one in snapshots}) == 1

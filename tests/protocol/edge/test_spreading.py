"""A class with `spread` uses every path within its bounds, by bandwidth."""

from dataclasses import replace

import pytest

from bestqosd.protocol.fib import Queue, shares
from bestqosd.protocol.settings import ClassSettings, LinkSettings
from bestqosd.routing.choice import Requirement
from bestqosd.routing.traffic import EVERYTHING, tagged
from bestqosd.routing.weights import Metric
from bestqosd.sim.walks import first_path
from tests.support.simulated import (
    assert_exact,
    build,
    change_link,
    end,
    entry,
    links_used,
    reconfigure,
    started,
)

SPREAD = (ClassSettings("default", spread=True),)
UNEVEN = "s-a:1:10 a-d s-b:2:20 b-d s-c:9:40 c-d"


def parts(network, target="d", tags=0):
    """In Mbit/s, by path."""
    source = network.machines["s"]
    return {
        "".join(one.far.machine.name for one in first_path(source, (member,))): member.weight / 1000
        for member in entry(network, "s", target, tags).group
    }


@pytest.mark.parametrize(
    ("links", "expected"),
    [
        (UNEVEN, {"ad": 10, "bd": 20, "cd": 40}),
        ("s-d:1:10 s-d:5:30", None),
        ("s-a:1:10 a-d s-b:1:20 b-d s-c:1:40 c-d", {"ad": 10, "bd": 20, "cd": 40}),
        ("s-a a-m s-b b-m m-d:1:10 s-c:5:10 c-d", {"amd": 5, "bmd": 5, "cd": 10}),
        ("s-a:1:10 a-m s-b:2:10 b-m m-d:1:15 s-c:5:10 c-d", {"amd": 10, "bmd": 5, "cd": 10}),
        ("s-a:1:10 a-m s-b:2:10 b-m m-d:1:1000", {"amd": 10, "bmd": 10}),
        ("s-m:1:25 m-a:1:10 a-d m-b:2:20 b-d s-c:9:25 c-d", {"mad": 10, "mbd": 15, "cd": 25}),
        ("s-a:1:1000 a-d:1:1000 s-b:2:1 b-d", {"ad": 1000}),
    ],
    ids=[
        "disjoint", "parallel", "dominated", "tied, with one bottleneck", "a shared link that fills",
        "a shared link with room", "a shared first link", "a path too thin to matter",
    ],
)  # fmt: skip
def test_each_path_gets_what_its_links_can_carry(links, expected):
    network = started(links, classes=SPREAD)
    if expected:
        assert parts(network) == expected
    else:
        assert shares(entry(network, "s", "d").group) == [0.25, 0.75]


def test_neighbors_on_one_interface_share_its_bandwidth():
    network = build("a-d b-d:2 s-c:5:10 c-d", classes=SPREAD)
    network.connect([(name, LinkSettings(bandwidth_kbps=10_000)) for name in "sab"])
    network.start_all()
    assert_exact(network)
    assert parts(network) == {"ad": 10, "cd": 10}


def test_the_way_round_a_ring_does_not_come_back():
    network = started("s-d s-b b-c c-d", classes=SPREAD)
    assert links_used(network, "s", "d") == {"sd", "sb", "bc", "cd"}


def test_a_tie_of_fewer_hops_is_offered_to_the_neighbor_that_the_other_leads_through():
    network = build("a-s a-d:2 s-d", classes=SPREAD, metrics=(Metric.DELAY, Metric.BANDWIDTH))
    network.set_cable(end(network, "a", "d").cable, "down")
    network.start_all()
    assert_exact(network)
    network.set_cable(end(network, "a", "d").cable, "up")
    assert_exact(network)
    assert set(parts(network)) == {"d", "ad"}


@pytest.mark.parametrize("delay_ms", [1, 5], ids=["tied", "slower"])
def test_a_path_too_narrow_for_ipv6_is_left_out(delay_ms):
    network = build(f"s-a a-d s-b:{delay_ms} b-d", classes=SPREAD)
    narrow = end(network, "b", "d")
    narrow.interface = replace(narrow.interface, mtu=1280)
    network.start_all()
    assert_exact(network)
    assert set(parts(network)) == {"ad"} and entry(network, "s", "d").mtu == 1496


@pytest.mark.parametrize(("bound_ms", "paths"), [(5, {"ad", "bd"}), (1, {"ad"})])
def test_paths_outside_the_bounds_get_nothing(bound_ms, paths):
    bounded = ClassSettings("default", Requirement(((Metric.DELAY, 1000 * bound_ms),)), spread=True)
    assert set(parts(started(UNEVEN, classes=(bounded,)))) == paths


def test_a_path_that_is_in_no_best_set_obeys_its_policy():
    network = build("s-a:1:40 a-d s-b:2:20 b-d", classes=SPREAD, matched_tags=1)
    change_link(network, "b", "d", policy=EVERYTHING ^ tagged(0))
    network.start_all()
    assert_exact(network)
    assert [set(parts(network, tags=tags)) for tags in (0, 1)] == [{"ad", "bd"}, {"ad"}]


def test_the_parts_follow_a_reload_a_drain_a_wider_link_and_a_failure():
    network = started("s-a:1:10 a-m s-b:2:10 b-m m-d:1:15 s-c:9:5 c-d")
    network.invariants.promise_delivery()
    steps = [
        (lambda: reconfigure(network, "s", classes=SPREAD), {"amd": 10, "bmd": 5, "cd": 5}),
        (lambda: change_link(network, "m", "d", bandwidth_kbps=18_000), {"amd": 10, "bmd": 8, "cd": 5}),
        (lambda: network.set_drained(network.machines["c"], True), {"amd": 10, "bmd": 8}),
        (lambda: network.set_drained(network.machines["c"], False), {"amd": 10, "bmd": 8, "cd": 5}),
        (network.invariants.withdraw_promise, {"amd": 10, "bmd": 8, "cd": 5}),
        (lambda: network.set_cable(end(network, "a", "m").cable, "down"), {"bmd": 10, "cd": 5}),
    ]
    for step, expected in steps:
        step()
        assert_exact(network)
        assert parts(network) == expected


def test_classes_that_differ_only_in_their_queue_push_their_own():
    classes = (ClassSettings("voice", queue=Queue.REALTIME), ClassSettings("default"))
    network = started("s-d", classes=classes)
    for queue in (Queue.BULK, Queue.NORMAL):
        reconfigure(network, "s", classes=(classes[0], ClassSettings("default", queue=queue)))
        assert_exact(network)
        assert [entry(network, "s", "d", name=name).queue for name in ("voice", "default")] == [
            Queue.REALTIME,
            queue,
        ]


def test_the_parts_follow_a_shared_link_that_no_best_set_uses():
    network = started("s-b b-d s-c:5 s-e:5 c-f e-f f-d:5:200", classes=SPREAD)
    assert parts(network) == {"bd": 100, "cfd": 100, "efd": 100}
    change_link(network, "f", "d", bandwidth_kbps=100_000)
    assert_exact(network)
    assert parts(network) == {"bd": 100, "cfd": 50, "efd": 50}

"""A duplicated class takes a second path that shares as little as it can with the first."""

from dataclasses import replace
from functools import partial

import pytest

from bestqosd.protocol.fib import Abilities
from bestqosd.protocol.protection.copies import Once
from bestqosd.protocol.router import Router
from bestqosd.protocol.settings import ClassSettings
from bestqosd.routing.traffic import EVERYTHING, tagged
from bestqosd.sim import network as network_module
from bestqosd.sim.walks import first_path
from tests.protocol import cabling
from tests.support.simulated import assert_exact, build, change_link, end, entry, reconfigure, started

CLASSES = (ClassSettings("voice", duplicate=True), ClassSettings("default"))
DIAMOND = "a-b b-d a-c:5 c-d:5"


def both(network, source, target, tags=0):
    """The routers on the two paths, as the kernels have them."""
    push, machine = entry(network, source, target, tags, "voice"), network.machines[source]
    groups = (push.group, (push.copy,)) if push.copy else (push.group,)
    return [source + "".join(one.far.machine.name for one in first_path(machine, group)) for group in groups]


def why_once(network, source, target):
    snapshot = network.machines[source].router.snapshot()
    return snapshot.choice(snapshot.table_of("voice", 0), target).copy


@pytest.mark.parametrize(
    ("links", "expected"),
    [
        (DIAMOND, ["abd", "acd"]),
        ("a-s s-b b-d s-c:200:1:50 c-d:200:1:50", ["asbd", "ascd"]),
        ("a-b b-d a-x:2 x-b:2 b-y:2 y-d:2 a-c:50 c-d:50", ["abd", "acd"]),
        ("a-b b-d a-x:2 x-b:2 b-y:2 y-d:2", ["abd", "axbyd"]),
    ],
    ids=["diamond", "behind one link, and in no best set", "apart from its routers", "through one of them"],
)
def test_the_second_path_shares_the_least(links, expected):
    network = started(links, classes=CLASSES)
    assert both(network, "a", "d") == expected
    assert entry(network, "a", "d", name="voice").mtu == 1500 - 4 - 12
    assert entry(network, "a", "d").copy is None


def test_two_uplinks_to_one_router_carry_a_copy_each():
    push = entry(started("a-d a-d", classes=CLASSES), "a", "d", name="voice")
    assert {push.copy.via.ifindex, *(member.via.ifindex for member in push.group)} == {1, 2}
    assert len(push.group) == 1


def test_on_one_shared_interface_the_copy_goes_by_another_neighbour():
    assert both(cabling.settled("abd", classes=CLASSES), "a", "d") == ["ad", "abd"]


def test_with_one_path_it_is_sent_once():
    network = started("a-b b-d", classes=CLASSES)
    assert both(network, "a", "d") == ["abd"]
    assert why_once(network, "a", "d") == Once.ONE_PATH


def test_an_egress_that_cannot_merge_is_sent_no_copies(monkeypatch):
    network = started(DIAMOND, classes=CLASSES)
    network.kill(network.machines["d"])
    monkeypatch.setattr(network_module, "Router", partial(Router, abilities=Abilities(copies=False)))
    network.start(network.machines["d"])
    assert_exact(network)
    assert both(network, "a", "d") == ["abd"]
    assert (why_once(network, "a", "d"), why_once(network, "d", "a")) == (Once.EGRESS, Once.UNABLE)


def test_paths_that_would_leave_ipv6_too_little_room_carry_no_copies():
    network = build(DIAMOND, classes=CLASSES)
    for one in end(network, "c", "d").cable.ends:
        one.interface = replace(one.interface, mtu=1290)
    network.start_all()
    assert_exact(network)
    assert why_once(network, "a", "d") == Once.NARROW


@pytest.mark.parametrize("hop", ["ac", "cd"])
def test_copies_keep_to_link_policies(hop):
    network = started(DIAMOND, classes=CLASSES, matched_tags=1)
    change_link(network, *hop, policy=EVERYTHING ^ tagged(0))
    assert_exact(network)
    assert both(network, "a", "d", tags=1) == ["abd"]
    assert both(network, "a", "d", tags=0) == ["abd", "acd"]


def test_copies_keep_off_a_drained_router():
    network = started(DIAMOND, classes=CLASSES)
    network.set_drained(network.machines["c"], True)
    assert_exact(network)
    assert both(network, "a", "d") == ["abd"]


@pytest.mark.parametrize("link", ["ab", "bd", "ac", "cd"])
def test_one_copy_arrives_at_every_moment_of_a_silent_cut_and_its_end(link):
    network = started(DIAMOND, classes=(ClassSettings("default", duplicate=True),))
    for machine in list(network.machines.values())[1:]:
        machine.kernel.steering, machine.kernel.traffic = None, {}
    network.invariants.promise_delivery()
    for state in ("cut", "up"):
        network.set_cable(end(network, *link).cable, state)
        assert_exact(network)
    assert entry(network, "a", "d").copy


def test_a_class_that_stops_asking_gives_its_labels_back():
    network = started(DIAMOND)
    count = lambda: sum(len(one.kernel.labels) for one in network.machines.values())  # noqa: E731
    network.run(5)
    before = count()
    reconfigure(network, "a", classes=CLASSES)
    assert_exact(network)
    assert count() > before
    reconfigure(network, "a", classes=CLASSES[1:])
    network.run(5)
    assert count() == before

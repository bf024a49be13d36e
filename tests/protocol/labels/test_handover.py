"""Restarts: what keeps forwarding, what is swept, and what is never reused too early."""

from dataclasses import replace

import pytest

from bestqosd.protocol.sections import Sections
from bestqosd.protocol.settings import ClassSettings, CongestionSettings
from bestqosd.routing.choice import Requirement
from bestqosd.routing.traffic import EVERYTHING, tagged
from bestqosd.routing.weights import Metric
from tests.protocol.cabling import settled
from tests.support.simulated import assert_exact, build, change_link, end, path, started
from tests.support.steered import packet

LINE = "a-b b-c c-d"


@pytest.mark.parametrize("down_s", [0.1, 20])
@pytest.mark.parametrize("names", ["a", "b", "d", "bc", "abcd"])
def test_a_restart_loses_nothing_and_leaves_no_old_label(names, down_s):
    network = started(LINE)
    old = {name: set(network.machines[name].kernel.labels) for name in names}
    network.invariants.promise_delivery()
    for name in names:
        network.kill(network.machines[name])
    network.run(down_s)
    for name in names:
        network.start(network.machines[name])
    assert_exact(network)
    network.run(10)
    assert_exact(network)
    for name in names:
        labels = network.machines[name].kernel.labels
        assert len(labels) == 4
        assert not old[name] & labels.keys()


@pytest.mark.parametrize("name", "bc")
def test_a_restart_keeps_to_the_real_mtu_of_a_link_that_drops_large_packets(name):
    network = build(LINE)
    narrow, a = end(network, "b", "c"), network.machines["a"]
    network.tap = lambda near, datagram: near is not narrow or len(datagram.data) + 48 <= 1400
    network.start_all()
    network.run(10)
    network.kill(network.machines[name])
    network.start(network.machines[name])
    mtus = set()
    for _ in range(1000):
        network.run(0.01)
        mtus.add(a.kernel.routes[network.machines["d"].prefix].mtu)
    assert mtus == {1400 - 4} and not network.machines[name].router.snapshot().restarting


@pytest.mark.parametrize(("more", "warm"), [("lan", True), ("eth9", False)])
def test_a_restart_is_cold_only_if_a_new_edge_section_takes_an_interface_from_a_pattern(more, warm):
    network = build("a-b")
    a = network.machines["a"]
    a.settings = replace(a.settings, links={"eth*": a.settings.links["eth1"]}, sections=Sections(("eth*",)))
    network.start_all()
    network.run(5)
    assert path(network, "a", "b") == "ab"
    network.kill(a)
    a.settings = replace(a.settings, sections=Sections(("eth*", more)))
    network.start(a)
    assert a.router.snapshot().restarting == warm


@pytest.mark.parametrize("down_s", [0, 2, 20])
@pytest.mark.parametrize("names", ["a", "b", "c", "bc"])
def test_a_restart_soon_after_a_silent_cut_loses_nothing_later(names, down_s):
    network = started(LINE)
    network.set_cable(end(network, "c", "d").cable, "cut")
    network.run(15)
    network.invariants.promise_delivery()
    for name in names:
        network.kill(network.machines[name])
    network.run(down_s)
    for name in names:
        network.start(network.machines[name])
    network.run(200)
    assert_exact(network)
    assert path(network, "a", "c") == "abc"


@pytest.mark.parametrize("silent_s", [10, 30, 55])
def test_a_link_that_comes_back_while_another_is_silent_loses_nothing_later(silent_s):
    network = started(LINE)
    network.set_cable(end(network, "c", "d").cable, "cut")
    network.run(15)
    network.set_cable(end(network, "a", "b").cable, "cut")
    network.run(silent_s)
    network.set_cable(end(network, "a", "b").cable, "up")
    network.run(4)
    assert path(network, "a", "c") == "abc"
    network.invariants.promise_delivery()
    network.run(200)
    assert_exact(network)


def test_a_dead_daemons_kernel_is_a_last_resort_for_the_grace_time_only():
    network = started(LINE)
    network.kill(network.machines["b"])
    network.run(55)
    assert path(network, "a", "d") == "abcd"
    network.run(15)
    assert path(network, "a", "d") is None
    assert network.machines["a"].kernel.inputs == frozenset()
    network.start(network.machines["b"])
    assert_exact(network)
    assert path(network, "a", "d") == "abcd"


def test_a_goodbye_ends_the_last_resort_at_once():
    network = started(LINE)
    network.stop(network.machines["b"])
    network.run(0.1)
    assert not network.machines["a"].kernel.pushes


def test_without_saved_state_the_old_entries_go_at_once():
    network = started(LINE)
    machine = network.machines["b"]
    old = set(machine.kernel.labels)
    network.kill(machine)
    machine.saved = None
    network.start(machine)
    network.run(0.001)
    assert not old & machine.kernel.labels.keys()
    assert machine.kernel.inputs == frozenset()
    assert_exact(network)


def test_a_policy_that_changed_while_the_daemon_was_down_is_not_bypassed_by_old_labels():
    network = started(LINE, matched_tags=1)
    machine, name = network.machines["b"], end(network, "b", "c").interface.name
    network.kill(machine)
    stricter = replace(machine.settings.links[name], policy=EVERYTHING ^ tagged(0))
    machine.settings = replace(machine.settings, links={**machine.settings.links, name: stricter})
    network.start(machine)
    network.run(0.001)
    assert path(network, "a", "d", tags=1) is None
    assert_exact(network)
    assert (path(network, "a", "d", tags=1), path(network, "a", "d")) == (None, "abcd")


def test_a_policy_that_changes_during_a_restart_is_not_bypassed_by_old_labels():
    network = started(LINE, matched_tags=1)
    network.kill(network.machines["b"])
    network.start(network.machines["b"])
    network.run(0.1)
    change_link(network, "b", "c", policy=EVERYTHING ^ tagged(0))
    assert path(network, "b", "d", tags=1) is None
    assert_exact(network)


def test_a_class_that_refuses_misses_still_takes_its_last_resort():
    strict = Requirement(((Metric.DELAY, 5000),), refuse=True)
    network = started(LINE, classes=(ClassSettings("default", strict),))
    network.invariants.promise_delivery()
    network.kill(network.machines["d"])
    network.run(20)
    assert (path(network, "a", "d"), network.invariants.examples) == ("abcd", [])


def test_flows_pinned_to_a_retired_detour_leave_it_when_a_router_on_it_restarts():
    congestion = CongestionSettings(smoothing=1, stability_s=0)
    classes = (ClassSettings("default", deflect=True),)
    network = started("a-p p-q q-r r-z a-b b-c c-z:20:100:20", classes=classes, congestion=congestion)
    network.set_load(end(network, "r", "z"), 0.6, 1)
    assert path(network, "a", "z") == "abcz"
    network.set_load(end(network, "r", "z"), 0, 1)
    network.run(5)
    assert any(slot.pins for slot in network.machines["a"].router._edge.slots.slots.values())
    network.invariants.promise_delivery()
    network.kill(network.machines["c"])
    network.start(network.machines["c"])
    network.run(70)
    assert_exact(network)


@pytest.mark.parametrize("names", ["bc", "abcd"])
@pytest.mark.parametrize("links", [LINE, LINE + " b-c"], ids=["line", "parallel"])
def test_neighbors_that_restart_together_late_in_their_grace_do_not_wait_for_each_other(links, names):
    network = started(links)
    network.invariants.promise_delivery()
    machines = [network.machines[name] for name in names]
    for machine in machines:
        network.kill(machine)
    network.run(50)
    for machine in machines:
        network.start(machine)
    network.run(5)
    assert [machine.name for machine in machines if machine.router.snapshot().restarting] == []
    network.run(30)
    assert_exact(network)


def test_a_restarted_router_keeps_its_old_routes_until_its_links_are_measured():
    network = started(LINE)
    change_link(network, "b", "c", delay_us=None)
    network.run(5)
    network.invariants.promise_delivery()
    network.kill(network.machines["b"])
    network.tap = lambda _, datagram: packet(datagram).timing is None
    network.start(network.machines["b"])
    network.run(5)
    assert path(network, "b", "d") == "bcd"
    network.tap = None
    assert_exact(network)


@pytest.mark.parametrize(("early", "late_s"), [("bc", 20), ("abc", 3)])
def test_a_restarted_router_waits_for_what_a_restarted_neighbor_has_yet_to_hear(early, late_s):
    network = started(LINE)
    network.invariants.promise_delivery()
    for name in early + "d":
        network.kill(network.machines[name])
    for name in early:
        network.start(network.machines[name])
    network.run(late_s)
    network.start(network.machines["d"])
    assert_exact(network)


def test_a_restarted_router_waits_for_every_neighbor_on_a_shared_segment():
    network = settled("abc")
    network.invariants.promise_delivery()
    for name in "ac":
        network.kill(network.machines[name])
    network.start(network.machines["a"])
    network.run(10)
    assert path(network, "a", "c") == "ac"
    network.start(network.machines["c"])
    assert_exact(network)


def test_a_ring_that_restarts_together_is_soon_steered_by_its_new_tables():
    network = started("a-b b-c c-a")
    network.invariants.promise_delivery()
    machines = network.machines.values()
    old = [machine.kernel.steering for machine in machines]
    for machine in machines:
        network.kill(machine)
    network.start_all()
    network.run(10)
    assert not any(machine.kernel.steering in old for machine in machines)
    assert_exact(network)


@pytest.mark.parametrize("also", ["", " a-x"], ids=["only neighbour", "beside another"])
def test_a_last_resort_under_a_link_policy_lasts_the_grace_time_and_then_frees_its_tables(also):
    network = started("a-b b-c" + also, matched_tags=1)
    change_link(network, "b", "c", policy=EVERYTHING ^ tagged(0))
    assert_exact(network)
    network.kill(network.machines["b"])
    network.run(55)
    assert (path(network, "a", "c"), path(network, "a", "c", tags=1)) == ("abc", None)
    network.run(20)
    assert path(network, "a", "c") is None
    assert len(set(network.machines["a"].kernel.steering.tables.values())) == 1

"""Each link has a way round, which carries its traffic from the failure until routes have left it."""

from dataclasses import replace

import pytest

from bestqosd.protocol.agreement import disagreements
from bestqosd.protocol.fib import Push
from bestqosd.protocol.settings import LinkSettings
from bestqosd.routing.traffic import EVERYTHING, tagged
from tests.protocol import cabling
from tests.support.protection import unprotected
from tests.support.simulated import assert_exact, build, change_link, crossed, end, entry, started

RING = "a-b:8 b-c:1 c-d:10 d-e:9 e-f:7 f-a:10"
UNTAGGED = EVERYTHING ^ tagged(0)


def repair(network, near, far):
    return next(one for one in network.machines[near].router.snapshot().repairs() if one.neighbor == far)


def ways(network, near, far):
    return ["".join(way.path) for way in repair(network, near, far).ways]


@pytest.mark.parametrize("full_topology", [False, True])
def test_a_link_that_no_best_set_uses_serves_as_a_way_round_and_a_bridge_has_none(full_topology):
    network = started("a-b b-c c-d a-d:500:1:500 d-e e-f f-g g-e", full_topology=full_topology)
    known = {(link.router, link.tail) for link in network.machines["b"].router.snapshot().links()}
    assert (("a", "d") in known) == full_topology
    assert ways(network, "b", "c") == ["adc"]
    assert list(unprotected(network)) == []
    for near, far in ("de", "ed"):
        assert repair(network, near, far)[2:5] == ("none", (), "no other path leads to the neighbour")


def test_a_parallel_link_is_a_way_round():
    network = started("a-b a-b:5")
    rows = network.machines["a"].router.snapshot().repairs()
    assert {(row.interface, row.ways[0].interface) for row in rows} == {("eth1", "eth2"), ("eth2", "eth1")}


@pytest.mark.parametrize("link", ["ab", "bc", "cd", "de", "ef", "fa"])
@pytest.mark.parametrize("write_s", [0, 0.02])
def test_no_traffic_is_dropped_from_a_lost_carrier_until_rest(link, write_s):
    network = started(RING)
    network.write_s = write_s
    network.invariants.promise_delivery()
    network.set_cable(end(network, *link).cable, "down")
    assert all(crossed(network, one, other) for one in "abcdef" for other in "abcdef" if one != other)
    assert_exact(network)
    network.run(10)
    assert not network.invariants.faults
    assert not any(
        one.kernel.repairs or one.router.snapshot().explicit_labels() for one in network.machines.values()
    )


def test_transit_traffic_goes_round_and_on_from_the_far_end():
    network = started(RING)
    network.set_cable(end(network, "b", "c").cable, "down")
    assert crossed(network, "a", "d") == "abafedcd"
    assert repair(network, "b", "c").cause == "carrier"
    assert_exact(network)
    assert crossed(network, "a", "d") == "afed"


@pytest.mark.parametrize("detect_s", [0.03, 0.3])
def test_a_silent_link_is_left_after_detect_while_its_adjacency_stays(detect_s):
    network = started(RING)
    for ends in ("bc", "cb"):
        change_link(network, *ends, detect_s=detect_s)
    assert_exact(network)
    cable = end(network, "b", "c").cable
    network.set_cable(cable, "cut")
    network.run(detect_s - 0.001)
    assert crossed(network, "a", "c") is None
    network.run(0.0011)
    network.invariants.promise_delivery()
    assert crossed(network, "a", "c") == "abafedc"
    network.run(1)
    assert crossed(network, "a", "c") == "afedc"
    assert cabling.neighbors(network, "b") == ["a", "c"]
    assert repair(network, "b", "c").cause == "silence"
    network.set_cable(cable, "up")
    network.run(0.9)
    assert crossed(network, "a", "c") == "afedc"
    assert_exact(network)
    assert crossed(network, "a", "c") == "abc"


def test_routes_leave_a_router_that_dies_silently_though_no_way_leads_to_it():
    network = started(RING)
    network.kill(network.machines["b"])
    for far in "ac":
        network.set_cable(end(network, "b", far).cable, "cut")
    network.run(0.5)
    assert crossed(network, "a", "c") == "afedc"


def test_with_detect_off_hellos_decide():
    network = started(RING)
    for ends in ("bc", "cb"):
        change_link(network, *ends, detect_s=0)
    network.set_cable(end(network, "b", "c").cable, "cut")
    network.run(2.9)
    assert crossed(network, "b", "c") is None
    assert_exact(network)
    assert crossed(network, "b", "c") == "bafedc"


def test_two_links_that_repair_each_other_drop_rather_than_loop():
    network = started("a-b a-c b-c")
    for far in "bc":
        network.set_cable(end(network, "a", far).cable, "down")
    assert crossed(network, "a", "b") is None
    assert_exact(network)


def test_a_way_that_admits_only_some_traffic_repairs_only_that():
    network = started("s-a a-b a-c:5 c-b:5", matched_tags=1)
    change_link(network, "c", "b", policy=UNTAGGED)
    assert_exact(network)
    assert repair(network, "a", "b").state == "partial"
    assert repair(network, "a", "b").reason == "link policies forbid every other path"
    network.set_cable(end(network, "a", "b").cable, "down")
    assert [crossed(network, "a", "b", tags) for tags in (0, 1)] == ["acb", None]
    assert crossed(network, "s", "b", tags=1) is None
    assert_exact(network)


def test_each_kind_of_traffic_gets_its_own_way_where_none_admits_both():
    network = started("a-b a-c:5 c-b:5 a-d:6 d-b:6", matched_tags=1)
    change_link(network, "c", "b", policy=UNTAGGED)
    change_link(network, "d", "b", policy=tagged(0))
    assert_exact(network)
    network.set_cable(end(network, "a", "b").cable, "down")
    assert [crossed(network, "a", "b", tags) for tags in (0, 1)] == ["acb", "adb"]
    assert_exact(network)


@pytest.mark.parametrize("hop", ["ac", "cb"])
def test_a_stricter_policy_on_a_way_ends_it_at_once_and_another_is_found(hop):
    network = started("a-b a-c:5 c-b:5 a-d:9 d-b:9", matched_tags=1)
    assert ways(network, "a", "b") == ["cb"]
    change_link(network, *hop, policy=UNTAGGED)
    assert_exact(network)
    assert ways(network, "a", "b") == ["db"]


def test_a_better_way_replaces_the_old_one_without_a_gap():
    network = started("a-b a-c:50 c-b:50 a-d:90 d-b:90")
    change_link(network, "d", "b", delay_us=1000)
    while ways(network, "a", "b") != ["db"]:
        assert ways(network, "a", "b") == ["cb"] and network.now < 60
        network.run(0.001)


def test_a_slight_change_of_delay_restates_no_outline():
    network = started(RING)
    outlines = network.machines["e"].router._protection.outlines
    before = outlines.get("a")
    change_link(network, "a", "b", delay_us=10_000)
    assert_exact(network)
    assert outlines.get("a") == before


def test_on_a_shared_segment_a_way_keeps_off_it_if_it_can():
    network = cabling.settled("abc")
    assert ways(network, "a", "b") == ["cb"]
    network = cabling.cabled("abc")
    network.connect([(name, LinkSettings(delay_us=90_000)) for name in "ab"])
    network.start_all()
    assert_exact(network)
    on_segment = [one for one in network.machines["a"].router.snapshot().repairs() if one.interface == "eth1"]
    assert {way.interface for one in on_segment for way in one.ways} == {"eth2"}


def test_a_way_never_takes_old_labels_to_a_router_that_has_lost_them():
    network = started("a-b a-c c-b b-d", dead_s=60, hello_s=1)
    network.set_cable(end(network, "a", "b").cable, "cut")
    network.run(0.4)
    b = network.machines["b"]
    network.power_off(b)
    end(network, "a", "b").cable.state = "cut"
    network.start(b)
    network.run(10)
    assert not any(
        link.ifindex == end(network, "a", "b").interface.index
        for link, _ in network.machines["a"].kernel.repairs
    )
    assert not network.invariants.faults


def test_a_way_says_what_it_can_carry():
    network = build("a-b a-c c-b")
    for one in end(network, "c", "b").cable.ends:
        one.interface = replace(one.interface, mtu=1400)
    network.start_all()
    assert_exact(network)
    assert isinstance(push := entry(network, "a", "b"), Push) and push.mtu == 1496
    assert repair(network, "a", "b").ways[0].mtu == 1400 - 8


def test_echoes_that_crowd_a_slow_link_are_warned_of():
    network = started("a-b:1:1")
    assert not disagreements(network.machines["a"].router)
    change_link(network, "a", "b", detect_s=0.03)
    assert disagreements(network.machines["a"].router) == [
        "echoes take over a tenth of the bandwidth of eth1; raise its detect"
    ]


def test_each_diversion_and_its_end_is_an_event_with_its_cause(monkeypatch):
    network, events = started(RING), []
    diagnostics = network.machines["b"].router._diagnostics
    monkeypatch.setattr(
        diagnostics, "event", lambda name, **details: events.append((name, details.get("cause")))
    )
    for state in ("down", "up", "cut", "up"):
        network.set_cable(end(network, "b", "c").cable, state)
        assert_exact(network)
    assert [one for one in events if one[0] in ("diverted", "restored")] == [
        ("diverted", "carrier"), ("restored", None), ("diverted", "silence"), ("restored", None),
    ]  # fmt: skip
    assert (diagnostics.counters["links_diverted"], diagnostics.counters["links_silent"]) == (2, 1)


def test_a_change_of_encapsulation_after_a_silence_is_no_new_one():
    network = started(RING)
    near = end(network, "b", "c")
    for state in ("cut", "up"):
        network.set_cable(near.cable, state)
        network.run(1.5)
    near.interface = replace(near.interface, mpls=False)
    network.set_cable(near.cable, "up")
    assert_exact(network)
    assert near.machine.router.snapshot().counters()["links_silent"] == 1

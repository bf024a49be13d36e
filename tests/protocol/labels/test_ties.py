"""Tied paths share flows, at the ingress and in transit."""

from dataclasses import replace
from itertools import pairwise
from random import Random

import pytest

from bestqosd.forwarding.shared.buckets import buckets
from bestqosd.protocol.fib import MAX_MEMBERS, Push
from bestqosd.routing.traffic import EVERYTHING, tagged
from bestqosd.routing.weights import Metric
from bestqosd.sim.walks import cross, walk
from tests.protocol.updates import heard
from tests.support.simulated import assert_exact, build, change_link, end, entry, links_used, started

FOUR = "s-a " + " ".join(f"a-{way} {way}-d" for way in "bcef") + " d-t"


def flows(network, source, target):
    """The path of each of 256 flows, as the buckets of every group on the way send it."""

    def path(flow):
        machine, names = network.machines[source], source
        group = entry(network, source, target).group
        while group:
            crossing = cross(machine, group[buckets(group, 256)[flow]])
            machine, group = crossing.far.machine, crossing.onward
            names += machine.name if crossing.near.cable.state == "up" and group is not None else "!"
        return names

    return list(map(path, range(256)))


def watch(network, source, target):
    """The flows' paths after every write to any kernel."""
    seen, check = [], network.invariants.check

    def checking(*arguments, **options):
        check(*arguments, **options)
        seen.append(flows(network, source, target))

    network.invariants.check = checking
    return seen


def shortest(delays, source, target):
    """The links of every least-delay path, by trying all paths."""
    found = []

    def go(path):
        if path[-1] == target:
            found.append((sum(delays[pair] for pair in pairwise(path)), path))
        for head, tail in delays if path[-1] != target else ():
            if head == path[-1] and tail not in path:
                go(path + tail)

    go(source)
    return {a + b for total, path in found if total == min(found)[0] for a, b in pairwise(path)}


@pytest.mark.parametrize("seed", range(12))
def test_every_link_of_every_least_path_is_used_and_no_other(seed):
    random, names = Random(seed), "abcdefg"
    pairs = {*pairwise(names), *(tuple(sorted(random.sample(names, 2))) for _ in range(7))}
    delays = {pair: random.choice((1, 1, 2, 3)) for pair in sorted(pairs)}
    network = started(" ".join(f"{a}-{b}:{ms}" for (a, b), ms in delays.items()), metrics=(Metric.DELAY,))
    delays |= {(b, a): ms for (a, b), ms in delays.items()}
    for source in names:
        for target in names.replace(source, ""):
            assert links_used(network, source, target) == shortest(delays, source, target)


def test_parallel_links_share_up_to_the_limit():
    network = started("s-a " + "a-b " * 3 + "b-t " * (MAX_MEMBERS + 2))
    crossed = set(walk(network.machines["s"], entry(network, "s", "t").group).crossed)
    assert [sum(one.machine.name == name for one in crossed) for name in "sab"] == [1, 3, MAX_MEMBERS]


@pytest.mark.parametrize("source", "as", ids=["ingress", "transit"])
@pytest.mark.parametrize("way", "bcef")
@pytest.mark.parametrize("hop", ["a{}", "{}d"])
def test_only_the_flows_of_a_path_move_when_it_fails_and_when_it_returns(source, way, hop):
    network = started(FOUR)
    before, seen = flows(network, source, "t"), watch(network, source, "t")
    assert len(set(before)) == 4
    cable = end(network, *hop.format(way)).cable
    network.set_cable(cable, "down")
    assert_exact(network)
    assert len(set(seen[-1])) == 3 and not any("!" in path for path in seen[-1])
    network.set_cable(cable, "up")
    assert_exact(network)
    assert seen[-1] == before
    assert all(way in old or old == new for now in seen for old, new in zip(before, now, strict=True))


@pytest.mark.parametrize("source", "as", ids=["ingress", "transit"])
@pytest.mark.parametrize("delay_us", [500, 5000])
def test_a_change_beyond_the_tie_moves_no_flow(source, delay_us):
    network = started(FOUR)
    before, seen = flows(network, source, "t"), watch(network, source, "t")
    change_link(network, "d", "t", delay_us=delay_us)
    assert_exact(network)
    assert seen and all(now == before for now in seen)


@pytest.mark.parametrize("source", "as", ids=["ingress", "transit"])
def test_a_restart_of_the_router_that_shares_moves_no_flow(source):
    network = started(FOUR)
    before, seen = flows(network, source, "t"), watch(network, source, "t")
    network.kill(network.machines["a"])
    network.run(0.5)
    network.start(network.machines["a"])
    assert_exact(network)
    assert seen and all(now == before for now in seen)


@pytest.mark.parametrize("how", ["drained", "slower"])
def test_a_path_that_no_longer_ties_leaves_without_loss(how):
    network = started(FOUR)
    network.invariants.promise_delivery()
    if how == "drained":
        network.set_drained(network.machines["c"], True)
    else:
        change_link(network, "c", "d", delay_us=1001)
    assert_exact(network)
    assert {path[2] for path in flows(network, "s", "t")} == set("bef")


def test_a_tie_is_shared_only_by_traffic_that_it_admits():
    network = build(FOUR, matched_tags=1)
    change_link(network, "c", "d", policy=EVERYTHING ^ tagged(0))
    network.start_all()
    assert_exact(network)
    assert "cd" in links_used(network, "a", "t")
    for source in "as":
        assert {link for link in links_used(network, source, "t", tags=1) if link[1] == "d"} == {
            "bd",
            "ed",
            "fd",
        }


def test_a_narrower_tie_gets_packets_only_from_those_who_know_its_mtu():
    network = build("s-a a-b b-d a-c c-d")
    narrow = end(network, "c", "d")
    narrow.interface = replace(narrow.interface, mtu=1400)
    network.set_cable(narrow.cable, "down")
    network.start_all()
    assert_exact(network)
    seen, check = [], network.invariants.check

    def checking(*arguments, **options):
        check(*arguments, **options)
        if isinstance(push := entry(network, "s", "d"), Push):
            seen.append(("cd" in links_used(network, "s", "d"), push.mtu))

    network.invariants.check = checking
    network.set_cable(narrow.cable, "up")
    assert_exact(network)
    assert set(seen) == {(False, 1496), (True, 1396)}


def test_no_label_has_a_member_that_holds_it():
    network = started(FOUR + " b-c:2 e-t:2")
    shared = 0
    for machine in network.machines.values():
        for adjacency in machine.router._neighbors.up:
            neighbor = network.machines[adjacency.neighbor]
            for advert in heard(machine.router, adjacency):
                if len(group := getattr(neighbor.kernel.labels[advert.label], "group", ())) > 1:
                    shared += 1
                    assert machine not in {cross(neighbor, member).far.machine for member in group}
    assert shared


def test_paths_of_as_many_hops_tie_where_links_add_nothing():
    network = started("a-b b-d a-c c-d", metrics=(Metric.BANDWIDTH,))
    assert links_used(network, "a", "d") == {"ab", "bd", "ac", "cd"}


def test_routers_come_to_rest_where_links_add_nothing():
    network = started("a-b b-c c-d d-a a-c b-d d-t c-t", metrics=(Metric.BANDWIDTH,))
    network.run(5)
    sent, labels = network.messages, [dict(one.kernel.labels) for one in network.machines.values()]
    network.run(5)
    assert network.messages > sent and labels == [one.kernel.labels for one in network.machines.values()]

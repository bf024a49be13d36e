"""Probes between simulated routers find the relays that the offline algorithm does."""

import gc
from dataclasses import replace
from itertools import permutations
from random import Random

import msgspec
import pytest

from bestqosd.protocol.edge.relays import Relays
from bestqosd.protocol.settings import RELAY_LEASE_S, ClassSettings
from bestqosd.protocol.wire.messages import Probe, pack_policy, unpack_policy
from bestqosd.routing.bestset import Graph
from bestqosd.routing.choice import Requirement
from bestqosd.routing.relay import RelayFinder
from bestqosd.routing.traffic import EVERYTHING, tagged
from bestqosd.routing.weights import Metric
from bestqosd.sim.network import Weather
from bestqosd.sim.walks import link_weight
from tests.support.steered import Flow, build, end, link, started


def relaying(links, bound_ms, seed=0, weather=None, **settings):
    video = ClassSettings("video", Requirement(((Metric.DELAY, bound_ms * 1000),), Metric.COST))
    classes = (video, ClassSettings("default"))
    return build(links, seed, weather, classes=classes, relay_tables=True, **settings)


def random_links(random, routers, policies):
    """Fast links tend to be dear. The values are spread widely, so that no two paths tie."""
    pairs = {(random.randrange(number), number) for number in range(1, routers)}
    while len(pairs) < 2 * routers:
        pairs.add(tuple(sorted(random.sample(range(routers), 2))))
    delays = {pair: random.uniform(1, 10) for pair in sorted(pairs)}
    return [
        link(str(a), str(b), ms, round(random.uniform(1e5, 1e6) / ms**2), random.choice(policies))
        for (a, b), ms in delays.items()
    ]


def assert_as_offline(network, links, bound_ms, assignments):
    """Returns how many of the paths have a relay."""
    graph, relayed = Graph(), 0
    arcs = [(one, pair) for one in links for pair in permutations((int(one.a), int(one.b)))]
    for slot, (one, pair) in enumerate(arcs):
        graph.set_link(slot, *pair, one.forward.weight, one.forward.policy)
    for tags in assignments:
        finder = RelayFinder(graph, tags)
        for source, destination in permutations(network.machines, 2):
            expected = finder.route("ddca", int(source), int(destination), bound_ms * 1000)
            if expected is not None:
                flow = Flow(network, source, destination, "video", tags)
                weights = [link_weight(near) for near in flow.crossed]
                found = sum(one.delay_us for one in weights), sum(one.cost for one in weights)
                if len(assignments) > 1 and len(flow.labels) == 1 and found[1] <= expected.weight.cost:
                    # The source holds routes for other tags too, and one of them is as cheap as any relay.
                    assert found[0] <= bound_ms * 1000
                    continue
                assert found == (expected.weight.delay_us, expected.weight.cost), (source, destination, tags)
                assert len(flow.labels) == len(expected.segments)
                relayed += expected.relay is not None
    return relayed


def test_a_reload_that_turns_to_relay_tables_starts_the_probes():
    links = random_links(Random(0), 10, [EVERYTHING])
    network = relaying(links, 16)
    for machine in network.machines.values():
        machine.settings = replace(machine.settings, relay_tables=False)
    started(network)
    for machine in network.machines.values():
        network.configure(machine, replace(machine.settings, relay_tables=True))
    assert network.settle()
    assert assert_as_offline(network, links, 16, [0])
    assert {route.mtu for one in network.machines.values() for route in one.kernel.routes.values()} == {1492}


@pytest.mark.parametrize(("seed", "tags"), [(0, 0), (1, 0), (2, 1), (3, 1), (4, 2)])
def test_probes_find_what_the_offline_algorithm_finds_before_and_after_a_failure(seed, tags):
    random = Random(seed)
    policies = [EVERYTHING] * 4 + [EVERYTHING ^ tagged(tag) for tag in range(tags)]
    links = random_links(random, 10, policies)
    weather = Weather(0.02, 0.02, 0.02) if seed % 2 else None
    network = started(relaying(links, 16, seed, weather, matched_tags=2**tags - 1))
    assert assert_as_offline(network, links, 16, range(2**tags))
    failed = links.pop(random.randrange(len(links)))
    network.set_cable(end(network, failed.a, failed.b).cable, "down")
    network.run(3)
    assert_as_offline(network, links, 16, range(2**tags))
    assert not network.invariants.faults, network.invariants.examples


def ladder(**settings):
    """Least delay is ace, least cost is abcde, and the cheapest within 15 ms is abce."""
    slants = [link(*pair, 5, 5) for pair in ("ab", "bc", "cd", "de")]
    return relaying([*slants, link("a", "c", 2, 50), link("c", "e", 2, 30)], 15, **settings)


@pytest.fixture
def probes(monkeypatch):
    """Notes when each of a's probes reaches a neighbour, and loses all probes while `lost` is set."""

    class Probes(list):
        lost = False

    seen, receive = Probes(), Relays.receive

    def spy(self, probe, now):
        if probe.trail == ("a",) and not probe.returning and probe.along_delay:
            seen.append(now)
        return [] if seen.lost else receive(self, probe, now)

    monkeypatch.setattr(Relays, "receive", spy)
    return seen


def test_unanswered_probes_are_repeated_ever_less_often_while_traffic_takes_least_delay(probes):
    probes.lost = True
    network = started(ladder())
    flow = Flow(network, "a", "e", "video")
    network.invariants.promise_delivery()
    network.run(60)
    assert flow.path == "ace"
    assert sum(time < 5 for time in probes) >= 4 and sum(time > 30 for time in probes) == 3
    probes.lost = False
    network.run(10.1)
    assert (flow.path, len(flow.labels)) == ("abce", 2)
    probes.lost = True
    network.run(RELAY_LEASE_S - 11)
    assert flow.path == "abce"
    network.run(11)
    assert flow.path == "ace"
    assert not network.invariants.faults


def test_probes_for_many_destinations_are_paced(probes):
    ways = [link("a", "b", 5, 5), link("b", "c", 5, 5), link("a", "c", 2, 50)]
    started(relaying(ways + [link("c", f"leaf{number}", 6) for number in range(12)], 15))
    assert len(probes) >= 24
    assert min(later - earlier for earlier, later in zip(probes, probes[5:], strict=False)) > 0.045


def test_a_relay_that_loses_its_route_is_given_up_at_once_and_found_again():
    """The relay is c, and its fast way on, through f, is on neither of a's own routes to e."""
    slants = [link(*pair, 5, 5) for pair in ("ab", "bc", "cd", "de")]
    network = started(
        relaying([*slants, link("a", "e", 1, 99), link("c", "f", 2, 20), link("f", "e", 2, 20)], 14)
    )
    flow, cable = Flow(network, "a", "e", "video"), end(network, "f", "e").cable
    network.run(20)
    assert flow.path == "abcfe"
    network.set_cable(cable, "down")
    network.run(0.1)
    assert flow.path in ("ae", "abae")
    network.run(20)
    network.set_cable(cable, "up")
    network.run(12)
    assert flow.path == "abcfe"


def test_a_relay_whose_route_slows_is_given_up_at_once():
    network = started(ladder())
    network.run(20)
    near = end(network, "c", "e")
    network.set_link(near, replace(near.machine.settings.links[near.interface.name], delay_us=9000))
    network.run(0.2)
    assert Flow(network, "a", "e", "video").path in ("ace", "acde")


def test_the_core_keeps_nothing_for_a_probe():
    def objects(root):
        """Everything that the router's data refers to, code and classes aside."""
        seen, queue = {}, [root]
        while queue:
            one = queue.pop()
            if id(one) not in seen and not callable(one):
                seen[id(one)] = one
                queue += gc.get_referents(one)
        return len(seen)

    network = started(ladder())
    network.run(30)
    core = [network.machines[name].router for name in "bc"]
    before, messages = [objects(router) for router in core], network.messages
    outbox = next(one.outbox for one in network.machines["a"].router._neighbors.up if one.neighbor == "b")
    probe = Probe(0, "e", b"", 15_000, False, ("a",), 5000, 5, 80)
    for serial in range(10**6, 10**6 + 1500):
        outbox.query(msgspec.structs.replace(probe, serial=serial))
    network.wake(network.machines["a"])
    network.run(10)
    assert network.messages > messages + 500
    assert [objects(router) for router in core] == pytest.approx(before, abs=50)


def test_a_relay_lends_no_label_that_has_yet_to_promise_the_traffic():
    """The label could still be pointed at a path that forbids it."""
    network = started(
        relaying([link("a", "b", 1), link("b", "c", 1, policy=EVERYTHING ^ tagged(0))], 15, matched_tags=1)
    )
    relay, name = network.machines["b"], end(network, "b", "c").interface.name
    outbox = next(one.outbox for one in relay.router._neighbors.up if one.neighbor == "a")
    answers = []
    outbox.query = answers.append
    probe = Probe(1, "c", pack_policy(tagged(0)), 15_000, True, ("a",), 1000, 10, 80)
    links = {**relay.settings.links, name: replace(relay.settings.links[name], policy=EVERYTHING)}
    relay.settings = replace(relay.settings, links=links)
    relay.router.configure(relay.settings, network.now)
    relay.router._relays.receive(probe, network.now)
    network.wake(relay)
    network.run(0.01)
    relay.router._relays.receive(probe, network.now)
    assert [answer.relay and unpack_policy(answer.relay.policy) for answer in answers] == [None, EVERYTHING]

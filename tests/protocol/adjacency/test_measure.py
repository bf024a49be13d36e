"""Measured links follow real changes, and neither noise nor a router's own traffic."""

import math
from dataclasses import replace
from itertools import pairwise
from random import Random
from statistics import median

import pytest

from bestqosd.protocol.adjacency.measure import Meter
from bestqosd.routing.weights import Metric, loss_probability
from bestqosd.sim.network import Weather
from tests.support.steered import Flow, build, end, link, packet, started


def measured(seed=0, weather=None, slow_ms=5, **settings):
    links = [link("a", "b", 2), link("b", "d", 2), link("a", "c", slow_ms), link("c", "d", 2)]
    network = build(links, seed, weather, **settings)
    for machine in network.machines.values():
        unknown = {name: replace(one, delay_us=None) for name, one in machine.settings.links.items()}
        machine.settings = replace(machine.settings, links=unknown)
    return started(network)


def advertised(network, head, tail):
    adjacencies = network.machines[head].router.snapshot().adjacencies()
    return next(one.weight for one in adjacencies if one.hello.router == tail)


def watch_updates(network):
    updates = []

    def tap(_, datagram):
        if packet(datagram).data:
            updates.append(network.now)
        return True

    network.tap = tap
    return updates


def set_delay(network, delay_ms):
    end(network, "a", "b").delay_s = end(network, "b", "a").delay_s = delay_ms / 1000


def test_a_change_of_delay_moves_traffic_within_ten_seconds_and_drops_none():
    network = measured(weather=Weather(jitter_s=0.0003))
    network.invariants.promise_delivery()
    updates = watch_updates(network)
    for delay_ms, path in ((20, "acd"), (2, "abd"), (2.7, "abd"), (300, "acd"), (0.1, "abd")):
        updates.clear()
        set_delay(network, delay_ms)
        network.run(10)
        assert updates and Flow(network, "a", "d").path == path
        assert advertised(network, "a", "b").delay_us == pytest.approx(delay_ms * 1000, rel=0.1, abs=500)
    assert not network.invariants.faults


@pytest.mark.parametrize(("seed", "loss", "learning_s"), [(0, 0, 0), (1, 0.1, 0), (2, 0, 60), (3, 0.1, 150)])
def test_steady_noise_causes_no_update_for_five_minutes(seed, loss, learning_s):
    """Jitter and loss take a while to learn. Ten hellos must be lost before a neighbour is."""
    metrics = {"metrics": tuple(Metric)} if learning_s else {}
    network = build([link("a", "b", 5)], seed, Weather(loss, jitter_s=0.002), dead_s=10, **metrics)
    for machine in network.machines.values():
        network.set_link(machine.ends[1], replace(machine.settings.links["eth1"], delay_us=None))
    started(network).run(5 + learning_s)
    updates = watch_updates(network)
    network.run(300)
    assert not updates
    assert advertised(network, "a", "b").delay_us == pytest.approx(5000, abs=1000)


@pytest.mark.parametrize("loss", [0, 0.1])
def test_a_meter_stays_quiet_under_steady_noise_whatever_the_seed(loss):
    assert [seed for seed in range(10) if noisy_changes(seed, loss)] == []


def noisy_changes(seed, loss):
    """How often the values change in the five minutes that follow 150 s of learning."""
    meter, random, seen, changes = Meter(), Random(seed), 0, 0
    for number in range(1, 2250):
        stamp_us = meter.request(number / 5)
        if random.random() >= loss:
            seen += 1
            arrived = number / 5 + 0.01 + random.expovariate(1000) + random.expovariate(1000)
            changes += meter.answer(stamp_us, 0, seen, False, arrived) and number > 750
    return changes


def test_jitter_and_loss_are_measured_and_loss_belongs_to_its_direction():
    network = measured(metrics=tuple(Metric), dead_s=10)
    assert advertised(network, "a", "b")[Metric.JITTER :] == (0, 0)
    random, lossy = Random(1), end(network, "a", "b")
    network.weather = Weather(jitter_s=0.004)
    network.tap = lambda near, _: near is not lossy or random.random() > 0.2
    network.run(50)
    one_way_us = median(abs(a - b) for a, b in pairwise(4000 * random.random() for _ in range(9999)))
    assert advertised(network, "a", "b").jitter_us == pytest.approx(one_way_us, rel=0.4)
    assert 0.1 <= loss_probability(advertised(network, "a", "b").loss) <= 0.4
    assert advertised(network, "b", "a").loss == 0


def test_a_link_that_stops_losing_returns_to_no_loss():
    meter, seen = Meter(), 0
    for number in range(1, 6000):
        stamp_us = meter.request(number / 5)
        if number > 1000 or number % (10 if number < 300 else 100):
            seen += 1
            meter.answer(stamp_us, 0, seen, False, number / 5 + 0.004)
        if number == 1000:
            assert meter.published.loss
    assert meter.published == (2000, 0, 0)


@pytest.mark.parametrize("load", [0.4, 0.65, 1.0])
def test_a_routers_own_queue_changes_no_route(load):
    """The other path is only 0.3 ms slower. A request waits with probability `load`, as in an M/M/1 queue."""
    network = measured(slow_ms=2.3, metrics=tuple(Metric))
    random, near = Random(2), end(network, "a", "b")
    flow = Flow(network, "a", "d")
    for _ in range(300):
        waits = random.random() < load
        near.delay_s = 0.002 + (
            0.06 if load == 1 else waits * -math.log(random.random()) * 0.0012 / (1 - load)
        )
        network.set_load(near, load, 0.1)
        assert flow.path == "abd"
        assert advertised(network, "a", "b") == (2000, 10_000, 10, 0, 0)

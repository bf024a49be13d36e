"""News costs a router no more steps and writes than it must."""

from bestqosd.protocol.router import Router
from tests.support.simulated import assert_exact, build, change_link, end, entry, path, started


def rounds(network, name):
    return network.machines[name].router.revision


def test_news_of_labels_that_are_not_in_use_calls_for_no_step(monkeypatch):
    # c reaches d and e by itself, and only hears of b's labels for them.
    network = started("a-b b-c:5 b-d c-d d-e")
    network.run(20)
    c, due = network.machines["c"].router, []
    before, receive = c.snapshot().counters()["labels_received"], Router.receive

    def noting(router, *arguments):
        at = receive(router, *arguments)
        due.extend([at <= network.now] * (router is c))
        return at

    monkeypatch.setattr(Router, "receive", noting)
    revision = c.revision
    change_link(network, "b", "d", delay_us=1200)
    network.run(0.1)
    assert c.snapshot().counters()["labels_received"] > before
    assert due and not any(due) and c.revision == revision
    assert_exact(network)


def test_a_router_that_is_cut_off_costs_the_others_no_whole_step_and_no_look_at_prefixes(monkeypatch):
    network = started("a-b b-c c-d")
    network.run(20)
    a, ticked, tick = network.machines["a"], [], Router._tick
    monkeypatch.setattr(Router, "_tick", lambda router, now: (ticked.append(router), tick(router, now)))
    revision, prefix = a.router.prefix_revision, network.machines["d"].prefix
    assert prefix in a.kernel.routes
    network.set_cable(end(network, "c", "d").cable, "down")
    network.run(4)
    assert prefix not in a.kernel.routes
    assert ticked and a.router not in ticked
    assert a.router.prefix_revision == revision


def test_labels_upstream_outlive_a_longer_path():
    network = started("s-t t-u u-v v-x v-w w-x x-d")
    kernel = network.machines["s"].kernel
    before = entry(network, "s", "d"), entry(network, "t", "d"), dict(kernel.labels)
    network.set_cable(end(network, "v", "x").cable, "down")
    assert_exact(network)
    assert path(network, "s", "d") == "stuvwxd"
    assert (entry(network, "s", "d"), entry(network, "t", "d"), kernel.labels) == before


def test_a_round_waits_for_the_rest_of_a_long_burst(monkeypatch):
    monkeypatch.setattr("bestqosd.protocol.adjacency.stream.WINDOW", 2)
    monkeypatch.setattr("bestqosd.protocol.adjacency.outbox._BATCH", 2)
    monkeypatch.setattr("bestqosd.protocol.adjacency.stream.SEGMENT", 100)
    monkeypatch.setattr("bestqosd.protocol.wire.SEGMENT", 100)
    network = started("a-b b-c " + " ".join(f"c-leaf{n}" for n in range(20)))
    network.run(3)
    heard, before = network.machines["a"].router.snapshot().counters(), rounds(network, "a")
    change_link(network, "b", "c", delay_us=2000)
    network.run(0.1)
    assert (network.machines["a"].router.snapshot().counters() - heard)["datagrams_received"] > 4
    assert rounds(network, "a") == before + 1
    assert_exact(network)


def test_a_one_way_neighbour_that_falls_silent_calls_for_a_step():
    network = build("a-b")
    a, b = network.machines.values()
    network.tap = lambda near, _: near.machine is b
    network.start_all()
    network.run(3)
    assert a.router.only_transmits(network.now)
    assert not a.router.only_transmits(network.now + 10)

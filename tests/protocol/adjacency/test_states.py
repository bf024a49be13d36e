"""The states that adjacencies between simulated routers really pass through."""

from collections import defaultdict

import pytest

from bestqosd.protocol.adjacency.states import Adjacency
from tests.protocol.cabling import assert_exact, cabled, settled


@pytest.fixture
def history(monkeypatch):
    """The states that each adjacency has entered, by adjacency, oldest first."""
    seen, handle = defaultdict(list), Adjacency.handle

    def watch(adjacency, event):
        states = seen[adjacency] = seen[adjacency] or [adjacency.state]
        if changed := handle(adjacency, event):
            states.append(adjacency.state)
        return changed

    monkeypatch.setattr(Adjacency, "handle", watch)
    return seen


def states(network, name):
    return {one.neighbor: one.state for one in network.machines[name].router._neighbors.up}


def test_an_adjacency_passes_through_every_state_once(history):
    network = settled("ab")
    network.kill(network.machines["b"])
    network.run(70)
    (of_a,) = (states for adjacency, states in history.items() if adjacency.neighbor == "b")
    assert of_a == ["two_way", "exchange", "loading", "full", "stale", "down"]


def test_a_neighbour_gets_no_label_and_no_frame_through_until_it_is_clean(monkeypatch):
    send = Adjacency.send
    monkeypatch.setattr(
        Adjacency,
        "send",
        lambda one, *markers: (one.neighbor, markers) == ("a", ("clean",)) or send(one, *markers),
    )
    network = cabled("ab")
    network.start_all()
    network.run(5)
    assert (states(network, "a"), states(network, "b")) == ({"b": "two_way"}, {"a": "full"})
    assert [one.labels for one in network.machines["b"].router.snapshot().neighbors()] == [0]
    assert [set(machine.kernel.inputs) for machine in network.machines.values()] == [set(), {1}]


def test_a_restarted_router_is_not_full_while_it_misses_an_earlier_neighbour():
    network = settled("ab", "bc")
    for name in "bc":
        network.kill(network.machines[name])
    network.start(network.machines["b"])
    network.run(10)
    assert states(network, "b") == {"a": "exchange"}
    network.start(network.machines["c"])
    assert_exact(network)
    assert states(network, "b") == {"a": "full", "c": "full"}


def test_show_neighbors_names_each_stage():
    def shown():
        return [one.state for one in network.machines["a"].router.snapshot().neighbors()]

    network = cabled("ab")
    network.tap = lambda end, _: end.machine.name == "b"
    network.start_all()
    network.run(2)
    assert shown() == ["one-way"]
    network.tap = None
    assert_exact(network)
    assert shown() == ["up"]
    network.set_cable(network.cables[0], "cut")
    network.run(5)
    assert shown() == ["stale"]
    for state in ("up", "down") * 5 + ("up",):
        network.set_cable(network.cables[0], state)
        network.run(1.1)
    assert shown() == ["damped"]

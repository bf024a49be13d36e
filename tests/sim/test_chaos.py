"""A quick share of the seeded trials, and proof that they notice a broken rule."""

import pytest
from msgspec.structs import replace

from bestqosd.protocol import router
from bestqosd.protocol.adjacency import session
from bestqosd.protocol.fib import Changes, Swap
from bestqosd.protocol.labels import own_labels
from bestqosd.protocol.labels.offers import Holder, Offer
from bestqosd.protocol.linkstate import vectors
from bestqosd.protocol.ordering import Ordering
from bestqosd.protocol.protection import paths
from bestqosd.protocol.protection.outlines import Outlines
from bestqosd.protocol.protection.paths import ExplicitPaths
from bestqosd.protocol.wire import messages
from bestqosd.routing.traffic import EVERYTHING
from bestqosd.sim.network import Network
from tests.sim.chaos import Chaos, trial
from tests.support.simulated import entry, started


@pytest.mark.parametrize("seed", [*range(40), 153, 159])
def test_a_small_network_ends_exact_with_no_fault_at_any_step(seed):
    assert trial(seed, most_routers=14).problems == []


@pytest.mark.parametrize("seed", [2, 15])
def test_a_large_network_ends_exact_with_no_fault_at_any_step(seed):
    result = trial(seed)
    assert result.routers > 30
    assert result.problems == []


def test_many_routers_whose_links_all_cost_nothing_come_to_rest():
    network = Chaos(62, 40).network
    assert all(
        one.cost == 0 for machine in network.machines.values() for one in machine.settings.links.values()
    )
    network.start_all()
    assert network.settle(10)


@pytest.mark.parametrize("seed", range(40, 46))
def test_the_same_holds_when_bad_news_is_passed_on_first(monkeypatch, seed):
    monkeypatch.setattr(router, "_FEW_ROUTES", 0)
    assert trial(seed, most_routers=14).problems == []


@pytest.mark.parametrize("seed", range(46, 52))
def test_the_same_holds_when_links_are_trusted_and_routers_wake_only_if_they_must(monkeypatch, seed):
    def deliver(network, end, source, data):
        """As in the daemon, a router wakes only when it asks to."""
        if end.machine.router and end.cable.state == "up":
            due_at = end.machine.router.receive(data, end.interface.index, source, network.now)
            network.wake(end.machine, due_at)

    monkeypatch.setattr(Network, "deliver", deliver)
    monkeypatch.setattr(session, "_FIRST_TRUST_S", 0)
    monkeypatch.setattr(session, "_TRUST_AGAIN_S", 0)
    assert trial(seed, most_routers=14).problems == []


def test_a_seed_replays_the_same_run():
    runs = [Chaos(7, 8), Chaos(7, 8)]
    for chaos in runs:
        chaos.run(10)
    assert len({(tuple(one.log), one.network.messages, one.network.bytes) for one in runs}) == 1


def noticed(words, first_seed=0):
    """A broken rule may also do other harm, in the same trial or an earlier one."""
    return any(words in problem for seed in range(first_seed, 60) for problem in trial(seed, 8).problems)


def test_without_the_rank_rule_labels_loop(monkeypatch):
    monkeypatch.setattr(own_labels, "may_point", lambda label, offer: offer.carries(label.policy))
    assert noticed("leads into a loop")


def test_a_tie_that_need_not_admit_the_traffic_leaks(monkeypatch):
    with_ties = Offer.with_ties
    monkeypatch.setattr(Offer, "with_ties", lambda offer, ties, traffic: with_ties(offer, ties, 0))
    assert noticed("crosses")


def test_a_way_round_that_need_not_admit_the_traffic_leaks(monkeypatch):
    use = ExplicitPaths.use
    monkeypatch.setattr(Outlines, "_admits", lambda *_: True)
    monkeypatch.setattr(
        ExplicitPaths, "use", lambda self, user, path: use(self, user, path and path._replace(policy=0))
    )
    assert noticed("the repair from")


def test_a_way_round_that_may_be_repaired_again_is_noticed(monkeypatch):
    monkeypatch.setattr(paths, "Swap", lambda group: Swap(group, EVERYTHING))
    assert noticed("may be repaired again")


def test_a_loop_through_a_second_member_is_noticed():
    network = started("a-b b-c")
    b = network.machines["b"]
    (back,) = entry(network, "b", "a").group
    number = entry(network, "a", "c").group[0].labels[0]
    ours = network.machines["a"].router.snapshot().routes("c")[0].own_label
    looping = Changes({number: Swap((*b.kernel.labels[number].group, back._replace(labels=(ours,))))})
    b.kernel.apply(looping)
    network.invariants.check(b, looping)
    assert network.invariants.faults["loops"] == 1


def test_without_the_sequence_rule_routes_are_wrong(monkeypatch):
    newer = vectors.newer

    def by_bytes_alone(*facts):
        # An outline would be restated for ever, and the network never come to rest.
        return newer(*(one if isinstance(one, messages.Outline) else replace(one, seq=0) for one in facts))

    monkeypatch.setattr(vectors, "newer", by_bytes_alone)
    assert noticed("should have")


def test_without_the_policy_rule_traffic_leaks(monkeypatch):
    monkeypatch.setattr(Offer, "carries", lambda offer, traffic: offer.alive)
    assert noticed("crosses")


def test_a_revision_that_leaves_out_a_change_is_noticed(monkeypatch):
    monkeypatch.setattr(messages, "_unrevisable", lambda advert: (advert.policy, advert.rank))
    assert noticed("misheard")


def test_without_make_before_break_packets_are_dropped(monkeypatch):
    def remove_at_once(self, label, now):
        label.policy = -1

    monkeypatch.setattr(own_labels.OwnLabels, "_linger", remove_at_once)
    assert noticed("is dropped")


def test_a_push_that_waits_in_a_strict_step_leaks(monkeypatch):
    hold = Ordering.hold_back
    monkeypatch.setattr(Ordering, "hold_back", lambda self, changes, _, now: hold(self, changes, False, now))
    assert noticed("crosses")


def test_a_label_that_is_advertised_before_it_is_installed_drops_packets(monkeypatch):
    write = Ordering.write

    def transmit_first(self, changes, install, transmit, now):
        transmit()
        return write(self, changes, install, transmit, now)

    monkeypatch.setattr(Ordering, "write", transmit_first)
    assert noticed("is dropped", first_seed=18)  # No earlier trial meets the race.


def test_an_offer_that_is_never_let_go_is_noticed(monkeypatch):
    monkeypatch.setattr(Holder, "empty", dict.clear)
    assert noticed("keeps an offer")

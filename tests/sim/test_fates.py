"""Remembered fates must never hide what a walk would find."""

import sys

import pytest

from bestqosd.protocol.fib import Action, Changes, Member, NextHop, Swap
from bestqosd.sim.courses import Courses
from bestqosd.sim.fates import Fates
from bestqosd.sim.walks import link_policy, walk
from tests.sim.chaos import Chaos
from tests.support.simulated import build, change_link, end, entry, started


def member(network, near, far, *labels):
    one = end(network, near, far)
    return Member(NextHop(one.interface.index, next(iter(one.peers)), b""), labels)


def write(network, name, labels):
    machine, changes = network.machines[name], Changes(labels)
    machine.kernel.apply(changes)
    network.invariants.check(machine, changes)


def wired(links):
    """With no routers, and kernels that accept labels."""
    network = build(links)
    for machine in network.machines.values():
        machine.kernel.inputs = frozenset(machine.ends)
    return network


@pytest.mark.parametrize("seed", [6, 7, 11])
def test_after_every_write_each_remembered_fate_covers_a_fresh_walk(seed):
    chaos = Chaos(seed, 5)
    invariants, compared = chaos.network.invariants, set()
    check = invariants.check

    def check_and_compare(*arguments, **options):
        check(*arguments, **options)
        for machine, known in invariants._fates._known.items():
            for label, fate in known.items():
                if isinstance(swap := machine.kernel.labels.get(label), Swap):
                    walked = walk(machine, swap.group, swap.traffic)
                    assert fate.ends.issuperset(filter(None, walked.outcomes))
                    assert all(link_policy(one) & fate.policy == fate.policy for one in walked.crossed)
                    assert fate.may_loop == walked.looped and fate.repairable >= walked.repairable
                    compared.add((machine, label))

    invariants.check = check_and_compare
    assert chaos.run(10) == []
    assert len(compared) > 20


def test_a_write_far_downstream_that_misdelivers_is_counted_for_each_ingress():
    network = started("a-b b-c c-d d-e")
    write(network, "d", {entry(network, "c", "e").group[0].labels[0]: Action.POP})
    assert sorted(network.invariants.examples) == [
        f"traffic from {name} to {network.machines['e'].prefix} ends at d" for name in "abc"
    ]


def test_a_stricter_policy_that_no_daemon_has_read_shows_at_the_next_write():
    network = started("a-b b-c c-d")
    network.kill(network.machines["c"])
    change_link(network, "c", "d", policy=0)
    assert not network.invariants.faults
    label = entry(network, "a", "d").group[0].labels[0]
    write(network, "b", {label: network.machines["b"].kernel.labels[label]})
    assert network.invariants.examples == [f"traffic from a to {network.machines['d'].prefix} crosses c eth2"]


def test_a_loop_is_counted_when_it_closes_and_forgotten_when_it_opens():
    network = wired("a-b b-c c-a")
    for near, far in ("ab", "bc", "ca"):
        assert not network.invariants.faults
        write(network, near, {16: Swap((member(network, near, far, 16),))})
    assert network.invariants.faults == {"loops": 1}
    write(network, "c", {16: Action.POP})
    assert network.invariants._fates.of_label(network.machines["a"], 16).ends == {network.machines["c"]}


def test_a_loop_under_an_outer_label_is_counted():
    network = wired("a-b")
    write(network, "b", {16: Action.POP, 17: Swap((member(network, "b", "a", 18),))})
    write(network, "a", {18: Swap((member(network, "a", "b", 16, 17),))})
    assert network.invariants.faults == {"loops": 1}


def test_a_path_may_be_longer_than_the_interpreter_s_stack():
    hops = sys.getrecursionlimit()
    network = wired("a-b")
    a, b = network.machines.values()
    for label in range(hops):
        near, far = ("ab", "ba")[label % 2]
        network.machines[near].kernel.labels[label] = Swap((member(network, near, far, label + 1),))
    last = (a, b)[hops % 2]
    last.kernel.labels[hops] = Action.POP
    assert Fates([a, b]).of_label(a, 0).ends == {last}
    course = Courses(None).of_member(a, a.kernel.labels[0].group[0])
    assert (course.end, course.paths[0][0].cost) == (last, hops)

"""Forty real daemons on the GÉANT network of 2012, against an oracle that shares no code with them."""

import itertools
import select
import socket
from collections import defaultdict
from contextlib import ExitStack

import pytest

from tests.support.labs import Lab
from tests.support.machine import public_data
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns


def read_arcs(path):
    """(head, tail, (delay, -bandwidth, cost)) for each arc of a REPETITA file."""
    rows = [line.split() for line in path.read_text().splitlines() if line.strip()]
    count = int(rows[0][1])
    names = [row[0] for row in rows[2 : 2 + count]]
    return [
        (names[int(head)], names[int(tail)], (max(1, int(delay)), -int(bandwidth), int(cost)))
        for _, head, tail, cost, bandwidth, delay in rows[4 + count :]
    ]


def best_sets(arcs, source):
    """Label correcting: extend every weight that nothing beats, until none is new."""

    def covers(one, other):
        return all(mine <= theirs for mine, theirs in zip(one, other, strict=True))

    leaving, found = defaultdict(list), defaultdict(set)
    for head, tail, weight in arcs:
        leaving[head].append((tail, weight))
    pending = [(source, (0, -(2**64), 0))]
    for node, (delay, narrowness, cost) in pending:
        for tail, link in leaving[node]:
            new = (delay + link[0], max(narrowness, link[1]), cost + link[2])
            if tail != source and not any(covers(old, new) for old in found[tail]):
                found[tail] = {old for old in found[tail] if not covers(new, old)} | {new}
                pending.append((tail, new))
    return {node: sorted(weights) for node, weights in found.items()}


def assert_exact(lab, arcs):
    for router in lab.routers:
        held = {
            destination: sorted((each["delay_us"], -each["bandwidth_kbps"], each["cost"]) for each in routes)
            for destination, routes in lab.request(router, "show routes")["routes"].items()
        }
        assert held == best_sets(arcs, router), router


def assert_all_hosts_reach_each_other(lab, family):
    with ExitStack() as stack:
        sockets = {name: stack.enter_context(lab.socket(lab.host(name), family)) for name in lab.routers}
        for name, own in sockets.items():
            own.bind((lab.address(lab.host(name), family), 7000))
        for source, target in itertools.permutations(sockets, 2):
            sockets[source].sendto(source.encode(), sockets[target].getsockname())
        for name, own in sockets.items():
            missing, poller = set(sockets) - {name}, select.poll()
            poller.register(own, select.POLLIN)
            while missing and poller.poll(20_000):
                missing.remove(own.recv(100, socket.MSG_DONTWAIT).decode())
            assert not missing, f"IPv{family} to {name}"


@pytest.mark.timeout(600)
def test_routes_are_exact_and_all_hosts_connect_before_and_after_a_link_fails_and_returns():
    path = public_data("topologies/Geant2012.graph")
    arcs, ends = read_arcs(path), {"0_NL", "4_DE"}
    without = [arc for arc in arcs if set(arc[:2]) != ends]
    assert best_sets(without, "0_NL") != best_sets(arcs, "0_NL")
    with Lab.start(path, '[router]\ndead = "30s"') as lab:
        assert len(lab.routers) == 40
        assert_exact(lab, arcs)
        for state, expected in ((None, arcs), ("down", without), ("up", arcs)):
            if state:
                lab.link(*ends, state)
                lab.wait_converged()
                eventually(lambda expected=expected: assert_exact(lab, expected))
            for family in (4, 6):
                assert_all_hosts_reach_each_other(lab, family)

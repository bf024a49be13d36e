"""Sessions on tunnels: named neighbours, two address families, encapsulation and the search for the MTU."""

from dataclasses import replace
from ipaddress import ip_network
from random import Random

import pytest
from msgspec import structs

from bestqosd.protocol.adjacency.addressing import Endpoint
from bestqosd.protocol.adjacency.neighbors import Down, Neighbors
from bestqosd.protocol.adjacency.sizing import RECHECK_S
from bestqosd.protocol.diagnostics import Diagnostics
from bestqosd.protocol.settings import (
    UNNUMBERED,
    Interface,
    LinkSettings,
    NamedNeighbors,
    OwnAddress,
    Settings,
)
from bestqosd.protocol.wire import GROUPS
from tests.protocol.cabling import KEY


class Segment:
    """Routers on one tunnel device each, whose datagrams take 5 to 15 ms unless `passes` says no."""

    def __init__(self, seed=0):
        self.now, self.random, self.routers, self.sent, self.endings = 0.0, Random(seed), {}, [], []
        self.diagnostics, self.passes, self._flying = Diagnostics(), lambda datagram: True, {}

    def add(self, name, *addresses, local="", named=(), answered=(), **values):
        link = LinkSettings(neighbors=NamedNeighbors(tuple(named), tuple(map(ip_network, answered))))
        settings = Settings(name, {"wg0": link}, keys={1: KEY})
        others = tuple(OwnAddress(one.partition("/")[0], str(ip_network(one, False))) for one in addresses)
        interface = replace(Interface(1, "wg0", local, b"", 1420, None, b"", others, False, True), **values)
        if name not in self.routers:
            self.routers[name] = Neighbors(
                settings, self.random.getrandbits(31), self.random, self.diagnostics
            )
        self._note(self.routers[name].configure(settings, {1: interface}, self.now))

    def run(self, seconds):
        for _ in range(round(seconds / 0.005)):
            self.now += 0.005
            for (router, source), queue in self._flying.items():
                while queue and queue[0][0] <= self.now:
                    self._note(router.receive(queue.pop(0)[1], Endpoint(1, source), self.now, self.now))
            for router in self.routers.values():
                if router.deadline <= self.now:
                    self._note(router.expire(self.now))
                    self._send(router, router.transmit(self.now))

    def sessions(self, name):
        return {one.neighbor: one.session for one in self.routers[name].up}

    def ways(self, name):
        return sorted((one.session.source, one.session.address) for one in self.routers[name].up)

    def _note(self, news):
        self.endings += [item.ending.name for item in news if isinstance(item, Down)]

    def _send(self, sender, datagrams):
        self.sent += datagrams
        for datagram in filter(self.passes, datagrams):
            for router in self.routers.values():
                own = {router.interfaces[1].address, *(one.text for one in router.interfaces[1].others)}
                if router is not sender and datagram.destination in {*own, *GROUPS.values()} - {
                    *UNNUMBERED.values()
                }:
                    queue = self._flying.setdefault((router, datagram.source), [])
                    queue.append((self.now + self.random.uniform(0.005, 0.015), datagram.data))


def pair(seed=0, **values):
    segment = Segment(seed)
    segment.add("a", "10.9.0.1/24", named=["10.9.0.2"], **values)
    segment.add("b", "10.9.0.2/24", answered=["10.9.0.0/24"])
    return segment


def test_a_hub_answers_two_hundred_callers_and_calls_no_one():
    segment = Segment()
    segment.add("hub", "172.16.0.1/24", "10.9.0.1/16", answered=["10.9.1.0/24"])
    for n in range(200):
        segment.add(f"s{n}", f"10.9.1.{n}/16", named=["10.9.0.1"])
    segment.add("stranger", "10.9.2.1/16", named=["10.9.0.1"])
    segment.run(0.2)
    assert segment.ways("hub") == sorted(("10.9.0.1", f"10.9.1.{n}") for n in range(200))
    assert segment.routers["stranger"].unanswered(1) == ["10.9.0.1"]
    assert {one.destination for one in segment.sent}.isdisjoint({"10.9.2.1", *GROUPS.values()})


def test_a_neighbour_that_is_heard_in_both_families_counts_once_against_the_limit(monkeypatch):
    monkeypatch.setattr("bestqosd.protocol.adjacency.neighbors.MAX_NEIGHBORS", 4)
    segment = Segment()
    segment.add("hub", "10.9.0.1/16", "fd09::1/64", answered=["10.9.1.0/24", "fd09::/64"])
    for n in range(4):
        segment.add(f"s{n}", f"10.9.1.{n}/16", f"fd09::1:{n}/64", named=["fd09::1", "10.9.0.1"])
    segment.run(0.5)
    assert len(segment.ways("hub")) == 4 and not segment.diagnostics.warnings(segment.now)


def test_a_neighbour_that_is_no_longer_named_loses_its_session():
    segment = pair()
    segment.run(1)
    segment.add("b", "10.9.0.2/24", answered=["10.9.1.0/24"])
    segment.run(3)
    assert segment.endings == ["UNCONFIGURED", "RESET"] and not segment.ways("a")


@pytest.mark.parametrize("seed", range(12))
def test_routers_that_call_each_other_in_many_ways_at_once_keep_one_session(seed):
    segment = Segment(seed)
    everyone = ["fd09::1", "fd09::2", "10.9.1.1", "10.9.1.2", "10.9.0.1", "10.9.0.2"]
    for n, name in enumerate("ab", 1):
        segment.add(name, f"fd09::{n}/64", f"10.9.1.{n}/24", f"10.9.0.{n}/24", named=everyone)
    segment.run(3)
    segment.endings.clear()
    segment.run(10)
    assert (segment.ways("a"), segment.ways("b")) == ([("10.9.0.1", "10.9.0.2")], [("10.9.0.2", "10.9.0.1")])
    assert segment.endings == []


@pytest.mark.parametrize("numbered", [True, False])
def test_a_tunnel_without_addresses_falls_back_on_ipv6_and_returns_to_ipv4(numbered):
    segment, address = Segment(), "10.9.0.1" if numbered else UNNUMBERED[4]
    segment.passes = lambda datagram: ":" in datagram.source
    segment.add("a", address, local="fe80::1" if numbered else UNNUMBERED[6])
    segment.add("b", UNNUMBERED[4], local=UNNUMBERED[6])
    segment.run(1)
    assert segment.sessions("a")["b"].mtu == 1420 - 48
    segment.passes = lambda datagram: True
    segment.run(7)
    assert segment.ways("b") == [(UNNUMBERED[4], address)] and segment.sessions("a")["b"].mtu == 1420 - 28


def test_where_both_families_pass_no_session_is_begun_over_ipv6():
    segment = Segment()
    for name in "ab":
        segment.add(name, UNNUMBERED[4], local=UNNUMBERED[6])
    segment.run(7)
    assert segment.endings == [] and segment.ways("a") == [(UNNUMBERED[4],) * 2]


def test_labels_go_bare_unless_one_end_rules_that_out_and_no_session_stands_without_a_common_way():
    segment = Segment()
    for mine, theirs, udp in [((1, 1), (1, 1), False), ((1, 1), (0, 1), True), ((1, 1), (1, 0), False)]:
        for name, (mpls, can) in {"a": mine, "b": theirs}.items():
            segment.add(name, local=f"fe80::{name}", mpls=bool(mpls), udp=bool(can))
        segment.run(1)
        assert segment.sessions("a")["b"].udp == segment.sessions("b")["a"].udp == udp
    assert segment.endings == []
    segment.add("a", local="fe80::a", mpls=False, udp=True)
    segment.run(3)
    assert not segment.ways("a") and not segment.ways("b")
    complaint = 'b at fe80::b on wg0 takes only encapsulation "mpls", and this router only "udp"'
    assert complaint in segment.diagnostics.warnings(segment.now)


def test_the_real_mtu_is_found_for_each_direction_and_followed_as_it_changes():
    segment = pair()
    for real in (1419, 1280, 1333, 1301, 1420):
        segment.passes = lambda one, real=real: one.source == "10.9.0.2" or len(one.data) + 28 <= real
        segment.run(RECHECK_S + 10)
        assert (segment.sessions("a")["b"].mtu, segment.sessions("b")["a"].mtu) == (real - 28, 1420 - 28)
    assert segment.endings == []


def test_a_link_that_loses_even_the_least_size_keeps_its_mtu_and_says_so():
    segment = pair()
    segment.passes = lambda datagram: len(datagram.data) < 1000
    segment.run(5)
    assert (segment.sessions("a")["b"].sizer.hopeless, segment.sessions("a")["b"].mtu) == (True, 1392)


def test_random_loss_is_not_taken_for_a_small_mtu():
    segment = pair()
    segment.passes = lambda datagram: segment.random.random() > 0.2
    seen = set()
    for _ in range(600):
        segment.run(1)
        seen.update((one.mtu, one.sizer.hopeless) for name in "ab" for one in segment.sessions(name).values())
    assert seen == {(1392, False)}


def test_a_neighbour_that_does_not_answer_sizings_is_sent_none(monkeypatch):
    hello = Neighbors._hello
    monkeypatch.setattr(Neighbors, "_hello", lambda *given: structs.replace(hello(*given), sizing=False))
    segment = pair()
    segment.run(1)
    segment.add("a", "10.9.0.1/24", named=["10.9.0.2"], mtu=1400)
    segment.run(2)
    assert segment.sessions("b")["a"].mtu == 1372 and max(len(one.data) for one in segment.sent) < 300

"""Finds relays for delay-bounded classes when routers keep only least-delay and least-cost routes.

The ingress sends one probe along each of its two routes. A router on the way that could finish the trip
cheaply and in time, on its other route, names itself and that route's label. The ingress then pushes the
relay's label under the one that leads to the relay. Probes carry all their state, so the core keeps
none; a relay only notes, once for each label, until when that label may be in distant use.
"""

import heapq
import itertools
import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field

from msgspec.structs import replace

from bestqosd.protocol.journal import Journal
from bestqosd.protocol.labels import Labels
from bestqosd.protocol.messages import MAX_HOPS, Advert, Probe, pack_policy, unpack_policy
from bestqosd.protocol.offers import Offers
from bestqosd.protocol.port import Offer, Port, send_to
from bestqosd.protocol.slots import Lane, Trip
from bestqosd.routing import ddca
from bestqosd.routing.weights import Metric, Weight

LEASE_S = 30.0
"""How long an answer may be used, from when its probe was sent."""
_FIRST_INTERVAL_S = 0.25
_REFRESH_S = 10.0
_SETTLE_S = 0.05
_GAP_S = 0.01
"""Between one pair of probes and the next, whatever their destination."""


@dataclass
class _Query:
    routes: tuple[Offer, Offer]
    """Least delay, and least cost."""
    weights: tuple[Weight, Weight]
    due: float = math.inf
    interval_s: float = _FIRST_INTERVAL_S
    serial: int = 0
    asked_at: float = 0.0
    answers: dict[bool, tuple[Advert, float]] = field(default_factory=dict)
    """The relay's label and the end of its lease, by whether the probe went along least delay."""


class Relays:
    def __init__(self, me: str, offers: Offers, labels: Labels, ports: Collection[Port], journal: Journal):
        self._me = me
        self._offers = offers
        self._labels = labels
        self._ports = ports
        self._journal = journal
        self._queries: dict[Trip, _Query] = {}
        self._asked: dict[int, Trip] = {}
        self._agenda: list[tuple[float, int, Trip]] = []
        self._leases: list[tuple[float, int, Trip]] = []
        self._serials = itertools.count(1)
        self._may_ask_at = -math.inf

    @property
    def deadline(self) -> float:
        return min(self._ask_at, self._leases[0][0] if self._leases else math.inf)

    @property
    def _ask_at(self) -> float:
        return max(self._agenda[0][0], self._may_ask_at) if self._agenda else math.inf

    @property
    def waiting(self) -> bool:
        """Whether routes have changed too lately for the answers to be final."""
        return any(query.interval_s <= 2 * _FIRST_INTERVAL_S for query in self._queries.values())

    def lookup(
        self, lane: Lane, destination: str, routes: Sequence[Offer], now: float
    ) -> tuple[Offer, Advert] | None:
        """The route to the best known relay and the relay's label. Asking starts and stops the probing."""
        trip, bound_us = (lane, destination), _bound_us(lane)
        fast, cheap = _extreme(routes, True), _extreme(routes, False)
        if fast is None or cheap is None or not ddca.worth_probing(fast.weight, cheap.weight, bound_us):
            self._drop(trip)
            return None
        state = (fast, cheap), (fast.weight, cheap.weight)
        query = self._queries.setdefault(trip, _Query(*state))
        if query.due == math.inf or (query.routes, query.weights) != state:
            query.routes, query.weights = state
            self._hurry(trip, query, now)
        found = []
        for along_delay, (inner, until) in query.answers.items():
            outer = _extreme(self._admitting(inner.path[0], lane[1]), along_delay)
            if outer is not None and until > now and {self._me, *outer.path[:-1]}.isdisjoint(inner.path):
                delay_us, cost = outer.weight.delay_us + inner.delay_us, outer.weight.cost + inner.cost
                if delay_us <= bound_us and cost < fast.weight.cost:
                    found.append((cost, delay_us, along_delay, outer, inner))
        return min(found)[3:] if found else None

    def with_dependants(self, destinations: list[str]) -> Iterable[str]:
        """These destinations, and those that are reached through one of them as a relay."""
        changed = dict.fromkeys(destinations)
        if self._queries and changed:
            for (_, destination), query in self._queries.items():
                if any(inner.path[0] in changed for inner, _ in query.answers.values()):
                    changed[destination] = None
        return changed

    def distrust(self, routers: Collection[str], now: float) -> None:
        """Bad news about these routers may have cost a relay its label."""
        for trip, query in self._queries.items():
            for along_delay, (inner, _) in list(query.answers.items()):
                if any(router in routers for router in inner.path):
                    del query.answers[along_delay]
                    self._offers.dirty[trip[1]] = None
            self._asked.pop(query.serial, None)
            self._hurry(trip, query, now)

    def forget(self, lanes: set[Lane]) -> None:
        """Stop probing for lanes other than these."""
        for trip in [trip for trip in self._queries if trip[0] not in lanes]:
            self._drop(trip)

    def tick(self, now: float) -> None:
        while self._leases and self._leases[0][0] <= now:
            trip = heapq.heappop(self._leases)[2]
            answers = self._queries[trip].answers if trip in self._queries else {}
            for along_delay in [along for along, (_, until) in answers.items() if until <= now]:
                del answers[along_delay]
                self._offers.dirty[trip[1]] = None
        while self._ask_at <= now:
            due, _, trip = heapq.heappop(self._agenda)
            query = self._queries.get(trip)
            if query is not None and query.due == due:
                self._may_ask_at = now + _GAP_S
                self._ask(trip, query, now)

    def receive(self, probe: Probe, now: float) -> None:
        if not probe.returning:
            self._consider(probe, now)
        elif len(probe.trail) > 1:
            self._return(replace(probe, trail=probe.trail[:-1]))
        elif (trip := self._asked.get(probe.serial)) is not None:
            query = self._queries[trip]
            old = query.answers.pop(probe.along_delay, (None, 0.0))[0]
            if probe.relay is not None and probe.relay.destination == trip[1]:
                query.answers[probe.along_delay] = (probe.relay, query.asked_at + LEASE_S)
                heapq.heappush(self._leases, (query.asked_at + LEASE_S, next(self._serials), trip))
            if probe.relay != old:
                self._offers.dirty[trip[1]] = None

    def _hurry(self, trip: Trip, query: _Query, now: float) -> None:
        query.interval_s = _FIRST_INTERVAL_S
        if query.due > now + _SETTLE_S:
            self._schedule(trip, query, now + _SETTLE_S)

    def _schedule(self, trip: Trip, query: _Query, due: float) -> None:
        query.due = due
        heapq.heappush(self._agenda, (due, next(self._serials), trip))

    def _drop(self, trip: Trip) -> None:
        if query := self._queries.pop(trip, None):
            self._asked.pop(query.serial, None)

    def _ask(self, trip: Trip, query: _Query, now: float) -> None:
        lane, destination = trip
        self._asked.pop(query.serial, None)
        query.serial, query.asked_at = next(self._serials), now
        self._asked[query.serial] = trip
        self._schedule(trip, query, now + query.interval_s)
        query.interval_s = min(_REFRESH_S, 2 * query.interval_s)
        policy, known_cost = pack_policy(lane[1]), query.weights[0].cost
        for along_delay, route in zip((True, False), query.routes, strict=True):
            self._journal.counters["probes_sent"] += 1
            probe = Probe(
                query.serial, destination, policy, _bound_us(lane), along_delay, (), 0, 0, known_cost
            )
            self._forward(probe, route.port, route.port.weight)

    def _consider(self, probe: Probe, now: float) -> None:
        traffic = unpack_policy(probe.policy)
        routes = self._admitting(probe.destination, traffic)
        onward, other = _extreme(routes, probe.along_delay), _extreme(routes, not probe.along_delay)
        labels = self._labels.by_destination.get(probe.destination, ())
        label = next((one for one in labels if one.offer is other and not one.retired), None)
        lost = self._me in probe.trail or len(probe.trail) >= MAX_HOPS
        # A label follows its offer only in the next round, and is bound by no more than it has promised.
        if onward is None or label is None or label.advert is None or traffic & ~label.policy or lost:
            self._return(probe)
            return
        follows, rest = Metric.DELAY if probe.along_delay else Metric.COST, label.advert.weight
        search = ddca.Probe[str](
            follows, probe.bound_us, probe.best_cost, 0, None, probe.delay_us, probe.cost
        )
        search, goes_on = ddca.visit(search, self._me, rest, rest)
        if search.relay is not None:
            label.lent_until = now + LEASE_S
            probe = replace(probe, relay=label.advert, best_cost=search.best_cost)
        if goes_on:
            self._forward(probe, onward.port, onward.port.advertised_weight)
        else:
            self._return(probe)

    def _forward(self, probe: Probe, port: Port, link: Weight) -> None:
        delay_us, cost = probe.delay_us + link.delay_us, probe.cost + link.cost
        port.send(replace(probe, trail=(*probe.trail, self._me), delay_us=delay_us, cost=cost))

    def _return(self, probe: Probe) -> None:
        send_to(self._ports, probe.trail[-1], replace(probe, returning=True))

    def _admitting(self, destination: str, traffic: int) -> list[Offer]:
        return [offer for offer in self._offers.selected.get(destination, ()) if offer.carries(traffic)]


def _bound_us(lane: Lane) -> int:
    return dict(lane[0].bounds)[Metric.DELAY]


def _extreme(routes: Sequence[Offer], least_delay: bool) -> Offer | None:
    if least_delay:
        return min(routes, key=lambda offer: (offer.weight.delay_us, offer.weight.cost), default=None)
    return min(routes, key=lambda offer: (offer.weight.cost, offer.weight.delay_us), default=None)

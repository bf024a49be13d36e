"""Finds relays for delay-bounded classes when routers keep only least-delay and least-cost routes.

The ingress sends one probe along each of its two routes. A router on the way that could finish the path
cheaply and in time, on its other route, names itself and that route's label. The ingress then pushes the
relay's label under the one that leads to the relay. Probes carry all their state, so the core keeps
none; a relay only notes, once for each label, until when that label may be in distant use.
"""

import itertools
import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec.structs import replace

from bestqosd.protocol.adjacency.neighbors import Neighbors
from bestqosd.protocol.diagnostics import Diagnostics
from bestqosd.protocol.edge.slots import Aggregate, Fec
from bestqosd.protocol.fib import SMALLEST_IPV6_MTU
from bestqosd.protocol.labels.offers import Offer, Offers
from bestqosd.protocol.labels.own_labels import OwnLabels
from bestqosd.protocol.settings import RELAY_LEASE_S
from bestqosd.protocol.timers import Timers
from bestqosd.protocol.wire.messages import MAX_HOPS, Advert, Probe, pack_policy, unpack_policy
from bestqosd.routing import ddca
from bestqosd.routing.weights import Metric, Weight

_FIRST_INTERVAL_S = 0.25
_REFRESH_S = 10.0
_SETTLE_S = 0.05
_GAP_S = 0.01
"""Between one pair of probes and the next, whatever their destination."""


class _Routes(NamedTuple):
    fast: Offer
    fast_weight: Weight
    cheap: Offer
    cheap_weight: Weight


@dataclass
class _Query:
    routes: _Routes
    due: float = math.inf
    interval_s: float = _FIRST_INTERVAL_S
    serial: int = 0
    asked_at: float = 0.0
    answers: dict[bool, tuple[Advert, float]] = field(default_factory=dict)
    """The relay's label and the end of its lease, by whether the probe went along least delay."""


class Relays:
    def __init__(
        self, me: str, offers: Offers, labels: OwnLabels, neighbors: Neighbors, diagnostics: Diagnostics
    ):
        self._me = me
        self._offers = offers
        self._labels = labels
        self._neighbors = neighbors
        self._diagnostics = diagnostics
        self._queries: dict[Fec, _Query] = {}
        self._asked: dict[int, Fec] = {}
        self._agenda = Timers[tuple[float, Fec]]()
        self._leases = Timers[Fec]()
        self._serials = itertools.count(1)
        self._may_ask_at = -math.inf

    @property
    def deadline(self) -> float:
        return min(max(self._agenda.deadline, self._may_ask_at), self._leases.deadline)

    @property
    def waiting(self) -> bool:
        """Whether routes have changed too lately for the answers to be final."""
        return any(query.interval_s <= 2 * _FIRST_INTERVAL_S for query in self._queries.values())

    def lookup(
        self, aggregate: Aggregate, destination: str, routes: Sequence[Offer], now: float
    ) -> tuple[Offer, Advert] | None:
        """The route to the best known relay and the relay's label. Asking starts and stops the probing."""
        fec, bound_us = Fec(aggregate, destination), _bound_us(aggregate)
        fast, cheap = _extreme(routes, True), _extreme(routes, False)
        if fast is None or cheap is None or not ddca.worth_probing(fast.weight, cheap.weight, bound_us):
            self._drop(fec)
            return None
        own = _Routes(fast, fast.weight, cheap, cheap.weight)
        query = self._queries.setdefault(fec, _Query(own))
        if query.due == math.inf or query.routes != own:
            query.routes = own
            self._hurry(fec, query, now)
        found = {}
        for along_delay, (inner, until) in query.answers.items():
            outer = _extreme(self._admitting(inner.path[0], aggregate.traffic), along_delay)
            if outer is not None and until > now and {self._me, *outer.path[:-1]}.isdisjoint(inner.path):
                delay_us, cost = outer.weight.delay_us + inner.delay_us, outer.weight.cost + inner.cost
                if delay_us <= bound_us and cost < fast.weight.cost:
                    found[cost, delay_us, along_delay] = outer, inner
        return found[min(found)] if found else None

    def with_dependants(self, destinations: Iterable[str]) -> Iterable[str]:
        """These destinations, and those that are reached through one of them as a relay."""
        changed = dict.fromkeys(destinations)
        if self._queries and changed:
            for (_, destination), query in self._queries.items():
                if any(inner.path[0] in changed for inner, _ in query.answers.values()):
                    changed[destination] = None
        return changed

    def distrust(self, routers: Collection[str], now: float) -> list[str]:
        """Drop the relay paths through these routers, and ask again. Returns their destinations."""
        changed = []
        for fec, query in self._queries.items():
            for along_delay, (inner, _) in list(query.answers.items()):
                if any(router in routers for router in inner.path):
                    del query.answers[along_delay]
                    changed.append(fec.destination)
            self._asked.pop(query.serial, None)
            self._hurry(fec, query, now)
        return changed

    def forget(self, aggregates: set[Aggregate]) -> None:
        """Stop probing for aggregates other than these."""
        for fec in [fec for fec in self._queries if fec.aggregate not in aggregates]:
            self._drop(fec)

    def tick(self, now: float) -> list[str]:
        """Returns the destinations whose relay's lease has run out."""
        changed = []
        for fec in self._leases.take_due(now):
            answers = self._queries[fec].answers if fec in self._queries else {}
            for along_delay in [along for along, (_, until) in answers.items() if until <= now]:
                del answers[along_delay]
                changed.append(fec.destination)
        for due, fec in self._agenda.take_due(now) if now >= self._may_ask_at else ():
            query = self._queries.get(fec)
            if query is not None and query.due == due:
                self._may_ask_at = now + _GAP_S
                self._ask(fec, query, now)
                break
        return changed

    def receive(self, probe: Probe, now: float) -> list[str]:
        """Returns the destination, if this answers a probe of ours with another relay than before."""
        if not probe.returning:
            self._consider(probe, now)
        elif len(probe.trail) > 1:
            self._return(replace(probe, trail=probe.trail[:-1]))
        elif (fec := self._asked.get(probe.serial)) is not None:
            query = self._queries[fec]
            old, _ = query.answers.pop(probe.along_delay, (None, 0.0))
            if probe.relay is not None and probe.relay.destination == fec.destination:
                query.answers[probe.along_delay] = (probe.relay, query.asked_at + RELAY_LEASE_S)
                self._leases.add(query.asked_at + RELAY_LEASE_S, fec)
            if probe.relay != old:
                return [fec.destination]
        return []

    def _hurry(self, fec: Fec, query: _Query, now: float) -> None:
        query.interval_s = _FIRST_INTERVAL_S
        if query.due > now + _SETTLE_S:
            self._schedule(fec, query, now + _SETTLE_S)

    def _schedule(self, fec: Fec, query: _Query, due: float) -> None:
        query.due = due
        self._agenda.add(due, (due, fec))

    def _drop(self, fec: Fec) -> None:
        if query := self._queries.pop(fec, None):
            self._asked.pop(query.serial, None)

    def _ask(self, fec: Fec, query: _Query, now: float) -> None:
        (aggregate, destination), bound_us = fec, _bound_us(fec.aggregate)
        self._asked.pop(query.serial, None)
        query.serial, query.asked_at = next(self._serials), now
        self._asked[query.serial] = fec
        self._schedule(fec, query, now + query.interval_s)
        query.interval_s = min(_REFRESH_S, 2 * query.interval_s)
        policy, known_cost = pack_policy(aggregate.traffic), query.routes.fast_weight.cost
        for along_delay, route in ((True, query.routes.fast), (False, query.routes.cheap)):
            self._diagnostics.count("probes_sent")
            probe = Probe(query.serial, destination, policy, bound_us, along_delay, (), 0, 0, known_cost)
            self._forward(probe, route, route.link.weight)

    def _consider(self, probe: Probe, now: float) -> None:
        traffic = unpack_policy(probe.policy)
        routes = self._admitting(probe.destination, traffic)
        onward, other = _extreme(routes, probe.along_delay), _extreme(routes, not probe.along_delay)
        label = self._labels.label_of(other) if other else None
        lost = self._me in probe.trail or len(probe.trail) >= MAX_HOPS
        # The label's policy can lag a round behind its offer's, and only the label's is safe from leaks.
        if onward is None or label is None or label.advert is None or traffic & ~label.policy or lost:
            self._return(probe)
            return
        follows, rest = Metric.DELAY if probe.along_delay else Metric.COST, label.advert.weight
        search = ddca.Probe[str](
            follows, probe.bound_us, probe.best_cost, 0, None, probe.delay_us, probe.cost
        )
        search, goes_on = ddca.visit(search, self._me, rest, rest)
        # An Advert in a Probe cannot give an MTU under 1,280.
        if search.relay is not None and label.advert.mtu >= SMALLEST_IPV6_MTU:
            self._labels.lend(label, now + RELAY_LEASE_S)
            probe = replace(probe, relay=label.advert, best_cost=search.best_cost)
        if goes_on:
            self._forward(probe, onward, onward.link.advertised_weight)
        else:
            self._return(probe)

    def _forward(self, probe: Probe, route: Offer, link: Weight) -> None:
        delay_us, cost = probe.delay_us + link.delay_us, probe.cost + link.cost
        onward = replace(probe, trail=(*probe.trail, self._me), delay_us=delay_us, cost=cost)
        route.adjacency.outbox.query(onward)

    def _return(self, probe: Probe) -> None:
        self._neighbors.query(probe.trail[-1], replace(probe, returning=True))

    def _admitting(self, destination: str, traffic: int) -> list[Offer]:
        return [offer for offer in self._offers.selected.get(destination, ()) if offer.carries(traffic)]


def _bound_us(aggregate: Aggregate) -> int:
    return dict(aggregate.requirement.bounds)[Metric.DELAY]


def _extreme(routes: Sequence[Offer], least_delay: bool) -> Offer | None:
    if least_delay:
        return min(routes, key=lambda offer: (offer.weight.delay_us, offer.weight.cost), default=None)
    return min(routes, key=lambda offer: (offer.weight.cost, offer.weight.delay_us), default=None)

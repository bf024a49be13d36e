"""Neighbours' labels that equal a selected one, and so can share its flows.

Looking for them means reading every neighbour's labels, which rerouting must not wait for. So it is done once
routes are quiet, and at once only for a destination that has ties already.

A change further on reaches the members of a tie one by one. They stay together until routes are quiet again,
or every such change would pile their flows onto one path for a moment.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from itertools import chain, islice

from bestqosd.protocol.labels.offers.offer import Holder, Offer
from bestqosd.protocol.labels.offers.received import Received, only_usable, shortest_first
from bestqosd.protocol.labels.offers.selection import projection
from bestqosd.protocol.settings import Settings
from bestqosd.routing.bestset import Point, pack_points
from bestqosd.routing.weights import Metric

_QUIET_S = 0.3
_PATIENCE_S = 1.0
"""How long a pass waits for quiet."""
_STEP_DESTINATIONS = 100

Tied = Mapping[Offer, tuple[Offer, ...]]
"""The selected offers that have ties, each with those."""


class Ties:
    def __init__(self, settings: Settings, received: Received):
        self.held = Holder[str, Tied](lambda tied: chain(tied, *tied.values()), received.note_unused)
        self.deadline = math.inf
        self._settings = settings
        self._received = received
        self._unexamined: dict[str, None] = {}
        self._latest = math.inf

    def configure(self, settings: Settings) -> None:
        self._settings = settings

    def note(self, destinations: Collection[str], now: float) -> None:
        """The routes or the offers for these have changed. A pass that has begun is not put off again."""
        if destinations:
            self._unexamined.update(dict.fromkeys(destinations))
            self._latest = min(self._latest, now + _PATIENCE_S)
            if now < self.deadline:
                self.deadline = min(now + _QUIET_S, self._latest)

    def rule_out(self, destination: str) -> None:
        """It has one offer for each route, and had no ties."""
        if self._unexamined.pop(destination, True) is None and not self._unexamined:
            self.deadline = self._latest = math.inf

    def tick(self, routes: Mapping[str, tuple[Offer, ...]], hurry: bool, now: float) -> dict[str, bool]:
        """Returns the destinations that it examined, each with whether its ties have changed."""
        if now < self.deadline and not hurry:
            return {}
        examined = {}
        for destination in list(islice(self._unexamined, _STEP_DESTINATIONS)):
            del self._unexamined[destination]
            before = self.held.get(destination, {})
            self.find(destination, routes.get(destination, ()), settled=True)
            examined[destination] = self.held.get(destination, {}) != before
        self.deadline = now if self._unexamined else math.inf
        if not self._unexamined:
            self._latest = math.inf
        return examined

    def find(self, destination: str, selected: Sequence[Offer], settled: bool) -> None:
        metrics, before = self._settings.metrics, self.held.get(destination, {})
        point_of = projection(metrics)
        points = [point_of(offer.weight) for offer in selected]
        alike, one_each = self._received.equal(destination, pack_points(points, metrics))
        if one_each and not before and set(alike) == set(selected):
            return
        earlier = [only_usable((offer, *ties)) for offer, ties in before.items()]
        equal: dict[Point, dict[Offer, None]] = {point: {} for point in points}
        # Those in use come first, so that they keep their places in a full group.
        for offer in chain(only_usable(selected), *earlier, shortest_first(alike)):
            equal.get(point_of(offer.weight), {})[offer] = None
        tied = {}
        for offer, point in zip(selected, points, strict=True):
            others = list(equal[point])
            for members in () if settled else earlier:
                if not equal[point].keys().isdisjoint(members):
                    others += (one for one in members if not one.drained)
            if ties := _distinct(offer, [one for one in others if self._nearer(one, offer)]):
                tied[offer] = ties
        self.held.put(destination, tied)

    def _nearer(self, tie: Offer, offer: Offer) -> bool:
        """Across links that add nothing, two routers would each find a tie through the other, by turns.

        There the number of hops must tie as well.
        """
        added = tie.link.weight
        additive = (metric for metric in self._settings.metrics if metric is not Metric.BANDWIDTH)
        return any(added[metric] for metric in additive) or len(tie.path) == len(offer.path)


def _distinct(offer: Offer, others: list[Offer]) -> tuple[Offer, ...]:
    """One for each other adjacency and kind of traffic. A neighbour shares among its own ties itself."""
    found: dict[object, Offer] = {}
    for one in others:
        if one.adjacency is not offer.adjacency and one.policy & offer.policy:
            found.setdefault((one.adjacency, one.admits), one)
    return tuple(found.values())

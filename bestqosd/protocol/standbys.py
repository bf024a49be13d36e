"""Second labels for tied routes, so that a neighbour can turn round without asking.

The neighbour that a route leads through gets no label for it. If that neighbour's own path fails and we have
an equal one that avoids it, it would still have to wait a round trip for that one's label. So once routes
are quiet, such a tie is labelled in advance.
"""

import math
from collections.abc import Iterable
from itertools import islice

from bestqosd.protocol.offers import Offers
from bestqosd.protocol.pool import LabelPool
from bestqosd.protocol.port import Offer
from bestqosd.protocol.selection import projection
from bestqosd.routing.bestset import Point

_QUIET_S = 0.3
_STEP_DESTINATIONS = 100


class Standbys:
    def __init__(self, offers: Offers, pool: LabelPool):
        self.held: dict[str, tuple[Offer, ...]] = {}
        self.deadline = math.inf
        self._offers = offers
        self._pool = pool
        self._unexamined: dict[str, None] = {}

    def note(self, destinations: list[str], now: float) -> None:
        """The routes or the offers for these have changed. A pass that has begun is not put off again."""
        if destinations and not self._offers.settings.relay_tables:
            self._unexamined.update(dict.fromkeys(destinations))
            if now < self.deadline:
                self.deadline = now + _QUIET_S

    def tick(self, now: float) -> None:
        if now < self.deadline:
            return
        key = projection(self._offers.settings.metrics)
        for destination in list(islice(self._unexamined, _STEP_DESTINATIONS)):
            del self._unexamined[destination]
            selected = self._offers.selected.get(destination, ())
            points = [key(offer.weight) for offer in selected]
            alike = self._offers.resembling(destination, points, self._offers.ports)
            if len(alike) > len(selected) and self._choose(destination, selected, alike):
                self._offers.dirty[destination] = None
        if not self._unexamined:
            self.deadline = math.inf

    def beside(self, destination: str, selected: tuple[Offer, ...]) -> tuple[Offer, ...]:
        """The standbys that still tie with a selected offer."""
        if destination in self.held:
            self._choose(destination, selected, ())
        return self.held.get(destination, ())

    def _choose(self, destination: str, selected: tuple[Offer, ...], others: Iterable[Offer]) -> bool:
        """Those already held come first. Returns whether the choice has changed."""
        settings, before = self._offers.settings, self.held.pop(destination, ())
        key, taken = projection(settings.metrics), set(selected)
        ties: dict[Point, list[Offer]] = {}
        if self._pool.roomy and not settings.relay_tables:
            for offer in (*before, *others):
                if offer.usable and offer.port.live and offer not in taken:
                    ties.setdefault(key(offer.weight), []).append(offer)
        found = (_standby(offer, ties.get(key(offer.weight), ())) for offer in selected)
        after = tuple(dict.fromkeys(filter(None, found)))
        for offer in after:
            self._offers.hold(offer)
        for offer in before:
            self._offers.drop(offer)
        if after:
            self.held[destination] = after
        return after != before


def _standby(route: Offer, ties: Iterable[Offer]) -> Offer | None:
    avoiding = (tie for tie in ties if not tie.advert.visits(route.port.neighbor))
    return next((tie for tie in avoiding if not route.admits & ~tie.admits), None)

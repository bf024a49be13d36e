"""Labels for alternates of equal weight, so that a neighbour can fail over through us at once.

The neighbour that a route leads through gets no label for it. If that neighbour's own path fails and we have
an equal one that avoids it, it would still have to wait a round trip for that one's label. So once routes
are quiet, such a tie is labelled in advance.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import islice

from bestqosd.protocol.labels.offers.offer import Holder, Offer
from bestqosd.protocol.labels.offers.received import Received
from bestqosd.protocol.labels.offers.selection import projection
from bestqosd.protocol.settings import Settings
from bestqosd.routing.bestset import Point

_QUIET_S = 0.3
_STEP_DESTINATIONS = 100


class Standbys:
    def __init__(self, settings: Settings, received: Received):
        self.held = Holder[str, tuple[Offer, ...]](iter, received.note_unused)
        self.deadline = math.inf
        self._settings = settings
        self._received = received
        self._unexamined: dict[str, None] = {}

    def configure(self, settings: Settings) -> None:
        self._settings = settings

    def note(self, destinations: Collection[str], now: float) -> None:
        """The routes or the offers for these have changed. A pass that has begun is not put off again."""
        if destinations and not self._settings.relay_tables:
            self._unexamined.update(dict.fromkeys(destinations))
            if now < self.deadline:
                self.deadline = now + _QUIET_S

    def tick(self, routes: Mapping[str, tuple[Offer, ...]], spare: bool, now: float) -> list[str]:
        """Returns the destinations whose standbys have changed."""
        if now < self.deadline:
            return []
        metrics = self._settings.metrics
        key, changed = projection(metrics), []
        for destination in list(islice(self._unexamined, _STEP_DESTINATIONS)):
            del self._unexamined[destination]
            selected = routes.get(destination, ())
            points = [key(offer.weight) for offer in selected]
            alike = self._received.resembling(destination, points, metrics, self._received.up)
            if len(alike) > len(selected) and self.choose(destination, selected, alike, spare):
                changed.append(destination)
        if not self._unexamined:
            self.deadline = math.inf
        return changed

    def choose(
        self, destination: str, selected: Sequence[Offer], others: Iterable[Offer], spare: bool
    ) -> bool:
        """Those already held come first. There are none without `spare` labels. True if they changed."""
        key, before = projection(self._settings.metrics), self.held.get(destination, ())
        ties: dict[Point, list[Offer]] = {}
        if spare and not self._settings.relay_tables:
            for offer in (*before, *others):
                if offer.usable and offer.link.up and offer not in selected:
                    ties.setdefault(key(offer.weight), []).append(offer)
        found = (_standby(offer, ties.get(key(offer.weight), ())) for offer in selected)
        after = tuple(dict.fromkeys(filter(None, found)))
        self.held.put(destination, after)
        return after != before


def _standby(route: Offer, ties: Iterable[Offer]) -> Offer | None:
    avoiding = (tie for tie in ties if not tie.advert.visits(route.adjacency.neighbor))
    return next((tie for tie in avoiding if not route.admits & ~tie.admits), None)

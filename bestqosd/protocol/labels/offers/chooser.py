"""Which of the neighbours' labels back each destination's best set, and when to choose again."""

import math
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any

from bestqosd.protocol.adjacency.states import Adjacency
from bestqosd.protocol.labels.offers import selection
from bestqosd.protocol.labels.offers.offer import Holder, Offer
from bestqosd.protocol.labels.offers.received import Received, only_usable
from bestqosd.protocol.labels.offers.selection import Selection, Wanted
from bestqosd.protocol.labels.offers.ties import Ties
from bestqosd.protocol.linkstate.graph import DomainGraph
from bestqosd.protocol.linkstate.own_links import OwnLink
from bestqosd.protocol.settings import Settings
from bestqosd.protocol.wire.messages import Update

_LABEL_WAIT_S = 0.5


class Offers:
    def __init__(self, settings: Settings, graph: DomainGraph):
        self._settings = settings
        self._graph = graph
        self._received = Received(settings.id)
        self._examined: dict[str, None] = {}
        self._ties = Ties(settings, self._received)
        self._dirty: dict[str, None] = {}
        self._waiting_until: dict[str, float] = {}
        self.selected: Holder[str, tuple[Offer, ...]] = self.holder(iter)
        self.ties = self._ties.held
        self.approximate: set[str] = set()
        """Destinations whose routes are the best on offer, and may not be the best set."""
        self.release_unused = self._received.release_unused
        self.forget = self._received.forget

    @property
    def deadline(self) -> float:
        return min(next(iter(self._waiting_until.values()), math.inf), self._ties.deadline)

    @property
    def has_work(self) -> bool:
        """Whether `choose` or `take_examined` has destinations left."""
        return bool(self._dirty or self._examined)

    @property
    def waiting(self) -> bool:
        """Whether some best route still expects a neighbour's label."""
        return bool(self._waiting_until)

    def holder(
        self, offers_in: Callable[[Any], Iterable[Offer]] = lambda offer: (offer,)
    ) -> Holder[Any, Any]:
        return Holder(offers_in, self._received.note_unused)

    def usable(self, destination: str) -> list[Offer]:
        return self._received.usable(destination, self._received.up)

    def shares(self, destination: str) -> dict[Offer, int]:
        return selection.shares(self.selected.get(destination, ()), self._settings.metrics)

    def count(self, adjacency: Adjacency) -> int:
        return len(self._received.sources[adjacency].table)

    def configure(self, settings: Settings) -> None:
        self._settings = settings
        self._ties.configure(settings)

    def set_link(self, adjacency: Adjacency, link: OwnLink, now: float) -> None:
        self.reconsider(self._received.set_link(adjacency, link))
        unbacked = (*self._waiting_until, *sorted(self.approximate))
        self.reconsider(filter(self._received.sources[adjacency].table.towards, unbacked))
        self._ties.note(self._received.sources[adjacency].table.destinations(), now)

    def examine_all(self, now: float) -> None:
        self._ties.note(self.selected, now)

    def take_examined(self) -> dict[str, None]:
        """With a class that spreads: the destinations whose unused labels may have changed."""
        examined, self._examined = self._examined, {}
        return examined

    def equal(self, one: Offer, other: Offer) -> bool:
        point_of = selection.projection(self._settings.metrics)
        return point_of(one.weight) == point_of(other.weight)

    def receive(self, adjacency: Adjacency, update: Update, now: float) -> None:
        in_use, changed = self._received.receive(adjacency, update)
        self.reconsider(in_use)
        # An unused label cannot improve a destination whose best set is already backed.
        if self._waiting_until or self.approximate:
            self.reconsider(one for one in changed if one in self._waiting_until or one in self.approximate)
        self._ties.note(changed, now)
        self.reconsider(self._received.withdraw(adjacency, update.gone))

    def withdraw_all(self, stale: Adjacency) -> None:
        self.reconsider(self._received.withdraw(stale, self._received.sources[stale].table.labels()))

    def reconsider(self, destinations: Iterable[str]) -> None:
        for destination in destinations:
            self._dirty[destination] = None

    def best_sets_changed(self, destinations: list[str]) -> None:
        self.reconsider(destinations)
        self.approximate.difference_update(destinations)
        for destination in destinations:
            self._waiting_until.pop(destination, None)

    def tick(self, hurry: bool, now: float) -> None:
        """With `hurry`, ties are looked for without waiting for quiet."""
        while next(iter(self._waiting_until.values()), math.inf) <= now:
            destination = next(iter(self._waiting_until))
            del self._waiting_until[destination]
            self.approximate.add(destination)
            self._dirty[destination] = None
        examined = self._ties.tick(self.selected, hurry, now)
        self.reconsider(destination for destination, changed in examined.items() if changed)
        if self._settings.spreads:
            self._examined.update(dict.fromkeys(examined))

    def choose(self, most: int | None, now: float) -> dict[str, tuple[Offer, ...]]:
        """Select again for destinations that need it. Returns the offers that each wants a label for."""
        chosen = {}
        for destination in list(islice(self._dirty, most)):
            del self._dirty[destination]
            chosen[destination] = selected = self._select(destination, now)
            if destination in self.ties:
                self._ties.find(destination, selected, settled=False)
        self._ties.note(chosen, now)
        return chosen

    def _select(self, destination: str, now: float) -> tuple[Offer, ...]:
        metrics = self._settings.metrics
        current = self.selected.get(destination, ())
        working = only_usable(current)
        chosen: Selection = {}
        wanted = self._graph.points(destination)
        # The offers in use are tried first and in order. Otherwise an idle path of equal weight would
        # replace a congested one, and move the priority traffic that must stay on it.
        unbacked = selection.match(wanted, working, metrics, chosen)
        if unbacked:
            unbacked = self._find(destination, wanted, unbacked, chosen)
        if not unbacked:
            self._waiting_until.pop(destination, None)
            self.approximate.discard(destination)
        elif destination in self.approximate:
            fill = not self._settings.relay_tables
            chosen = selection.approximate(chosen, unbacked, self.usable(destination), current, metrics, fill)
        else:
            self._waiting_until.setdefault(destination, now + _LABEL_WAIT_S)
            selection.keep_working(chosen, unbacked, working, lambda: self.usable(destination))
        selected = tuple(chosen)
        if selected != current:
            self.selected.put(destination, selected)
        return selected

    def _find(self, destination: str, wanted: Wanted, unbacked: Wanted, chosen: Selection) -> Wanted:
        """At rest, the neighbour on the search's own path backs a route, so its labels are read first."""
        missing, metrics = dict(unbacked), self._settings.metrics
        positions = (position for position, (point, _) in enumerate(wanted) if point in missing)
        hops = {self._graph.first_hop(destination, position) for position in positions}
        for likely in (True, False):
            sources = [one for one in self._received.up if (one.adjacency.neighbor in hops) is likely]
            alike = self._received.resembling(destination, list(missing), metrics, sources)
            if not (unbacked := selection.match(unbacked, alike, metrics, chosen)):
                break
        return unbacked

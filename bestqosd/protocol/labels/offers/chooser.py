"""Which of the neighbours' labels back each destination's best set, and when to choose again."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from itertools import islice
from operator import attrgetter, or_
from typing import Any

from bestqosd.protocol.adjacency.states import Adjacency
from bestqosd.protocol.labels.offers import selection
from bestqosd.protocol.labels.offers.offer import Difference, Holder, Offer
from bestqosd.protocol.labels.offers.received import Received, only_usable, shortest_first
from bestqosd.protocol.labels.offers.selection import Selection
from bestqosd.protocol.labels.offers.ties import Ties
from bestqosd.protocol.linkstate.graph import DomainGraph
from bestqosd.protocol.linkstate.own_links import OwnLink
from bestqosd.protocol.settings import Settings
from bestqosd.protocol.wire.messages import Incoming
from bestqosd.routing.traffic import EVERYTHING

_LABEL_WAIT_S = 0.5
_policy, _unrestricted = attrgetter("policy"), attrgetter("unrestricted")


class Offers:
    def __init__(self, settings: Settings, graph: DomainGraph):
        self._graph = graph
        self._received = Received(settings.id)
        self._examined: dict[str, None] = {}
        self._ties = Ties(settings, self._received)
        self._hurry = False
        self._dirty: dict[str, tuple[Offer, ...] | None] = {}
        """Each with its restated offers, or with None if more has happened than a `Difference` can tell."""
        self._intricate: set[str] = set()
        """Destinations whose selection may not be just what was last matched, or has a restricted offer."""
        self._waiting_until: dict[str, float] = {}
        self.selected: Holder[str, tuple[Offer, ...]] = self.holder(iter)
        self.ties = self._ties.held
        self.admitted: dict[str, int] = {}
        """For each destination, the traffic that has a route to it."""
        self.admitted_revision = 0
        self.approximate: set[str] = set()
        """Destinations whose routes are the best on offer, and may not be the best set."""
        self.release_unused = self._received.release_unused
        self.forget = self._received.forget
        self.configure(settings)

    @property
    def deadline(self) -> float:
        if not self._waiting_until:
            return self._ties.deadline
        return min(next(iter(self._waiting_until.values())), self._ties.deadline)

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
        return self._received.usable(destination)

    def shares(self, destination: str) -> dict[Offer, int]:
        return selection.shares(self.selected.get(destination, ()), self._settings.metrics)

    def count(self, adjacency: Adjacency) -> int:
        return self._received.table.count(adjacency.number)

    def configure(self, settings: Settings) -> None:
        self._settings, self._spreads = settings, settings.spreads
        self._ties.configure(settings)
        self._received.table.configure(settings.metrics, self._spreads)

    def set_link(self, adjacency: Adjacency, link: OwnLink, now: float) -> None:
        self.reconsider(self._received.set_link(adjacency, link))
        offered = self._received.table.destinations(adjacency.number)
        self.reconsider(one for one in offered if one in self._waiting_until or one in self.approximate)
        self._ties.note(offered, now)

    def examine_all(self, now: float) -> None:
        self._ties.note(self.selected, now)

    def take_examined(self) -> dict[str, None]:
        """With a class that spreads: the destinations whose unused labels may have changed."""
        examined, self._examined = self._examined, {}
        return examined

    def equal(self, one: Offer, other: Offer) -> bool:
        point_of = selection.projection(self._settings.metrics)
        return point_of(one.weight) == point_of(other.weight)

    def receive(self, adjacency: Adjacency, update: Incoming, now: float) -> int:
        """Returns how many labels were advertised or revised."""
        count = 0
        if update.labels or update.revised:
            in_use, restated, noted = self._received.receive(adjacency, update)
            count = self._received.table.records_read
            dirty = self._dirty
            for offer in restated:
                if (earlier := dirty.get(offer.destination, ())) is not None and offer not in earlier:
                    dirty[offer.destination] = (*earlier, offer)
            if in_use:
                self.reconsider(in_use)
            # An unused label cannot improve a destination whose best set is already backed.
            if noted and (self._waiting_until or self.approximate):
                self.reconsider(one for one in noted if one in self._waiting_until or one in self.approximate)
            if noted:
                self._ties.note([one for one in noted if one not in dirty], now)
        if update.gone:
            self.reconsider(self._received.withdraw(adjacency, update.gone))
        return count

    def withdraw_all(self, stale: Adjacency) -> None:
        self.reconsider(self._received.withdraw(stale))

    def reconsider(self, destinations: Iterable[str]) -> None:
        for destination in destinations:
            self._dirty[destination] = None

    def forgo_difference(self, destination: str) -> None:
        """For whoever acts on its offers while a choice is due. A difference would start from before that."""
        if destination in self._dirty:
            self._dirty[destination] = None

    def best_sets_changed(self, destinations: list[str]) -> None:
        self.approximate.difference_update(destinations)
        for destination in destinations:
            self._dirty.setdefault(destination, ())
            self._waiting_until.pop(destination, None)

    def tick(self, hurry: bool, now: float) -> None:
        """With `hurry`, ties are looked for without waiting for quiet."""
        self._hurry = hurry
        while next(iter(self._waiting_until.values()), math.inf) <= now:
            destination = next(iter(self._waiting_until))
            del self._waiting_until[destination]
            self.approximate.add(destination)
            self._dirty[destination] = None
        examined = self._ties.tick(self.selected, hurry, now)
        self.reconsider(destination for destination, changed in examined.items() if changed)
        if self._spreads:
            self._examined.update(dict.fromkeys(examined))

    def choose(self, most: int | None, now: float) -> dict[str, Difference | None]:
        """Select again where it is due. Returns those destinations, the plain ones with a difference."""
        dirty, intricate, ties = self._dirty, self._intricate, self.ties
        if not dirty:
            return {}
        destinations, before = list(islice(dirty, most)), []
        for destination in destinations:
            afresh = dirty[destination] is None or destination in intricate or destination in ties
            before.append(() if afresh or self._spreads else self.selected.get(destination, ()))
        matches = self._received.match(destinations, before, self._graph.packed_sets(destinations))
        chosen: dict[str, Difference | None] = dict.fromkeys(destinations)
        may_tie = []
        for destination, old, matched in zip(destinations, before, matches, strict=True):
            selected, match, left, joined = matched
            restated, one_each = dirty.pop(destination), match.one_each
            if selected and one_each and all(map(_unrestricted, joined)):
                if old:
                    if selected is not old:
                        self.selected.shift(destination, selected, left, joined)
                    chosen[destination] = Difference(left, joined, restated or (), match.steady)
                    if self._ties.deadline < math.inf:
                        self._ties.rule_out(destination)
                    continue
                intricate.discard(destination)
                self._note_backed(destination)
                admitted: int | None = EVERYTHING
            else:
                selected = self._select(destination, selected, now)
                admitted = reduce(or_, map(_policy, selected)) if selected else None
                (intricate.add if selected else intricate.discard)(destination)
            if admitted != self.admitted.get(destination):
                self._admit(destination, admitted)
            if selected != self.selected.get(destination, ()):
                self.selected.put(destination, selected)
            if destination in ties or (self._hurry and not one_each):
                self._ties.find(destination, selected, settled=False)
            if not one_each or destination in ties or destination in self.approximate or self._spreads:
                may_tie.append(destination)
            else:
                self._ties.rule_out(destination)
        if may_tie:
            self._ties.note(may_tie, now)
        return chosen

    def _select(self, destination: str, equal: Sequence[Offer], now: float) -> tuple[Offer, ...]:
        """Where some best route has several offers or none, or one that may not admit its traffic."""
        metrics = self._settings.metrics
        current = self.selected.get(destination, ())
        working = only_usable(current)
        chosen: Selection = {}
        # The offers in use are tried first and in order. Otherwise an idle path of equal weight would
        # replace a congested one, and move the priority traffic that must stay on it.
        unbacked = selection.match(self._graph.points(destination), working, metrics, chosen)
        if unbacked:
            others = shortest_first(offer for offer in equal if offer not in working)
            unbacked = selection.match(unbacked, others, metrics, chosen)
        if not unbacked:
            self._note_backed(destination)
        elif destination in self.approximate:
            fill = not self._settings.relay_tables
            self._received.table.watch(destination)
            unbeaten = self._received.unbeaten(destination)
            chosen = selection.approximate(chosen, unbacked, unbeaten, current, metrics, fill)
        else:
            self._waiting_until.setdefault(destination, now + _LABEL_WAIT_S)
            selection.keep_working(chosen, unbacked, working, lambda: self._watch(destination))
        return tuple(chosen)

    def _admit(self, destination: str, traffic: int | None) -> None:
        self.admitted_revision += 1
        if traffic is None:
            del self.admitted[destination]
        else:
            self.admitted[destination] = traffic

    def _note_backed(self, destination: str) -> None:
        self._waiting_until.pop(destination, None)
        self.approximate.discard(destination)

    def _watch(self, destination: str) -> list[Offer]:
        """All that is on offer. Since any of it may be taken, any change to it calls for a new choice."""
        self._received.table.watch(destination)
        return self.usable(destination)

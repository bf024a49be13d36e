"""The labels that neighbours have given us.

They lie in a `LabelTable`. One becomes an `Offer` only when it is looked at, and stays one only while a
`Holder` has it. Methods that change an offer in use return its destination.
"""

from collections.abc import Callable, Iterable, Sequence
from operator import attrgetter, not_

from bestqosd.protocol.adjacency.states import Adjacency
from bestqosd.protocol.adverts import LABELS, LabelTable, Match
from bestqosd.protocol.labels.offers.offer import Offer
from bestqosd.protocol.linkstate.own_links import OwnLink
from bestqosd.protocol.wire.messages import Incoming
from bestqosd.routing.bestset import PackedPoints, PackedSets
from bestqosd.routing.traffic import EVERYTHING

_permitted = attrgetter("policy")

Matched = tuple[tuple[Offer, ...], Match, Sequence[Offer], Sequence[Offer]]
"""The offers that equal a best set, what C found, the offers that left, and those that joined."""


class _Held(dict[int, Offer]):
    """By handle. Looking up a label that has no offer makes one."""

    def __init__(self, make: Callable[[int], Offer]):
        self._make = make

    def __missing__(self, handle: int) -> Offer:
        offer = self[handle] = self._make(handle)
        return offer


class Received:
    def __init__(self, me: str):
        self.table = LabelTable(me)
        self._me = me
        self._sources: dict[int, tuple[Adjacency, OwnLink]] = {}
        self._held = _Held(self._hold)
        self._offer = self._held.__getitem__
        self._maybe_unused: list[Offer] = []
        self.note_unused = self._maybe_unused.append

    def set_link(self, adjacency: Adjacency, link: OwnLink) -> list[str]:
        self._sources[adjacency.number] = adjacency, link
        self.table.set_source(
            adjacency.number, link.weight, link.up, link.policy == EVERYTHING and not link.level
        )
        if not link.up:
            # Only the labels that are in use outlast a session.
            self.table.discard_idle(adjacency.number)
        offers = list(filter(None, map(self._held.get, self.table.handles(adjacency.number))))
        for offer in offers:
            offer.set_link(link)
        return [offer.destination for offer in offers]

    def forget(self, stale: Adjacency) -> None:
        del self._sources[stale.number]

    def receive(self, adjacency: Adjacency, update: Incoming) -> tuple[list[str], list[Offer], list[str]]:
        """An offer that changes only in its weight or path is returned itself, in the second list.

        The third has the destinations at which a label that is not in use has become of interest.
        """
        news, base = self.table.receive(adjacency.number, update), adjacency.number * LABELS
        in_use = self._lose(base + label for label in news.gone) if news.gone else []
        restated = []
        for advert in news.changed:
            offer = self._held[base + advert.label]
            if offer.update(advert, self._me):
                restated.append(offer)
            else:
                in_use.append(offer.destination)
        if news.unused:
            adjacency.outbox.release(news.unused)
        return in_use, restated, news.noted

    def withdraw(self, adjacency: Adjacency, labels: Iterable[int] | None = None) -> list[str]:
        """These labels, or all, no longer forward."""
        number = adjacency.number
        handles = self.table.handles(number) if labels is None else [number * LABELS + one for one in labels]
        for handle in handles:
            self.table.discard(handle)
        return self._lose(handles)

    def release_unused(self) -> None:
        """Call it at the end of a step, when an offer that nothing holds can no longer be picked up."""
        for offer in self._maybe_unused:
            if offer.alive and not offer.users:
                handle = offer.adjacency.number * LABELS + offer.label
                self._held.pop(handle).withdraw()
                if offer.advert.retired or not offer.link.up:
                    self.table.discard(handle)
                    offer.adjacency.outbox.release([offer.label])
                else:
                    self.table.let_go(handle)
        self._maybe_unused.clear()

    def usable(self, destination: str) -> list[Offer]:
        return list(filter(_permitted, map(self._offer, sorted(self.table.usable(destination)))))

    def unbeaten(self, destination: str) -> list[Offer]:
        """As `usable`, without those that a better, unrestricted offer beats."""
        return list(filter(_permitted, map(self._offer, sorted(self.table.unbeaten(destination)))))

    def equal(self, destination: str, points: PackedPoints) -> tuple[tuple[Offer, ...], bool]:
        """As `LabelTable.equal`. Some of the offers may admit no traffic."""
        handles, one_each = self.table.equal(destination, points)
        return tuple(map(self._offer, handles)), one_each

    def match(
        self, destinations: list[str], before: list[tuple[Offer, ...]], sets: PackedSets
    ) -> list[Matched]:
        """As `equal`, for each. `before` has the offers of its last match, or none to start afresh."""
        held, matches = self.table.match(destinations, bytes(map(not_, before)), sets)
        for handle, advert in held:
            adjacency, link = self._sources[handle // LABELS]
            offer = self._held[handle] = Offer(adjacency, link, advert)
            self.note_unused(offer)
        found: list[Matched] = []
        for offers, match in zip(before, matches, strict=True):
            joined = tuple(map(self._offer, match.joined)) if match.joined else ()
            if match.order is None:
                found.append((offers + joined, match, (), joined))
            else:
                at = [*offers, *joined].__getitem__
                found.append((tuple(map(at, match.order)), match, tuple(map(at, match.left)), joined))
        return found

    def _hold(self, handle: int) -> Offer:
        adjacency, link = self._sources[handle // LABELS]
        offer = Offer(adjacency, link, self.table.hold(handle))
        self.note_unused(offer)
        return offer

    def _lose(self, handles: Iterable[int]) -> list[str]:
        in_use = []
        for handle in handles:
            if offer := self._held.pop(handle, None):
                offer.withdraw()
                if offer.users:
                    in_use.append(offer.destination)
        return in_use


def only_usable(offers: Iterable[Offer]) -> list[Offer]:
    return [offer for offer in offers if offer.usable and offer.policy and offer.link.up]


def shortest_first(offers: Iterable[Offer]) -> list[Offer]:
    """The order in which equal offers are taken. It leaves out those that admit no traffic."""
    return sorted(filter(_permitted, offers), key=_tie_order)


def _tie_order(offer: Offer) -> tuple[int, str]:
    return offer.advert.via.count("\t"), offer.adjacency.neighbor

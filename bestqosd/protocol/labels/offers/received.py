"""The labels that neighbours have given us.

Neighbours advertise several times as many labels as a router uses. So an advert becomes an `Offer` only
when it is looked at, and stays one only while a `Holder` has it. Methods that change an offer in use return
its destination.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cache
from operator import attrgetter

from bestqosd.protocol.adjacency.states import Adjacency
from bestqosd.protocol.labels.offers.label_table import LabelTable
from bestqosd.protocol.labels.offers.offer import Offer
from bestqosd.protocol.linkstate.own_links import OwnLink
from bestqosd.protocol.wire.messages import Advert, Update
from bestqosd.routing.bestset import Point
from bestqosd.routing.weights import Metric, Weight

_tie_order = attrgetter("rank", "adjacency.neighbor")


@dataclass(slots=True)
class Source:
    adjacency: Adjacency
    link: OwnLink
    table: LabelTable = field(default_factory=LabelTable)
    offers: dict[int, Offer] = field(default_factory=dict)


class Received:
    def __init__(self, me: str):
        self.sources: dict[Adjacency, Source] = {}
        self.up: list[Source] = []
        self._me = me
        self._maybe_unused: list[Offer] = []
        self.note_unused = self._maybe_unused.append

    def set_link(self, adjacency: Adjacency, link: OwnLink) -> list[str]:
        source = self.sources.setdefault(adjacency, Source(adjacency, link))
        source.link = link
        self.up = [one for one in self.sources.values() if one.link.up]
        if not link.up:
            # Only the labels that are in use outlast a session.
            self.withdraw(adjacency, [one for one in source.table.labels() if one not in source.offers])
        for offer in source.offers.values():
            offer.set_link(link)
        return [offer.destination for offer in source.offers.values()]

    def forget(self, stale: Adjacency) -> None:
        del self.sources[stale]

    def receive(self, adjacency: Adjacency, update: Update) -> tuple[list[str], list[str]]:
        """Also returns the destinations of all new or changed labels, in use or not."""
        source, me, in_use = self.sources[adjacency], self._me, []
        offers, table, unused = source.offers, source.table, []
        for advert in update.labels:
            offer = offers.get(advert.label)
            if offer is not None and (offer.rank != advert.rank or offer.destination != advert.destination):
                in_use += self.withdraw(adjacency, [advert.label])
                offer = None
            if offer is None and advert.retired:
                unused.append(advert.label)
                continue
            table.put(advert)
            if offer is not None:
                offer.update(advert, me)
                in_use.append(advert.destination)
        changed = [advert.destination for advert in update.labels if not advert.retired]
        for revision in update.revised:
            offer = offers.get(revision.label)
            if offer is None and revision.retired:
                unused.append(revision.label)
            elif (revised := table.revise(revision)) is not None:
                changed.append(revised.destination)
                if offer is not None:
                    offer.update(revised, me)
                    in_use.append(revised.destination)
        self._give_back(source, unused)
        return in_use, changed

    def withdraw(self, adjacency: Adjacency, labels: Iterable[int]) -> list[str]:
        """These labels no longer forward."""
        source, in_use = self.sources[adjacency], []
        for label in labels:
            source.table.discard(label)
            if offer := source.offers.pop(label, None):
                offer.withdraw()
                if offer.users:
                    in_use.append(offer.destination)
        return in_use

    def release_unused(self) -> None:
        """Call it at the end of a step, when an offer that nothing holds can no longer be picked up."""
        for offer in self._maybe_unused:
            if offer.alive and not offer.users:
                source = self.sources[offer.adjacency]
                source.offers.pop(offer.label).withdraw()
                if offer.advert.retired or not offer.link.up:
                    self._give_back(source, [offer.label])
        self._maybe_unused.clear()

    def usable(self, destination: str, sources: Iterable[Source]) -> list[Offer]:
        offers = (self._offer(one, advert) for one in sources for advert in one.table.towards(destination))
        return only_usable(offers)

    def resembling(
        self, destination: str, points: list[Point], metrics: tuple[Metric, ...], sources: list[Source]
    ) -> list[Offer]:
        """A quick filter: the offers that equal one of these points on one metric, lowest rank first."""
        additive = _first_additive(metrics)
        if additive is None:
            return sorted(self.usable(destination, sources), key=_tie_order)
        metric, column, value_of = additive
        values = {point[column] for point in points}
        found = [
            self._offer(source, advert)
            for source in sources
            for first_hop in (source.link.weight[metric],)
            for advert in source.table.towards(destination)
            if first_hop + value_of(advert) in values
        ]
        return sorted(only_usable(found), key=_tie_order)

    def _offer(self, source: Source, advert: Advert) -> Offer:
        offer = source.offers.get(advert.label)
        if offer is None:
            offer = source.offers[advert.label] = Offer(source.adjacency, source.link, advert, self._me)
            self.note_unused(offer)
        return offer

    def _give_back(self, source: Source, labels: list[int]) -> None:
        if labels:
            source.table.discard(*labels)
            source.adjacency.outbox.release(labels)


def only_usable(offers: Iterable[Offer]) -> list[Offer]:
    return [offer for offer in offers if offer.usable and offer.policy and offer.link.up]


@cache
def _first_additive(metrics: tuple[Metric, ...]) -> tuple[int, int, Callable[[Advert], int]] | None:
    """Its position in a weight and in a point, and how to read it from an advert."""
    for column, metric in enumerate(sorted(metrics)):
        if metric is not Metric.BANDWIDTH:
            return int(metric), column, attrgetter(Weight._fields[metric])
    return None

"""The labels that neighbours have given us, and the ones chosen for each destination.

Neighbours advertise several times as many labels as a router uses. So an advert becomes an `Offer` only
when it is looked at, and stays one only while something holds it.
"""

import math
from collections.abc import Callable, Iterable
from functools import cache
from operator import attrgetter

from bestqosd.protocol import selection
from bestqosd.protocol.domain import Domain
from bestqosd.protocol.messages import Advert, Revision
from bestqosd.protocol.port import Offer, Port
from bestqosd.protocol.selection import Wanted
from bestqosd.protocol.settings import Settings
from bestqosd.routing.bestset import Point
from bestqosd.routing.weights import Metric, Weight

_PATIENCE_S = 0.5
_tie_order = attrgetter("rank", "port.neighbor")


class Offers:
    def __init__(self, settings: Settings, domain: Domain):
        self.settings = settings
        self.ports: list[Port] = []
        """The live ones."""
        self.selected: dict[str, tuple[Offer, ...]] = {}
        self.dirty: dict[str, None] = {}
        """Destinations to select for again."""
        self.approximate: set[str] = set()
        """Destinations whose routes are the best on offer, and may not be the best set."""
        self._domain = domain
        self._waiting: dict[str, float] = {}
        self._maybe_unused: list[Offer] = []

    @property
    def deadline(self) -> float:
        return next(iter(self._waiting.values()), math.inf)

    @property
    def waiting(self) -> bool:
        """Whether some best route still expects a neighbour's label."""
        return bool(self._waiting)

    def usable(self, destination: str) -> list[Offer]:
        return _usable(
            self._offer(port, advert) for port in self.ports for advert in port.table.towards(destination)
        )

    def receive(self, port: Port, adverts: list[Advert], revisions: list[Revision]) -> list[str]:
        """Returns the destinations that have new or changed labels."""
        offers, table, me = port.offers, port.table, self.settings.id
        for advert in adverts:
            offer = offers.get(advert.label)
            if offer is not None and (offer.rank != advert.rank or offer.destination != advert.destination):
                self._remove(offer)
                offer = None
            if offer is not None:
                table.put(advert)
                offer.update(advert, me)
                self.dirty[advert.destination] = None
            elif advert.retired:
                self._give_back(port, advert.label)
            else:
                table.put(advert)
        changed = [advert.destination for advert in adverts if not advert.retired]
        for revision in revisions:
            offer = offers.get(revision.label)
            if offer is None and revision.retired:
                self._give_back(port, revision.label)
            elif (revised := table.revise(revision)) is not None:
                changed.append(revised.destination)
                if offer is not None:
                    offer.update(revised, me)
                    self.dirty[changed[-1]] = None
        # An unused label cannot improve a destination whose best set is already backed.
        if self._waiting or self.approximate:
            self._reconsider(changed)
        return changed

    def withdraw(self, port: Port, labels: Iterable[int]) -> None:
        """These labels no longer forward."""
        for label in labels:
            port.table.discard(label)
            if label in port.offers:
                self._remove(port.offers[label])

    def port_changed(self, port: Port) -> None:
        """The link's weight, policy or state is different."""
        for offer in port.offers.values():
            offer.extend()
            self.dirty[offer.destination] = None
        self._reconsider(filter(port.table.towards, (*self._waiting, *sorted(self.approximate))))

    def port_ended(self, port: Port) -> None:
        """Only the labels that are in use outlast a session."""
        self.ports.remove(port)
        self.withdraw(port, [label for label in port.table.labels() if label not in port.offers])
        self.port_changed(port)

    def hold(self, offer: Offer) -> None:
        offer.users += 1

    def drop(self, offer: Offer) -> None:
        offer.users -= 1
        if not offer.users:
            self._maybe_unused.append(offer)

    def forget_unused(self) -> None:
        """At the end of a step, when an offer that nothing holds can no longer be picked up."""
        for offer in self._maybe_unused:
            if offer.alive and not offer.users:
                self._remove(offer)
                if offer.advert.retired or not offer.port.live:
                    self._give_back(offer.port, offer.label)
        self._maybe_unused.clear()

    def best_sets_changed(self, destinations: Iterable[str]) -> None:
        for destination in destinations:
            self.dirty[destination] = None
            self._waiting.pop(destination, None)
            self.approximate.discard(destination)

    def tick(self, now: float) -> None:
        while self._waiting and self.deadline <= now:
            destination = next(iter(self._waiting))
            del self._waiting[destination]
            self.approximate.add(destination)
            self.dirty[destination] = None

    def select(self, destination: str, now: float) -> tuple[Offer, ...]:
        metrics = self.settings.metrics
        current = self.selected.get(destination, ())
        working = _usable(current)
        chosen: selection.Selection = {}
        wanted = self._domain.points(destination)
        # Ties keep their order, or a calm twin would displace a busy route that priority traffic is on.
        unbacked = selection.match(wanted, working, metrics, chosen)
        if unbacked:
            unbacked = self._find(destination, wanted, unbacked, chosen)
        if not unbacked:
            self._waiting.pop(destination, None)
            self.approximate.discard(destination)
        elif destination in self.approximate:
            fill = not self.settings.relay_tables
            chosen = selection.make_do(chosen, unbacked, self.usable(destination), current, metrics, fill)
        else:
            self._waiting.setdefault(destination, now + _PATIENCE_S)
            selection.tide_over(chosen, unbacked, working, lambda: self.usable(destination))
        selected = tuple(chosen)
        if selected != current:
            for offer in selected:
                offer.users += 1
            for offer in current:
                self.drop(offer)
            if selected:
                self.selected[destination] = selected
            else:
                del self.selected[destination]
        return selected

    def resembling(self, destination: str, points: list[Point], ports: list[Port]) -> list[Offer]:
        """The offers that equal one of these points on one metric, which rules out most. Best tie first."""
        additive = _first_additive(self.settings.metrics)
        if additive is None:
            found = [self._offer(port, one) for port in ports for one in port.table.towards(destination)]
        else:
            metric, column, value_of = additive
            values = {point[column] for point in points}
            found = [
                self._offer(port, advert)
                for port in ports
                for first_hop in (port.weight[metric],)
                for advert in port.table.towards(destination)
                if first_hop + value_of(advert) in values
            ]
        return sorted(_usable(found), key=_tie_order)

    def _find(
        self, destination: str, wanted: Wanted, unbacked: Wanted, chosen: selection.Selection
    ) -> Wanted:
        """At rest, the neighbour on the search's own path backs a route, so its labels are read first."""
        missing = dict(unbacked)
        hops = {self._domain.first_hop(destination, n) for n, one in enumerate(wanted) if one[0] in missing}
        for likely in (True, False):
            ports = [port for port in self.ports if (port.neighbor in hops) is likely]
            alike = self.resembling(destination, list(missing), ports)
            unbacked = selection.match(unbacked, alike, self.settings.metrics, chosen)
            if not unbacked:
                break
        return unbacked

    def _offer(self, port: Port, advert: Advert) -> Offer:
        offer = port.offers.get(advert.label)
        if offer is None:
            offer = port.offers[advert.label] = Offer(port, advert, self.settings.id)
            self._maybe_unused.append(offer)
        return offer

    def _reconsider(self, destinations: Iterable[str]) -> None:
        for destination in destinations:
            if destination in self._waiting or destination in self.approximate:
                self.dirty[destination] = None

    def _remove(self, offer: Offer) -> None:
        offer.alive = offer.usable = False
        del offer.port.offers[offer.label]
        if offer.users:
            self.dirty[offer.destination] = None

    def _give_back(self, port: Port, label: int) -> None:
        port.table.discard(label)
        port.releases_out[label] = None


@cache
def _first_additive(metrics: tuple[Metric, ...]) -> tuple[int, int, Callable[[Advert], int]] | None:
    """Its position in a weight and in a point, and how to read it from an advert."""
    for column, metric in enumerate(sorted(metrics)):
        if metric is not Metric.BANDWIDTH:
            return int(metric), column, attrgetter(Weight._fields[metric])
    return None


def _usable(offers: Iterable[Offer]) -> list[Offer]:
    return [offer for offer in offers if offer.usable and offer.policy and offer.port.live]

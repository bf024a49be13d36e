"""The labels that neighbours have given us, and the ones chosen for each destination."""

import math
from collections.abc import Iterable

from bestqosd.protocol import selection
from bestqosd.protocol.domain import Domain
from bestqosd.protocol.messages import MAX_HOPS, Advert
from bestqosd.protocol.port import Offer, Port
from bestqosd.protocol.settings import Settings

_PATIENCE_S = 0.5


class Offers:
    def __init__(self, settings: Settings, domain: Domain):
        self.settings = settings
        self.selected: dict[str, tuple[Offer, ...]] = {}
        self.dirty: dict[str, None] = {}
        """Destinations to select for again."""
        self.approximate: set[str] = set()
        """Destinations whose routes are the best on offer, and may not be the best set."""
        self._domain = domain
        self._by_destination: dict[str, dict[Offer, None]] = {}
        self._waiting: dict[str, float] = {}

    @property
    def deadline(self) -> float:
        return next(iter(self._waiting.values()), math.inf)

    @property
    def waiting(self) -> bool:
        """Whether some best route still expects a neighbour's label."""
        return bool(self._waiting)

    def usable(self, destination: str) -> list[Offer]:
        return _usable(self._by_destination.get(destination, ()))

    def receive(self, port: Port, advert: Advert) -> None:
        offer = port.offers.get(advert.label)
        if offer is not None and (offer.path[-1], offer.rank) != (advert.path[-1], advert.rank):
            self.remove(offer)
            offer = None
        if offer is None:
            offer = port.offers[advert.label] = Offer(port, advert.label)
            offer.update(advert, self.settings.id)
            self._by_destination.setdefault(offer.path[-1], {})[offer] = None
        else:
            offer.update(advert, self.settings.id)
        offer.usable &= len(offer.path) < MAX_HOPS
        self._note_change(offer)

    def remove(self, offer: Offer) -> None:
        """The label no longer forwards, or we have given it back."""
        destination = offer.path[-1]
        offer.alive = offer.usable = False
        del offer.port.offers[offer.label], self._by_destination[destination][offer]
        if not self._by_destination[destination]:
            del self._by_destination[destination]
        if offer.users:
            self.dirty[destination] = None

    def port_changed(self, port: Port) -> None:
        """The link's weight, policy or state is different."""
        for offer in list(port.offers.values()):
            offer.extend()
            self._note_change(offer)

    def hold(self, offer: Offer) -> None:
        offer.users += 1

    def drop(self, offer: Offer) -> None:
        offer.users -= 1
        if not offer.users:
            self._let_go(offer)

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
        wanted, current = self._domain.routes(destination), self.selected.get(destination, ())
        # Most offers differ from every best route on the first metric already.
        first = int(metrics[0])
        values = {route.weight[first] for route in wanted}
        likely = [one for one in self._by_destination.get(destination, ()) if one.weight[first] in values]
        chosen, unbacked = selection.match(wanted, _usable(likely), current, metrics)
        if not unbacked:
            self._waiting.pop(destination, None)
            self.approximate.discard(destination)
        elif destination in self.approximate:
            fill = not self.settings.relay_tables
            chosen = selection.make_do(chosen, unbacked, self.usable(destination), current, metrics, fill)
        else:
            self._waiting.setdefault(destination, now + _PATIENCE_S)
            selection.tide_over(chosen, unbacked, self.usable(destination), current)
        for offer in chosen:
            offer.users += 1
        for offer in current:
            self.drop(offer)
        if chosen:
            self.selected[destination] = tuple(chosen)
        else:
            self.selected.pop(destination, None)
        return tuple(chosen)

    def _note_change(self, offer: Offer) -> None:
        """An unused offer cannot improve a destination whose best set is already backed."""
        destination = offer.path[-1]
        if offer.users or destination in self._waiting or destination in self.approximate:
            self.dirty[destination] = None
        if not offer.users:
            self._let_go(offer)

    def _let_go(self, offer: Offer) -> None:
        if offer.alive and (offer.retired or not offer.port.live):
            self.remove(offer)
            offer.port.releases_out[offer.label] = None


def _usable(offers: Iterable[Offer]) -> list[Offer]:
    return [offer for offer in offers if offer.usable and offer.policy and offer.port.live]

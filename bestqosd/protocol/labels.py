"""This router's own labels, from allocation to rest.

A label keeps its destination and its rank for life, and its policy can only grow. It may be pointed at
another neighbour's label only if that has a lower rank, so labels never form a loop, and only if that
admits all that it has promised, so nothing leaks. A label that is no longer wanted is retired: it
forwards until every neighbour has given it back. Only a label with nowhere to point goes at once.
"""

import heapq
import math
from collections.abc import Iterable

from bestqosd.protocol.fib import Action, LabelEntry, Swap
from bestqosd.protocol.journal import Journal
from bestqosd.protocol.messages import Advert, Revision, briefest, pack_policy
from bestqosd.protocol.offers import Offers
from bestqosd.protocol.pool import LabelPool
from bestqosd.protocol.port import Offer, Port
from bestqosd.routing.weights import LINK_LIMIT, Weight

LINGER_S = 1.0
"""A label outlasts its last user by this much, for the packets that are still on their way."""


class Label:
    __slots__ = (
        "advert", "entry", "holders", "lent_until", "number", "offer", "policy", "rank", "retired", "source",
    )  # fmt: skip

    def __init__(self, number: int, offer: Offer):
        self.number = number
        self.offer = offer
        self.rank = offer.rank + 1
        self.policy = offer.policy
        self.retired = False
        self.holders = 0
        """The ports that have been given this label and have not given it back."""
        self.lent_until = -math.inf
        """Until when a distant ingress may use it under a relay label."""
        self.entry: Swap | None = None
        self.advert: Advert | None = None
        self.source: Weight | None = None
        """The offer's weight when the label last followed it. Any change makes it a new object."""


def may_point(label: Label, offer: Offer) -> bool:
    return offer.rank < label.rank and offer.carries(label.policy)


class Labels:
    def __init__(self, me: str, offers: Offers, pool: LabelPool, journal: Journal, now: float):
        self.by_number: dict[int, Label] = {}
        self.by_destination: dict[str, list[Label]] = {}
        self.rest_s = 0.0
        self.changes: dict[int, LabelEntry | None] = {}
        self._me = me
        self._offers = offers
        self._pool = pool
        self._journal = journal
        self._ports: list[Port] = []
        self._lingering: list[tuple[float, int]] = []
        self._leaving: set[int] = set()
        self._unannounced: dict[Label, None] = {}
        self._starved: set[str] = set()
        self.egress: Advert | None = None
        """The label that ends here."""
        self.tick(now)

    @property
    def deadline(self) -> float:
        linger_at = self._lingering[0][0] if self._lingering else math.inf
        return min(linger_at, self._pool.next_rested_at) if self._starved or not self.egress else linger_at

    def entry(self, number: int) -> LabelEntry | None:
        if self.egress and number == self.egress.label:
            return Action.POP
        return self.by_number[number].entry if number in self.by_number else None

    def attach(self, port: Port) -> None:
        self.announce()
        self._ports.append(port)
        if self.egress:
            port.labels_out[self.egress.label] = self.egress
        for label in self.by_number.values():
            if not label.retired and label.advert:
                self._tell(port, label, label.advert, label.advert)

    def detach(self, port: Port) -> None:
        """Tell the port nothing more. What it holds, it holds until `release_all`."""
        if port in self._ports:
            self._ports.remove(port)
        port.labels_out.clear()

    def release(self, port: Port, numbers: Iterable[int], now: float) -> None:
        for number in numbers:
            label = self.by_number.get(number)
            if label is not None and label.retired:
                label.holders &= ~port.bit
                self._linger(label, now)

    def release_all(self, port: Port, now: float) -> None:
        for label in self.by_number.values():
            label.holders &= ~port.bit
            if label.retired:
                self._linger(label, now)

    def tick(self, now: float) -> None:
        if self.egress is None and (number := self._pool.allocate(now)) is not None:
            self.changes[number] = Action.POP
            self.egress = Advert(number, self._me, "", *Weight(), b"", 0, 0, LINK_LIMIT, False)
            for port in self._ports:
                port.labels_out[number] = self.egress
        while self._lingering and self._lingering[0][0] <= now:
            _, number = heapq.heappop(self._lingering)
            self._leaving.remove(number)
            if number in self.by_number:
                self._remove(self.by_number[number], now)
            else:
                self._pool.free(number, now + self.rest_s)
        if self._starved and self._pool.next_rested_at <= now:
            self._offers.dirty.update(dict.fromkeys(sorted(self._starved)))
            self._starved.clear()
        self._pool.wake(now)

    def bind(self, destination: str, selected: tuple[Offer, ...], now: float) -> None:
        """Give each selected offer a label, and find the others somewhere safe to point."""
        labels = self.by_destination.setdefault(destination, [])
        unlabelled = dict.fromkeys(selected)
        spare, stale = [], []
        for label in labels:
            offer = label.offer
            if label.retired:
                stale.append(label)
            elif offer in unlabelled and label.source is offer.weight:
                del unlabelled[offer]
            elif offer in unlabelled and offer.carries(label.policy):
                del unlabelled[offer]
                stale.append(label)
            else:
                spare.append(label)
        stale += spare
        if spare and any(offer.level for offer in selected):
            # Flows may be pinned to a working detour, and would move with its label.
            self._retire([label for label in spare if label.offer.sound], now)
            spare = [label for label in spare if not label.retired]
        for offer in unlabelled:
            self._label(offer, spare, stale, now)
        self._retire(spare, now)
        for label in stale:
            if label.retired and not (label.offer.sound and label.offer.carries(label.policy)):
                self._repair(label, (*selected, *self._offers.usable(destination)))
            if label.offer.carries(label.policy):
                self._follow(label)
            else:
                self._remove(label, now)
        if not labels:
            self.by_destination.pop(destination, None)

    def announce(self) -> None:
        """Advertise what `bind` has changed. The kernel need not wait for this."""
        changed, self._unannounced = self._unannounced, {}
        for label in changed:
            offer, port = label.offer, label.offer.port
            stated = port.advertised_weight
            weight = offer.weight if stated is port.weight else offer.advert.after(stated)
            path, policy = (offer.destination, f"{self._me}\t{offer.advert.via}"), pack_policy(label.policy)
            advert = Advert(
                label.number, *path, *weight, policy, offer.level, label.rank, offer.mtu, label.retired
            )
            if advert != label.advert:
                brief, label.advert = briefest(label.advert, advert), advert
                for other in self._ports:
                    self._tell(other, label, advert, brief)

    def _label(self, offer: Offer, spare: list[Label], stale: list[Label], now: float) -> None:
        fitting = [label for label in spare if may_point(label, offer)]
        if fitting:
            label = min(fitting, key=lambda one: abs(one.offer.weight.delay_us - offer.weight.delay_us))
            spare.remove(label)
            self._point(label, offer)
        elif (number := self._pool.allocate(now)) is not None:
            label = self.by_number[number] = Label(number, offer)
            self._offers.hold(offer)
            self.by_destination[offer.destination].append(label)
            stale.append(label)
        else:
            self._starved.add(offer.destination)
            self._journal.counters["labels_exhausted"] += 1
            self._journal.warn(
                "out of labels: some routes carry no transit traffic; lower router.max_routes", now
            )

    def _retire(self, labels: list[Label], now: float) -> None:
        for label in labels:
            label.retired = True
            self._linger(label, now)

    def _repair(self, label: Label, offers: Iterable[Offer]) -> None:
        for offer in offers:
            if may_point(label, offer):
                self._point(label, offer)
                return

    def _point(self, label: Label, offer: Offer) -> None:
        self._offers.hold(offer)
        self._offers.drop(label.offer)
        label.offer = offer

    def _follow(self, label: Label) -> None:
        offer = label.offer
        label.source, entry = offer.weight, Swap.to(offer.port.next_hop, offer.label)
        if entry != label.entry:
            self.changes[label.number] = label.entry = entry
        if not label.retired:
            label.policy = offer.policy
        self._unannounced[label] = None

    def _tell(self, port: Port, label: Label, advert: Advert, brief: Advert | Revision) -> None:
        if label.holders & port.bit:
            unsent = isinstance(port.labels_out.get(label.number), Advert)
            port.labels_out[label.number] = advert if unsent else brief
        elif not (label.retired or advert.visits(port.neighbor)):
            label.holders |= port.bit
            port.labels_out[label.number] = advert

    def _linger(self, label: Label, now: float) -> None:
        if not label.holders and label.number not in self._leaving:
            self._leaving.add(label.number)
            heapq.heappush(self._lingering, (max(now, label.lent_until) + LINGER_S, label.number))

    def _remove(self, label: Label, now: float) -> None:
        number, destination = label.number, label.offer.destination
        del self.by_number[number]
        self.by_destination[destination].remove(label)
        if not self.by_destination[destination]:
            del self.by_destination[destination]
        self.changes[number] = None
        self._unannounced.pop(label, None)
        self._offers.drop(label.offer)
        for port in self._ports:
            if label.holders & port.bit:
                port.labels_out[number] = None
        if number not in self._leaving:
            self._pool.free(number, max(now, label.lent_until) + self.rest_s)

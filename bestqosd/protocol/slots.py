"""Keeps flows on their paths while congestion changes where new flows go.

The classifier stamps each new flow with the current slot, and each slot has edge tables of its own. A
slot is the standard routes plus a few pins: destinations for which its flows take a detour. When new
flows need other detours, another slot becomes current and the old one stays as it is. Its pins hold
their labels, so a detour goes on working after it has left the best set.
"""

import math
from dataclasses import dataclass, field

from bestqosd.protocol.fib import MAX_SLOTS
from bestqosd.protocol.offers import Offers
from bestqosd.protocol.port import DRAIN_PENALTY, Offer
from bestqosd.routing.choice import Requirement
from bestqosd.routing.traffic import Level

Lane = tuple[Requirement, int]
"""A requirement, and a group of tag assignments that all routes treat alike."""
Trip = tuple[Lane, str]
"""A lane and a destination."""

HOLD_S = 31.0
"""A flow that has moved stays for this long, so it moves at most twice in a minute."""
IDLE_S = 60.0
_YOUTH_S = 0.3
_MERGE_S = 5.0


@dataclass
class Slot:
    opened_at: float
    active_at: float
    pins: dict[Trip, Offer] = field(default_factory=dict)
    moved_at: dict[Trip, float] = field(default_factory=dict)

    def young(self, now: float) -> bool:
        """Labels for one change of level arrive over some milliseconds, and share one slot."""
        return now - self.opened_at <= _YOUTH_S


def fit(detour: Offer, lane: Lane, standard: Offer | None) -> bool:
    """A class gives up its preference for a detour, but no bound that its standard route meets."""
    requirement, group = lane
    missed = set(requirement.misses(detour.weight))
    if standard is not None:
        missed.difference_update(requirement.misses(standard.weight))
    return detour.sound and detour.carries(group) and detour.weight.delay_us < DRAIN_PENALTY and not missed


class Slots:
    def __init__(self, offers: Offers, now: float):
        self.slots = {1: Slot(-math.inf, now)}
        self.current = 1
        self.merged: dict[int, int] = {}
        self.detours: dict[Trip, Offer] = {}
        """Where new flows go, if not by the standard route."""
        self._offers = offers
        self._merged_until: dict[int, float] = {}
        self._held: dict[str, float] = {}
        self._unsettled = False

    @property
    def deadline(self) -> float:
        return min([math.inf, *self._merged_until.values(), *self._held.values()])

    def note_activity(self, numbers: set[int], now: float) -> None:
        for number, slot in list(self.slots.items()):
            if number in numbers or number == self.current:
                slot.active_at = now
            elif now - slot.active_at > IDLE_S:
                self._offers.dirty.update((destination, None) for _, destination in slot.pins)
                self._close(number)
                self._unsettled = True

    def tick(self, now: float) -> None:
        for number in [number for number, until in self._merged_until.items() if until <= now]:
            del self._merged_until[number], self.merged[number]
            self._unsettled = True
        for destination in [destination for destination, until in self._held.items() if until <= now]:
            del self._held[destination]
            self._offers.dirty[destination] = None
            self._unsettled = True

    def update(self, trip: Trip, standard: Offer | None, detour: Offer | None, now: float) -> None:
        """Follow a change of routes: pins stay unless their path is no longer fit or has turned critical."""
        old = self.detours.pop(trip, None)
        if detour is not None:
            self.detours[trip] = detour
        self._unsettled |= old is not detour
        fresh = detour or standard
        for slot in self.slots.values():
            pin = slot.pins.get(trip)
            if pin is not None:
                selected = self._offers.selected.get(trip[1], ())
                pin = next((one for one in selected if one.same_path(pin) and one.carries(trip[0][1])), pin)
                if not fit(pin, trip[0], standard):
                    pin = detour
            taken = pin or standard
            pressed = taken and fresh and fresh.level < Level.CRITICAL <= taken.level
            if pressed and self._take_turn(slot, trip, now):
                pin = detour
            self._pin(slot, trip, None if pin and standard and pin.same_path(standard) else pin)

    def forget(self, lanes: set[Lane]) -> None:
        """Drop everything about lanes other than these."""
        self.detours = {trip: offer for trip, offer in self.detours.items() if trip[0] in lanes}
        for slot in self.slots.values():
            for trip in [trip for trip in slot.pins if trip[0] not in lanes]:
                self._pin(slot, trip, None)

    def settle(self, now: float) -> list[str]:
        """Make a slot with today's detours current. Returns destinations whose pins it had to change."""
        if not self._unsettled:
            return []
        self._unsettled = False
        self.slots[self.current].active_at = now
        twins = [number for number, slot in self.slots.items() if _same(slot.pins, self.detours)]
        for number in twins:
            self._merge(number, self.current if self.current in twins else twins[0], now)
        free = [n for n in range(1, MAX_SLOTS + 1) if n not in self.slots and n not in self.merged]
        if twins:
            self.current = self.current if self.current in twins else twins[0]
        elif free and not self.slots[self.current].young(now):
            self.current = free[0]
            self.slots[self.current] = Slot(now, now)
        slot = self.slots[self.current]
        # With no slot to spare, the current one's flows have to go where new flows do.
        shared = not twins and not slot.young(now)
        changed = []
        for trip in {**slot.pins, **self.detours}:
            pin, detour = slot.pins.get(trip), self.detours.get(trip)
            if pin is not detour and (not shared or self._take_turn(slot, trip, now)):
                self._pin(slot, trip, detour)
                changed.append(trip[1])
        return changed

    def _take_turn(self, slot: Slot, trip: Trip, now: float) -> bool:
        """Whether these flows may move now. If not, their destination is looked at again when they may."""
        free_at = slot.moved_at.get(trip, -math.inf) + HOLD_S
        if now < free_at:
            self._held[trip[1]] = min(free_at, self._held.get(trip[1], math.inf))
            return False
        slot.moved_at[trip] = now
        return True

    def _merge(self, number: int, into: int, now: float) -> None:
        if number == into:
            return
        target = self.slots[into]
        target.opened_at = -math.inf
        for trip, at in self.slots[number].moved_at.items():
            target.moved_at[trip] = max(at, target.moved_at.get(trip, at))
        self.merged = {old: into if new == number else new for old, new in self.merged.items()}
        self._close(number)
        self.merged[number], self._merged_until[number] = into, now + _MERGE_S

    def _close(self, number: int) -> None:
        for offer in self.slots.pop(number).pins.values():
            self._offers.drop(offer)

    def _pin(self, slot: Slot, trip: Trip, offer: Offer | None) -> None:
        old = slot.pins.pop(trip, None)
        if offer is not None:
            slot.pins[trip] = offer
            self._offers.hold(offer)
        if old is not None:
            self._offers.drop(old)
        self._unsettled |= old is not offer


def _same(one: dict[Trip, Offer], other: dict[Trip, Offer]) -> bool:
    return one.keys() == other.keys() and all(offer.same_path(other[trip]) for trip, offer in one.items())

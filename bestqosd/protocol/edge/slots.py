"""Keeps flows on their paths while congestion changes where new flows go.

The classifier stamps each new flow with the current slot, and each slot has edge tables of its own. A
slot is the standard routes plus a few pins: destinations for which its flows take a detour. When new
flows need other detours, another slot becomes current and the old one stays as it is. Its pins hold
their labels, so a detour goes on working after it has left the best set.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from bestqosd.protocol.fib import MAX_SLOTS, Queue
from bestqosd.protocol.labels.offers import Holder, Offer, Offers
from bestqosd.protocol.settings import SLOT_IDLE_S
from bestqosd.routing.choice import Requirement
from bestqosd.routing.traffic import Level

HOLD_S = 31.0
"""A flow that has moved stays for this long, so it moves at most twice in a minute."""
_GATHER_S = 0.3
"""Labels for one change of level arrive over some milliseconds, and share one slot."""
_EMPTY_S = 0.05
"""Until then a new slot has hardly a flow to move."""
_MERGE_S = 5.0


class Aggregate(NamedTuple):
    """Packets that are routed alike: one kind of class, and tag assignments that no route tells apart."""

    requirement: Requirement
    traffic: int
    queue: Queue = Queue.NORMAL
    spread: bool = False
    duplicate: bool = False


class Fec(NamedTuple):
    """A forwarding equivalence class: the packets that get the same labels."""

    aggregate: Aggregate
    destination: str


@dataclass
class Slot:
    opened_at: float
    active_at: float
    pins: Holder[Fec, Offer]
    moved_at: dict[Fec, float] = field(default_factory=dict)


def fit(detour: Offer, aggregate: Aggregate, standard: Offer | None) -> bool:
    """A class gives up its preference for a detour, but no bound that its standard route meets."""
    requirement, traffic, *_ = aggregate
    missed = set(requirement.misses(detour.weight))
    if standard is not None:
        missed.difference_update(requirement.misses(standard.weight))
    return detour.working and detour.carries(traffic) and not (detour.drained or missed)


class Slots:
    def __init__(self, offers: Offers):
        self.slots = {1: Slot(-math.inf, -math.inf, offers.holder())}
        self.current = 1
        self.merged: dict[int, int] = {}
        self.detours: dict[Fec, Offer] = {}
        """Where new flows go, if not by the standard route."""
        self._offers = offers
        self._merged_until: dict[int, float] = {}
        self._held: dict[str, float] = {}
        self.unsettled = False

    @property
    def deadline(self) -> float:
        return min([math.inf, *self._merged_until.values(), *self._held.values()])

    @property
    def quiet(self) -> bool:
        """Whether every flow, old or new, takes its standard route."""
        return len(self.slots) == 1 and not (self.detours or self.slots[self.current].pins)

    def note_activity(self, numbers: set[int], now: float) -> list[str]:
        """Close the slots that have been idle. Returns the destinations whose pins went with them."""
        unpinned = []
        for number, slot in list(self.slots.items()):
            if number in numbers or number == self.current:
                slot.active_at = now
            elif now - slot.active_at > SLOT_IDLE_S:
                unpinned += [fec.destination for fec in slot.pins]
                self.slots.pop(number).pins.empty()
                self.unsettled = True
        return unpinned

    def tick(self, now: float) -> list[str]:
        """Returns the destinations whose flows may move again."""
        for number in [number for number, until in self._merged_until.items() if until <= now]:
            del self._merged_until[number], self.merged[number]
            self.unsettled = True
        free = [destination for destination, until in self._held.items() if until <= now]
        for destination in free:
            del self._held[destination]
            self.unsettled = True
        return free

    def update(self, fec: Fec, members: Sequence[Offer], detour: Offer | None, now: float) -> None:
        """Follow a change of routes: pins stay unless their path is no longer fit or has turned critical.

        `members` are those of the standard route, which is critical only once all of them are.
        """
        standard = next(iter(members), None)
        calmest = min(members, key=lambda member: member.level, default=None)
        old = self.detours.pop(fec, None)
        if detour is not None:
            self.detours[fec] = detour
        self.unsettled |= old != detour
        fresh = detour or calmest
        for slot in self.slots.values():
            pin = slot.pins.get(fec)
            if pin is not None:
                selected = self._offers.selected.get(fec.destination, ())
                alike = filter(pin.same_path, selected)
                pin = next((one for one in alike if one.carries(fec.aggregate.traffic)), pin)
                if not fit(pin, fec.aggregate, standard):
                    pin = detour
            taken = pin or calmest
            must_move = taken and fresh and fresh.level < Level.CRITICAL <= taken.level
            if must_move and self._may_move(slot, fec, now):
                pin = detour
            self._pin(slot, fec, None if pin and len(members) == 1 and pin.same_path(members[0]) else pin)

    def forget(self, aggregates: set[Aggregate]) -> None:
        """Drop everything about aggregates other than these."""
        self.detours = {fec: offer for fec, offer in self.detours.items() if fec.aggregate in aggregates}
        for slot in self.slots.values():
            for fec in [fec for fec in slot.pins if fec.aggregate not in aggregates]:
                self._pin(slot, fec, None)

    def settle(self, now: float) -> list[str]:
        """Make a slot with today's detours current. Returns destinations whose pins it had to change."""
        if not self.unsettled:
            return []
        self.unsettled = False
        self.slots[self.current].active_at = now
        matching = [number for number, slot in self.slots.items() if _same(slot.pins, self.detours)]
        if matching and self.current not in matching:
            self.current = matching[0]
        for number in matching:
            if number != self.current:
                self._merge(number, self.current, now)
        free = [n for n in range(1, MAX_SLOTS + 1) if n not in self.slots and n not in self.merged]
        if free and not matching and not self._may_gather(now):
            self.current = free[0]
            self.slots[self.current] = Slot(now, now, self._offers.holder())
        slot = self.slots[self.current]
        # With no slot to spare, the current one's flows have to go where new flows do.
        shared = not matching and now - slot.opened_at > _EMPTY_S
        changed = []
        for fec in {**slot.pins, **self.detours}:
            pin, detour = slot.pins.get(fec), self.detours.get(fec)
            if pin != detour and (not shared or self._may_move(slot, fec, now)):
                self._pin(slot, fec, detour)
                changed.append(fec.destination)
        return changed

    def _may_gather(self, now: float) -> bool:
        """Whether the current slot is new enough to take more detours, and none would move a flow again."""
        slot = self.slots[self.current]
        again = any(slot.pins.get(fec) != self.detours.get(fec) for fec in slot.moved_at)
        return now - slot.opened_at <= _GATHER_S and not again

    def _may_move(self, slot: Slot, fec: Fec, now: float) -> bool:
        """Whether these flows may move now. If not, their destination is looked at again when they may."""
        free_at = slot.moved_at.get(fec, -math.inf) + HOLD_S
        if now < free_at:
            self._held[fec.destination] = min(free_at, self._held.get(fec.destination, math.inf))
            return False
        slot.moved_at[fec] = now
        return True

    def _merge(self, number: int, into: int, now: float) -> None:
        target = self.slots[into]
        target.opened_at = -math.inf
        for fec, at in self.slots[number].moved_at.items():
            target.moved_at[fec] = max(at, target.moved_at.get(fec, at))
        self.merged = {old: into if new == number else new for old, new in self.merged.items()}
        self.slots.pop(number).pins.empty()
        self.merged[number], self._merged_until[number] = into, now + _MERGE_S

    def _pin(self, slot: Slot, fec: Fec, offer: Offer | None) -> None:
        self.unsettled |= slot.pins.get(fec) != offer
        slot.pins.put(fec, offer)


def _same(one: dict[Fec, Offer], other: dict[Fec, Offer]) -> bool:
    return one.keys() == other.keys() and all(offer.same_path(other[fec]) for fec, offer in one.items())

"""Which edge tables exist: one for each requirement, group of tag assignments and slot that differ."""

from collections.abc import Iterable
from typing import NamedTuple

from bestqosd.protocol.fib import MAX_SLOTS, MAX_TABLES, Steering
from bestqosd.protocol.settings import DEFAULT_CLASS, ClassSettings, Settings
from bestqosd.protocol.slots import Lane, Slots
from bestqosd.routing.traffic import ASSIGNMENTS, partition
from bestqosd.routing.weights import Metric

_MOST_PROBED_APART = 16


class TableKey(NamedTuple):
    lane: Lane
    slot: int


def assignments(settings: Settings) -> list[int]:
    """The tag assignments that this router's classifier can produce."""
    return [tags for tags in range(ASSIGNMENTS) if not tags & ~settings.matched_tags]


def relays(settings: Settings, lane: Lane) -> bool:
    requirement = lane[0]
    bounded = any(metric is Metric.DELAY for metric, _ in requirement.bounds)
    return settings.relay_tables and bounded and requirement.prefer is Metric.COST


class Layout:
    def __init__(self, settings: Settings, policies: Iterable[int], slots: Slots):
        self._assignments = assignments(settings)
        self._slot, self._merged = slots.current, dict(slots.merged)
        universe = sum(1 << tags for tags in self._assignments)
        self.groups = partition(universe, policies)
        # Half the numbers are kept for the tables of the layout that follows.
        fits = MAX_TABLES // 2 // sum(MAX_SLOTS if one.deflect else 1 for one in settings.classes)
        self.crowded = len(self.groups) > fits
        """Whether the last groups were joined, so that they get only routes that admit them all."""
        if self.crowded:
            self.groups[fits - 1 :] = [sum(self.groups[fits - 1 :])]
        # A relay's routes may tell apart traffic that ours treat alike, so each assignment asks for itself.
        apart = len(self._assignments) <= min(fits, _MOST_PROBED_APART)
        probed = [1 << tags for tags in self._assignments] if apart else self.groups
        self.classified: set[int] = set()
        """The groups that some class has tables for."""
        self._keys: dict[str, list[TableKey]] = {}
        for one in settings.classes:
            groups = probed if relays(settings, (one.requirement, 0)) else self.groups
            self.classified.update(groups)
            lanes = [(one.requirement, group) for group in groups]
            numbers = slots.slots if _deflects(settings, one) else (0,)
            self._keys[one.name] = [TableKey(lane, slot) for lane in lanes for slot in numbers]
        self._own = self.key(DEFAULT_CLASS, 0)
        requirement, group = self._own.lane
        self.unmarked = self._own if group == universe else TableKey((requirement, universe), 0)

    @property
    def keys(self) -> list[TableKey]:
        return list(dict.fromkeys([*(key for keys in self._keys.values() for key in keys), self.unmarked]))

    def key(self, name: str, tags: int) -> TableKey:
        """The table of a new flow."""
        return next(
            key for key in self._keys[name] if key.lane[1] >> tags & 1 and key.slot in (0, self._slot)
        )

    def steering(self, numbers: dict[TableKey, int]) -> Steering:
        tables = {
            (name, tags, key.slot): numbers[key]
            for name, keys in self._keys.items()
            for key in keys
            for tags in self._assignments
            if key.lane[1] >> tags & 1
        }
        slot = self._slot if any(slot for _, _, slot in tables) else 0
        merged = {old: new for old, new in self._merged.items() if slot and any(k[2] == new for k in tables)}
        return Steering(tables, numbers[self.unmarked], numbers[self._own], slot, merged)


def _deflects(settings: Settings, one: ClassSettings) -> bool:
    return one.deflect and not relays(settings, (one.requirement, 0))

"""Periodic jobs that share their wake-ups with each other and with the driver's."""

import math
from collections.abc import Callable
from dataclasses import dataclass

_EARLY = 0.25
"""A chore runs up to this share of its interval early, if the daemon is awake anyway."""

Chore = Callable[[], float]
"""It returns the longest time until it should run again."""


@dataclass
class _Planned:
    run: Chore
    earliest: float = -math.inf
    latest: float = -math.inf


class Chores:
    def __init__(self) -> None:
        self.deadline = math.inf
        self._earliest = math.inf
        self._planned: list[_Planned] = []

    def add(self, chore: Chore) -> None:
        self._planned.append(_Planned(chore))
        self._schedule()

    def hurry(self, chore: Chore, at: float) -> None:
        for one in self._planned:
            if one.run == chore:
                one.earliest, one.latest = min(one.earliest, at), min(one.latest, at)
        self._schedule()

    def run(self, now: float) -> None:
        if now < self._earliest:
            return
        for one in self._planned:
            if now >= one.earliest:
                interval_s = one.run()
                one.earliest, one.latest = now + (1 - _EARLY) * interval_s, now + interval_s
        self._schedule()

    def _schedule(self) -> None:
        self.deadline = min([one.latest for one in self._planned])
        self._earliest = min([one.earliest for one in self._planned])

"""Things that fall due at given times."""

import heapq
import itertools
import math
from collections.abc import Iterator
from typing import Generic, TypeVar

_Item = TypeVar("_Item")


class Timers(Generic[_Item]):
    def __init__(self) -> None:
        self._heap: list[tuple[float, int, _Item]] = []
        self._order = itertools.count()

    @property
    def deadline(self) -> float:
        return self._heap[0][0] if self._heap else math.inf

    def add(self, due_at: float, item: _Item) -> None:
        heapq.heappush(self._heap, (due_at, next(self._order), item))

    def take_due(self, now: float) -> Iterator[_Item]:
        """Earliest first. Each item is removed only as it is taken."""
        while self._heap and self._heap[0][0] <= now:
            yield heapq.heappop(self._heap)[2]

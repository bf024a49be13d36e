"""Label numbers: handed out lowest first, and rested before they mean anything else."""

import heapq
from collections import Counter
from collections.abc import Iterable

from bestqosd.protocol.fib import FIRST_LABEL, LABEL_BLOCK, LAST_LABEL
from bestqosd.protocol.timers import Timers


class LabelPool:
    def __init__(self, earlier_blocks: Iterable[int] = (), rested_at: float = 0.0, last: int = LAST_LABEL):
        """`earlier_blocks` held an earlier process's labels, and rest as a whole until `rested_at`."""
        self._earlier = frozenset(earlier_blocks)
        self._last = last
        self._next = FIRST_LABEL
        self._free: list[int] = []
        self._resting = Timers[int]()
        self._busy = Counter[int]()
        for block in self._earlier:
            first = block * LABEL_BLOCK
            for number in range(max(FIRST_LABEL, first), min(last + 1, first + LABEL_BLOCK)):
                self._busy[block] += 1
                self.free(number, rested_at)

    @property
    def blocks(self) -> frozenset[int]:
        """The blocks with a label in use or resting: all that a successor needs to know."""
        return frozenset(self._busy)

    @property
    def half_free(self) -> bool:
        return len(self._busy) * LABEL_BLOCK < self._last // 2

    @property
    def next_rested_at(self) -> float:
        return self._resting.deadline

    def allocate(self, now: float) -> int | None:
        self.reclaim(now)
        while self._earlier and self._next // LABEL_BLOCK in self._earlier:
            self._next = (self._next // LABEL_BLOCK + 1) * LABEL_BLOCK
        if self._free and (self._free[0] < self._next or self._next > self._last):
            number = heapq.heappop(self._free)
        elif self._next <= self._last:
            number, self._next = self._next, self._next + 1
        else:
            return None
        self._busy[number // LABEL_BLOCK] += 1
        return number

    def free(self, number: int, rested_at: float) -> None:
        self._resting.add(rested_at, number)

    def reclaim(self, now: float) -> None:
        for number in self._resting.take_due(now) if self._resting.deadline <= now else ():
            heapq.heappush(self._free, number)
            self._busy[number // LABEL_BLOCK] -= 1
            if not self._busy[number // LABEL_BLOCK]:
                del self._busy[number // LABEL_BLOCK]

"""Label numbers: handed out lowest first, and rested before they mean anything else."""

import heapq
import math
from collections import Counter
from collections.abc import Iterable

from bestqosd.protocol.fib import FIRST_LABEL, LAST_LABEL

BLOCK = 256


class LabelPool:
    def __init__(self, earlier_blocks: Iterable[int] = (), rested_at: float = 0.0, last: int = LAST_LABEL):
        """`earlier_blocks` held an earlier process's labels, and rest as a whole until `rested_at`."""
        self._earlier = frozenset(earlier_blocks)
        self._last = last
        self._next = FIRST_LABEL
        self._free: list[int] = []
        self._resting = [
            (rested_at, number)
            for block in sorted(self._earlier)
            for number in range(max(FIRST_LABEL, block * BLOCK), min(last + 1, (block + 1) * BLOCK))
        ]
        self._busy = Counter(number // BLOCK for _, number in self._resting)

    @property
    def blocks(self) -> frozenset[int]:
        """The blocks with a label in use or at rest: all that a successor needs to know."""
        return frozenset(self._busy)

    @property
    def roomy(self) -> bool:
        """Whether at least half of the numbers are free."""
        return len(self._busy) * BLOCK < self._last // 2

    @property
    def next_rested_at(self) -> float:
        return self._resting[0][0] if self._resting else math.inf

    def allocate(self, now: float) -> int | None:
        self.wake(now)
        while self._next // BLOCK in self._earlier:
            self._next = (self._next // BLOCK + 1) * BLOCK
        if self._free and (self._free[0] < self._next or self._next > self._last):
            number = heapq.heappop(self._free)
        elif self._next <= self._last:
            number, self._next = self._next, self._next + 1
        else:
            return None
        self._busy[number // BLOCK] += 1
        return number

    def free(self, number: int, rested_at: float) -> None:
        heapq.heappush(self._resting, (rested_at, number))

    def wake(self, now: float) -> None:
        while self._resting and self._resting[0][0] <= now:
            _, number = heapq.heappop(self._resting)
            heapq.heappush(self._free, number)
            self._busy[number // BLOCK] -= 1
            if not self._busy[number // BLOCK]:
                del self._busy[number // BLOCK]

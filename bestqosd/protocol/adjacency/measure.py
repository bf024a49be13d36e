"""A link's delay and jitter, from timing requests that the neighbour answers, and its loss.

Loss comes from the data planes' counts of all packets. Where a neighbour has none, the requests are counted.

Each end times only intervals on its own clock, so clocks need no synchronisation; the price is that
delay is half the round trip. A value is published only when it has moved by more than the noise
explains.

The queue that a router's own traffic builds must not change its routes. So the delay is the least of a
window of samples, which passing queues leave alone; it cannot rise while either end is busy enough for a
standing queue; and jitter is sampled only under a light load.
"""

import math
from collections import deque
from collections.abc import Iterable
from itertools import islice, pairwise
from typing import NamedTuple

from bestqosd.routing.weights import LINK_LIMIT, loss_weight

_INTERVAL_S = 0.2
_FIRST_INTERVAL_S = 0.02
_MAX_PENDING = 256
_DELAY_WINDOW = 15
_PERSISTENCE = 5
_JITTER_WINDOW = 100
_JITTER_RATIO = 2.5
_LOSS_WINDOWS = (100, 400, 1500)
_ENOUGH_LOSSES = 40
_COUNTED_PER_S = 300
"""Larger counts are scaled down, so that on a fast link the windows still span some time."""
_ONE_WAY = math.sqrt(2)
"""Averaging two independent directions shrinks their variation by this much."""


def _median(values: Iterable[float]) -> float:
    """Importing `statistics` would cost every daemon's start 5 ms."""
    ordered = sorted(values)
    return (ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2


class Measurement(NamedTuple):
    delay_us: int
    jitter_us: int
    loss: int


class Meter:
    def __init__(self) -> None:
        self.published: Measurement | None = None
        self.next_request_at = -math.inf
        self._sent = 0
        self._pending: dict[int, int] = {}
        self._last_answered = self._last_seen = 0
        self._delays: deque[float] = deque(maxlen=_DELAY_WINDOW)
        self._outliers = 0
        self._variations: deque[float] = deque(maxlen=_JITTER_WINDOW)
        self._jitter_is_rough = True
        self._lost: deque[bool] = deque(maxlen=_LOSS_WINDOWS[-1])
        self._loss = 0.0
        self._loss_is_rough = False
        self._counted = False
        self._part_lost = 0.0

    def request(self, now: float) -> int:
        """Note that a request leaves now, and return its stamp."""
        self.next_request_at = now + (_INTERVAL_S if self.published else _FIRST_INTERVAL_S)
        self._sent += 1
        stamp_us = round(now * 1e6)
        self._pending[stamp_us] = self._sent
        if len(self._pending) > _MAX_PENDING:
            del self._pending[next(iter(self._pending))]
        return stamp_us

    def count(self, sent: int, lost: int, seconds: float) -> bool:
        """Take the packets that were counted in so many seconds, and return whether `published` changed."""
        self._counted, old = True, self.published
        for _ in range(min(sent, _LOSS_WINDOWS[-1], math.ceil(_COUNTED_PER_S * seconds))):
            whole, self._part_lost = divmod(self._part_lost + lost / sent, 1)
            self._lost.appendleft(whole > 0)
        if old and (lost or self._loss):
            self.published = old._replace(loss=self._settled_loss())
        return self.published != old

    def answer(
        self, stamp_us: int, held_us: int, seen: int, busy: bool, arrived: float, loaded: bool = False
    ) -> bool:
        """Take an answer, and return whether `published` changed. `busy` and `loaded` are as in Occupancy."""
        number = self._pending.pop(stamp_us, 0)
        if number <= self._last_answered:
            return False
        sent, received = number - self._last_answered, seen - self._last_seen
        self._last_answered, self._last_seen = number, seen
        delay_us = min(max(1.0, (arrived * 1e6 - stamp_us - held_us) / 2), LINK_LIMIT / 2)
        old = self.published
        if busy and old:
            delay_us = min(delay_us, old.delay_us)
        elif self._delays:
            if not self._counted:
                self._lost.extendleft(index >= received for index in range(min(sent, _LOSS_WINDOWS[-1])))
            if not loaded:
                self._variations.append(_ONE_WAY * abs(delay_us - self._delays[-1]))
        self._delays.append(delay_us)
        if old is not None:
            self.published = Measurement(self._delay_us(old), self._jitter_us(old), self._settled_loss())
        elif len(self._delays) == _DELAY_WINDOW:
            self.published = Measurement(round(min(self._delays)), round(_median(self._variations or [0])), 0)
        return self.published != old

    def _delay_us(self, old: Measurement) -> int:
        least_us = min(self._delays)
        lately_us = _ONE_WAY * _median(abs(one - other) for one, other in pairwise(self._delays))
        noise_us = max(0.06 * min(old.delay_us, least_us), 250, 2 * old.jitter_us, 2 * lately_us)
        self._outliers = self._outliers + 1 if abs(least_us - old.delay_us) > noise_us else 0
        if self._outliers < _PERSISTENCE:
            return old.delay_us
        self._outliers = 0
        return round(least_us)

    def _jitter_us(self, old: Measurement) -> int:
        """A first value, or one whose window spanned a change, is rough: a small difference replaces it."""
        if len(self._variations) < _JITTER_WINDOW:
            return old.jitter_us
        jitter_us = round(_median(self._variations))
        low, high = sorted((jitter_us, old.jitter_us))
        ratio = 1.1 if self._jitter_is_rough else _JITTER_RATIO
        self._jitter_is_rough = high > _JITTER_RATIO * low + 200
        if high <= ratio * low + 200:
            return old.jitter_us
        self._variations.clear()
        return jitter_us

    def _settled_loss(self) -> int:
        """Keep the published loss until a window of requests differs twofold and by several deviations.

        That happens after few losses, so the new value is checked closely once there are enough.
        """
        deviations = 5 if self._loss else 4
        for size in _LOSS_WINDOWS:
            count, lost = min(size, len(self._lost)), sum(islice(self._lost, size))
            low, high = sorted((lost, self._loss * count))
            full = count == _LOSS_WINDOWS[-1]
            if high > 2 * low and high - low > deviations * math.sqrt((high + low) / 2):
                self._loss, self._loss_is_rough = lost / (count + 1), True
                self._lost.clear()
            elif full and not lost:
                self._loss = 0.0
            elif self._loss_is_rough and (full or lost >= _ENOUGH_LOSSES):
                self._loss_is_rough = False
                if high > 1.4 * low:
                    self._loss = lost / (count + 1)
        return loss_weight(self._loss)

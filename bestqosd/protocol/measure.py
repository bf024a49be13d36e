"""A link's delay, jitter and loss, from probes that the neighbour answers.

Each end times only intervals on its own clock, so clocks need no synchronisation; the price is that
delay is half the round trip. A value is published only when it has moved by more than the noise
explains. While either end is busy its queue is in the samples, so they may lower the delay but not raise
it: otherwise a router's own traffic would chase its routes away.
"""

import math
from collections import deque
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from bestqosd.routing.weights import LINK_LIMIT, loss_weight

_INTERVAL_S = 0.2
_FIRST_INTERVAL_S = 0.02
_WINDOW = 15
_PERSISTENCE = 8
_LOSS_WINDOWS = (100, 1500)


class Measurement(NamedTuple):
    delay_us: int
    jitter_us: int
    loss: int


class Meter:
    def __init__(self) -> None:
        self.published: Measurement | None = None
        self.next_probe_at = -math.inf
        self._sent = 0
        self._pending: dict[int, int] = {}
        self._answered = (0, 0)
        self._delays: deque[float] = deque(maxlen=_WINDOW)
        self._jitter_us = 0.0
        self._strikes = 0
        self._lost: deque[bool] = deque(maxlen=_LOSS_WINDOWS[-1])
        self._loss = 0.0

    def probe(self, now: float) -> int:
        """Note that a probe leaves now, and return its stamp."""
        self.next_probe_at = now + (_INTERVAL_S if self.published else _FIRST_INTERVAL_S)
        self._sent += 1
        stamp_us = round(now * 1e6)
        self._pending[stamp_us] = self._sent
        if len(self._pending) > 256:
            del self._pending[next(iter(self._pending))]
        return stamp_us

    def answer(self, stamp_us: int, held_us: int, seen: int, busy: bool, arrived: float) -> bool:
        """Take an answer, and return whether `published` changed."""
        number = self._pending.pop(stamp_us, 0)
        if number <= self._answered[0]:
            return False
        sent, received = number - self._answered[0], seen - self._answered[1]
        first = not self._answered[0]
        self._answered = (number, seen)
        delay_us = max(1.0, (arrived * 1e6 - stamp_us - held_us) / 2)
        if busy and self.published:
            delay_us = min(delay_us, self.published.delay_us)
        elif not first:
            self._lost.extend(index >= received for index in range(min(sent, _LOSS_WINDOWS[-1])))
        self._delays.append(delay_us)
        return len(self._delays) == _WINDOW and self._publish(busy)

    def _publish(self, busy: bool) -> bool:
        delay_us = median(self._delays)
        jitter_us = median(abs(one - other) for one, other in pairwise(self._delays))
        old = self.published
        if old is None:
            self._jitter_us = jitter_us
            self.published = Measurement(min(LINK_LIMIT, round(delay_us)), round(jitter_us), 0)
            return True
        if not busy:
            self._jitter_us += (jitter_us - self._jitter_us) / 32
        new = old._replace(loss=loss_weight(self._settled_loss()))
        moved = abs(delay_us - old.delay_us) > max(0.06 * old.delay_us, 250, 2 * self._jitter_us)
        self._strikes = self._strikes + 1 if moved else 0
        if self._strikes >= _PERSISTENCE:
            self._strikes = 0
            new = new._replace(delay_us=min(LINK_LIMIT, round(delay_us)))
        low, high = sorted((self._jitter_us, old.jitter_us))
        if high > 3 * low + 200:
            new = new._replace(jitter_us=min(LINK_LIMIT, round(jitter_us)))
            self._jitter_us = jitter_us
        self.published = new
        return new != old

    def _settled_loss(self) -> float:
        """Keep the published loss until a window of probes is four deviations away from it."""
        history = list(self._lost)
        for size in _LOSS_WINDOWS:
            window = history[-size:]
            lost, expected = sum(window), self._loss * len(window)
            if abs(lost - expected) > 4 * math.sqrt((lost + expected) / 2):
                self._loss = lost / len(window)
                self._lost = deque(window, maxlen=_LOSS_WINDOWS[-1])
                break
        return self._loss

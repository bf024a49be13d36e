"""Whether a link is fit for traffic, judged from what its echoes show.

Loss is judged by a running sum of the losses beyond the threshold, which starts again whenever it falls to
nothing. So heavy loss shows within a few dozen packets, and slight loss only once it is beyond chance. It
must also last for several readings, or one burst would count.

A link that recovers stays a last resort for a time, which doubles whenever the trouble soon returns.
"""

import math
from dataclasses import dataclass
from enum import StrEnum, auto
from typing import NamedTuple

from bestqosd.protocol.fib import Reading

AFTER_SILENCE_S = 1.0
AFTER_LOSS_S = 10.0
_MOST_DOUBLINGS = 5
_FORGIVEN_S = 60.0
_LEAST_EXCESS, _DEVIATIONS, _LEAST_READINGS = 7, 3, 3
_UNCLEAN_EXCESS = 3
_READING_GAP_S = 0.05
_MOST_OVERTAKEN = 2**16
_UNREAD_S, _LATELY_S, _USUAL_GAP_S = 1.2, 0.2, 0.4


class Condition(StrEnum):
    SILENT = auto()
    LOSSY = auto()


class Count(NamedTuple):
    sent: int
    lost: int
    seconds: float


class _Hold:
    """How long one kind of trouble keeps the link a last resort."""

    def __init__(self, first_s: float) -> None:
        self.active = False
        self.until = math.inf
        self._first_s = first_s
        self._doublings = 0
        self._ended_at = -math.inf

    def begin(self, now: float) -> None:
        if not self.active:
            recurs = now - self._ended_at < max(_FORGIVEN_S, self._length_s)
            self._doublings = min(_MOST_DOUBLINGS, self._doublings + 1) if recurs else 0
        self.active, self.until = True, math.inf

    def count_from(self, now: float) -> None:
        self.until = now + self._length_s

    def end(self, now: float) -> None:
        if self.active:
            self.active, self.until, self._ended_at = False, math.inf, now

    @property
    def _length_s(self) -> float:
        return self._first_s * (1 << self._doublings)


@dataclass
class _Run:
    """The readings since the loss was last under the threshold."""

    sent: int = 0
    lost: int = 0
    bad: int = 0
    good: int = 0
    bad_at: float = -math.inf


class Health:
    def __init__(self) -> None:
        self.reading = Reading()
        self.kbps = 0.0
        """What we offered the link between the last two readings."""
        self.loss = 0.0
        """The share that made it lossy."""
        self.sent = self.lost = 0
        """Totals that never fall. They include what our own queues dropped, and leave out silences."""
        self._missing = 0
        self._read_at = -math.inf
        self._silence, self._lossy = _Hold(AFTER_SILENCE_S), _Hold(AFTER_LOSS_S)
        self._run = _Run()
        self._unconfirmed: Count | None = None

    @property
    def condition(self) -> Condition | None:
        return Condition.SILENT if self._silence.active else Condition.LOSSY if self._lossy.active else None

    @property
    def deadline(self) -> float:
        return min(self._silence.until, self._lossy.until)

    @property
    def returning(self) -> bool:
        """Whether it was silent, and only has to stay well."""
        return self._silence.until < math.inf

    def start_afresh(self, now: float) -> None:
        """A new session or next hop proves that the link is not silent, but says nothing of loss."""
        self.reading, self._unconfirmed = Reading(), None
        self._silence.end(now)

    def read(self, reading: Reading, now: float) -> Count | None:
        """Returns what was counted since the last reading, if that can be told and no silence lay between."""
        old, seconds = self.reading, now - self._read_at
        self.reading, self._read_at = reading, now
        interrupted = reading.silent or (old.answered and reading.silences != old.silences)
        if interrupted:
            self._silence.begin(now)
        if self._silence.active and not reading.silent and not self.returning:
            self._silence.count_from(now)
        if interrupted or old.silent or not (old.answered and reading.answered) or seconds <= 0:
            return None
        self.kbps = _growth(old.sent_bytes, reading.sent_bytes) % 2**32 / 125 / seconds
        sent, lost = _growth(old.sent, reading.sent), _growth(old.lost, reading.lost)
        # A neighbour that has lost its counters makes one reading absurd.
        if not -_MOST_OVERTAKEN <= lost <= sent > 0:
            return None
        # A packet is lost only if it is still missing at the next reading.
        self.sent, self.lost = self.sent + sent, max(self.lost, self._missing + min(0, lost))
        self._missing += lost
        if lost < 0:
            # The last echo overtook these in a queue, and they were not lost after all.
            self._run.lost = max(0, self._run.lost + lost)
            if last := self._unconfirmed:
                self._unconfirmed = last._replace(lost=max(0, last.lost + lost))
        return Count(sent, max(0, lost), seconds)

    def confirm(self, count: Count) -> Count | None:
        """Returns the count before this one, whose losses are now certain."""
        last, self._unconfirmed = self._unconfirmed, count
        return last

    def judge(self, count: Count, threshold: float, now: float) -> None:
        """A lossy link is held to half the threshold, so that one near it does not come and go."""
        if count.seconds > _UNREAD_S:
            # A daemon at rest reads seldom, but hears of loss at once. So all but the end was clean, and
            # weighs as much as the readings that were not taken.
            lately = max(count.lost, round(count.sent * _LATELY_S / count.seconds))
            self._run.good += int(count.seconds / _USUAL_GAP_S) - 2
            self._weigh(Count(count.sent - lately, 0, count.seconds - _LATELY_S), threshold, now)
            count = Count(lately, count.lost, _LATELY_S)
        self._weigh(count, threshold, now)

    def tick(self, detects: bool, minds_loss: bool, now: float) -> None:
        for hold, wanted in ((self._silence, detects), (self._lossy, minds_loss)):
            if now >= hold.until or not wanted:
                hold.end(now)

    def _weigh(self, count: Count, threshold: float, now: float) -> None:
        limit, run = threshold / 2 if self._lossy.active else threshold, self._run
        bad = count.lost > limit * count.sent
        run.sent, run.lost = run.sent + count.sent, run.lost + count.lost
        run.good += not bad
        if bad and now >= run.bad_at + _READING_GAP_S:
            run.bad, run.bad_at = run.bad + 1, now
        excess = run.lost - limit * run.sent
        if self._lossy.active:
            proven = bad and excess >= _UNCLEAN_EXCESS
        else:
            beyond_chance = excess >= max(_LEAST_EXCESS, _DEVIATIONS * math.sqrt(limit * run.sent))
            proven = beyond_chance and bad and run.bad >= _LEAST_READINGS
            self.loss = run.lost / run.sent if proven else self.loss
        if proven:
            self._lossy.begin(now)
            self._lossy.count_from(now)
        if proven or excess <= 0 or run.good > run.bad + _LEAST_READINGS:
            self._run = _Run()


def _growth(old: int, new: int) -> int:
    return (new - old + 2**31) % 2**32 - 2**31

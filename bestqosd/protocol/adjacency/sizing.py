"""The largest packet that really crosses a link, which on a tunnel is often less than its MTU.

Each trial is a padded packet, followed by a small one that asks whether it arrived. A link that is down or
lossy loses the questions too, so a size counts as too large only after many answers of "no" in a row.
"""

import math
from collections.abc import Generator

from bestqosd.protocol.fib import SMALLEST_IPV6_MTU
from bestqosd.protocol.wire import MAX_PADDED

REFUSALS = 10
"""At a loss of 20%, so many in a row come about once in ten million times."""
RECHECK_S = 30.0
_GAP_S = 0.02
_UNANSWERED_S = 1.0

_Search = Generator[int, bool, int]


class Sizer:
    def __init__(self, limit: int, now: float, seed: int) -> None:
        self.limit = limit
        """The lower of the two ends' MTUs."""
        self.mtu = limit
        self.hopeless = False
        """Whether even the least size was lost. A full queue can do that too, so `mtu` then stays."""
        self.known = now == math.inf
        """Whether a search has ended, or none will be made."""
        self.next_trial_at = now
        self._phase_s = seed % int(RECHECK_S)
        self._serial = 0
        self._search: _Search | None = None
        self._size = self._refusals = 0
        self._waiting = False

    def assume(self, earlier: "Sizer") -> None:
        """Start from what the last session on this link found."""
        if earlier.mtu < earlier.limit:
            self.mtu = min(self.mtu, earlier.mtu)

    def set_limit(self, limit: int, now: float) -> None:
        if limit != self.limit:
            self.mtu = limit if self.mtu == self.limit else min(self.mtu, limit)
            self.limit, self._search, self._waiting, self.next_trial_at = limit, None, False, now

    def trial(self, now: float) -> tuple[int, int]:
        """The serial and the size of the IP packet to send now."""
        if self._search is None:
            self._search = self._sizes()
            self._size, self._refusals = next(self._search), 0
        # A repeat keeps its number, or on a link with a long round trip every answer would be out of date.
        self._serial += not self._waiting
        self._waiting, self.next_trial_at = True, now + _UNANSWERED_S
        return self._serial, self._size

    def answer(self, serial: int, arrived: bool, now: float) -> bool:
        """Returns whether `mtu` or `known` changed."""
        if self._search is None or not self._waiting or serial != self._serial:
            return False
        self._waiting, self.next_trial_at = False, now + _GAP_S
        self._refusals += not arrived
        if not arrived and self._refusals < REFUSALS:
            return False
        try:
            self._size, self._refusals = self._search.send(arrived), 0
        except StopIteration as end:
            before = self.mtu, self.known
            self.mtu, self.hopeless, self.known = end.value or self.mtu, not end.value, True
            # Whole seconds let a hub's trials share wake-ups, and the phase spreads those of a domain.
            self._search, self.next_trial_at = None, (now - self._phase_s) // RECHECK_S * RECHECK_S
            self.next_trial_at += RECHECK_S + self._phase_s
            return (self.mtu, self.known) != before
        return False

    def _sizes(self) -> _Search:
        """Yields each size to try, and returns the MTU, or 0 if there is none."""
        full = min(self.limit, MAX_PADDED)
        if (yield full):
            return self.limit
        if self.mtu < full and (yield self.mtu):
            if not (yield self.mtu + 1):
                return self.mtu
            fits, too_large = self.mtu + 1, full
        elif (yield SMALLEST_IPV6_MTU):
            fits, too_large = SMALLEST_IPV6_MTU, full
        else:
            return 0
        while too_large - fits > 1:
            middle = (fits + too_large) // 2
            fits, too_large = (middle, too_large) if (yield middle) else (fits, middle)
        # If the trouble ended during the search, the result is only the last size under the first failure.
        return self.limit if (yield full) else fits

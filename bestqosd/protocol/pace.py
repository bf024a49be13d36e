"""When the Router next has something to do, and how much of it.

A *round* follows news from link state to the edge tables. A *whole* step also gives every part its tick.
Tidying moves no traffic, and waits for a beat, when the router is awake anyway.
"""

import math

from bestqosd.protocol.adjacency.neighbors import Neighbors

_ROUND_S = 0.02
_BURST_ROUNDS = 10


class Pace:
    def __init__(self, neighbors: Neighbors):
        self.whole_at = -math.inf
        self.parts_at = math.inf
        """When the offers, the gateways or the explicit paths need a tick, which takes no whole step."""
        self.tidy_at = math.inf
        self.steady = False
        """No adjacency is starting or ending and no restart is under way, so news needs only a round."""
        self._neighbors = neighbors
        self._round_at = self._news_at = -math.inf

    @property
    def round_at(self) -> float:
        """A round waits a little for the rest of a neighbour's news, or it would choose twice."""
        if self._neighbors.bursting and self.steady:
            return max(self._round_at, self._news_at + _ROUND_S)
        return self._round_at

    def deadline(self, has_work: bool) -> float:
        at = min(self.whole_at, self.parts_at, self.tidy_at)
        return min(at, self.round_at) if has_work else at

    def stir(self) -> None:
        """Something other than routine news has happened, so a whole step is due."""
        self.whole_at, self.steady = -math.inf, False

    def hurry_round(self, now: float) -> None:
        self._round_at = min(self._round_at, now)

    def whole_by(self, when: float) -> None:
        if when < self.whole_at:
            self.whole_at = when

    def parts_by(self, when: float) -> None:
        if when < self.parts_at:
            self.parts_at = when

    def tidy_by(self, when: float) -> None:
        if when < self.tidy_at:
            self.tidy_at = min(self.tidy_at, self._neighbors.beat_after(when))

    def take_whole(self, now: float) -> bool:
        if self.steady and now < self.whole_at:
            return False
        self.whole_at = math.inf
        return True

    def take_tidying(self, now: float) -> bool:
        if now < self.tidy_at:
            return False
        self.tidy_at = math.inf
        return True

    def note_first_news(self, now: float) -> None:
        self._news_at = now

    def note_round(self, now: float) -> None:
        """Rounds come at once after a quiet time, and a storm is paced."""
        self._round_at = max(self._round_at, now - _BURST_ROUNDS * _ROUND_S) + _ROUND_S

    def note_steady(self, steady: bool) -> None:
        self.steady = steady and self.whole_at > -math.inf

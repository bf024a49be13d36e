"""How soon news must reach a neighbour.

Waking a router costs more than most news takes to read. So news that moves no traffic waits for the sender's
next *beat*, which is its hello, and travels in the same datagram. So does the acknowledgement of most news.
"""

import math
from enum import IntEnum

BEAT_S = 1.0
"""The longest between two beats. A longer hello interval is divided evenly."""


class Haste(IntEnum):
    NONE = 0
    TIDYING = 1  # It waits for the beat, and the router counts as converged meanwhile.
    BEAT = 2  # It waits for the beat.
    SOON = 3  # It goes at once. On a link that loses nothing, its acknowledgement waits for a beat.
    URGENT = 4  # It goes at once and is acknowledged at once, so a loss is soon made good.


# Python 3.11 takes several times as long to look a member up in its enum.
NONE, TIDYING, BEAT, SOON, URGENT = Haste


def next_hello_at(life: int, interval_s: float, now: float) -> float:
    """All of a router's hellos leave together, to save wake-ups, at a phase that differs between routers."""
    phase_s = life % 1000 / 1000 * interval_s
    return (math.floor((now - phase_s) / interval_s + 0.001) + 1) * interval_s + phase_s


def next_beat_at(life: int, hello_s: float, now: float) -> float:
    hello_at = next_hello_at(life, hello_s, now)
    if hello_s <= BEAT_S:
        return hello_at
    beat_s = hello_s / math.ceil(hello_s / BEAT_S)
    return hello_at - max(0, math.ceil((hello_at - now) / beat_s - 0.001) - 1) * beat_s

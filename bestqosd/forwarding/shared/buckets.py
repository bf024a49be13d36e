"""Which member of a group each bucket of flows goes to.

Every member bids for every bucket, and the best bid wins (rendezvous hashing). A bid depends on its member
alone. So a member that leaves gives up only its own buckets, one that joins takes only those that it wins,
and a process that has just started arrives at the same result as the last.
"""

import hashlib
import math
from functools import lru_cache

from bestqosd.protocol.fib import Group


def buckets(group: Group, count: int) -> bytes:
    """For each bucket, a position in the group."""
    return _winners(
        tuple((f"{one.via.ifindex} {one.via.address} {one.branch}", one.weight) for one in group), count
    )


@lru_cache(maxsize=1024)
def _winners(members: tuple[tuple[str, int], ...], count: int) -> bytes:
    bids = [[(bid / weight, name) for bid in _bids(name, count)] for name, weight in members]
    return bytes(column.index(min(column)) for column in zip(*bids, strict=True))


@lru_cache(maxsize=256)
def _bids(name: str, count: int) -> list[float]:
    """Shuffled quantiles of the exponential distribution, which share more evenly than random draws."""
    digest = hashlib.shake_128(name.encode()).digest(4 * count + 1)
    order = sorted(range(count), key=lambda step: digest[4 * step : 4 * step + 4])
    offset = (digest[-1] + 0.5) / 256
    return [-math.log((step + offset) / count) for step in order]

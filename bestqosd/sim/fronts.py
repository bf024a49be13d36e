"""Martins' label-setting search, as a reference for the C core, with which it shares nothing.

A weight is one integer with a field for each metric, so that extending, ordering and comparing it are each
one operation. The bit above each field shows, after a subtraction, whether that field had to borrow.
"""

from collections.abc import Sequence
from heapq import heappop, heappush

from bestqosd.routing.weights import LINK_LIMIT, Metric, Weight

_FIELD_BITS = 64
_NODE_BITS = 24

Arcs = Sequence[Sequence[tuple[int, int]]]
"""For each node, the far end and the packed weight of each link from it."""


class Packing:
    """In every field, lower is better. Bandwidth is held as what it lacks of the limit."""

    def __init__(self, metrics: Sequence[Metric]):
        self._shifts = [(metric, n * _FIELD_BITS) for n, metric in enumerate(reversed(metrics))]
        self._guards = sum(1 << shift + _FIELD_BITS - 1 for _, shift in self._shifts)
        self._narrowness = sum(LINK_LIMIT << at for one, at in self._shifts if one is Metric.BANDWIDTH)

    def pack(self, weight: Weight) -> int:
        packed = 0
        for metric, shift in self._shifts:
            packed |= weight[metric] << shift
        return packed ^ self._narrowness

    def unpack(self, packed: int) -> tuple[int, ...]:
        packed ^= self._narrowness
        return tuple(packed >> shift & (1 << _FIELD_BITS) - 1 for _, shift in reversed(self._shifts))

    def extremes(self, front: Sequence[int]) -> list[int]:
        """The best value of each single metric."""
        masks = ((1 << _FIELD_BITS) - 1 << shift for _, shift in self._shifts)
        return [min(one & mask for one in front) for mask in masks] if front else []

    def unbeaten(self, weights: Sequence[int]) -> list[int]:
        """In rising order, and each once."""
        front: list[int] = []
        for weight in sorted(weights):
            if not self._covered(weight, front):
                front.append(weight)
        return front

    def best_sets(self, arcs: Arcs, source: int) -> list[list[int]]:
        """For each node, in rising order."""
        fronts: list[list[int]] = [[] for _ in arcs]
        queue, covered, narrowness = [source], self._covered, self._narrowness
        while queue:
            weight, node = divmod(heappop(queue), 1 << _NODE_BITS)
            if not covered(weight, fronts[node]):
                fronts[node].append(weight)
                narrowest = weight & narrowness
                for tail, step in arcs[node]:
                    narrow = step & narrowness
                    longer = weight + step - (narrow if narrow < narrowest else narrowest)
                    if not covered(longer, fronts[tail]):
                        heappush(queue, longer << _NODE_BITS | tail)
        return fronts

    def _covered(self, weight: int, front: list[int]) -> bool:
        guards = self._guards
        weight |= guards
        for other in reversed(front):  # noqa: SIM110 (a generator doubles the time of this hot test)
            if weight - other & guards == guards:
                return True
        return False

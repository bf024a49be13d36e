"""The best sets from one router to all the others, for every kind of traffic at once.

The search and the comparison of two results run in C (csrc/) without the GIL. A result stays there too,
so Python pays only for the destinations that it asks about.
"""

import struct
import sys
from collections.abc import Callable, Collection, Iterable
from itertools import chain, repeat
from operator import itemgetter
from typing import TYPE_CHECKING, NamedTuple, cast

from bestqosd.errors import BestqosError
from bestqosd.routing._bestset import ffi, lib
from bestqosd.routing.graph import INDEX_LIMIT, LINK, Graph
from bestqosd.routing.kinds import Kinds
from bestqosd.routing.traffic import EVERYTHING
from bestqosd.routing.weights import DEFAULT_METRICS, LINK_LIMIT, Metric, Weight

if TYPE_CHECKING:
    from cffi import FFI

    from bestqosd.routing._bestset import Sets

__all__ = ["DEFAULT_MEMORY_LIMIT", "BestSets", "Graph", "MemoryLimitError", "Point", "Route", "search"]

DEFAULT_MEMORY_LIMIT = 400_000_000
"""In bytes, for everything that one search allocates."""

_NUMBERS = ffi.typeof("uint32_t[]")
_WORDS = ffi.typeof("uint64_t[]")
_RESULT = ffi.typeof("bq_sets **")
_unpack = cast("Callable[[FFI.CData, int], list[int]]", ffi.unpack)

# A named tuple's own constructor is a Python function, and would double the cost of reading a route.
_new = tuple.__new__


Point = tuple[int, ...]
"""A weight on the metrics in use alone, in rising order of `Metric`."""
PackedPoints = tuple["FFI.CData | bytes", int, int]
"""For other C to read, sorted as `routes` are: 64-bit words, the number of points, and words for each."""
PackedSets = tuple["FFI.CData | bytes", int, int]
"""The same for several destinations, each led by its number of points. The count is of all the words."""


class MemoryLimitError(BestqosError):
    """The best sets do not fit in the memory that the search may use."""


class Route(NamedTuple):
    weight: Weight
    policy: int
    """The traffic for which this route is in the best set."""


class BestSets:
    """What `search` found. It never changes, whatever happens to the graph."""

    __slots__ = ("_first", "_kinds", "_links", "_node_count", "_point_row", "_sets")

    def __init__(self, sets: "Sets", links: bytes, kinds: Kinds) -> None:
        self._sets = sets
        self._links = links
        self._kinds = kinds
        self._first = sets.first
        self._node_count = sets.node_count
        self._point_row = struct.Struct(f"={sets.metric_count + kinds.words}Q")

    @property
    def compute_ms(self) -> float:
        return self._sets.compute_ms

    @property
    def route_count(self) -> int:
        return self._sets.route_count

    @property
    def memory_bytes(self) -> int:
        """What this result holds on to."""
        return self._sets.memory_bytes + len(self._links)

    @property
    def peak_bytes(self) -> int:
        """The most that the search had allocated, which is what its memory limit applies to."""
        return self._sets.peak_bytes

    @property
    def thinned_count(self) -> int:
        return self._sets.thinned_count

    def destinations(self) -> list[int]:
        """The nodes with at least one route, in rising order."""
        return self.changed(None)

    def reaches(self, destination: int) -> bool:
        return self._count(destination) > 0

    def reaches_each(self, destinations: Iterable[int]) -> list[bool]:
        first, count = self._first, self._node_count
        return [0 <= one < count and first[one + 1] > first[one] for one in destinations]

    def routes(self, destination: int) -> list[Route]:
        """Sorted by the first additive metric in use and then by the others; empty if unreachable."""
        count = self._count(destination)
        if not count:
            return []
        kinds = self._kinds
        out = ffi.new(_WORDS, count * (5 + kinds.words))
        lib.bq_routes(self._sets, self._links, destination, out)
        rows = struct.iter_unpack(f"={5 + kinds.words}Q", ffi.buffer(out))
        if kinds.words:
            return [_new(Route, (_new(Weight, row[:5]), kinds.policy(row[5:]))) for row in rows]
        policy = kinds.atoms[0]
        return [_new(Route, (_new(Weight, row), policy)) for row in rows]

    def points(self, destination: int) -> list[tuple[Point, int]]:
        """The same as `routes`, several times faster, without the metrics that are not in use."""
        count = self._count(destination)
        if not count:
            return []
        out = ffi.new(_WORDS, count * self._point_row.size // 8)
        lib.bq_points(self._sets, destination, out)
        kinds, rows = self._kinds, self._point_row.iter_unpack(ffi.buffer(out))
        if words := kinds.words:
            return [(one[:-words], kinds.policy(one[-words:])) for one in rows]
        return list(zip(rows, repeat(kinds.atoms[0])))

    def packed_sets(self, destinations: list[int]) -> PackedSets:
        """Their `points`. No number may be negative."""
        nodes, count = ffi.new(_NUMBERS, destinations), len(destinations)
        out = ffi.new(_WORDS, lib.bq_point_sets(self._sets, nodes, count, ffi.NULL))
        return out, lib.bq_point_sets(self._sets, nodes, count, out), self._point_row.size // 8

    def paths(self, destination: int) -> list[list[int]]:
        """The link ids of each of `routes(destination)`, from the source onwards."""
        if not 0 <= destination < self._node_count:
            return []
        out = ffi.new(_NUMBERS, lib.bq_paths(self._sets, destination, ffi.NULL))
        numbers = _unpack(out, lib.bq_paths(self._sets, destination, out))
        paths = []
        start = 0
        while start < len(numbers):
            end = start + 1 + numbers[start]
            paths.append(numbers[start + 1 : end])
            start = end
        return paths

    def thinned(self, destination: int) -> bool:
        """Whether the budget may have cost this destination a route."""
        return 0 <= destination < self._node_count and bool(self._sets.thinned[destination])

    def changed(self, previous: "BestSets | None") -> list[int]:
        """The destinations whose weights, on the metrics in use, or whose traffic for some weight differ."""
        if previous is None:
            out = ffi.new(_NUMBERS, self._node_count)
            return _unpack(out, lib.bq_changed(self._sets, ffi.NULL, ffi.NULL, ffi.NULL, out))
        out = ffi.new(_NUMBERS, max(self._node_count, previous._node_count))
        atoms, previous_atoms = self._kinds.packed_atoms, previous._kinds.packed_atoms
        if atoms == previous_atoms:
            return _unpack(out, lib.bq_changed(self._sets, ffi.NULL, previous._sets, ffi.NULL, out))
        return _unpack(out, lib.bq_changed(self._sets, atoms, previous._sets, previous_atoms, out))

    def link_changes(self, previous: "BestSets | None") -> tuple[list[int], list[int]]:
        """The links that paths use now and did not before, and those that they no longer use."""
        if previous is None:
            out = ffi.new(_NUMBERS, self._sets.link_count)
            return _unpack(out, lib.bq_used_only_by(self._sets, ffi.NULL, out)), []
        out = ffi.new(_NUMBERS, max(self._sets.link_count, previous._sets.link_count))
        added = _unpack(out, lib.bq_used_only_by(self._sets, previous._sets, out))
        return added, _unpack(out, lib.bq_used_only_by(previous._sets, self._sets, out))

    def _count(self, destination: int) -> int:
        if not 0 <= destination < self._node_count:
            return 0
        return self._first[destination + 1] - self._first[destination]


def search(
    graph: Graph,
    source: int,
    metrics: Iterable[Metric] = DEFAULT_METRICS,
    *,
    traffic: int = EVERYTHING,
    max_routes: int = 0,
    extremes: bool = False,
    memory_limit: int = DEFAULT_MEMORY_LIMIT,
    vectorized: bool = True,
) -> BestSets:
    """Find the best set from `source` to every other node, for each kind of traffic in `traffic`.

    `max_routes`, unless 0, is a budget for each destination. The best route on each single metric for
    each kind of traffic is kept even beyond it. `extremes` keeps only those, with ties broken by the other
    metrics in their order, and needs no budget. `vectorized=False` gives the same result without AVX2.
    """
    metric_bits = 0
    for metric in metrics:
        metric_bits |= 1 << metric
    if not 0 < metric_bits < 32:
        raise BestqosError("a search needs one or more of delay, bandwidth, cost, jitter and loss")
    if source < 0 or max_routes < 0 or memory_limit < 0:
        raise BestqosError("a search's source, route budget and memory limit cannot be negative")
    links, kinds = graph.snapshot(traffic)
    found = ffi.new(_RESULT)
    outcome = lib.bq_search(
        links,
        len(links) // LINK.size,
        kinds.admits,
        kinds.policy_count,
        len(kinds.atoms),
        min(source, INDEX_LIMIT),
        metric_bits,
        min(max_routes, LINK_LIMIT),
        (lib.BQ_EXTREMES if extremes else 0) | (0 if vectorized else lib.BQ_PORTABLE),
        min(memory_limit, sys.maxsize),
        found,
    )
    if outcome != lib.BQ_OK:
        raise _too_large(outcome, memory_limit, max_routes)
    return BestSets(ffi.gc(found[0], lib.bq_free), links, kinds)  # type: ignore[arg-type]


def pack_points(points: Iterable[Point], metrics: Collection[Metric]) -> PackedPoints:
    first_additive = int(len(metrics) > 1 and min(metrics) is Metric.BANDWIDTH)
    in_order: list[Point] = sorted(set(points), key=itemgetter(first_additive))
    words = list(chain.from_iterable(in_order))
    return struct.pack(f"={len(words)}Q", *words), len(words) // len(metrics), len(metrics)


def _too_large(outcome: int, memory_limit: int, max_routes: int) -> MemoryLimitError:
    limit = f"the memory limit of {memory_limit / 1e6:g} MB"
    if outcome != lib.BQ_OVER_LIMIT:
        limit = f"this machine can give, below {limit}"
    advice = f"lower the budget of {max_routes} routes" if max_routes else "set a budget of routes"
    return MemoryLimitError(
        f"the best sets need more than {limit}; {advice} per destination"
        " (--max-routes, or max_routes in a configuration), or use fewer metrics"
    )

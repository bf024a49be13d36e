"""The graph that the C core searches, and its last best sets, by record and by router name."""

from collections.abc import Hashable
from itertools import repeat
from sys import intern
from typing import Generic, NamedTuple, TypeVar

from bestqosd.errors import BestqosError
from bestqosd.protocol.diagnostics import Diagnostics
from bestqosd.protocol.linkstate.vectors import Record
from bestqosd.protocol.settings import Settings
from bestqosd.protocol.wire.messages import Link
from bestqosd.routing.bestset import BestSets, Graph, PackedSets, Point, search
from bestqosd.routing.graph import INDEX_LIMIT
from bestqosd.routing.traffic import EVERYTHING, Level, widen
from bestqosd.routing.weights import Metric, Weight, covers

_ALL_TRAFFIC = widen(EVERYTHING, Level.CALM)
_METRICS = tuple(Metric)

Terms = tuple[Weight, int]
"""A link's weight, and the traffic that it admits."""
_Thing = TypeVar("_Thing", bound=Hashable)


class Bundle(NamedTuple):
    """What leads from one router to the next. Its neighbours on one interface share that one's bandwidth."""

    router: str
    interfaces: tuple[str, ...]
    bandwidth_kbps: int


class _Numbering(Generic[_Thing]):
    """The C core wants small dense numbers, so those of things that have gone are used again."""

    def __init__(self) -> None:
        self.numbers: dict[_Thing, int] = {}
        self.things: list[_Thing] = []
        """By number. A free number keeps its last thing."""
        self._free: list[int] = []

    def add(self, thing: _Thing) -> int:
        number = self.numbers.get(thing)
        if number is None:
            number = self.numbers[thing] = self._free.pop() if self._free else len(self.numbers)
            self.things[number : number + 1] = (thing,)
        return number

    def remove(self, thing: _Thing) -> None:
        self._free.append(self.numbers.pop(thing))


class DomainGraph:
    def __init__(self, me: str, diagnostics: Diagnostics):
        self.links: dict[Record, Terms] = {}
        self.used: set[Record] = set()
        """The links of the best sets."""
        self.best: BestSets | None = None
        self._diagnostics = diagnostics
        self._graph = Graph()
        self._bundles: dict[tuple[str, str], Bundle] | None = None
        self._routers = _Numbering[str]()
        self._records = _Numbering[Record]()
        self._degrees = {me: 1}
        """Links at each router, so that freeing its number needs no scan of all links."""
        self._source = self._routers.add(me)

    def set_link(self, record: Record, terms: Terms) -> bool:
        """Returns whether the best sets may have changed."""
        if (old := self.links.get(record)) == terms:
            return False
        head, tail = _ends(record)
        if record not in self._records.numbers:
            self._degrees[head] = self._degrees.get(head, 0) + 1
            self._degrees[tail] = self._degrees.get(tail, 0) + 1
        self._graph.set_link(
            self._records.add(record), self._routers.add(head), self._routers.add(tail), *terms
        )
        self.links[record], self._bundles = terms, None
        if old is None or record in self.used:
            return True
        return bool(terms[1] & ~old[1]) or not covers(old[0], terms[0], _METRICS)

    def remove_link(self, record: Record) -> bool:
        """Returns whether the best sets may have changed."""
        if not self.links.pop(record, None):
            return False
        self._bundles = None
        self._graph.remove_link(self._records.numbers[record])
        self._free_numbers(record)
        return record in self.used

    def search(self, settings: Settings, redo_all: bool, now: float) -> tuple[list[Record], dict[str, bool]]:
        """Returns the links that joined or left `used`, and whether each changed destination is reachable."""
        previous, best = self.best, self._search(settings, now)
        self.best = best
        (joined, left), record_of = best.link_changes(previous), self._records.things.__getitem__
        added, removed = list(map(record_of, joined)), list(map(record_of, left))
        self.used.difference_update(removed)
        self.used.update(added)
        if redo_all and previous:
            numbers = sorted({*best.destinations(), *previous.destinations()})
        else:
            numbers = best.changed(previous)
        reachable = dict(
            zip(map(self._routers.things.__getitem__, numbers), best.reaches_each(numbers), strict=True)
        )
        for record in removed:
            self._free_numbers(record)
        return added + removed, reachable

    def points(self, destination: str) -> list[tuple[Point, int]]:
        """The best set: each route's weight on the metrics in use, and the traffic that it is best for."""
        return self.best.points(self._routers.numbers.get(destination, -1)) if self.best else []

    def packed_sets(self, destinations: list[str]) -> PackedSets:
        if self.best is None:
            return bytes(8 * len(destinations)), len(destinations), 1
        return self.best.packed_sets(list(map(self._routers.numbers.get, destinations, repeat(INDEX_LIMIT))))

    def bundle(self, router: str, tail: str) -> Bundle | None:
        if self._bundles is None:
            self._bundles = {}
            for record, (weight, _) in self.links.items():
                assert isinstance(record.fact, Link)
                _, names, kbps = self._bundles.get(_ends(record), ("", (), 0))
                names = tuple(sorted((*names, record.fact.interface)))
                self._bundles[_ends(record)] = Bundle(record.fact.router, names, kbps + weight.bandwidth_kbps)
        return self._bundles.get((router, tail))

    def thinned(self, destination: str) -> bool:
        return self.best is not None and self.best.thinned(self._routers.numbers.get(destination, -1))

    def _search(self, settings: Settings, now: float) -> BestSets:
        self._diagnostics.count("searches")
        arguments = (self._graph, self._source, settings.metrics)
        if not settings.relay_tables:
            try:
                return search(*arguments, traffic=_ALL_TRAFFIC, max_routes=settings.max_routes)
            except BestqosError:
                self._diagnostics.warn("the best sets do not fit in memory; lower router.max_routes", now)
        return search(*arguments, traffic=_ALL_TRAFFIC, extremes=True)

    def _free_numbers(self, record: Record) -> None:
        """A number is free once neither the graph nor the last result refers to it."""
        if record not in self.links and record not in self.used:
            self._records.remove(record)
            for router in _ends(record):
                self._degrees[router] -= 1
                if not self._degrees[router]:
                    del self._degrees[router]
                    self._routers.remove(router)


def _ends(record: Record) -> tuple[str, str]:
    assert isinstance(record.fact, Link)
    return intern(record.fact.router), intern(record.fact.tail)

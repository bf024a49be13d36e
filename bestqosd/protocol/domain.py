"""The graph that the link vectors describe, its best sets, and which facts we report in turn."""

import math

from bestqosd.errors import BestqosError
from bestqosd.protocol.journal import Journal
from bestqosd.protocol.messages import Link, Node, Prefixes, unpack_policy
from bestqosd.protocol.numbering import Numbering
from bestqosd.protocol.settings import Settings
from bestqosd.protocol.vectors import Key, Record, Vectors
from bestqosd.routing.bestset import BestSets, Graph, Point, search
from bestqosd.routing.traffic import EVERYTHING, Level, widen
from bestqosd.routing.weights import Weight

_ALL_TRAFFIC = widen(EVERYTHING, Level.CALM)
_WITHDRAW_S = 2.0


class Domain:
    def __init__(self, settings: Settings, vectors: Vectors, journal: Journal):
        self.reachable = {settings.id}
        self.own_weights: dict[Key, Weight] = {}
        """What our links really weigh, which a drained router does not advertise."""
        self.needs_search = False
        self.best: BestSets | None = None
        self._settings = settings
        self._vectors = vectors
        self._journal = journal
        self._graph = Graph()
        self._nodes = Numbering[str]()
        self._slots = Numbering[Record]()
        self._lives: dict[str, int] = {}
        self._present: dict[Record, tuple[Weight, int]] = {}
        self._used: set[Record] = set()
        self._unused: dict[Record, None] = {}
        self._withdraw_at = math.inf
        self._redo_all = False
        self._source = self._nodes.acquire(settings.id)

    @property
    def deadline(self) -> float:
        return self._withdraw_at

    def configure(self, settings: Settings, now: float) -> None:
        old, self._settings = self._settings, settings
        if old.full_topology != settings.full_topology:
            for record in self._vectors.records.values():
                self._review(record, now)
            self._withdraw_at = now + _WITHDRAW_S
        if any(
            getattr(old, name) != getattr(settings, name)
            for name in ("metrics", "max_routes", "relay_tables")
        ):
            self.needs_search = self._redo_all = True

    def uses(self, record: Record) -> bool:
        """Whether a link is in the graph that is searched."""
        return record in self._present

    def points(self, destination: str) -> list[tuple[Point, int]]:
        """The best set: each route's weight on the metrics in use, and the traffic that it is best for."""
        if self.best is None or destination not in self.reachable:
            return []
        return self.best.points(self._nodes.numbers[destination])

    def first_hop(self, destination: str, position: int) -> str:
        """The neighbour through which the search found one of `points`."""
        assert self.best is not None
        link = self._slots.things[self.best.first_slot(self._nodes.numbers[destination], position)].fact
        assert isinstance(link, Link)
        return link.tail

    def thinned(self, destination: str) -> bool:
        if self.best is None or destination not in self.reachable or self._settings.relay_tables:
            return False
        return self.best.thinned(self._nodes.numbers[destination])

    def absorb(self, now: float) -> list[Prefixes]:
        """Bring the graph in line with the database. Returns the prefix lists that may have changed."""
        vectors = self._vectors
        if now >= self._withdraw_at and not self.needs_search and not vectors.touched:
            self._withdraw_at = math.inf
            unused, self._unused = self._unused, {}
            for record in unused:
                vectors.report(record, False, now)
        prefixes = []
        while vectors.touched:
            touched, vectors.touched = vectors.touched, {}
            for record in touched:
                fact, held = record.fact, vectors.holds(record)
                if isinstance(fact, Link):
                    self._place(record, fact, held)
                elif isinstance(fact, Node):
                    self._note_life(fact, held)
                elif held or fact.key not in vectors.records:
                    prefixes.append(fact if held else Prefixes(fact.router, 0, fact.part, ()))
                if held:
                    self._review(record, now)
        return prefixes

    def search(self, now: float) -> list[str]:
        """Recompute the best sets, and return the destinations whose sets changed."""
        self.needs_search = False
        previous, best = self.best, self._search(now)
        self.best = best
        self._journal.counters["searches"] += 1
        added, removed = best.link_changes(previous)
        self._used.difference_update(self._slots.things[slot] for slot in removed)
        self._used.update(self._slots.things[slot] for slot in added)
        for slot in (*added, *removed):
            self._review(self._slots.things[slot], now)
        numbers = best.changed(None if self._redo_all else previous)
        if self._redo_all:
            numbers = sorted(
                {*numbers, *(self._nodes.numbers[name] for name in self.reachable)} - {self._source}
            )
        self._redo_all = False
        changed = [self._nodes.things[number] for number in numbers]
        for number, name in zip(numbers, changed, strict=True):
            self._set_reachable(name, best.reaches(number), now)
        for slot in removed:
            self._release(self._slots.things[slot])
        # Withdrawing only after a real change means that, once weights are final, reports can only
        # grow. Routers that break ties differently then cannot chase each other for ever.
        if changed:
            self._withdraw_at = min(self._withdraw_at, now + _WITHDRAW_S)
        return changed

    def _search(self, now: float) -> BestSets:
        settings = self._settings
        arguments = (self._graph, self._source, settings.metrics)
        if not settings.relay_tables:
            try:
                return search(*arguments, traffic=_ALL_TRAFFIC, max_routes=settings.max_routes)
            except BestqosError:
                self._journal.warn("the best sets do not fit in memory; lower router.max_routes", now)
        return search(*arguments, traffic=_ALL_TRAFFIC, extremes=True)

    def _place(self, record: Record, link: Link, held: bool) -> None:
        own = link.router == self._settings.id
        supported = own or record.reported or record.reporters
        if held and link.up and supported and self._lives.get(link.router) == link.life:
            weight = self.own_weights[link.key] if own else link.weight
            state = (weight, widen(unpack_policy(link.policy), link.level))
            if self._present.get(record) != state:
                if record not in self._slots.numbers:
                    self._slots.acquire(record)
                    self._nodes.acquire(link.router)
                    self._nodes.acquire(link.tail)
                ends = self._nodes.numbers[link.router], self._nodes.numbers[link.tail]
                self._graph.set_link(self._slots.numbers[record], *ends, *state)
                self._present[record] = state
                self.needs_search = True
        elif self._present.pop(record, None):
            self._graph.remove_link(self._slots.numbers[record])
            self.needs_search |= record in self._used
            self._release(record)

    def _release(self, record: Record) -> None:
        """A number is free once neither the graph nor the last result refers to it."""
        link = record.fact
        if isinstance(link, Link) and record not in self._present and record not in self._used:
            self._slots.release(record)
            self._nodes.release(link.router)
            self._nodes.release(link.tail)

    def _note_life(self, node: Node, held: bool) -> None:
        if held and self._lives.get(node.router) != node.life:
            self._lives[node.router] = node.life
        elif node.key not in self._vectors.records:
            self._lives.pop(node.router, None)
        else:
            return
        self._vectors.touched.update(self._vectors.by_router.get(node.router, {}))

    def _set_reachable(self, name: str, reachable: bool, now: float) -> None:
        if reachable != (name in self.reachable):
            (self.reachable.add if reachable else self.reachable.remove)(name)
            for record in self._vectors.by_router.get(name, ()):
                self._review(record, now)

    def _review(self, record: Record, now: float) -> None:
        fact = record.fact
        if not isinstance(fact, Link):
            self._vectors.report(record, fact.router in self.reachable, now)
        elif record not in self._present:
            self._unused.pop(record, None)
            self._vectors.report(record, False, now)
        elif record in self._used or (self._settings.full_topology and fact.router in self.reachable):
            self._unused.pop(record, None)
            self._vectors.report(record, True, now)
        elif record.reported:
            self._unused[record] = None

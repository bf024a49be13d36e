"""Which link vectors go into the graph, and which facts we report to our neighbours in turn."""

import math
from functools import lru_cache
from operator import attrgetter

from msgspec.structs import replace

from bestqosd.protocol.linkstate.graph import DomainGraph, Terms
from bestqosd.protocol.linkstate.vectors import Key, Record, Vectors
from bestqosd.protocol.settings import Settings
from bestqosd.protocol.wire.messages import Link, Node, Outline, Prefixes, unpack_policy
from bestqosd.routing.traffic import widen
from bestqosd.routing.weights import Weight

_WITHDRAW_S = 2.0
_choices = attrgetter("metrics", "tags", "relay_tables")


class Domain:
    def __init__(self, settings: Settings, vectors: Vectors, graph: DomainGraph):
        self.reachable = {settings.id}
        self.needs_search = False
        self.deadline = math.inf
        """When the links that have left the best sets are withdrawn."""
        self._settings = settings
        self._vectors = vectors
        self._graph = graph
        self.bundle = graph.bundle
        self._own_weights: dict[Key, Weight] = {}
        self._lives: dict[str, int] = {}
        self._unused: dict[Record, None] = {}
        self._redo_all = False
        self._unlike: tuple[Node, list[Node]] | None = None

    def configure(self, settings: Settings, now: float) -> None:
        old, self._settings = self._settings, settings
        self._vectors.configure(settings)
        if old.full_topology != settings.full_topology:
            for record in self._vectors.records.values():
                self._review(record, now)
            self.deadline = now + _WITHDRAW_S
        if any(
            getattr(old, name) != getattr(settings, name)
            for name in ("metrics", "max_routes", "relay_tables")
        ):
            self.needs_search = self._redo_all = True

    def life(self, router: str) -> int | None:
        return self._lives.get(router)

    def nodes_unlike(self, mine: Node) -> list[Node]:
        """It is asked every few seconds, and Nodes seldom change."""
        if self._unlike is None or self._unlike[0] is not mine:
            records = filter(None, (self._vectors.records.get((name,)) for name in self._lives))
            nodes = (one.fact for one in records if isinstance(one.fact, Node))
            self._unlike = mine, [one for one in nodes if _choices(one) != _choices(mine)]
        return self._unlike[1]

    def set_own_link(self, link: Link, weight: Weight, now: float) -> None:
        """Our own search uses the true `weight`, which a drained router does not advertise."""
        self._own_weights[link.key] = weight
        self._vectors.originate(link, now)
        self._vectors.mark_changed([self._vectors.records[link.key]])

    def fail_own_link(self, link: Link, now: float) -> None:
        del self._own_weights[link.key]
        self._vectors.originate(replace(link, up=False), now)

    def update(self, now: float) -> list[Prefixes | Outline]:
        """Bring the graph in line with the database. Returns the other facts that may have changed.

        One that is no longer held comes back empty.
        """
        vectors = self._vectors
        if now >= self.deadline and not self.needs_search and not vectors.has_changes:
            self.deadline = math.inf
            unused, self._unused = self._unused, {}
            for record in unused:
                vectors.report(record, False, now)
        others: list[Prefixes | Outline] = []
        while changes := vectors.take_changes():
            for record in changes:
                fact = record.fact
                held = vectors.records.get(record.key) is record
                if isinstance(fact, Link):
                    before = self._graph.links.get(record)
                    self.needs_search |= self._update_link(record, fact, held)
                    # Spreading weighs links that no best set uses, and looks at them again with each search.
                    self.needs_search |= self._settings.spreads and before != self._graph.links.get(record)
                elif isinstance(fact, Node):
                    self._update_life(fact, held)
                elif held:
                    others.append(fact)
                elif record.key not in vectors.records:
                    others.append(
                        replace(fact, prefixes=()) if isinstance(fact, Prefixes) else replace(fact, arcs=())
                    )
                if held:
                    self._review(record, now)
        return others

    def search(self, now: float) -> list[str]:
        """Recompute the best sets, and return the destinations whose sets changed."""
        links, changed = self._graph.search(self._settings, self._redo_all, now)
        self.needs_search = self._redo_all = False
        for record in links:
            self._review(record, now)
        for name, reachable in changed.items():
            if reachable != (name in self.reachable):
                self.reachable ^= {name}
                for record in self._vectors.by_router.get(name, ()):
                    self._review(record, now)
        # Withdrawing only after a real change means that, once weights are final, reports can only
        # grow. Routers that break ties differently then cannot chase each other for ever.
        if changed and self._unused:
            self.deadline = min(self.deadline, now + _WITHDRAW_S)
        return list(changed)

    def _update_link(self, record: Record, link: Link, held: bool) -> bool:
        own = link.router == self._settings.id
        in_use = own or record.reported or record.reporters
        if held and link.up and in_use and self._lives.get(link.router) == link.life:
            terms = _terms(link)
            return self._graph.set_link(record, (self._own_weights[record.key], terms[1]) if own else terms)
        return self._graph.remove_link(record)

    def _update_life(self, node: Node, held: bool) -> None:
        """Only the links of a router's current life count, so a new life changes them all."""
        self._unlike = None
        if held and self._lives.get(node.router) != node.life:
            self._lives[node.router] = node.life
        elif node.key not in self._vectors.records:
            self._lives.pop(node.router, None)
        else:
            return
        self._vectors.mark_changed(self._vectors.by_router.get(node.router, ()))

    def _review(self, record: Record, now: float) -> None:
        """Report the fact if we use it. A link that has only left the best sets is withdrawn later.

        So are prefixes and outlines: a router is often out of reach for a moment, and labels would queue
        behind them.
        """
        fact = record.fact
        if not isinstance(fact, Link):
            used, lingers = fact.router in self.reachable, not isinstance(fact, Node)
        elif lingers := record in self._graph.links:
            used = record in self._graph.used or (
                self._settings.full_topology and fact.router in self.reachable
            )
        else:
            used = False
        if lingers and record.reported and not used:
            self._unused[record] = None
            return
        if self._unused:
            self._unused.pop(record, None)
        if used != record.reported:
            self._vectors.report(record, used, now)


@lru_cache(maxsize=4096)
def _terms(link: Link) -> Terms:
    """A link is looked at several times as its users come and go."""
    return link.weight, widen(unpack_policy(link.policy), link.level)

"""One real router in a large domain, among stand-in neighbours.

The router and its signed datagrams are real. The stand-ins send what real neighbours would: the links that
their best sets use, a link that has changed, and every label of theirs that it alters.
"""

import gc
import itertools
import random
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator, Sequence
from functools import reduce

from msgspec.structs import replace

from bench.networks import random_network
from bestqosd.protocol.adjacency.neighbors import Down, Endpoint, Heard, Neighbors, Up
from bestqosd.protocol.adjacency.session import Session
from bestqosd.protocol.diagnostics import Diagnostics
from bestqosd.protocol.fib import Changes
from bestqosd.protocol.ordering import Ordering
from bestqosd.protocol.router import Router
from bestqosd.protocol.settings import ClassSettings, Interface, LinkSettings, Settings
from bestqosd.protocol.wire import Datagram
from bestqosd.protocol.wire.messages import Advert, Link, Node, Prefixes, Report, Revision, Update, briefest
from bestqosd.routing.bestset import BestSets, Graph, search
from bestqosd.routing.choice import Requirement
from bestqosd.routing.weights import LINK_LIMIT, Metric, Weight, extend
from tests.protocol.updates import spelled_out

KEYS = {1: b"k" * 32}
BATCH = 100
DEGREE = 8
FLOOD_MS = 150_000


class Domain:
    """The true topology. The router under test is number 0, and has the average degree."""

    def __init__(self, routers: int, metrics: tuple[Metric, ...], max_routes: int = 0):
        arcs = random_network(routers, DEGREE).links
        degrees = Counter(head for head, _, _ in arcs)
        typical = next(router for router in range(routers) if degrees[router] == DEGREE)
        swap = {0: typical, typical: 0}
        self.arcs = [(swap.get(head, head), swap.get(tail, tail), weight) for head, tail, weight in arcs]
        self.routers, self.metrics, self.max_routes = routers, metrics, max_routes
        self.graph, self.versions, self.down = Graph(), Counter[int](), set[int]()
        for slot, arc in enumerate(self.arcs):
            self.graph.set_link(slot, *arc)
        for slot, (head, _, weight) in enumerate(self.arcs):
            if head == 0:
                self.set_weight(slot, weight._replace(bandwidth_kbps=10**6))

    def own_links(self) -> dict[str, tuple[int, Weight]]:
        """By the name of the router's interface, its neighbour there and the link's weight."""
        return {f"core{tail}": (tail, weight) for head, tail, weight in self.arcs if head == 0}

    def search(self, source: int) -> BestSets:
        return search(self.graph, source, self.metrics, max_routes=self.max_routes)

    def set_weight(self, slot: int, weight: Weight) -> None:
        self.arcs[slot] = (*self.arcs[slot][:2], weight)
        self.graph.set_link(slot, *self.arcs[slot])
        self.versions[slot] += 1

    def both_ways(self, slot: int) -> list[int]:
        ends = set(self.arcs[slot][:2])
        return [other for other, (head, tail, _) in enumerate(self.arcs) if {head, tail} == ends]

    def fail(self, slot: int) -> None:
        self.down.add(slot)
        self.graph.remove_link(slot)
        self.versions[slot] += 1

    def mend(self, slot: int) -> None:
        self.down.remove(slot)
        self.set_weight(slot, self.arcs[slot][2])

    def hops_down(self) -> set[tuple[str, str]]:
        return {(f"r{self.arcs[slot][0]}", f"r{self.arcs[slot][1]}") for slot in self.down}

    def report(self, slot: int) -> Report[Link]:
        """Nobody uses a failed link, so its report is flooded."""
        (head, tail, weight), up = self.arcs[slot], slot not in self.down
        link = Link(f"r{head}", self.versions[slot], 1, slot, f"r{tail}", "eth1", up, *weight, b"", 0)
        return Report(link, up, 0 if up else FLOOD_MS)


class StandIn:
    """A neighbour that speaks the real transport and has a real best set, but no data plane."""

    def __init__(self, domain: Domain, number: int):
        self.domain, self.number = domain, number
        settings = Settings(f"r{number}", {"eth": LinkSettings()}, keys=KEYS, hello_s=30, dead_s=120)
        self.transport = Neighbors(settings, 1, random.Random(number), Diagnostics())
        self.transport.configure(settings, {1: Interface(1, "eth", "fe80::2", b"\2\0\0\0\0\2", 1500)}, 0)
        self.session = self.best = None
        self.labels, self.numbers, self.reported = {}, itertools.count(17), set()

    def receive(self, data: bytes, now: float) -> None:
        for news in self.transport.receive(data, Endpoint(1, "fe80::1"), now, now):
            match news:
                case Up(adjacency):
                    self._introduce(adjacency.session)
                case Down(ending=ending):
                    raise SystemExit(f"the adjacency ended: {ending.value}")
                case Heard(updates=updates):
                    heard = (
                        one
                        for update in map(spelled_out, updates)
                        for one in (*update.labels, *update.revised)
                    )
                    if retired := [one.label for one in heard if one.retired]:
                        self.session.sender.write(Update(released=retired))

    def _introduce(self, session: Session) -> None:
        self.session = session
        name, words = f"r{self.number}", tuple(metric.word for metric in self.domain.metrics)
        for n in range(1, self.domain.routers):
            prefixes = Prefixes(f"r{n}", 1, 0, (f"10.{n >> 8}.{n & 255}.0/24",))
            node = Node(f"r{n}", 1, 1, words, (), False)
            session.sender.write(Update(nodes=[Report(node, True)], prefixes=[Report(prefixes, True)]))
        egress = Advert(16, name, "", *Weight(), b"", 0, 0, LINK_LIMIT, False)
        session.sender.write(Update(labels=[egress], clean=True))
        self.follow()
        session.sender.write(Update(synced=True))

    def follow(self, news: Sequence[Report[Link]] = ()) -> None:
        """Search again, and send what has changed."""
        previous, self.best = self.best, self.domain.search(self.number)
        slots = set(self.best.link_changes(previous)[0]) - self.reported
        self.reported |= slots
        links = [*news, *(self.domain.report(slot) for slot in sorted(slots) if self.domain.arcs[slot][0])]
        altered = dict.fromkeys([*self.best.changed(previous), *self._cut_off()])
        adverts = [one for destination in altered for one in self._adverts(destination)]
        for start in range(0, max(len(links), len(adverts)), BATCH):
            update = Update(links=links[start : start + BATCH])
            for one in adverts[start : start + BATCH]:
                (update.revised if isinstance(one, Revision) else update.labels).append(one)
            self.session.sender.write(update)

    def _cut_off(self) -> Iterator[int]:
        """The destinations with a label over a failed link. Where another path ties, no weight changes."""
        if down := self.domain.hops_down():
            for destination, labels in self.labels.items():
                if any(not down.isdisjoint(itertools.pairwise(path)) for path in labels):
                    yield destination

    def _adverts(self, destination: int) -> Iterator[Advert | Revision]:
        """As in a real router, a new route takes over a lost one's label where the rank allows."""
        weights = {}
        for slots in self.best.paths(destination):
            arcs = [self.domain.arcs[slot] for slot in slots]
            path = (f"r{self.number}", *(f"r{tail}" for _, tail, _ in arcs))
            if "r0" not in path:
                weights[path] = reduce(extend, (weight for _, _, weight in arcs))
        old = self.labels.get(destination, {})
        new = self.labels[destination] = {}
        spare = [one for path, one in old.items() if path not in weights]
        for path, weight in weights.items():
            before = old.get(path)
            if before is None and (fitting := [one for one in spare if one.rank >= len(path) - 1]):
                spare.remove(before := fitting[0])
            label, rank = (before.label, before.rank) if before else (next(self.numbers), len(path) - 1)
            new[path] = Advert(
                label, path[-1], "\t".join((*path[:-1], "")), *weight, b"", 0, rank, 1500, False
            )
            if new[path] != before:
                yield briefest(before, new[path])
        for one in spare:
            yield briefest(one, replace(one, retired=True))


class Surroundings:
    """All that is not the router under test. Its methods take and give plain values, so it can be remote."""

    def __init__(self, domain: Domain, ifindex_of: Callable[[str], int]):
        self.domain = domain
        self._links = {name: (ifindex_of(name), *link) for name, link in domain.own_links().items()}
        self._neighbors = {index: StandIn(domain, tail) for index, tail, _ in self._links.values()}

    def settings(self) -> Settings:
        """Those of the router under test."""
        classes = tuple(
            ClassSettings(name, Requirement(prefer=metric))
            for name, metric in (("voice", Metric.DELAY), ("default", Metric.COST))
        )
        return Settings(
            "r0",
            {name: LinkSettings(*weight) for name, (_, _, weight) in self._links.items()},
            classes,
            keys=KEYS,
            metrics=self.domain.metrics,
            max_routes=self.domain.max_routes,
            hello_s=30,
            dead_s=120,
        )

    def interfaces(self) -> list[Interface]:
        return [
            Interface(index, name, "fe80::1", bytes(6), 1500) for name, (index, _, _) in self._links.items()
        ]

    def transmit(self, now: float) -> list[tuple[int, bytes]]:
        neighbors = self._neighbors.items()
        return [
            (index, datagram.data) for index, one in neighbors for datagram in one.transport.transmit(now)
        ]

    def receive(self, datagrams: list[Datagram], now: float) -> bool:
        """Returns whether all that the neighbours had to say has been acknowledged."""
        for datagram in datagrams:
            self._neighbors[datagram.ifindex].receive(datagram.data, now)
        return all(one.session and one.session.sender.idle for one in self._neighbors.values())

    def follow(self, slots: list[int]) -> None:
        news = [self.domain.report(slot) for slot in slots]
        for neighbor in self._neighbors.values():
            neighbor.follow(news)


class Bench:
    """The router under test. Without `apply`, its changes go to no data plane."""

    def __init__(
        self, surroundings: Surroundings, apply: Callable[[Changes], Awaitable[object]] | None = None
    ):
        self.surroundings, self.apply, self.now = surroundings, apply, 0.0
        self.busy_s = 0.0
        """The processor time of all the steps for which a daemon would have woken."""
        self.ordering = Ordering()
        self.router = Router(surroundings.settings(), random.Random(0), self.now)
        self.router.set_interfaces(surroundings.interfaces(), self.now)

    async def exchange(self) -> float:
        """Run to rest. Returns the router's processor time up to its last write to the kernel.

        If the change needs no write, it is the time that the router takes to find that out. Labels for ties
        are left out: they carry no traffic, and the router waits for quiet before it looks for them.
        """
        spent = until_kernel = until_decided = 0.0
        reacting = True
        while True:
            self.now += 0.001
            arriving = self.surroundings.transmit(self.now)
            woken = bool(arriving) or self.now >= self.router.deadline
            began = time.thread_time()
            for index, data in arriving:
                self.router.receive(data, index, "fe80::2", self.now)
            # The order is that of the daemon's step.
            revision = self.router._revision
            changes = self.router.think(self.now)
            writes = bool(changes)
            self.ordering.hold_back(changes, changes.strict, self.now)
            if changes and self.apply:
                await self.apply(changes)
            if reacting and writes:
                until_kernel = spent + time.thread_time() - began
            elif reacting and self.router._revision != revision:
                until_decided = spent + time.thread_time() - began
            leaving = self.router.transmit(self.now)
            step_s = time.thread_time() - began
            spent += step_s
            self.busy_s += step_s * woken
            self.router.take_events()
            idle = self.surroundings.receive(leaving, self.now)
            offers = self.router._offers
            if idle and (until_kernel or until_decided) and not (offers.has_work or offers.waiting):
                reacting = False
            if idle and self.router.converged:
                return until_kernel or until_decided

    async def tell(self, slots: list[int]) -> float:
        """Have the neighbours report these links. Returns the time that `exchange` measures."""
        self.surroundings.follow(slots)
        gc.freeze()  # or the router would be charged for collecting among the stand-ins' objects
        spent = await self.exchange()
        self.now += 1.5
        await self.exchange()
        return spent


def draw_link(best: BestSets, rng: random.Random) -> int:
    """Drawn through a route, so that links are picked in proportion to the routes that use them."""
    return rng.choice(rng.choice(best.paths(rng.choice(best.destinations()))))

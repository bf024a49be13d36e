"""Cheap paths within a delay bound, from least-delay and least-cost routes alone.

These are the algorithms of "Stateless QoS Routing in IP Networks" (Zhang, Krunz, Mouftah and Chen). A path
has at most two segments, each of least delay or of least cost, which meet at a relay. All of them find a
path whenever one is in time, and differ in where they look for the relay:

- `ldp` takes the least-delay path.
- `h1` takes the least-cost path if that is in time. So do the following, before they look further.
- `h2` tries every router.
- `h3` tries the routers on those two paths, going back from the destination, with the source's tables.
- `ddca` tries them going forward, with each one's own tables, as a daemon's probes do.

Every link has some delay, so a path that doubles back always loses to one through an earlier relay.
"""

from collections.abc import Callable, Iterator
from enum import StrEnum
from functools import cached_property, lru_cache, reduce
from typing import NamedTuple

from bestqosd.errors import BestqosError
from bestqosd.routing import ddca
from bestqosd.routing.bestset import Graph, search
from bestqosd.routing.weights import Metric, Weight, extend

_DELAY, _COST = Metric.DELAY, Metric.COST
_OTHER = {_DELAY: _COST, _COST: _DELAY}
_REMEMBERED_TABLES = 32


class Algorithm(StrEnum):
    LDP = "ldp"
    H1 = "h1"
    H2 = "h2"
    H3 = "h3"
    DDCA = "ddca"


class RelayRoute(NamedTuple):
    weight: Weight
    path: list[int]
    """Link ids, from the source onwards."""
    relay: int | None
    segments: tuple[Metric, ...]
    """What each segment has least of: one metric without a relay, two with."""


class _Table:
    """The least-delay and least-cost routes between one router and all the others."""

    def __init__(self, graph: Graph, root: int, traffic: int) -> None:
        self._root = root
        self._sets = search(graph, root, (_DELAY, _COST), traffic=traffic, extremes=True)
        self._weights = {root: (Weight(), Weight())}

    def weights(self, node: int) -> tuple[Weight, ...]:
        """Least delay, then least cost; nothing if there is no path."""
        if node not in self._weights:
            routes = self._sets.routes(node)
            if not routes:
                return ()
            self._weights[node] = routes[0].weight, routes[-1].weight
        return self._weights[node]

    def weight(self, node: int, least: Metric) -> Weight:
        return self.weights(node)[least == _COST]

    def path(self, node: int, least: Metric) -> list[int]:
        return [] if node == self._root else self._sets.paths(node)[-1 if least == _COST else 0]

    @cached_property
    def by_cost(self) -> list[tuple[int, int, int, Metric]]:
        """Every route as (cost, delay, node, what it has least of), cheapest first."""
        return sorted(
            (weight.cost, weight.delay_us, node, least)
            for node in self._sets.destinations()
            for least, weight in zip((_DELAY, _COST), self.weights(node), strict=True)
        )


class RelayFinder:
    """Answers for `graph` as it is now, and for packets with one assignment of tags.

    Routes from a source, and for `h2` and `ddca` towards a destination, are computed once and remembered
    for a while, so asking for all destinations in turn costs at most one small search for each.
    """

    def __init__(self, graph: Graph, assignment: int = 0) -> None:
        traffic = 1 << assignment
        forward, backward = Graph(), Graph()
        self._tails: dict[int, int] = {}
        self._weights: dict[int, Weight] = {}
        for link_id, head, tail, weight, policy in graph.links():
            if weight.delay_us < 1:
                raise BestqosError(f"relay paths need every link's delay to be at least 1 µs: {weight}")
            forward.set_link(link_id, head, tail, weight, policy)
            backward.set_link(link_id, tail, head, weight, policy)
            self._tails[link_id], self._weights[link_id] = tail, weight
        remember = lru_cache(_REMEMBERED_TABLES)
        self._from: Callable[[int], _Table] = remember(lambda node: _Table(forward, node, traffic))
        self._towards: Callable[[int], _Table] = remember(lambda node: _Table(backward, node, traffic))

    def route(
        self, algorithm: Algorithm | str, source: int, destination: int, max_delay_us: int | None = None
    ) -> RelayRoute | None:
        """The algorithm's path, or None if no permitted path is within the bound."""
        if algorithm not in tuple(Algorithm):
            raise BestqosError(f"unknown algorithm {algorithm!r}; choose from {', '.join(Algorithm)}")
        table = self._from(source)
        if destination == source or not table.weights(destination):
            return None
        least_delay, least_cost = table.weights(destination)
        bound = least_cost.delay_us if max_delay_us is None else max_delay_us
        if least_delay.delay_us > bound:
            return None
        if algorithm != Algorithm.LDP and least_cost.delay_us <= bound:
            return RelayRoute(least_cost, table.path(destination, _COST), None, (_COST,))
        relayed = None
        if algorithm == Algorithm.H2:
            relayed = self._through_any_router(table, destination, bound)
        elif algorithm == Algorithm.H3:
            relayed = self._back_along_paths(table, destination, bound)
        elif algorithm == Algorithm.DDCA:
            relayed = self._by_probing(source, destination, bound)
        if relayed and relayed.weight.cost < least_delay.cost:
            return relayed
        return RelayRoute(least_delay, table.path(destination, _DELAY), None, (_DELAY,))

    def _through_any_router(self, table: _Table, destination: int, bound: int) -> RelayRoute | None:
        onward = self._towards(destination)
        direct = table.weight(destination, _DELAY)
        best, choice = (direct.cost, direct.delay_us), None
        for cost, delay_us, relay, first in table.by_cost:
            if cost > best[0]:
                break
            if delay_us >= bound:
                continue
            for second, rest in zip((_DELAY, _COST), onward.weights(relay), strict=False):
                total = (cost + rest.cost, delay_us + rest.delay_us)
                if total[1] <= bound and total < best:
                    best, choice = total, (relay, first, second)
        if choice is None:
            return None
        relay, first, second = choice
        return self._join(table.path(relay, first), onward.path(relay, second)[::-1], first, second)

    def _back_along_paths(self, table: _Table, destination: int, bound: int) -> RelayRoute | None:
        found = []
        # Going back along the least-delay path a relay gets faster and costlier, so the first one in time is
        # the best. Along the least-cost path it gets slower and cheaper, so all those in time count.
        for relay, rest, delay_us in self._relays(table, destination, _DELAY):
            if delay_us <= bound:
                found.append(self._join(table.path(relay, _COST), rest, _COST, _DELAY))
                break
        for relay, rest, delay_us in self._relays(table, destination, _COST):
            if delay_us > bound:
                break
            found.append(self._join(table.path(relay, _DELAY), rest, _DELAY, _COST))
        return min(found, key=lambda route: (route.weight.cost, route.weight.delay_us), default=None)

    def _relays(self, table: _Table, destination: int, rest: Metric) -> Iterator[tuple[int, list[int], int]]:
        """Each relay on a path, last first, with the rest of that path and the delay from end to end."""
        path = table.path(destination, rest)
        rest_us = 0
        for index in range(len(path) - 1, 0, -1):
            relay = self._tails[path[index - 1]]
            rest_us += self._weights[path[index]].delay_us
            yield relay, path[index:], table.weight(relay, _OTHER[rest]).delay_us + rest_us

    def _by_probing(self, source: int, destination: int, bound: int) -> RelayRoute | None:
        onward = self._towards(destination)
        least_delay, least_cost = onward.weights(source)
        probes: list[ddca.Probe[int]] = ddca.launch(least_delay, least_cost, bound)
        reply = ddca.best_reply(self._travel(probe, source, onward) for probe in probes)
        if reply is None or reply.relay is None:
            return None
        first, second = reply.follows, _OTHER[reply.follows]
        to_relay = self._from(source).path(reply.relay, first)
        return self._join(to_relay, onward.path(reply.relay, second)[::-1], first, second)

    def _travel(self, probe: ddca.Probe[int], source: int, onward: _Table) -> ddca.Probe[int]:
        for link_id in onward.path(source, probe.follows)[:0:-1]:
            router = self._tails[link_id]
            least_delay, least_cost = onward.weights(router)
            probe, goes_on = ddca.visit(
                ddca.cross(probe, self._weights[link_id]), router, least_delay, least_cost
            )
            if not goes_on:
                break
        return probe

    def _join(self, to_relay: list[int], rest: list[int], first: Metric, second: Metric) -> RelayRoute:
        path = to_relay + rest
        weight = reduce(extend, (self._weights[link_id] for link_id in path))
        return RelayRoute(weight, path, self._tails[to_relay[-1]], (first, second))

"""The two ways to answer a query: the exact best sets, or a relay algorithm measured against them."""

import time
from collections.abc import Iterable
from typing import NamedTuple

from bestqosd.planner.query import Query
from bestqosd.routing.bestset import BestSets, Graph, MemoryLimitError, search
from bestqosd.routing.choice import Requirement, choose
from bestqosd.routing.relay import RelayFinder
from bestqosd.routing.weights import Metric, Weight
from bestqosd.topology import Topology


class Found(NamedTuple):
    weight: Weight
    policy: int
    path: tuple[str, ...]
    relay: str | None = None
    excess_cost: int | None = None


class _Candidate(NamedTuple):
    """A route before its path is spelt out, which is most of the work."""

    weight: Weight
    policy: int
    place: int


class _Network:
    """A topology in the search's numbers."""

    def __init__(self, topology: Topology, min_bandwidth_kbps: int = 0) -> None:
        self.index = {name: number for number, name in enumerate(topology.routers)}
        self.graph = Graph()
        self._tails: list[str] = []
        for head, tail, way in topology.arcs():
            if way.weight.bandwidth_kbps >= min_bandwidth_kbps:
                self.graph.set_link(
                    len(self._tails), self.index[head], self.index[tail], way.weight, way.policy
                )
                self._tails.append(tail)

    def routers(self, source: str, slots: Iterable[int]) -> tuple[str, ...]:
        return (source, *map(self._tails.__getitem__, slots))


class ExactSolver:
    def __init__(self, topology: Topology, query: Query) -> None:
        self._query = query
        self._requirement = Requirement(query.bounds, query.prefer or Metric.DELAY, refuse=True)
        self._network = network = _Network(topology)
        source = network.index[query.source]
        self._sets = search(
            network.graph, source, query.metrics, traffic=query.traffic, max_routes=query.max_routes
        )
        self.compute_ms = self._sets.compute_ms
        self.notes: list[str] = []

    def thinned(self, destination: str) -> bool:
        return self._sets.thinned(self._network.index[destination])

    def best_set(self, destination: str) -> list[Found]:
        """Whatever the bounds and the preference."""
        return self._with_paths(destination, self._candidates(destination))

    def answer(self, destination: str) -> list[Found]:
        routes = self._candidates(destination)
        if self._query.prefer is not None:
            chosen = choose(routes, self._requirement)
            routes = [] if chosen is None else [chosen]
        elif self._query.bounds:
            routes = [route for route in routes if not self._requirement.misses(route.weight)]
        return self._with_paths(destination, routes)

    def _candidates(self, destination: str) -> list[_Candidate]:
        routes = self._sets.routes(self._network.index[destination])
        return [_Candidate(weight, policy, place) for place, (weight, policy) in enumerate(routes)]

    def _with_paths(self, destination: str, routes: list[_Candidate]) -> list[Found]:
        paths = self._sets.paths(self._network.index[destination]) if routes else []
        source, routers = self._query.source, self._network.routers
        return [Found(weight, policy, routers(source, paths[place])) for weight, policy, place in routes]


class RelaySolver:
    """Relay algorithms know only delay and cost, so links below a bandwidth bound are left out first."""

    def __init__(self, topology: Topology, query: Query) -> None:
        self._topology, self._query = topology, query
        bounds = dict(query.bounds)
        self._max_delay_us = bounds.get(Metric.DELAY)
        self._network = network = _Network(topology, bounds.get(Metric.BANDWIDTH, 0))
        source = network.index[query.source]
        # No link tells the assignments in `traffic` apart, so any one of them stands for all.
        finder = RelayFinder(network.graph, query.traffic.bit_length() - 1)
        start = time.perf_counter()
        self._routes = {
            name: finder.route(query.algorithm, source, network.index[name], self._max_delay_us)
            for name in query.destinations
        }
        self.compute_ms = (time.perf_counter() - start) * 1e3
        self.notes: list[str] = []
        self._exact: BestSets | None = None
        try:
            self._exact = search(network.graph, source, (Metric.DELAY, Metric.COST), traffic=query.traffic)
        except MemoryLimitError:
            self.notes.append("the exact answer is past the memory limit, so costs are not compared with it")

    def thinned(self, destination: str) -> bool:
        return False

    def best_set(self, destination: str) -> list[Found]:
        return ExactSolver(self._topology, self._query).best_set(destination)

    def answer(self, destination: str) -> list[Found]:
        route = self._routes[destination]
        if route is None:
            return []
        path = self._network.routers(self._query.source, route.path)
        relay = None if route.relay is None else self._topology.routers[route.relay]
        return [
            Found(route.weight, self._query.traffic, path, relay, self._excess(destination, route.weight))
        ]

    def _excess(self, destination: str, weight: Weight) -> int | None:
        if self._exact is None:
            return None
        limit = self._max_delay_us
        weights = [route.weight for route in self._exact.routes(self._network.index[destination])]
        return weight.cost - min(other.cost for other in weights if limit is None or other.delay_us <= limit)

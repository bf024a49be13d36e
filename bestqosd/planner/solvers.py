"""The two ways to answer a query: the exact best sets, or a relay algorithm measured against them."""

import time
from collections.abc import Iterable
from dataclasses import replace
from functools import cache

from bestqosd.planner.query import Query
from bestqosd.planner.route import Route
from bestqosd.routing.bestset import BestSets, Graph, MemoryLimitError, search
from bestqosd.routing.choice import Requirement, choose
from bestqosd.routing.expression import describe_policy
from bestqosd.routing.relay import RelayFinder
from bestqosd.routing.weights import Metric, Weight, loss_ppm
from bestqosd.topology import Topology


class _Network:
    """A topology in the search's numbers, and the way back from those to names."""

    def __init__(self, topology: Topology, source: str, min_bandwidth_kbps: int = 0) -> None:
        self.index = {name: number for number, name in enumerate(topology.routers)}
        self.graph = Graph()
        self._source = source
        self._describe = cache(lambda policy: describe_policy(policy, topology.tags))
        self._tails: list[str] = []
        for head, tail, way in topology.arcs():
            if way.weight.bandwidth_kbps >= min_bandwidth_kbps:
                link_id = len(self._tails)
                self.graph.set_link(link_id, self.index[head], self.index[tail], way.weight, way.policy)
                self._tails.append(tail)

    def route(self, weight: Weight, policy: int, link_ids: Iterable[int]) -> Route:
        path = (self._source, *map(self._tails.__getitem__, link_ids))
        return Route(*weight[:4], loss_ppm(weight.loss), path, self._describe(policy))


class ExactSolver:
    def __init__(self, topology: Topology, query: Query) -> None:
        self._query = query
        self._requirement = Requirement(query.bounds, query.prefer or Metric.DELAY, refuse=True)
        self._network = network = _Network(topology, query.source)
        source = network.index[query.source]
        self._sets = search(
            network.graph, source, query.metrics, traffic=query.traffic, max_routes=query.max_routes
        )
        self.compute_ms = self._sets.compute_ms
        self.notes: list[str] = []

    def thinned(self, destination: str) -> bool:
        return self._sets.thinned(self._network.index[destination])

    def best_set(self, destination: str) -> list[Route]:
        """Whatever the bounds and the preference."""
        node = self._network.index[destination]
        routes = zip(self._sets.routes(node), self._sets.paths(node), strict=True)
        return [self._network.route(weight, policy, path) for (weight, policy), path in routes]

    def answer(self, destination: str) -> list[Route]:
        node = self._network.index[destination]
        routes = self._sets.routes(node)
        if self._query.prefer is not None:
            chosen = choose(routes, self._requirement)
            kept = [] if chosen is None else [routes.index(chosen)]
        elif self._query.bounds:
            kept = [n for n, route in enumerate(routes) if not self._requirement.misses(route.weight)]
        else:
            return self.best_set(destination)
        # Naming a path's routers is most of the work, so it is done for the kept routes alone.
        paths = self._sets.paths(node) if kept else []
        return [self._network.route(*routes[n], paths[n]) for n in kept]


class RelaySolver:
    """Relay algorithms know only delay and cost, so links below a bandwidth bound are left out first."""

    def __init__(self, topology: Topology, query: Query) -> None:
        self._topology, self._query = topology, query
        bounds = dict(query.bounds)
        self._max_delay_us = bounds.get(Metric.DELAY)
        self._network = network = _Network(topology, query.source, bounds.get(Metric.BANDWIDTH, 0))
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

    def best_set(self, destination: str) -> list[Route]:
        return ExactSolver(self._topology, self._query).best_set(destination)

    def answer(self, destination: str) -> list[Route]:
        route = self._routes[destination]
        if route is None:
            return []
        relay = None if route.relay is None else self._topology.routers[route.relay]
        named = self._network.route(route.weight, self._query.traffic, route.path)
        return [replace(named, relay=relay, excess_cost=self._excess(destination, route.weight))]

    def _excess(self, destination: str, weight: Weight) -> int | None:
        if self._exact is None:
            return None
        limit = self._max_delay_us
        weights = [route.weight for route in self._exact.routes(self._network.index[destination])]
        return weight.cost - min(other.cost for other in weights if limit is None or other.delay_us <= limit)

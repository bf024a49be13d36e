"""The routes from one router, and the function that finds them."""

import os
from collections.abc import Iterable, Iterator, Mapping

from bestqosd.errors import BestqosError
from bestqosd.planner import plot
from bestqosd.planner.query import Query, parse_query
from bestqosd.planner.route import Route
from bestqosd.planner.solvers import ExactSolver, RelaySolver
from bestqosd.routing.weights import Metric, loss_ppm
from bestqosd.topology import Topology
from bestqosd.units import quoted


class Plan(Mapping[str, list[Route]]):
    """The routes to each destination, built when they are asked for. `best_paths` makes one."""

    def __init__(self, topology: Topology, query: Query) -> None:
        self._query = query
        self._destinations = dict.fromkeys(query.destinations)
        self._solver = (ExactSolver if query.algorithm == "exact" else RelaySolver)(topology, query)
        self.source = query.source
        self.metrics = tuple(metric.word for metric in query.metrics)
        self.algorithm = query.algorithm
        self.compute_ms = self._solver.compute_ms
        self.thinned = tuple(filter(self._solver.thinned, query.destinations))
        """The destinations whose best set `max_routes` may have cut short."""
        self.assumptions = (*topology.assumptions, *query.notes, *self._solver.notes)

    def __getitem__(self, destination: str) -> list[Route]:
        if destination not in self._destinations:
            raise KeyError(destination)
        return self._solver.answer(destination)

    def __contains__(self, destination: object) -> bool:
        return destination in self._destinations

    def __iter__(self) -> Iterator[str]:
        return iter(self._destinations)

    def __len__(self) -> int:
        return len(self._destinations)

    def plot(self, destination: str, path: str | os.PathLike[str]) -> None:
        """Draw the whole best set to a destination, with the bounds and the chosen route marked."""
        answer = self[destination]
        routes = self._solver.best_set(destination)
        if not routes:
            raise BestqosError(f"there is no route to {quoted(destination)}, so nothing to plot")
        chooses = self._query.prefer is not None or self.algorithm != "exact"
        bounds = {m: loss_ppm(limit) if m is Metric.LOSS else limit for m, limit in self._query.bounds}
        title = f"Best set from {self.source} to {destination}" + " (thinned)" * (destination in self.thinned)
        plot.draw(path, title, routes, self._query.metrics, bounds, answer[0] if chooses and answer else None)


def best_paths(
    topology: Topology,
    source: str,
    *,
    to: str | None = None,
    metrics: str | Iterable[str] | None = None,
    tags: str | Iterable[str] | None = None,
    max_delay: str | None = None,
    min_bandwidth: str | None = None,
    max_cost: str | int | None = None,
    max_jitter: str | None = None,
    max_loss: str | None = None,
    prefer: str | None = None,
    max_routes: int | None = None,
    algorithm: str = "exact",
) -> Plan:
    """The best set from `source` to every other router, or only to `to`.

    The arguments are the options of `bestqos paths`, and bounds carry their units ("30ms").
    `tags=None` plans for all traffic at once, and `tags=[]` for traffic with no tags. A mistake, or
    a search that outgrows its memory limit, raises `BestqosError`.
    """
    bounds = dict(zip(Metric, (max_delay, min_bandwidth, max_cost, max_jitter, max_loss), strict=True))
    query = parse_query(topology, source, to, metrics, tags, bounds, prefer, max_routes, algorithm)
    return Plan(topology, query)

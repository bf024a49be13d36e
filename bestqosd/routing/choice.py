"""Which route of a best set a class takes."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Protocol, TypeVar

from bestqosd.routing.weights import Metric, Weight, badness


@dataclass(frozen=True)
class Requirement:
    bounds: tuple[tuple[Metric, int], ...] = ()
    """The worst acceptable value of each bounded metric, in a `Weight`'s units."""
    prefer: Metric = Metric.DELAY
    refuse: bool = False
    """Whether no route at all is better than the nearest miss."""

    def misses(self, weight: Weight) -> list[Metric]:
        return [metric for metric, limit in self.bounds if _excess(weight, metric, limit) > 0]

    def order(self, weight: Weight) -> tuple[float, ...]:
        """Lower is better: the relative distance from the bounds, the preference, then every metric."""
        distance = sum(_excess(weight, metric, limit) for metric, limit in self.bounds) if self.bounds else 0
        return (distance, badness(weight, self.prefer), weight[0], -weight[1], *weight[2:])


class Weighted(Protocol):
    @property
    def weight(self) -> Weight: ...


_Route = TypeVar("_Route", bound=Weighted)


def choose(routes: Iterable[_Route], requirement: Requirement) -> _Route | None:
    """The preferred route within the bounds; failing that the nearest, unless the class refuses."""
    if not requirement.bounds:
        return min(routes, key=_UNBOUNDED[requirement.prefer], default=None)
    best = min(routes, key=lambda route: requirement.order(route.weight), default=None)
    if best is not None and requirement.refuse and requirement.misses(best.weight):
        return None
    return best


def _unbounded(prefer: Metric) -> Callable[[Weighted], tuple[int, ...]]:
    """`Requirement.order` without the distance, which most classes do not need."""
    sign, position = -1 if prefer is Metric.BANDWIDTH else 1, int(prefer)

    def order(route: Weighted) -> tuple[int, ...]:
        delay_us, bandwidth_kbps, cost, jitter_us, loss = weight = route.weight
        return (sign * weight[position], delay_us, -bandwidth_kbps, cost, jitter_us, loss)

    return order


_UNBOUNDED = {metric: _unbounded(metric) for metric in Metric}


def _excess(weight: Weight, metric: Metric, limit: int) -> float:
    value = weight[metric]
    if metric is Metric.BANDWIDTH:
        return max(0, limit - value) / max(value, 1)
    return max(0, value - limit) / max(limit, 1)

"""Which route of a best set a class takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

from bestqosd.routing.weights import Metric, Weight, badness, undrained, weight_json

_BANDWIDTH = int(Metric.BANDWIDTH)


class Breach(NamedTuple):
    """In the units of JSON."""

    metric: Metric
    found: int
    bound: int

    @property
    def excess(self) -> int:
        return abs(self.found - self.bound)


@dataclass(frozen=True)
class Requirement:
    bounds: tuple[tuple[Metric, int], ...] = ()
    """The worst acceptable value of each bounded metric, in a `Weight`'s units."""
    prefer: Metric = Metric.DELAY
    refuse: bool = False
    """Whether no route at all is better than the nearest miss."""

    def misses(self, weight: Weight) -> list[Metric]:
        return [metric for metric, limit in self.bounds if _excess(weight, metric, limit) > 0]

    def bounds_json(self) -> dict[str, int]:
        bounds = dict(self.bounds)
        return weight_json(Weight(*(bounds.get(metric, 0) for metric in Metric)), list(bounds))

    def breaches(self, weight: Weight) -> tuple[Breach, ...]:
        """For people, so a last resort is judged without its penalty."""
        own = undrained(weight) if weight.is_drained else weight
        missed = self.misses(own)
        found, bounds = weight_json(own, missed), self.bounds_json()
        return tuple(Breach(metric, found[metric.json_key], bounds[metric.json_key]) for metric in missed)

    def order(self, weight: Weight) -> tuple[float, ...]:
        """Lower is better: the relative distance from the bounds, the preference, then every metric."""
        distance = 0.0
        for metric, limit in self.bounds:
            distance += _excess(weight, metric, limit)
        return (distance, badness(weight, self.prefer), weight[0], -weight[1], *weight[2:])


class Weighted(Protocol):
    @property
    def weight(self) -> Weight: ...


_Route = TypeVar("_Route", bound=Weighted)


def choose(routes: Sequence[_Route], requirement: Requirement) -> _Route | None:
    """The preferred route within the bounds; failing that the nearest, unless the class refuses."""
    if routes and not requirement.bounds:
        # The preferred metric alone settles most choices, at a fraction of the cost of a full order.
        position = int(requirement.prefer)
        chosen, sign = routes[0], -1 if position == _BANDWIDTH else 1
        least = sign * chosen.weight[position]
        for route in routes[1:]:
            value = sign * route.weight[position]
            if value < least or (value == least and _every_metric(route) < _every_metric(chosen)):
                chosen, least = route, value
        return chosen
    best = min(routes, key=lambda route: requirement.order(route.weight), default=None)
    if best is not None and requirement.refuse and requirement.misses(best.weight):
        return None
    return best


def rivaled(chosen: Weighted, others: Sequence[Weighted], requirement: Requirement) -> bool:
    """Whether `choose` might take one of the others instead. So it might, if `chosen` is among them."""
    if requirement.bounds:
        order = requirement.order(chosen.weight)
        return any(requirement.order(other.weight) <= order for other in others)
    position = requirement.prefer
    value = chosen.weight[position]
    for other in others:
        if other.weight[position] >= value if position == _BANDWIDTH else other.weight[position] <= value:
            return True
    return False


def _every_metric(route: Weighted) -> tuple[int, ...]:
    delay_us, bandwidth_kbps, cost, jitter_us, loss = route.weight
    return delay_us, -bandwidth_kbps, cost, jitter_us, loss


def _excess(weight: Weight, metric: Metric, limit: int) -> float:
    value = weight[metric]
    if metric == _BANDWIDTH:
        return (limit - value) / (value or 1) if value < limit else 0.0
    return (value - limit) / max(limit, 1) if value > limit else 0.0

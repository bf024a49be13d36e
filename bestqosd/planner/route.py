"""One answer of a plan."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Route:
    """Every metric is given for the path, but only those of the plan took part in choosing it."""

    delay_us: int
    bandwidth_kbps: int
    cost: int
    jitter_us: int
    loss_ppm: int
    path: tuple[str, ...]
    """The routers from the source to the destination."""
    allow: str
    """The traffic for which this route is in the best set."""
    relay: str | None = None
    """Where a relay algorithm joins two segments; None for a path in one piece."""
    excess_cost: int | None = None
    """How much more a relay algorithm's path costs than the cheapest within the bounds."""

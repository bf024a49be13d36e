"""The decisions of DDCA, the distributed delay-constrained algorithm of Zhang, Krunz, Mouftah and Chen.

The source sends one probe along its least-delay path and one along its least-cost path. Each router on
the way asks whether changing to the other kind of path there would be cheaper and still in time. A probe
carries all the state, so routers keep none.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from bestqosd.routing.weights import Metric, Weight

_Router = TypeVar("_Router")


@dataclass(frozen=True)
class Probe(Generic[_Router]):
    follows: Metric
    """DELAY or COST: the path taken up to the relay. The other one is taken from there on."""
    max_delay_us: int
    best_cost: int
    """Of the cheapest path known to be in time, which at first is the least-delay path."""
    best_delay_us: int
    relay: _Router | None = None
    delay_us: int = 0
    """With `cost`, the sum over the links crossed so far."""
    cost: int = 0


def worth_probing(least_delay: Weight, least_cost: Weight, max_delay_us: int) -> bool:
    """No relay helps if even the least-delay path is late, or the least-cost path is in time."""
    return least_delay.delay_us <= max_delay_us < least_cost.delay_us


def launch(least_delay: Weight, least_cost: Weight, max_delay_us: int) -> list[Probe[_Router]]:
    """The source's probes, if any."""
    if not worth_probing(least_delay, least_cost, max_delay_us):
        return []
    return [
        Probe(follows, max_delay_us, least_delay.cost, least_delay.delay_us)
        for follows in (Metric.DELAY, Metric.COST)
    ]


def cross(probe: Probe[_Router], link: Weight) -> Probe[_Router]:
    """The probe as it arrives at the far end of a link."""
    return replace(probe, delay_us=probe.delay_us + link.delay_us, cost=probe.cost + link.cost)


def visit(
    probe: Probe[_Router], router: _Router, least_delay: Weight, least_cost: Weight
) -> tuple[Probe[_Router], bool]:
    """What a router with these two routes to the destination makes of a probe, and whether it goes on.

    A probe that does not go on, or whose next hop is the destination, returns to the source as the reply.
    """
    rest = least_cost if probe.follows == Metric.DELAY else least_delay
    delay_us, cost = probe.delay_us + rest.delay_us, probe.cost + rest.cost
    in_time = delay_us <= probe.max_delay_us
    # Only a strict gain counts. A path that doubles back costs no less than one through an earlier relay.
    if in_time and cost < probe.best_cost:
        probe = replace(probe, relay=router, best_cost=cost, best_delay_us=delay_us)
    # Along the least-delay path later relays only cost more; along the other they only take longer.
    return probe, not in_time if probe.follows == Metric.DELAY else in_time


def best_reply(replies: Iterable[Probe[_Router]]) -> Probe[_Router] | None:
    """The reply with the cheapest relay, whatever their order; None means the least-delay path."""
    return min(
        (reply for reply in replies if reply.relay is not None),
        key=lambda reply: (reply.best_cost, reply.best_delay_us, reply.follows),
        default=None,
    )

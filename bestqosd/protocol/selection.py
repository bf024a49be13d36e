"""Backs a destination's best set with neighbours' labels.

The search says which weights exist; only a neighbour's label can carry a packet. The two are matched by
weight and never by path, because with a bottleneck metric the rest of a best path is often not in the
neighbour's own set. At rest, a label that covers a best route equals it, since nothing beats a best
route. A label that looks better than the best set is news that its sender has yet to hear.
"""

from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from functools import cache, reduce
from operator import itemgetter, or_

from bestqosd.protocol.port import Offer
from bestqosd.routing.bestset import Route
from bestqosd.routing.choice import Requirement
from bestqosd.routing.weights import Metric, Weight, badness, covers

Selection = dict[Offer, None]


def match(
    wanted: Iterable[Route], offers: Iterable[Offer], metrics: tuple[Metric, ...], selection: Selection
) -> list[Route]:
    """Select the offers that equal wanted routes, the earliest of any tie. Returns what is left unbacked."""
    key = projection(metrics)
    by_weight: dict[Hashable, list[Offer]] = {}
    for offer in offers:
        by_weight.setdefault(key(offer.weight), []).append(offer)
    unbacked = []
    for weight, traffic in wanted:
        ties = by_weight.get(key(weight), ())
        if ties and ties[0].admits == traffic:
            selection[ties[0]] = None
        elif traffic := _cover(traffic, ties, selection):
            unbacked.append(Route(weight, traffic))
    return unbacked


def tide_over(
    selection: Selection, unbacked: list[Route], working: list[Offer], on_offer: Callable[[], list[Offer]]
) -> None:
    """While labels are on their way, keep what works and leave no traffic without a route."""
    selection.update(dict.fromkeys(working))
    traffic = _traffic(unbacked) & ~reduce(or_, (offer.admits for offer in selection), 0)
    if traffic:
        _cover(traffic, sorted(on_offer(), key=lambda offer: (offer.weight.delay_us, offer.rank)), selection)


def make_do(
    selection: Selection,
    unbacked: list[Route],
    offers: list[Offer],
    current: Collection[Offer],
    metrics: tuple[Metric, ...],
    fill: bool,
) -> Selection:
    """The labels will not come, as a neighbour has a budget or other metrics. Take the best on offer.

    That is the best for each single metric and, with `fill`, one more in place of each unbacked route.
    Offers in use keep their place unless they are beaten, so that routers settle.
    """
    offers = sorted(offers, key=lambda offer: (offer not in selection, offer not in current, offer.rank))
    room = len(selection) + len(unbacked)
    for metric in metrics:
        order = (metric, *metrics)
        ranked = sorted(offers, key=lambda offer: [badness(offer.weight, one) for one in order])
        _cover(_traffic(unbacked), ranked, selection)
    spare = [offer for offer in shares(offers, metrics) if offer not in selection] if fill else []
    for route in unbacked:
        admitting = [offer for offer in spare if offer.admits & route.policy and offer not in selection]
        if admitting and len(selection) < room:
            goal = Requirement(tuple((metric, route.weight[metric]) for metric in metrics))
            selection[min(admitting, key=lambda one: (one not in current, goal.order(one.weight)))] = None
    return dict.fromkeys(shares(selection, metrics))


def shares(offers: Iterable[Offer], metrics: Sequence[Metric]) -> dict[Offer, int]:
    """The offers that are unbeaten for some traffic, best first, each with that traffic."""
    result: dict[Offer, int] = {}
    for offer in sorted(offers, key=lambda offer: [badness(offer.weight, metric) for metric in metrics]):
        traffic = offer.admits
        for other in result:
            if covers(other.weight, offer.weight, metrics):
                traffic &= ~other.admits
        if traffic:
            result[offer] = traffic
    return result


def _cover(traffic: int, offers: Iterable[Offer], selection: Selection) -> int:
    for offer in offers:
        if offer.admits & traffic:
            selection[offer] = None
            traffic &= ~offer.admits
            if not traffic:
                break
    return traffic


def _traffic(routes: Iterable[Route]) -> int:
    return reduce(or_, (route.policy for route in routes), 0)


@cache
def projection(metrics: tuple[Metric, ...]) -> Callable[[Weight], Hashable]:
    return itemgetter(*map(int, metrics))

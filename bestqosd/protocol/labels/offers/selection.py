"""Backs a destination's best set with neighbours' labels.

The search says which weights exist; only a neighbour's label can carry a packet. The two are matched by
weight and never by path, because with a bottleneck metric the rest of a best path is often not in the
neighbour's own set. At rest, a label that covers a best route equals it, since nothing beats a best
route. A label that looks better than the best set is out of date, and is passed over.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cache, reduce
from operator import attrgetter, itemgetter, or_

from bestqosd.protocol.labels.offers.offer import Offer
from bestqosd.routing.bestset import Point
from bestqosd.routing.choice import Requirement
from bestqosd.routing.weights import Metric, Weight, badness, covers

Selection = dict[Offer, None]
Wanted = list[tuple[Point, int]]
"""Best routes, each with the traffic that it needs a label for."""

_weight = attrgetter("weight")


def match(wanted: Wanted, offers: list[Offer], metrics: tuple[Metric, ...], selection: Selection) -> Wanted:
    """Select the offers that equal wanted routes, the earliest of any tie. Returns what is left unbacked."""
    points = list(map(projection(metrics), map(_weight, offers)))
    earliest = dict(zip(points[::-1], offers[::-1], strict=True))
    unbacked = []
    for point, traffic in wanted:
        offer = earliest.get(point)
        if offer is None:
            unbacked.append((point, traffic))
        elif offer.admits == traffic or offer.admits & traffic == traffic:
            selection[offer] = None
        else:
            ties = (tie for tie, other in zip(offers, points, strict=True) if other == point)
            if traffic := _cover(traffic, ties, selection):
                unbacked.append((point, traffic))
    return unbacked


def keep_working(
    selection: Selection, unbacked: Wanted, working: list[Offer], on_offer: Callable[[], list[Offer]]
) -> None:
    """While labels are on their way, keep what works and leave no traffic without a route.

    A last resort does not count as one. It may lead through a repair, which takes no full-sized packets.
    """
    selection.update(dict.fromkeys(working))
    traffic = _traffic(unbacked) & ~reduce(or_, (offer.admits for offer in selection if not offer.drained), 0)
    if traffic:
        _cover(traffic, sorted(on_offer(), key=lambda offer: (offer.weight.delay_us, offer.rank)), selection)


def approximate(
    selection: Selection,
    unbacked: Wanted,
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
    for point, traffic in unbacked:
        admitting = [offer for offer in spare if offer.admits & traffic and offer not in selection]
        if admitting and len(selection) < room:
            goal = Requirement(tuple(zip(sorted(metrics), point, strict=True)))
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


def _traffic(routes: Wanted) -> int:
    return reduce(or_, (traffic for _, traffic in routes), 0)


@cache
def projection(metrics: tuple[Metric, ...]) -> Callable[[Weight], Point]:
    first, *others = sorted(map(int, metrics))
    return itemgetter(first, *others) if others else itemgetter(slice(first, first + 1))

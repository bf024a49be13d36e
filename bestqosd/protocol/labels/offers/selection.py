"""Backs a destination's best set with neighbours' labels.

The search says which weights exist; only a neighbour's label can carry a packet. The two are matched by
weight and never by path, because with a bottleneck metric the rest of a best path is often not in the
neighbour's own set. At rest, a label that covers a best route equals it, since nothing beats a best
route. A label that looks better than the best set is out of date, and is passed over.
"""

from collections.abc import Callable, Collection, Container, Iterable, Sequence
from functools import cache, reduce
from operator import attrgetter, itemgetter, le, neg, or_
from typing import Any

from bestqosd.protocol.labels.offers.offer import Offer
from bestqosd.routing.bestset import Point
from bestqosd.routing.choice import Requirement
from bestqosd.routing.weights import Metric, Weight

Selection = dict[Offer, None]
Wanted = list[tuple[Point, int]]
"""Best routes, each with the traffic that it needs a label for."""

_Ranked = tuple[Any, ...]
"""An offer's badness on each metric, a number that breaks ties, and the offer. It is flat, to sort fast."""

_weight, _last = attrgetter("weight"), itemgetter(-1)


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
    Offers in use keep their place unless they are beaten, so that routers settle. No unrestricted offer may
    beat another of `offers`.
    """
    in_use, unbeaten = set(current), set(offers)
    offers = sorted(offers, key=lambda offer: (offer not in selection, offer not in in_use, offer.rank))
    room, ranked, missing = len(selection) + len(unbacked), _ranked(offers, metrics), _traffic(unbacked)
    for column in range(len(metrics)):
        _cover(missing, map(_last, sorted(ranked, key=itemgetter(column))), selection)
    spare = [offer for offer in _shares(ranked, unbeaten) if offer not in selection] if fill else []
    kept, others = [one for one in spare if one in in_use], [one for one in spare if one not in in_use]
    for point, traffic in unbacked:
        for some in (kept, others) if len(selection) < room else ():
            if admitting := [offer for offer in some if offer.admits & traffic]:
                goal = Requirement(tuple(zip(sorted(metrics), point, strict=True)))
                nearest = min(admitting, key=lambda one: goal.order(one.weight))
                some.remove(nearest)
                selection[nearest] = None
                break
    return dict.fromkeys(_shares(_ranked(selection, metrics), unbeaten))


def shares(offers: Iterable[Offer], metrics: Sequence[Metric]) -> dict[Offer, int]:
    """The offers that are unbeaten for some traffic, best first, each with that traffic."""
    return _shares(_ranked(offers, metrics), ())


def _ranked(offers: Iterable[Offer], metrics: Sequence[Metric]) -> list[_Ranked]:
    """Best first, and equal ones in the order given."""
    listed = list(offers)
    weights = list(map(_weight, listed))
    columns = [map(itemgetter(metric), weights) for metric in metrics]
    if Metric.BANDWIDTH in metrics:
        at = metrics.index(Metric.BANDWIDTH)
        columns[at] = map(neg, columns[at])
    return sorted(zip(*columns, range(len(listed)), listed, strict=True))


def _shares(ranked: list[_Ranked], unbeaten: Container[Offer]) -> dict[Offer, int]:
    """An unrestricted offer can at most equal one of `unbeaten`, which spares most comparisons."""
    result: dict[Offer, int] = {}
    every: list[tuple[Point, int]] = []
    restricted: list[tuple[Point, int]] = []
    last_open = None
    for one in ranked:
        badness, offer = one[:-2], one[-1]
        traffic = offer.admits if badness != last_open else 0
        for other, admits in restricted if offer in unbeaten else every:
            if all(map(le, other, badness)) and not (traffic := traffic & ~admits):
                break
        if traffic:
            result[offer] = traffic
            every.append((badness, offer.admits))
            if offer.unrestricted:
                last_open = badness
            else:
                restricted.append(every[-1])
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

"""How a class with `spread` divides its flows among all the paths on offer.

Each path gets what its links can still carry, so a link that several cross is counted once. The class's own
route and its ties are served first, then the others by their number of hops, since a long path takes from
many links what short ones could have used. Paths that are served together rise evenly until a link is full.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import groupby, pairwise

from bestqosd.protocol.fib import MAX_MEMBERS
from bestqosd.protocol.labels.offers import Offer
from bestqosd.protocol.linkstate.graph import Bundle

_LEAST_SHARE = 0.01

FindBundle = Callable[[str, str], Bundle | None]


def spread(first: Sequence[Offer], others: Iterable[Offer], find_bundle: FindBundle) -> dict[Offer, int]:
    """Each path's part, in kbit/s. It always starts with `first[0]`."""

    def turn(offer: Offer) -> int:
        return 0 if offer in first else len(offer.path)

    # A neighbour that is replacing a label has two for one path.
    paths: dict[object, Offer] = {}
    for offer in (*first, *others):
        paths.setdefault((offer.adjacency, offer.advert.via), offer)
    crossed = {offer: _links(offer, find_bundle) for offer in paths.values()}
    room: dict[Hashable, float] = {}
    for links in crossed.values():
        for link, kbps in links.items():
            room[link] = max(kbps, room.get(link, 0))
    parts: dict[Offer, float] = {}
    for _, together in groupby(sorted(crossed, key=turn), turn):
        parts |= _fill({offer: crossed[offer] for offer in together}, room)
    least = _LEAST_SHARE * sum(parts.values())
    rest = sorted(
        (one for one in parts if one is not first[0] and parts[one] >= least), key=lambda one: -parts[one]
    )
    return {offer: max(1, round(parts[offer])) for offer in (first[0], *rest)[:MAX_MEMBERS]}


def _links(offer: Offer, find_bundle: FindBundle) -> dict[Hashable, int]:
    """With their bandwidths. One that no neighbour reports is at least as wide as the path."""
    narrowest = offer.weight.bandwidth_kbps
    links: dict[Hashable, int] = {
        offer: narrowest,
        offer.adjacency.key.ifindex: offer.link.weight.bandwidth_kbps,
    }
    for ends in pairwise(offer.path):
        bundle = find_bundle(*ends)
        links[bundle[:2] if bundle else ends] = max(narrowest, bundle.bandwidth_kbps if bundle else 0)
    return links


def _fill(paths: dict[Offer, dict[Hashable, int]], room: dict[Hashable, float]) -> dict[Offer, float]:
    """Max-min fair parts, which it takes out of `room`."""
    parts, rising = dict.fromkeys(paths, 0.0), list(paths)
    while rising:
        users = Counter(link for offer in rising for link in paths[offer])
        step = min(room[link] / count for link, count in users.items())
        for link, count in users.items():
            room[link] = max(0.0, room[link] - step * count)
        for offer in rising:
            parts[offer] += step
        rising = [offer for offer in rising if all(room[link] > 0.5 for link in paths[offer])]
    return parts

"""What each label of a destination is for, where routes tie.

A route's label shares its flows among the ties. No router on any of their paths is given that label, since
its packets could come back to it. Such a neighbour gets a standby instead: a label for one member that avoids
it. So when its own path fails it can turn to us at once, and it can spread over us.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bestqosd.protocol.labels.offers import Offer


class Role(NamedTuple):
    ties: tuple[Offer, ...] = ()
    """The members after the first."""
    only_for: frozenset[str] = frozenset()
    """For a standby, the routers that may be given it."""

    def serves(self, neighbor: str) -> bool:
        if self.only_for:
            return neighbor in self.only_for
        return not any(tie.advert.visits(neighbor) for tie in self.ties)


PLAIN = Role()


def route_roles(
    selected: Sequence[Offer], tied: Mapping[Offer, tuple[Offer, ...]], with_standbys: bool
) -> dict[Offer, Role]:
    roles = dict.fromkeys(selected, PLAIN)
    for offer, ties in tied.items():
        # One that is selected only for being calmer than its equal must not lead back onto that one.
        detour = any(tie in roles and tie.level > offer.level for tie in ties)
        # A router on a busier tie's path may need the calmer route, and only a standby could give it that.
        joining = (tie for tie in ties if with_standbys or tie.level <= offer.level)
        if offer in roles and not detour and (members := offer.with_ties(joining, offer.policy)[1:]):
            roles[offer] = Role(members)
    return roles


def standby_roles(routes: Mapping[Offer, Role]) -> dict[Offer, Role]:
    """Two are enough for a route: its first member, and another for that member's neighbour."""
    roles: dict[Offer, Role] = {}
    for offer, (ties, _) in routes.items():
        audience = frozenset(router for member in (offer, *ties) for router in member.path) if ties else None
        if audience and not all(audience.issubset(member.path) for member in (offer, *ties)):
            avoiding = [tie for tie in ties if not tie.advert.visits(offer.adjacency.neighbor)]
            avoiding.sort(key=lambda tie: (len(tie.path), tie.path))
            roles |= dict.fromkeys((offer, *avoiding[:1]), Role(only_for=audience))
    return roles

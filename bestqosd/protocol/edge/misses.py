"""How each class fares on its way to each router: the path that it has, and where that is not good enough."""

from collections.abc import Iterator, Mapping, Sequence
from enum import StrEnum
from typing import NamedTuple

from bestqosd.protocol.edge.choices import Choice
from bestqosd.protocol.edge.tables import Edge, Table
from bestqosd.protocol.labels.offers import Offer, Offers
from bestqosd.protocol.settings import ClassSettings, Settings
from bestqosd.routing.choice import Breach
from bestqosd.routing.expression import describe_policy
from bestqosd.routing.traffic import EVERYTHING
from bestqosd.routing.weights import DRAIN_PENALTY


class Shortfall(StrEnum):
    NEAREST = "nearest"  # No route meets the bounds, and the class takes the nearest.
    LAST_RESORT = "last resort"  # Its path cannot be relied on, whatever its weight says.
    REFUSED = "refused"  # No route meets the bounds, and the class takes none.
    FORBIDDEN = "forbidden"  # The paths that are left do not admit the traffic.
    UNREACHABLE = "unreachable"


class Miss(NamedTuple):
    class_name: str
    destination: str
    state: Shortfall
    traffic: int
    path: tuple[str, ...] = ()
    """Of the route that is taken, or the nearest that is refused."""
    breaches: tuple[Breach, ...] = ()

    def json(self, settings: Settings) -> dict[str, object]:
        # The tags that this router never sets make no difference, so they are left out of the description.
        traffic = range(EVERYTHING.bit_length())
        policy = sum(1 << tags for tags in traffic if self.traffic >> (tags & settings.matched_tags) & 1)
        return {
            "class": self.class_name,
            "destination": self.destination,
            "state": self.state.value,
            "found": {one.metric.json_key: one.found for one in self.breaches},
            "bounds": {one.metric.json_key: one.bound for one in self.breaches},
            "excess": {one.metric.json_key: one.excess for one in self.breaches},
            "path": [settings.id, *self.path] if self.path else [],
            "traffic": describe_policy(policy, settings.tags),
        }


class Course(NamedTuple):
    """Where a class's new untagged flows go."""

    delay_us: int
    path: tuple[str, ...]
    paths: int
    """How many share the flows. The other fields are the first one's."""


def courses(edge: Edge, offers: Offers, class_name: str) -> dict[str, Course]:
    return {
        name: Course(one.weight.delay_us % DRAIN_PENALTY, one.path, len(one.members))
        for _, table in _tables(edge, class_name)[:1]
        for name, one in table.choices.items()
        if any(route.carries(1) for route in offers.selected.get(name, ()))
    }


def find_misses(settings: Settings, edge: Edge, offers: Offers, lost: Mapping[str, int]) -> Iterator[Miss]:
    """At most one for each class and router. It has the amounts of the least tagged traffic that misses.

    `lost` has the traffic that once had a route to each router, and has none now. Traffic that never had one
    is kept out by a link policy on purpose, and is no miss.
    """
    for one in settings.classes:
        found: dict[str, Miss] = {}
        for traffic, table in _tables(edge, one.name):
            for name in {**offers.selected, **lost} if one.requirement.bounds else lost:
                routes, choice = offers.selected.get(name, ()), table.choices.get(name)
                if miss := _judge(one, name, traffic, choice, routes, lost.get(name, 0)):
                    first = found.get(name, miss)
                    found[name] = first._replace(traffic=first.traffic | miss.traffic)
        yield from (found[name] for name in sorted(found))


def _tables(edge: Edge, class_name: str) -> list[tuple[int, Table]]:
    keys = edge.layout.keys_for_new_flows(class_name)
    return [(key.aggregate.traffic, edge.tables[key]) for key in keys if key in edge.tables]


def _judge(
    one: ClassSettings, name: str, traffic: int, choice: Choice | None, routes: Sequence[Offer], lost: int
) -> Miss | None:
    requirement = one.requirement
    # The table may hold a label for long after the last route has gone, in case it still forwards.
    if lost & traffic and (routes or requirement.bounds):
        return Miss(one.name, name, Shortfall.FORBIDDEN if routes else Shortfall.UNREACHABLE, lost & traffic)
    taken: Choice | Offer
    if choice and requirement.bounds and (choice.offer.drained or not choice.offer.working):
        state, taken = Shortfall.LAST_RESORT, choice
    elif choice and requirement.misses(choice.weight):
        state, taken = Shortfall.NEAREST, choice
    elif choice:
        return None
    elif requirement.refuse and (permitted := [route for route in routes if route.carries(traffic)]):
        state, taken = Shortfall.REFUSED, min(permitted, key=lambda route: requirement.order(route.weight))
    else:
        return None
    return Miss(one.name, name, state, traffic, taken.path, requirement.breaches(taken.weight))

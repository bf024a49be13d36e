"""All that a driver may read of a Router.

A snapshot copies nothing until it is asked, since a large domain has a great many routes and most readers
want few. So read it before the Router is next called. What it returns is a copy or frozen, and stays valid.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

from bestqosd.protocol.adjacency.addressing import Endpoint
from bestqosd.protocol.adjacency.neighbors import Neighbors
from bestqosd.protocol.adjacency.states import Adjacency, State
from bestqosd.protocol.diagnostics import Diagnostics
from bestqosd.protocol.edge.choices import Choice, direct
from bestqosd.protocol.edge.layout import TableKey as TableKey
from bestqosd.protocol.edge.misses import Course as Course
from bestqosd.protocol.edge.misses import Miss as Miss
from bestqosd.protocol.edge.misses import Shortfall as Shortfall
from bestqosd.protocol.edge.misses import courses, find_misses
from bestqosd.protocol.edge.tables import Edge
from bestqosd.protocol.fib import Push, shares
from bestqosd.protocol.labels.handover import Handover
from bestqosd.protocol.labels.offers import Offer, Offers
from bestqosd.protocol.labels.own_labels import OwnLabels
from bestqosd.protocol.labels.traces import Traces
from bestqosd.protocol.linkstate.domain import Domain
from bestqosd.protocol.linkstate.graph import DomainGraph
from bestqosd.protocol.linkstate.health import Health
from bestqosd.protocol.linkstate.monitor import Monitor
from bestqosd.protocol.linkstate.own_links import OwnLinks
from bestqosd.protocol.linkstate.vectors import Vectors
from bestqosd.protocol.protection import Protection
from bestqosd.protocol.protection.views import Explicit as Explicit
from bestqosd.protocol.protection.views import Repair, copy_view, explicit_view, repair_view
from bestqosd.protocol.settings import Interface, Settings
from bestqosd.protocol.wire.messages import Hello, Hop, Link, Node
from bestqosd.routing.traffic import Level
from bestqosd.routing.weights import Weight, undrained

_delay_us = attrgetter("weight.delay_us")


class Neighbor(NamedTuple):
    hello: Hello
    """The last that it sent."""
    interface: Interface
    address: str
    state: str
    """As `show neighbors` has it: "one-way", "damped", "up" or "stale"."""
    started_at: float = 0.0
    cookie: int = 0
    echo: int = 0
    weight: Weight | None = None
    labels: int = 0
    encapsulation: str | None = None
    mtu: int | None = None
    """For a packet with its labels."""
    largest: int | None = None
    """If the link loses packets within its MTU, the largest that it carries; 0 if under 1,280."""
    condition: str | None = None
    """What makes the link a last resort: "silent" or "lossy"."""
    watched: bool = False
    """Whether its echoes are answered."""
    sent: int = 0
    lost: int = 0
    """Totals of the packets to it that the echoes have accounted for."""


class Branch(NamedTuple):
    """A member of a route's group."""

    weight: Weight
    path: tuple[str, ...]
    interface: str
    neighbor: str
    labels: tuple[int, ...]
    share: float


class Route(NamedTuple):
    """All but `push` and `group` describe the first member."""

    weight: Weight
    path: tuple[str, ...]
    """From the neighbour on."""
    policy: int
    level: Level
    mtu: int
    interface: str
    neighbor: str
    push: Push
    own_label: int | None
    relay: str | None
    selected: bool
    """If not, it is a last resort, or what is left of an older best set."""
    group: tuple[Branch, ...]
    copy: Explicit | str | None = None
    """For a class that is duplicated: the second path, or why there is none."""

    @property
    def labels(self) -> tuple[int, ...]:
        return self.group[0].labels


class Claim(NamedTuple):
    """What a route says that its packets get."""

    push: Push
    weights: list[Weight]
    """One for each member of the push's group."""
    policy: int
    relayed: bool


class Label(NamedTuple):
    rank: int
    policy: int
    retired: bool
    route: Route


class Totals(NamedTuple):
    destinations: int
    routes: int
    labels: int
    prefixes: int
    thinned: int
    compute_ms: float


@dataclass(frozen=True)
class Snapshot:
    settings: Settings
    revision: int
    restarting: bool
    _diagnostics: Diagnostics
    _neighbors: Neighbors
    _vectors: Vectors
    _graph: DomainGraph
    _domain: Domain
    _links: OwnLinks
    _offers: Offers
    _labels: OwnLabels
    _handover: Handover
    _traces: Traces
    _edge: Edge
    _monitor: Monitor
    _protection: Protection

    def totals(self) -> Totals:
        best, selected = self._graph.best, self._offers.selected
        labels = len(self._labels.by_number) + len(self._protection.paths.labels) + bool(self._labels.egress)
        routes = sum(map(len, selected.values()))
        search = (best.thinned_count, best.compute_ms) if best else (0, 0.0)
        return Totals(len(selected), routes, labels, len(self._edge.prefixes.origins), *search)

    def counters(self) -> Counter[str]:
        counters = self._diagnostics.counters.copy()
        counters["retransmissions"] += sum(one.session.sender.retransmissions for one in self._neighbors.up)
        return counters

    def warnings(self, now: float) -> list[str]:
        return self._diagnostics.warnings(now)

    def exceeded_limits(self) -> list[str]:
        return self._vectors.exceeded

    def adjacencies(self) -> list[Neighbor]:
        """Those that are up."""
        return [self._neighbor(one, "up") for one in self._neighbors.up]

    def neighbors(self) -> list[Neighbor]:
        """Also those whose labels outlast their session, and those that have none yet."""
        rows = self.adjacencies()
        up = {Endpoint(one.interface.index, one.address) for one in rows}
        rows += [self._neighbor(one, "stale") for one in self._handover.stale if self._offers.count(one)]
        for at, one in self._neighbors.candidates.items():
            if at not in up:
                state = "damped" if one.state is State.DAMPED else "one-way"
                rows.append(Neighbor(one.hello, self._neighbors.interfaces[at.ifindex], at.address, state))
        return rows

    def unanswered(self, ifindex: int) -> list[str]:
        return self._neighbors.unanswered(ifindex)

    def path_mtus(self, under: int) -> dict[str, int]:
        """For each router that originates prefixes, the least MTU of the routes to them, if under that."""
        gateways = self._edge.gateways.by_number.values()
        narrow = [(one.route.mtu, one.origins) for one in gateways if one.route and 0 < one.route.mtu < under]
        return {name: mtu for mtu, names in sorted(narrow, reverse=True) for name in names}

    def loads(self) -> dict[int, float]:
        return {ifindex: one.load for ifindex, one in self._links.occupancy.items()}

    def level(self, ifindex: int) -> Level:
        return self._links.level(ifindex)

    def routers(self) -> set[str]:
        """All of which some fact is known."""
        return set(self._vectors.by_router)

    def reachable(self, router: str) -> bool:
        return router in self._domain.reachable

    def node(self, router: str) -> Node | None:
        record = self._vectors.records.get((router,))
        return record.fact if record and isinstance(record.fact, Node) else None

    def nodes_unlike(self, mine: Node) -> list[Node]:
        """Those within reach that have other metrics, tags or tables."""
        return [one for one in self._domain.nodes_unlike(mine) if self.reachable(one.router)]

    def links(self) -> list[Link]:
        """Those in the graph, and those that have failed."""
        return [
            link
            for record in self._vectors.records.values()
            if isinstance(link := record.fact, Link) and (record in self._graph.links or not link.up)
            if (node := self.node(link.router)) and node.life == link.life
        ]

    def prefixes(self, router: str) -> list[str]:
        book = self._edge.prefixes
        return sorted(book.own if router == self.settings.id else book.by_router.get(router, ()))

    def prefix_revision(self) -> int:
        """It changes whenever the answers of `look_up` may have."""
        return self._edge.prefixes.revision

    def look_up(self, prefix: str) -> tuple[str | None, tuple[str, ...]]:
        """The longest match in the domain, and the routers that originate it: this one first, if it does."""
        book = self._edge.prefixes
        match = book.longest_match(prefix)
        others = book.origins.get(match or "", ())
        return match, (self.settings.id, *others) if match in book.own else others

    def originators(self, prefix: str) -> list[str]:
        """The other routers within reach that originate this very prefix, in order."""
        return list(filter(self.reachable, self._edge.prefixes.origins.get(prefix, ())))

    def might_take(self, addresses: frozenset[str]) -> bool:
        """Whether the domain has a default route, or a prefix that holds one of these loose host prefixes."""
        book = self._edge.prefixes
        return (
            "0.0.0.0/0" in book.origins or "::/0" in book.origins or not book.shadowed.isdisjoint(addresses)
        )

    def behind(self, gateway: int) -> tuple[str, ...]:
        found = self._edge.gateways.by_number.get(gateway)
        return found.origins if found else ()

    def destinations(self) -> list[str]:
        return list(self._offers.selected)

    def weights(self, destination: str) -> list[tuple[Weight, int]]:
        """Each route's weight and the traffic that it admits, widened. Much quicker than `routes`."""
        return [(offer.weight, offer.admits) for offer in self._offers.selected.get(destination, ())]

    def least_delays(self) -> dict[str, int]:
        """By destination, in microseconds."""
        return {name: min(map(_delay_us, offers)) for name, offers in self._offers.selected.items()}

    def routes(self, destination: str) -> list[Route]:
        return [self._selected(offer) for offer in self._offers.selected.get(destination, ())]

    def claims(self, destination: str) -> list[Claim]:
        """Those of `routes`, and much quicker."""
        return [_claim(self._shared(offer)) for offer in self._offers.selected.get(destination, ())]

    def best_set(self, destination: str) -> list[tuple[Route, int]]:
        """Best first, each with the widened traffic for which no other beats it."""
        return [(self._selected(one), share) for one, share in self._offers.shares(destination).items()]

    def thinned(self, destination: str) -> bool:
        by_budget = self._graph.thinned(destination) and not self.settings.relay_tables
        return by_budget or destination in self._offers.approximate

    def egress_label(self) -> int | None:
        return self._labels.egress.label if self._labels.egress else None

    def labels(self) -> dict[int, Label]:
        return {
            number: Label(one.rank, one.policy, one.retired, self._route(direct((one.offer, *one.role.ties))))
            for number, one in self._labels.by_number.items()
        }

    def explicit_labels(self) -> dict[int, Explicit]:
        """Ours, on other routers' ways round and second paths."""
        return {number: explicit_view(one) for number, one in self._protection.paths.labels.items()}

    def repairs(self) -> list[Repair]:
        """For each adjacency that is up, or is lost and still repaired."""
        lost = filter(self._protection.repairs.covers, self._handover.stale)
        return [repair_view(one, self._protection, self._monitor) for one in (*self._neighbors.up, *lost)]

    def slots(self) -> int:
        return len(self._edge.slots.slots)

    def tables(self) -> dict[TableKey, int]:
        return {key: table.number for key, table in self._edge.tables.items()}

    def table_of(self, class_name: str, tags: int) -> TableKey:
        """For a new flow."""
        return self._edge.layout.key(class_name, tags)

    def origin(self, table: TableKey, origins: tuple[str, ...]) -> str | None:
        return self._edge.origin(table, origins)

    def choice(self, table: TableKey, destination: str) -> Route | None:
        choice = self._edge.tables[table].choices.get(destination)
        return self._route(choice) if choice else None

    def chosen_claim(self, table: TableKey, destination: str) -> Claim | None:
        """That of `choice`, and much quicker."""
        choice = self._edge.tables[table].choices.get(destination)
        return _claim(choice) if choice else None

    def shared_choices(self, table: TableKey) -> dict[str, Route]:
        """Those with several members, by destination."""
        choices = self._edge.tables[table].choices.items()
        return {destination: self._route(one) for destination, one in choices if len(one.members) > 1}

    def courses(self, class_name: str) -> dict[str, Course]:
        """By destination. Much quicker than `choice` for each."""
        return courses(self._edge, self._offers, class_name)

    def admitted(self) -> dict[str, int]:
        """For each destination, the traffic that has a route to it."""
        return dict(self._offers.admitted)

    def misses(self, lost: Mapping[str, int]) -> list[Miss]:
        """`lost` has, by destination, the traffic that should have a route and has none."""
        return list(find_misses(self.settings, self._edge, self._offers, lost))

    def trace(self, serial: int) -> dict[int, Hop]:
        """The hops that have answered, by distance."""
        return dict(self._traces.results[serial])

    def _neighbor(self, adjacency: Adjacency, state: str) -> Neighbor:
        one, link = adjacency.session, self._links.links[adjacency]
        session = (one.hello, one.interface, one.address, state, one.started_at, one.cookie, one.echo)
        largest = 0 if one.sizer.hopeless else one.sizer.mtu if one.sizer.mtu < one.sizer.limit else None
        carriage = ("udp" if one.udp else "mpls", one.mtu, largest)
        weight = link.weight if link.mtu else None
        if weight and link.condition and (settings := self.settings.link(one.interface.name)):
            weight = undrained(weight)._replace(bandwidth_kbps=settings.speed_kbps(one.interface))
        health = self._monitor.health(adjacency) if link.up else Health()
        condition = link.condition.value if link.condition else None
        echoes = (health.reading.answered, health.sent, health.lost)
        return Neighbor(*session, weight, self._offers.count(adjacency), *carriage, condition, *echoes)

    def _selected(self, offer: Offer) -> Route:
        return self._route(self._shared(offer))

    def _shared(self, offer: Offer) -> Choice:
        tied = self._offers.ties.get(offer.destination)
        return direct(offer.with_ties(tied[offer], offer.policy) if tied and offer in tied else (offer,))

    def _route(self, choice: Choice) -> Route:
        offer, label = choice.offer, self._labels.label_of(choice.offer)
        path = (choice.weight, choice.path, offer.policy, Level(offer.level), offer.mtu)
        hop = (offer.adjacency.session.interface.name, offer.adjacency.neighbor, choice.push)
        selected = offer in self._offers.selected.get(offer.destination, ())
        group = tuple(
            Branch(
                choice.weight if choice.onward else one.weight,
                one.path + choice.onward[1:],
                one.adjacency.session.interface.name,
                one.adjacency.neighbor,
                member.labels,
                share,
            )
            for one, member, share in zip(
                choice.members, choice.push.group, shares(choice.push.group), strict=True
            )
        )
        own = (label.number if label else None, next(iter(choice.onward), None), selected)
        return Route(*path, *hop, *own, group, copy_view(choice.second))


def _claim(choice: Choice) -> Claim:
    weights = [choice.weight] if choice.inner else [one.weight for one in choice.members]
    return Claim(choice.push, weights, choice.members[0].policy, choice.inner is not None)

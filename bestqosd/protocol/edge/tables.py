"""The edge tables: for each class and kind of traffic, which labels a packet for each gateway gets."""

import math
from collections.abc import Iterable, Mapping, Sequence
from operator import attrgetter

from msgspec.structs import replace

from bestqosd.protocol.diagnostics import Diagnostics
from bestqosd.protocol.edge.choices import Choice, direct, duplicated, relayed, weighted
from bestqosd.protocol.edge.gateways import Gateway, Gateways
from bestqosd.protocol.edge.layout import Layout, TableKey
from bestqosd.protocol.edge.prefixes import PrefixBook
from bestqosd.protocol.edge.relays import Relays
from bestqosd.protocol.edge.slots import Aggregate, Fec, Slots, fit
from bestqosd.protocol.edge.spreading import spread
from bestqosd.protocol.fib import LABEL_BYTES, MAX_TABLES, Action, Push, PushEntry, PushKey, Steering
from bestqosd.protocol.labels.offers import Difference, Holder, Offer, Offers
from bestqosd.protocol.linkstate.domain import Domain
from bestqosd.protocol.protection.copies import Copies, Duplicated, First
from bestqosd.protocol.settings import Settings
from bestqosd.protocol.timers import Timers
from bestqosd.routing.choice import Requirement, choose, rivaled
from bestqosd.routing.traffic import EVERYTHING, Level
from bestqosd.routing.weights import undrained

_CLEAR_S = 0.5
_COARSEN_S = 5.0
_NO_POLICIES = frozenset[int]()
_OPEN = frozenset([EVERYTHING])
_level, _policy, _unrestricted = attrgetter("level"), attrgetter("policy"), attrgetter("unrestricted")


class Table:
    def __init__(self, number: int, offers: Offers):
        self.number = number
        self.choices: Holder[str, Choice] = offers.holder(attrgetter("members"))
        self.entries: dict[int, PushEntry] = {}


class Edge:
    def __init__(
        self,
        settings: Settings,
        domain: Domain,
        offers: Offers,
        relays: Relays,
        copies: Copies,
        diagnostics: Diagnostics,
        inherited_numbers: frozenset[int],
    ):
        self._aggregates: dict[Aggregate, dict[int, Table]] = {}
        """Each with its tables by slot."""
        self.configure(settings)
        self.prefixes = PrefixBook(settings.id, diagnostics)
        self.gateways = Gateways(self.prefixes)
        self.slots = Slots(offers)
        self.tables: dict[TableKey, Table] = {}
        self._changes: dict[PushKey, PushEntry | None] = {}
        self._inherited_numbers = inherited_numbers
        self._domain = domain
        self._offers = offers
        self._relays = relays
        self._copies = copies
        self._diagnostics = diagnostics
        self._policy_users: dict[int, set[str]] = {}
        """For each policy, the destinations that have a route with it."""
        self._policies_of: dict[str, frozenset[int]] = {}
        self._spare_policies = _NO_POLICIES
        self._coarsen_at = math.inf
        self._leaving = Timers[Table]()
        self._leaving_numbers: set[int] = set()
        self._laid_out_for: object = None
        self._relaying = settings.relay_tables
        """Whether the routes' MTUs leave room for a relay's label."""
        self.layout = Layout(settings, (), self.slots)
        self.steering: Steering | None = None
        self.kinds: frozenset[int] = frozenset()
        """The `traffic` of our pushes, and the policies that routes have had lately."""

    @property
    def deadline(self) -> float:
        """For `tick`. The gateways have their own."""
        return min(self._coarsen_at, self._leaving.deadline, self.slots.deadline, self._relays.deadline)

    def configure(self, settings: Settings) -> None:
        self._settings, self._spreads = settings, settings.spreads
        self._outdated = True
        """Whether the layout's inputs may have changed."""

    def free_inherited_numbers(self) -> None:
        self._inherited_numbers = frozenset()

    def take_changes(self) -> dict[PushKey, PushEntry | None]:
        changes, self._changes = self._changes, {}
        return changes

    def tick(self, now: float) -> list[str]:
        """Returns the destinations to choose for again."""
        for table in self._leaving.take_due(now):
            self._leaving_numbers.remove(table.number)
            self._changes.update(((table.number, gateway), None) for gateway in table.entries)
        if now >= self._coarsen_at:
            unused = {policy for policy, users in self._policy_users.items() if not users}
            # Keep the policies of last resorts too, or their tables would merge and lose the route.
            held = {one.offer.policy for each in self.tables.values() for one in each.choices.values()}
            for policy in unused - held:
                del self._policy_users[policy]
                self._outdated = True
            self._coarsen_at = now + _COARSEN_S if unused & held else math.inf
        return self.slots.tick(now) + self._relays.tick(now)

    def tick_gateways(self, now: float) -> None:
        for ended in self.gateways.tick(now):
            for table in self.tables.values():
                self._enter(table, ended, None)

    def set_spare_policies(self, policies: frozenset[int]) -> bool:
        """Those of all the domain's links, also if no route takes them. Returns whether to `follow`."""
        self._outdated |= policies != self._spare_policies
        self._spare_policies = policies
        return self._outdated

    def follow(self, destinations: Mapping[str, Difference | None], most_prefixes: int, now: float) -> None:
        """Choose again for these destinations, add and drop tables, and route prefixes."""
        # Detours and relays depend on more than a class's own route, so a difference cannot vouch for them.
        vouches = self.slots.quiet and not self._settings.relay_tables
        due = self._disturbed(destinations) if vouches else self._relays.with_dependants(destinations)
        for destination in due:
            self._refresh(destination, now)
        if (self._outdated or self.slots.unsettled) and self._settle(now):
            # A new aggregate finds its detours only as its tables are filled, and they may need a slot.
            self._settle(now)
        for prefix in self.prefixes.take_dirty(most_prefixes) if self.prefixes.dirty else ():
            if gateway := self.gateways.assign(prefix, now):
                self._point(gateway, now)
            self.gateways.route(prefix)

    def origin(self, key: TableKey, origins: Iterable[str]) -> str | None:
        """Of the routers that originate a prefix, the one that a table sends to."""
        choices, requirement = self.tables[key].choices, key.aggregate.requirement
        return min(
            (origin for origin in origins if origin in choices),
            key=lambda origin: (not choices[origin].offer.usable or not choices[origin].offer.working,
                                requirement.order(choices[origin].weight)),
            default=None,
        )  # fmt: skip

    def _disturbed(self, destinations: Mapping[str, Difference | None]) -> list[str]:
        """Leaves out those for which every class keeps its route."""
        disturbed = []
        for destination, difference in destinations.items():
            if difference is None or destination in self.gateways.sharing:
                disturbed.append(destination)
                continue
            for key, table in self.tables.items():
                requirement, duplicates = key.aggregate.requirement, key.aggregate.duplicate
                # A copy's path is planned around the route's, which may change though the offer stays.
                if difference.steady >> requirement.prefer & 1 and not (requirement.bounds or duplicates):
                    continue
                choice = table.choices.get(destination)
                offer = choice.members[0] if choice and not choice.inner else None
                rivals = (*difference.joined, *difference.restated)
                if not offer or offer in difference.left or rivaled(offer, rivals, requirement):
                    disturbed.append(destination)
                    break
        return disturbed

    def _refresh(self, destination: str, now: float) -> None:
        offers = self._offers
        if offers.has_work:
            offers.forgo_difference(destination)
        selected: Sequence[Offer] = offers.selected.get(destination, ())
        restricted = not (selected and all(map(_unrestricted, selected)))
        policies = frozenset(map(_policy, selected)) if restricted else _OPEN
        # A path that only some traffic may share needs tables that tell that traffic from the rest.
        if self._spreads:
            policies = policies.union(map(_policy, offers.usable(destination)))
        elif tied := offers.ties.get(destination):
            policies = policies.union(tie.policy for ties in tied.values() for tie in ties)
        if policies is not (known := self._policies_of.get(destination, _NO_POLICIES)) and policies != known:
            self._note_policies(destination, policies, now)
        changed = False
        for aggregate, tables in self._aggregates.items():
            traffic = aggregate.traffic
            routes = [one for one in selected if one.policy & traffic == traffic] if restricted else selected
            changed |= self._choose(aggregate, tables, destination, routes, now)
        for gateway in self.gateways.by_router.get(destination, ()):
            if changed or len(gateway.origins) > 1:
                self._point(gateway, now)

    def _settle(self, now: float) -> bool:
        """Bring the slots and the layout up to date. Returns whether it laid the tables out again."""
        slots, self._outdated = self.slots, False
        moved = slots.settle(now)
        policies = set(self._policy_users), self._spare_policies
        inputs = (self._settings, policies, set(slots.slots), slots.current, {**slots.merged})
        outdated = inputs != self._laid_out_for
        if outdated:
            self._laid_out_for = inputs
            self._lay_out(now)
        for destination in moved:
            self._refresh(destination, now)
        return outdated

    def _note_policies(self, destination: str, policies: frozenset[int], now: float) -> None:
        """A policy keeps its tables until it has been unused for a while, so that they do not come and go."""
        old = self._policies_of.get(destination, _NO_POLICIES)
        for policy in policies - old:
            self._outdated |= policy not in self._policy_users
            self._policy_users.setdefault(policy, set()).add(destination)
        for policy in old - policies:
            self._policy_users[policy].remove(destination)
            if not self._policy_users[policy]:
                self._coarsen_at = now + _COARSEN_S
        if policies:
            self._policies_of[destination] = policies
        else:
            del self._policies_of[destination]

    def _lay_out(self, now: float) -> None:
        self.layout = Layout(self._settings, sorted(self._policy_users), self.slots, self._spare_policies)
        if self.layout.crowded:
            self._diagnostics.warn(
                "too many classes and link policies: some traffic gets a stricter route", now
            )
        old, keys = self.tables, self.layout.keys
        taken = {*self._inherited_numbers, *self._leaving_numbers, *(table.number for table in old.values())}
        numbers = (number for number in range(1, MAX_TABLES + 1) if number not in taken)
        if MAX_TABLES - len(taken) < sum(key not in old for key in keys):
            self._laid_out_for, self._outdated = None, True
            return
        self.tables = {key: old.get(key) or self._new_table(key, next(numbers), old) for key in keys}
        aggregates: dict[Aggregate, dict[int, Table]] = {}
        for key, table in self.tables.items():
            aggregates.setdefault(key.aggregate, {})[key.slot] = table
        self._aggregates = aggregates
        for key, table in old.items():
            if key not in self.tables:
                self._leaving.add(now + _CLEAR_S, table)
                self._leaving_numbers.add(table.number)
                table.choices.empty()
        self.kinds = frozenset((*self._policy_users, *(one.traffic for one in aggregates)))
        self._copies.keep(aggregates)
        self.slots.forget({key.aggregate for key in keys if key.slot})
        self._relays.forget({one for one in aggregates if self._settings.uses_relays(one.requirement)})
        if self.tables.keys() - old.keys():
            held = (destination for table in self.tables.values() for destination in table.choices)
            for destination in dict.fromkeys([*self._offers.selected, *held]):
                self._refresh(destination, now)
        if self.tables.keys() != old.keys() or self._relaying != self._settings.relay_tables:
            self._relaying = self._settings.relay_tables
            for gateway in self.gateways.by_number.values():
                self._point(gateway, now)
        self.steering = self.layout.steering({key: table.number for key, table in self.tables.items()})

    def _new_table(self, key: TableKey, number: int, old: dict[TableKey, Table]) -> Table:
        """Start a table as a copy of the most similar old one, so that no last resort is lost."""
        table, (requirement, traffic, *_) = Table(number, self._offers), key.aggregate
        related = [other for other in old if other.aggregate.traffic & traffic]
        if related:
            nearest = max(related, key=lambda other: other.aggregate.requirement == requirement)
            for destination, choice in old[nearest].choices.items():
                table.choices.put(destination, replace(choice, push=choice.push._replace(traffic=traffic)))
        return table

    def _choose(
        self,
        aggregate: Aggregate,
        tables: dict[int, Table],
        destination: str,
        routes: Sequence[Offer],
        now: float,
    ) -> bool:
        """Returns whether the destination's gateways may need other entries."""
        requirement, traffic, queue, spreads, duplicates = aggregate
        settled = not requirement.refuse
        if not routes and (traffic in self.layout.classified or destination not in self._offers.selected):
            before = next(reversed(tables.values())).choices.get(destination)
            held = before.offer if before and before.offer.destination == destination else None
            routes = self._last_resort(destination, traffic, held)
            # A last resort is advertised as drained, so it seems to miss every bound. Keep it all the same.
            settled = settled or routes == [held]
        standard = routes[0] if settled and len(routes) == 1 else choose(routes, requirement)
        standard = standard or _drained_within_bounds(routes, requirement)
        ties = tied.get(standard, ()) if standard and (tied := self._offers.ties.get(destination)) else ()
        # The second path is planned around the first, so that must be one path.
        members: tuple[Offer, ...] = (standard,) if standard else ()
        if standard and ties and not duplicates:
            members = standard.with_ties(ties, traffic)
        choice = direct(members, queue, traffic) if members else None
        if standard and spreads and not (standard.drained or requirement.misses(standard.weight)):
            choice = self._spread(aggregate, members)
        if self._settings.relay_tables and self._settings.uses_relays(requirement):
            found = self._relays.lookup(aggregate, destination, routes, now)
            if found and not requirement.misses((through := relayed(*found, queue, traffic)).weight):
                # A route that is held for other tags may admit these too, and be cheaper still.
                choice = choose([choice, through] if choice else [through], requirement)
        if duplicates:
            choice = self._duplicate(Duplicated(aggregate, traffic, destination), choice)
        fec = None
        if (len(tables) > 1 or 0 not in tables) and (any(map(_level, members)) or not self.slots.quiet):
            fec = Fec(aggregate, destination)
            self.slots.update(fec, members, _detour(routes, members, aggregate), now)
        changed = choice is None  # Whether its packets are refused or dropped depends on the graph.
        for slot, table in tables.items():
            pin = self.slots.slots[slot].pins.get(fec) if fec and slot in self.slots.slots else None
            taken = choice if pin is None else direct((pin,), queue, traffic)
            if taken != table.choices.get(destination):
                table.choices.put(destination, taken)
                changed = True
        return changed

    def _duplicate(self, user: Duplicated, choice: Choice | None) -> Choice | None:
        first = First(choice.offer.adjacency.key, choice.path) if choice else None
        self._copies.follow(user, first)
        return duplicated(choice, self._copies.second(user)) if choice else None

    def _spread(self, aggregate: Aggregate, standard: Sequence[Offer]) -> Choice:
        requirement = aggregate.requirement
        others = [
            offer
            for offer in self._offers.usable(standard[0].destination)
            if offer.carries(aggregate.traffic) and not (offer.drained or requirement.misses(offer.weight))
            if standard[0].may_share_with(offer)
        ]
        others.sort(key=lambda offer: (requirement.order(offer.weight), offer.adjacency.key, offer.path))
        return weighted(spread(standard, others, self._domain.bundle), aggregate.queue, aggregate.traffic)

    def _last_resort(self, destination: str, traffic: int, held: Offer | None) -> list[Offer]:
        """The best set is empty, often only while updates travel. Use any label that policy allows."""
        kept = [held] if held is not None and held.carries(traffic) else []
        if kept and kept[0].working and not kept[0].drained:
            return kept
        if found := [offer for offer in self._offers.usable(destination) if offer.carries(traffic)] or kept:
            return found
        # Labels for a lost router go one by one. Until the last has, no class need be refused.
        choices = filter(None, (table.choices.get(destination) for table in self.tables.values()))
        return [one.offer for one in choices if not one.inner and one.offer.carries(traffic)][:1]

    def _point(self, gateway: Gateway, now: float) -> None:
        origins, mtu, lacking = gateway.origins, 0, []
        for key, table in self.tables.items():
            origin = origins[0] if len(origins) == 1 else self.origin(key, origins)
            if origin and (choice := table.choices.get(origin)):
                push = choice.push
                if push is not table.entries.get(gateway.number):
                    self._enter(table, gateway, push)
                fitting = self._route_mtu(push) if self._settings.relay_tables else push.mtu
                mtu = mtu if 0 < mtu < fitting else fitting
            else:
                lacking.append(table)
        reachable = len(lacking) < len(self.tables) or not self._domain.reachable.isdisjoint(origins)
        for table in lacking:
            self._enter(table, gateway, Action.REFUSE if reachable else None)
        if reachable:
            self.gateways.reach(gateway, mtu)
        else:
            self.gateways.lose(gateway, now)

    @staticmethod
    def _route_mtu(push: Push) -> int:
        """With relays there is always room for a second label, so that finding one rewrites no route."""
        return push.mtu - LABEL_BYTES if all(len(member.labels) == 1 for member in push.group) else push.mtu

    def _enter(self, table: Table, gateway: Gateway, entry: PushEntry | None) -> None:
        if entry != table.entries.get(gateway.number):
            self._changes[table.number, gateway.number] = entry
            if entry is None:
                del table.entries[gateway.number]
            else:
                table.entries[gateway.number] = entry


def _drained_within_bounds(routes: Sequence[Offer], requirement: Requirement) -> Offer | None:
    """A last resort seems to miss every bound. Rather than refuse, judge it by its own weight."""
    return next(
        (one for one in routes if one.drained and not requirement.misses(undrained(one.weight))), None
    )


def _detour(routes: Sequence[Offer], standard: Sequence[Offer], aggregate: Aggregate) -> Offer | None:
    """The calmest alternative to a busy route. It may be a member of the route's own group."""
    busiest = max((offer.level for offer in standard), default=Level.CALM)
    if busiest == Level.CALM:
        return None
    calmer = [one for one in (*routes, *standard) if one.level < busiest and fit(one, aggregate, standard[0])]
    return min(calmer, key=lambda one: (one.level, aggregate.requirement.order(one.weight)), default=None)

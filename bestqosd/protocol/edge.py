"""The edge tables: for each class and kind of traffic, which labels a packet for each prefix gets."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import reduce
from itertools import chain, islice
from operator import and_, attrgetter
from typing import NamedTuple

from bestqosd.protocol.domain import Domain
from bestqosd.protocol.fib import LABEL_BYTES, MAX_TABLES, Action, Push, RouteEntry, RouteKey, Steering
from bestqosd.protocol.journal import Journal
from bestqosd.protocol.layout import Layout, TableKey, relays
from bestqosd.protocol.offers import Offers
from bestqosd.protocol.port import Offer
from bestqosd.protocol.prefixes import PrefixBook
from bestqosd.protocol.relays import Relays
from bestqosd.protocol.settings import Settings
from bestqosd.protocol.slots import Lane, Slots, fit
from bestqosd.routing.choice import choose
from bestqosd.routing.traffic import EVERYTHING, Level
from bestqosd.routing.weights import Weight, extend

_CLEAR_S = 0.5
_COARSEN_S = 5.0
_NO_POLICIES = frozenset[int]()
_policy = attrgetter("policy")


class Choice(NamedTuple):
    offer: Offer
    weight: Weight
    push: Push
    onward: tuple[str, ...] = ()
    """For a relay path, the routers from the relay on."""


class Table:
    def __init__(self, number: int):
        self.number = number
        self.choices: dict[str, Choice] = {}
        self.entries: dict[str, RouteEntry] = {}


class Edge:
    def __init__(
        self,
        settings: Settings,
        domain: Domain,
        offers: Offers,
        relay_book: Relays,
        journal: Journal,
        reserved: frozenset[int],
        now: float,
    ):
        self.settings = settings
        self.prefixes = PrefixBook(settings.id, journal)
        self.slots = Slots(offers, now)
        self.tables: dict[TableKey, Table] = {}
        self.changes: dict[RouteKey, RouteEntry | None] = {}
        self.reserved = reserved
        """Table numbers that an earlier process still uses."""
        self._domain = domain
        self._offers = offers
        self._relays = relay_book
        self._journal = journal
        self._policies: Counter[int] = Counter()
        self._policies_of: dict[str, frozenset[int]] = {}
        self._coarsen_at = math.inf
        self._leaving: list[tuple[float, Table]] = []
        self._lanes: dict[Lane, list[tuple[int, Table]]] = {}
        self._laid_out_for: object = None
        self.layout = Layout(settings, (), self.slots)
        self.steering: Steering | None = None

    @property
    def deadline(self) -> float:
        return min(self._coarsen_at, self._leaving[0][0] if self._leaving else math.inf, self.slots.deadline)

    def tick(self, now: float) -> None:
        self.slots.tick(now)
        while self._leaving and self._leaving[0][0] <= now:
            _, table = self._leaving.pop(0)
            self.changes.update(((table.number, prefix), None) for prefix in table.entries)
        if now >= self._coarsen_at:
            self._coarsen_at = math.inf
            self._policies = +self._policies

    def refresh(self, destination: str, now: float) -> None:
        """Choose again for a destination whose offers have changed."""
        selected = self._offers.selected.get(destination, ())
        policies = frozenset(map(_policy, selected))
        if policies != self._policies_of.get(destination, _NO_POLICIES):
            self._count_policies(destination, policies, now)
        common = reduce(and_, policies, EVERYTHING)
        changed = False
        for lane, tables in self._lanes.items():
            group = lane[1]
            permitted = (
                selected if common & group == group else [o for o in selected if o.policy & group == group]
            )
            changed |= self._refresh_lane(lane, tables, destination, permitted, now)
        if changed:
            for prefix in self.prefixes.by_router.get(destination, ()):
                self._route(prefix)

    def finish(self, most_prefixes: int, now: float) -> None:
        """After a round of `refresh`: add and drop tables, and follow changes of prefixes."""
        if self._settle(now):
            # A new lane finds its detours only as its tables are filled, and they may need a slot.
            self._settle(now)
        dirty = self.prefixes.dirty
        for prefix in list(islice(chain(self.prefixes.throws_due, dirty), most_prefixes)):
            dirty.pop(prefix, None)
            self._route(prefix)

    def origin(self, key: TableKey, prefix: str) -> str | None:
        """Of the routers that originate a prefix, the one that a table sends to."""
        choices, requirement = self.tables[key].choices, key.lane[0]
        return min(
            (origin for origin in self.prefixes.origins.get(prefix, ()) if origin in choices),
            key=lambda origin: (not choices[origin].offer.usable or not choices[origin].offer.sound,
                                requirement.order(choices[origin].weight)),
            default=None,
        )  # fmt: skip

    def _settle(self, now: float) -> bool:
        """Bring the slots and the layout up to date. Returns whether it laid the tables out again."""
        slots = self.slots
        moved = slots.settle(now)
        inputs = (self.settings, set(self._policies), set(slots.slots), slots.current, dict(slots.merged))
        outdated = inputs != self._laid_out_for
        if outdated:
            self._laid_out_for = inputs
            self._lay_out(now)
        for destination in moved:
            self.refresh(destination, now)
        return outdated

    def _count_policies(self, destination: str, policies: frozenset[int], now: float) -> None:
        """A policy counts until it has been unused for a while, so that tables do not come and go."""
        old = self._policies_of.get(destination, _NO_POLICIES)
        self._policies.update(policies)
        self._policies.subtract(old)
        if any(not self._policies[policy] for policy in old):
            self._coarsen_at = now + _COARSEN_S
        if policies:
            self._policies_of[destination] = policies
        else:
            del self._policies_of[destination]

    def _lay_out(self, now: float) -> None:
        self.layout = Layout(self.settings, sorted(self._policies), self.slots)
        if self.layout.crowded:
            self._journal.warn("too many classes and link policies: some traffic gets a stricter route", now)
        old, keys = self.tables, self.layout.keys
        taken = {*self.reserved, *(table.number for table in (*old.values(), *(t for _, t in self._leaving)))}
        numbers = (number for number in range(1, MAX_TABLES + 1) if number not in taken)
        if MAX_TABLES - len(taken) < sum(key not in old for key in keys):
            self._laid_out_for = None
            return
        self.tables = {key: old.get(key) or self._inherit(key, Table(next(numbers)), old) for key in keys}
        self._lanes = {}
        for key, table in self.tables.items():
            self._lanes.setdefault(key.lane, []).append((key.slot, table))
        for key, table in old.items():
            if key not in self.tables:
                self._leaving.append((now + _CLEAR_S, table))
                for choice in table.choices.values():
                    self._offers.drop(choice.offer)
        self.slots.forget({key.lane for key in keys if key.slot})
        self._relays.forget({lane for lane in self._lanes if relays(self.settings, lane)})
        if self.tables.keys() - old.keys():
            for prefix in sorted(self.prefixes.thrown):
                self._route(prefix)
            held = (destination for table in self.tables.values() for destination in table.choices)
            for destination in dict.fromkeys([*self._offers.selected, *held]):
                self.refresh(destination, now)
            for prefix in self.prefixes.origins:
                self._route(prefix)
        self.steering = self.layout.steering({key: table.number for key, table in self.tables.items()})

    def _inherit(self, key: TableKey, table: Table, old: dict[TableKey, Table]) -> Table:
        """Start a table from its nearest forerunner, which may hold a last resort that it needs too."""
        requirement, group = key.lane
        related = [other for other in old if other.lane[1] & group]
        if related:
            table.choices = dict(old[max(related, key=lambda other: other.lane[0] == requirement)].choices)
            for choice in table.choices.values():
                self._offers.hold(choice.offer)
        return table

    def _refresh_lane(
        self,
        lane: Lane,
        tables: list[tuple[int, Table]],
        destination: str,
        routes: Sequence[Offer],
        now: float,
    ) -> bool:
        """Returns whether the destination's prefixes may need other entries."""
        requirement, group = lane
        before = tables[-1][1].choices.get(destination)
        settled = not requirement.refuse
        if not routes and (group in self.layout.classified or destination not in self._offers.selected):
            held = before.offer if before and before.offer.destination == destination else None
            routes = self._last_resort(destination, group, held)
            # A last resort is advertised as drained, which says nothing about the bounds that it met.
            settled = settled or routes == [held]
        standard = routes[0] if settled and len(routes) == 1 else choose(routes, requirement)
        relaying = self.settings.relay_tables and relays(self.settings, lane)
        slotted = len(tables) > 1 or tables[0][0] > 0
        # Any change to an offer gives it a new weight object.
        same = before and standard and standard.alive and before.weight is standard.weight
        if same and not (relaying or slotted):
            return False
        choice = None if standard is None else _direct(standard)
        if relaying:
            relayed = self._through_relay(lane, destination, routes, now)
            # A route that is held for other tags may admit these too, and be cheaper still.
            choice = choose([one for one in (choice, relayed) if one is not None], requirement)
        if slotted:
            self.slots.update((lane, destination), standard, _detour(routes, standard, lane), now)
        for slot, table in tables:
            pins = self.slots.slots[slot].pins if slot in self.slots.slots else None
            pin = pins.get((lane, destination)) if pins else None
            self._choose(table, destination, choice if pin is None else _direct(pin))
        return True

    def _last_resort(self, destination: str, group: int, held: Offer | None) -> list[Offer]:
        """The best set has nothing, which is often only news in transit. Any permitted label beats none."""
        kept = [held] if held is not None and held.carries(group) else []
        if kept and kept[0].sound:
            return kept
        return [offer for offer in self._offers.usable(destination) if offer.carries(group)] or kept

    def _through_relay(
        self, lane: Lane, destination: str, routes: Sequence[Offer], now: float
    ) -> Choice | None:
        found = self._relays.lookup(lane, destination, routes, now)
        if found is None:
            return None
        outer, inner = found
        weight = extend(outer.weight, inner.weight)
        mtu = min(outer.mtu - 2 * LABEL_BYTES, inner.mtu - LABEL_BYTES)
        push = Push.to(outer.port.next_hop, (outer.label, inner.label), mtu)
        return None if lane[0].misses(weight) else Choice(outer, weight, push, inner.path)

    def _choose(self, table: Table, destination: str, choice: Choice | None) -> None:
        old = table.choices.pop(destination, None)
        if choice is not None:
            table.choices[destination] = choice
            self._offers.hold(choice.offer)
        if old is not None:
            self._offers.drop(old.offer)

    def _route(self, prefix: str) -> None:
        origins = self.prefixes.origins.get(prefix, ())
        fallback: RouteEntry | None = None
        if prefix in self.prefixes.thrown:
            fallback, origins = Action.THROW, ()
            self.prefixes.throws_due.pop(prefix, None)
        elif self.prefixes.throws_due and not any(prefix in table.entries for table in self.tables.values()):
            self.prefixes.dirty[prefix] = None
            return
        elif not self._domain.reachable.isdisjoint(origins):
            fallback = Action.REFUSE
        for key, table in self.tables.items():
            origin = origins[0] if len(origins) == 1 else origins and self.origin(key, prefix)
            choice = table.choices.get(origin) if origin else None
            entry = fallback if choice is None else choice.push
            if entry != table.entries.get(prefix):
                self.changes[table.number, prefix] = entry
                if entry is None:
                    del table.entries[prefix]
                else:
                    table.entries[prefix] = entry


def _direct(offer: Offer) -> Choice:
    return Choice(offer, offer.weight, Push.to(offer.port.next_hop, (offer.label,), offer.mtu - LABEL_BYTES))


def _detour(routes: Sequence[Offer], standard: Offer | None, lane: Lane) -> Offer | None:
    """The calmest alternative to a busy route."""
    if standard is None or standard.level == Level.CALM:
        return None
    calmer = [offer for offer in routes if offer.level < standard.level and fit(offer, lane, standard)]
    return min(calmer, key=lambda offer: (offer.level, lane[0].order(offer.weight)), default=None)

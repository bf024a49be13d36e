"""This router's own labels, from allocation to the hold-down before their numbers are reused.

A label keeps its destination and its rank for life, and its policy can only grow. It may be pointed at
another neighbour's label only if that has a lower rank, so labels never form a loop, and only if that
admits all that it has promised, so nothing leaks. A label that is no longer wanted is retired: it
forwards until every neighbour has given it back. Only a label with nowhere to point goes at once.

Those rules hold for every member of a group. A label that cannot take in a new tie is replaced.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from operator import attrgetter

from bestqosd.protocol.adjacency.states import Adjacency
from bestqosd.protocol.diagnostics import Diagnostics
from bestqosd.protocol.fib import Action, LabelEntry, Swap
from bestqosd.protocol.labels.offers import Difference, Holder, Offer, Offers
from bestqosd.protocol.labels.pool import LabelPool
from bestqosd.protocol.labels.roles import PLAIN, Role, route_roles, standby_roles
from bestqosd.protocol.timers import Timers
from bestqosd.protocol.wire.messages import Advert, Revision, briefest, pack_policy
from bestqosd.routing.traffic import EVERYTHING
from bestqosd.routing.weights import LINK_LIMIT, Weight

LINGER_S = 1.0
"""A label outlasts its last user by this much, for the packets that are still on their way."""
_RANK_STEP = 64
"""A route's first label has the next multiple of this as its rank. One that replaces another takes little of
the gap, so that the labels upstream can point at it though its path is longer, and the change ends there."""
_new = tuple.__new__
_level, _only_for = attrgetter("level"), attrgetter("role.only_for")


class Label:
    __slots__ = (
        "advert", "entry", "holders", "lent_until", "mtu", "number", "offer", "policy", "rank", "retired",
        "role", "version",
    )  # fmt: skip

    def __init__(self, number: int, offer: Offer, role: Role, replaces: bool):
        self.number = number
        self.offer = offer
        self.role = role
        rank, self.mtu = offer.rank, offer.mtu
        for tie in role.ties:
            rank, self.mtu = max(rank, tie.rank), min(self.mtu, tie.mtu)
        room = _RANK_STEP - rank % _RANK_STEP
        self.rank = rank + (room // 8 + 1 if replaces else room)
        self.policy = offer.policy
        self.retired = False
        self.holders = 0
        """The bits of the adjacencies that have been given this label and have not given it back."""
        self.lent_until = -math.inf
        """Until when a distant ingress may use it under a relay label."""
        self.entry: Swap | None = None
        self.advert: Advert | None = None
        self.version = 0
        """The offer's version when `entry` and `policy` were last brought up to date."""


def may_point(label: Label, offer: Offer) -> bool:
    return offer.rank < label.rank and offer.carries(label.policy)


def _may_join(label: Label, first: Offer, tie: Offer) -> bool:
    """Those who hold the label already send packets up to its MTU."""
    return may_point(label, tie) and tie.mtu >= min(label.mtu, first.mtu)


class OwnLabels:
    def __init__(self, me: str, offers: Offers, pool: LabelPool, diagnostics: Diagnostics, now: float):
        self.by_number: dict[int, Label] = {}
        self.by_destination: dict[str, list[Label]] = {}
        self.kinds = Counter[int]()
        """The `traffic` of the labels' entries."""
        self._targets: Holder[int, tuple[Offer, ...]] = offers.holder(iter)
        self.rest_s = 0.0
        """How long a removed label's number stays unused."""
        self._changes: dict[int, LabelEntry | None] = {}
        self._me, self._via = me, f"{me}\t"
        self._offers = offers
        self._pool = pool
        self._diagnostics = diagnostics
        self._adjacencies: list[Adjacency] = []
        self._lingering = Timers[int]()
        self._leaving: set[int] = set()
        self._unannounced: dict[Label, None] = {}
        self._restated: list[Offer] = []
        """Offers whose labels need a new advert and nothing else."""
        self._starved: set[str] = set()
        self.egress: Advert | None = None
        """The label that ends here."""
        self.tick(0.0, now)

    @property
    def deadline(self) -> float:
        linger_at = self._lingering.deadline
        return min(linger_at, self._pool.next_rested_at) if self._starved or not self.egress else linger_at

    def entry(self, number: int) -> LabelEntry | None:
        if self.egress and number == self.egress.label:
            return Action.POP
        return self.by_number[number].entry if number in self.by_number else None

    def label_of(self, offer: Offer) -> Label | None:
        labels = self.by_destination.get(offer.destination, ())
        return next(
            (one for one in labels if one.offer == offer and not (one.retired or one.role.only_for)), None
        )

    def take_changes(self) -> dict[int, LabelEntry | None]:
        changes, self._changes = self._changes, {}
        return changes

    def lend(self, label: Label, until: float) -> None:
        label.lent_until = until

    def attach(self, adjacency: Adjacency) -> None:
        self.announce()
        self._adjacencies.append(adjacency)
        if self.egress:
            adjacency.outbox.advertise(self.egress, self.egress)
        for label in self.by_number.values():
            if not label.retired and label.advert:
                self._tell([adjacency], label, label.advert, label.advert)

    def detach(self, adjacency: Adjacency) -> None:
        """Tell the neighbour nothing more. What it holds, it holds until `release_all`."""
        if adjacency in self._adjacencies:
            self._adjacencies.remove(adjacency)

    def release(self, adjacency: Adjacency, numbers: Iterable[int], now: float) -> None:
        for number in numbers:
            label = self.by_number.get(number)
            if label is not None and label.retired:
                label.holders &= ~adjacency.bit
                self._linger(label, now)

    def release_all(self, adjacency: Adjacency, now: float) -> None:
        for label in self.by_number.values():
            label.holders &= ~adjacency.bit
            if label.retired:
                self._linger(label, now)

    def tick(self, rest_s: float, now: float) -> list[str]:
        """Returns the destinations that went without a label and can now have one."""
        self.rest_s = rest_s
        if self.egress is None and (number := self._pool.allocate(now)) is not None:
            self._changes[number] = Action.POP
            self.egress = Advert(number, self._me, "", *Weight(), b"", 0, 0, LINK_LIMIT, False)
            for adjacency in self._adjacencies:
                adjacency.outbox.advertise(self.egress, self.egress)
        for number in self._lingering.take_due(now):
            self._leaving.remove(number)
            if number in self.by_number:
                self._remove(self.by_number[number], now)
            else:
                self._pool.free(number, now + self.rest_s)
        retry = sorted(self._starved) if self._pool.next_rested_at <= now else []
        self._starved.difference_update(retry)
        self._pool.reclaim(now)
        return retry

    def bind(self, chosen: Mapping[str, Difference | None], with_standbys: bool, now: float) -> None:
        """Give each selected offer a label, and find the others somewhere safe to point."""
        for destination, difference in chosen.items():
            if difference is None or destination in self._starved:
                self._bind(destination, None, with_standbys, now)
                continue
            self._restated += difference.restated
            if difference.left or difference.joined:
                self._bind(destination, difference, with_standbys, now)

    def announce(self) -> None:
        """Advertise what `bind` has changed. The kernel need not wait for this."""
        changed, self._unannounced = self._unannounced, {}
        for offer in self._restated:
            for label in self.by_destination.get(offer.destination, ()):
                if label.offer is offer:
                    changed[label] = None
        self._restated.clear()
        for label in changed:
            offer, old = label.offer, label.advert
            via, policy = (
                self._via + offer.advert.via,
                b"" if label.policy is EVERYTHING else pack_policy(label.policy),
            )
            rest = (policy, offer.level, label.rank, label.mtu, label.retired)
            advert = label.advert = Advert(
                label.number, offer.destination, via, *offer.advertised_weight, *rest
            )
            # The advert may be the same, and yet reach more neighbours since a member has left.
            self._tell(self._adjacencies, label, advert, None if advert == old else briefest(old, advert))

    def _bind(self, destination: str, difference: Difference | None, with_standbys: bool, now: float) -> None:
        labels = self.by_destination.setdefault(destination, [])
        selected = self._offers.selected.get(destination, ())
        if difference:
            left, loose = difference.left, []
            for label in labels:
                if label.offer in left or label.retired:
                    loose.append(label)
            outdated = self._assign(loose, dict.fromkeys(difference.joined, PLAIN), now)
        elif (tied := self._offers.ties.get(destination)) or any(map(_only_for, labels)):
            with_standbys = bool(tied) and with_standbys and self._pool.half_free
            routes = route_roles(selected, tied or {}, with_standbys)
            serving = list(filter(_only_for, labels))
            outdated = self._assign([label for label in labels if not label.role.only_for], routes, now)
            outdated += self._assign(serving, standby_roles(routes) if with_standbys else {}, now)
        else:
            outdated = self._assign(labels, dict.fromkeys(selected, PLAIN), now)
        for label in outdated:
            if label.retired and not (label.offer.working and label.offer.carries(label.policy)):
                self._repair(label, (*selected, *self._offers.usable(destination)))
            if label.offer.carries(label.policy):
                self._follow(label)
            else:
                self._remove(label, now)
        if not labels:
            self.by_destination.pop(destination, None)

    def _assign(self, labels: list[Label], roles: dict[Offer, Role], now: float) -> list[Label]:
        """Fill the roles from these labels or new ones, and retire the rest. Returns those to follow."""
        unlabelled = dict(roles)
        spare, outdated = [], []
        for label in labels:
            offer, role = label.offer, unlabelled.get(label.offer)
            if label.retired:
                outdated.append(label)
            elif role is PLAIN and label.role is PLAIN and label.version == offer.version:
                del unlabelled[offer]
            elif role and offer.carries(label.policy) and self._suits(label, offer, role):
                label.role = unlabelled.pop(offer)
                outdated.append(label)
            else:
                spare.append(label)
        if not (spare or unlabelled):
            return outdated
        outdated += spare
        if spare and any(map(_level, roles)):
            # Flows may be pinned to a working detour. Reusing its label for another path would move them.
            self._retire([label for label in spare if label.offer.working], now)
            spare = [label for label in spare if not label.retired]
        for offer, role in unlabelled.items():
            self._label(offer, role, spare, outdated, now)
        if spare:
            self._retire(spare, now)
        return outdated

    def _suits(self, label: Label, offer: Offer, role: Role) -> bool:
        """Whether it can take the whole role. If not, a new label will; with few to spare, part must do."""
        if role is PLAIN or not self._pool.half_free:
            return True
        holders = (one.neighbor for one in self._adjacencies if label.holders & one.bit)
        return all(_may_join(label, offer, tie) for tie in role.ties) and all(
            role.serves(one) or offer.advert.visits(one) for one in holders
        )

    def _label(self, offer: Offer, role: Role, spare: list[Label], outdated: list[Label], now: float) -> None:
        nearest, least_us = None, math.inf
        for label in spare:
            if may_point(label, offer) and (role is PLAIN or self._suits(label, offer, role)):
                apart_us = abs(label.offer.weight.delay_us - offer.weight.delay_us) if len(spare) > 1 else 0
                if apart_us < least_us:
                    nearest, least_us = label, apart_us
        if nearest:
            spare.remove(nearest)
            nearest.offer, nearest.role = offer, role
        elif (number := self._pool.allocate(now)) is not None:
            label = self.by_number[number] = Label(number, offer, role, bool(spare))
            self.by_destination[offer.destination].append(label)
            outdated.append(label)
        else:
            self._starved.add(offer.destination)
            self._diagnostics.count("labels_exhausted")
            self._diagnostics.warn(
                "out of labels: some routes carry no transit traffic; lower router.max_routes", now
            )

    def _retire(self, labels: list[Label], now: float) -> None:
        for label in labels:
            label.retired = True
            self._linger(label, now)

    def _repair(self, label: Label, offers: Iterable[Offer]) -> None:
        label.offer = next((offer for offer in offers if may_point(label, offer)), label.offer)

    def _follow(self, label: Label) -> None:
        offer, role = label.offer, label.role
        if not label.retired:
            label.policy = offer.policy
        members: tuple[Offer, ...] = (offer,)
        label.version, group, mtu = offer.version, offer.group, offer.mtu
        if role.ties:
            ties = [tie for tie in role.ties if _may_join(label, offer, tie)]
            if label.retired:
                ties = [tie for tie in ties if self._offers.equal(tie, offer)]
            members = offer.with_ties(ties, label.policy)
            label.role = Role(members[1:]) if members[1:] else PLAIN
            group, mtu = tuple(one.group[0] for one in members), min(one.mtu for one in members)
        label.mtu = mtu
        if members != self._targets.get(label.number):
            self._targets.put(label.number, members)
        if label.entry is None or label.entry != (group, label.policy):
            self._enter(label, _new(Swap, (group, label.policy)))
        self._unannounced[label] = None

    def _enter(self, label: Label, entry: Swap | None) -> None:
        old = label.entry
        self._changes[label.number] = label.entry = entry
        if entry and old and entry.traffic == old.traffic:
            return
        if entry:
            self.kinds[entry.traffic] += 1
        if old:
            self.kinds[old.traffic] -= 1
            if not self.kinds[old.traffic]:
                del self.kinds[old.traffic]

    def _tell(
        self, adjacencies: list[Adjacency], label: Label, advert: Advert, brief: Advert | Revision | None
    ) -> None:
        """`brief` is for those that hold the label already."""
        holders, path = label.holders, ""
        for adjacency in adjacencies:
            if holders & adjacency.bit:
                if brief:
                    adjacency.outbox.advertise(advert, brief)
            elif not label.retired:
                path = path or f"\t{advert.via}{advert.destination}\t"
                if adjacency.between_tabs not in path and (
                    label.role is PLAIN or label.role.serves(adjacency.neighbor)
                ):
                    label.holders |= adjacency.bit
                    adjacency.outbox.advertise(advert, advert)

    def _linger(self, label: Label, now: float) -> None:
        if not label.holders and label.number not in self._leaving:
            self._leaving.add(label.number)
            self._lingering.add(max(now, label.lent_until) + LINGER_S, label.number)

    def _remove(self, label: Label, now: float) -> None:
        number, destination = label.number, label.offer.destination
        del self.by_number[number]
        self.by_destination[destination].remove(label)
        if not self.by_destination[destination]:
            del self.by_destination[destination]
        self._enter(label, None)
        self._unannounced.pop(label, None)
        self._targets.put(number, None)
        for adjacency in self._adjacencies:
            if label.holders & adjacency.bit:
                adjacency.outbox.withdraw(number)
        if number not in self._leaving:
            self._pool.free(number, max(now, label.lent_until) + self.rest_s)

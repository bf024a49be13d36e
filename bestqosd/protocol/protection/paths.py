"""Labels for explicit paths, which follow given links whatever the best sets do.

A router asks the first neighbour on the path for a label along the rest, and that one asks the next. The last
answers with its egress label. So a path of any length costs a packet one label, and since each ask is shorter
than the one before, none can loop. Each router checks its own link's policy. Equal asks share one leg.

These labels are never repaired, and do not outlive a session: one goes as soon as what it points at is in
doubt.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from bestqosd.protocol.adjacency.states import Adjacency, LinkKey
from bestqosd.protocol.fib import Member, Swap
from bestqosd.protocol.labels.own_labels import OwnLabels
from bestqosd.protocol.labels.pool import LabelPool
from bestqosd.protocol.linkstate.own_links import OwnLink
from bestqosd.protocol.protection.outlines import Change, Path
from bestqosd.protocol.timers import Timers
from bestqosd.protocol.wire.messages import Ask, Explicit, Grant, pack_policy, unpack_policy
from bestqosd.routing.weights import LINK_LIMIT

_LINGER_S = 0.25
"""A leg outlasts its last user by this much, for the packets that are still on their way."""
MAX_ASKS = 100_000
"""Of one neighbour."""


class Granted(NamedTuple):
    path: Path
    adjacency: Adjacency
    member: Member
    mtu: int
    """For a packet with its labels."""


@dataclass(eq=False, slots=True)
class _Leg:
    """One path from this router on."""

    path: Path
    askers: dict[tuple[Adjacency, int], Grant | None] = field(default_factory=dict)
    """By neighbour and serial, each with what it was last told."""
    users: dict[Hashable, None] = field(default_factory=dict)
    asked: tuple[Adjacency, int] | None = None
    answer: Grant | None = None
    granted: Granted | None = None
    label: int | None = None
    unused_at: float = math.inf


class ExplicitPaths:
    def __init__(self, life: int, labels: OwnLabels, pool: LabelPool):
        self.labels: dict[int, Granted] = {}
        """Ours, for the paths that pass through."""
        self._life = life
        self._own_labels = labels
        self._pool = pool
        self._links: dict[LinkKey, tuple[Adjacency, OwnLink]] = {}
        self._legs: dict[Path, _Leg] = {}
        self._asked_of_us: dict[Adjacency, dict[int, _Leg]] = {}
        self._asked: dict[int, _Leg] = {}
        self._unanswered: set[int] = set()
        self._used: dict[Hashable, list[_Leg]] = {}
        """For each user of our own, the leg that it wants, after the one that it keeps until then."""
        self._dirty: dict[_Leg, None] = {}
        self._lingering = Timers[_Leg]()
        self._serial = 0
        self._changes: dict[int, Swap | None] = {}

    @property
    def deadline(self) -> float:
        return -math.inf if self._dirty else self._lingering.deadline

    @property
    def settled(self) -> bool:
        return not (self._dirty or self._unanswered)

    def take_changes(self) -> dict[int, Swap | None]:
        changes, self._changes = self._changes, {}
        return changes

    def granted(self, user: Hashable) -> Granted | None:
        return next((leg.granted for leg in reversed(self._used.get(user, ())) if leg.granted), None)

    def wanted(self, user: Hashable) -> Path | None:
        return self._used[user][-1].path if user in self._used else None

    def crossing(self, me: str, change: Change) -> list[Hashable]:
        """The users whose wanted path has lost a link."""
        legs = [leg for path, leg in self._legs.items() if leg.users and path.crosses(me, change)]
        return [user for leg in legs for user in leg.users if self._used[user][-1] is leg]

    def use(self, user: Hashable, path: Path | None) -> None:
        """The path that the user has now stays until the new one is granted."""
        if path != self.wanted(user):
            old = self._used.pop(user, [])
            kept = [leg for leg in old if path and leg.granted and leg.path != path][-1:]
            if path:
                self._used[user] = [*kept, leg := self._leg(path)]
                leg.users[user] = None
            for leg in old:
                if leg not in self._used.get(user, ()):
                    self._leave(leg, user)

    def set_links(self, links: Mapping[Adjacency, OwnLink]) -> None:
        """Those over which labels may be asked for and granted."""
        # Where two sessions have one key, the better serves.
        worst_first = sorted(links.items(), key=lambda pair: -pair[1].weight.delay_us)
        old, self._links = self._links, {one.key: (one, link) for one, link in worst_first}
        keys = {
            key
            for key in old.keys() | self._links.keys()
            if _facts(old.get(key)) != _facts(self._links.get(key))
        }
        for leg in self._legs.values() if keys else ():
            if _first_link(leg.path) in keys or any(one.key in keys for one, _ in leg.askers):
                self._dirty[leg] = None

    def receive(self, adjacency: Adjacency, news: Explicit) -> None:
        theirs = self._asked_of_us.setdefault(adjacency, {})
        for ask in news.asks:
            self._take_back(adjacency, ask.serial)
            if len(theirs) < MAX_ASKS:
                leg = theirs[ask.serial] = self._leg(Path(ask.steps, ask.life, unpack_policy(ask.policy)))
                leg.askers[adjacency, ask.serial] = None
            else:
                adjacency.outbox.grant(Grant(ask.serial, None, 0))
        for serial in news.unasked:
            self._take_back(adjacency, serial)
        for grant in news.grants:
            asked = self._asked.get(grant.serial)
            if asked and asked.asked == (adjacency, grant.serial):
                asked.answer, self._dirty[asked] = grant, None
                self._unanswered.discard(grant.serial)

    def close(self, adjacency: Adjacency) -> None:
        for serial in list(self._asked_of_us.get(adjacency, ())):
            self._take_back(adjacency, serial)
        self._asked_of_us.pop(adjacency, None)

    def settle(self, now: float) -> list[Hashable]:
        """Ask, answer and label. Returns our own users whose grant may have changed."""
        self._dirty.update(
            (leg, None) for leg in self._lingering.take_due(now) if self._legs.get(leg.path) is leg
        )
        users: dict[Hashable, None] = {}
        while self._dirty:
            dirty, self._dirty = self._dirty, {}
            for leg in dirty:
                users |= leg.users
                self._settle(leg, now)
        return list(users)

    def _leg(self, path: Path) -> _Leg:
        leg = self._legs.get(path) or self._legs.setdefault(path, _Leg(path))
        self._dirty[leg] = None
        return leg

    def _leave(self, leg: _Leg, user: Hashable) -> None:
        del leg.users[user]
        self._dirty[leg] = None

    def _take_back(self, adjacency: Adjacency, serial: int) -> None:
        if leg := self._asked_of_us[adjacency].pop(serial, None):
            del leg.askers[adjacency, serial]
            self._dirty[leg] = None

    def _settle(self, leg: _Leg, now: float) -> None:
        if leg.askers:
            leg.unused_at = math.inf
        elif leg.unused_at == math.inf:
            leg.unused_at = now if leg.label is None else now + _LINGER_S
            if leg.label is not None:
                self._lingering.add(leg.unused_at, leg)
        in_transit = now < leg.unused_at
        self._ask(leg, in_transit or bool(leg.users))
        self._label(leg, in_transit, now)
        if not (in_transit or leg.users):
            self._legs.pop(leg.path, None)
        else:
            self._answer(leg)
        for user in leg.users if leg.granted else ():
            if self._used[user][-1] is leg and len(self._used[user]) > 1:
                self._leave(self._used[user].pop(0), user)

    def _ask(self, leg: _Leg, wanted: bool) -> None:
        path, key = leg.path, _first_link(leg.path)
        found = self._links.get(key) if wanted and key else None
        if found and found[1].policy & path.policy != path.policy:
            found = None
        if leg.asked and (not found or found[0] is not leg.asked[0]):
            adjacency, serial = leg.asked
            adjacency.outbox.ask(serial, None)
            del self._asked[serial]
            self._unanswered.discard(serial)
            leg.asked = leg.answer = None
        if found and not leg.asked:
            self._serial += 1
            leg.asked, self._asked[self._serial] = (found[0], self._serial), leg
            self._unanswered.add(self._serial)
            found[0].outbox.ask(
                self._serial, Ask(self._serial, path.steps[1:], path.life, pack_policy(path.policy))
            )
        leg.granted = None
        if found and leg.answer and leg.answer.label:
            adjacency, link = found
            member = Member(link.next_hop, (leg.answer.label,))
            leg.granted = Granted(path, adjacency, member, min(link.mtu, leg.answer.mtu))

    def _label(self, leg: _Leg, wanted: bool, now: float) -> None:
        if wanted and leg.granted:
            # Routes need labels more than repairs do.
            leg.label = leg.label or (self._pool.allocate(now) if self._pool.half_free else None)
            if leg.label and self.labels.get(leg.label) != leg.granted:
                self.labels[leg.label], self._changes[leg.label] = leg.granted, Swap((leg.granted.member,))
        elif leg.label:
            del self.labels[leg.label]
            self._changes[leg.label] = None
            self._pool.free(leg.label, now + self._own_labels.rest_s)
            leg.label = None

    def _answer(self, leg: _Leg) -> None:
        label, mtu = (leg.label, leg.granted.mtu) if leg.granted and leg.label else (None, 0)
        if not leg.path.steps and leg.path.life == self._life and (egress := self._own_labels.egress):
            label, mtu = egress.label, LINK_LIMIT
        waiting = leg.asked and not leg.answer
        for (adjacency, serial), told in leg.askers.items():
            # The frames of a neighbour that is not admitted would be dropped.
            grant = Grant(serial, label, mtu) if adjacency.admitted else Grant(serial, None, 0)
            if grant != told and (told or not waiting):
                leg.askers[adjacency, serial] = grant
                adjacency.outbox.grant(grant)


def _first_link(path: Path) -> LinkKey | None:
    return LinkKey(path.steps[0].number, path.steps[0].tail) if path.steps else None


def _facts(found: tuple[Adjacency, OwnLink] | None) -> object:
    """What a leg takes from its link. A change of weight concerns none."""
    return found and (found[0], found[1].next_hop, found[1].policy, found[1].mtu)

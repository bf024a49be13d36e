"""A way round each of this router's links, for each kind of traffic that may cross the link.

A transit router knows of a packet only its label's policy, so a way must admit all of that. One way that
admits all that the link does serves every kind; failing that, each kind has its own, or none.
"""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from bestqosd.protocol.adjacency.states import Adjacency
from bestqosd.protocol.fib import Member, RepairKey
from bestqosd.protocol.labels.handover import REPAIRED_S
from bestqosd.protocol.linkstate.own_links import OwnLink
from bestqosd.protocol.protection.outlines import Change, Outlines, Path
from bestqosd.protocol.protection.paths import ExplicitPaths, Granted
from bestqosd.protocol.wire.messages import Arc

_SAME_SEGMENT = 2**28
"""More than any real delay, and less than a last resort's. Such a way fails with the interface."""


class Protected(NamedTuple):
    """The user of an explicit path."""

    adjacency: Adjacency
    traffic: int


class Way(NamedTuple):
    traffic: int
    granted: Granted | None
    delay_us: int | None
    """None if no way is known."""


class Repairs:
    def __init__(self, me: str, outlines: Outlines, paths: ExplicitPaths):
        self.unplanned: dict[Adjacency, None] = {}
        self._me = me
        self._outlines = outlines
        self._paths = paths
        self._links: dict[Adjacency, OwnLink] = {}
        self._lost_until: dict[Adjacency, float] = {}
        self._kinds: frozenset[int] = frozenset()
        self._delays_us: dict[Adjacency, dict[int, int | None]] = {}
        """For each link and kind of traffic."""
        self._installed: dict[Protected, tuple[RepairKey, Member]] = {}
        self._changes: dict[RepairKey, Member | None] = {}

    @property
    def deadline(self) -> float:
        return min(self._lost_until.values(), default=math.inf)

    def take_changes(self) -> dict[RepairKey, Member | None]:
        changes, self._changes = self._changes, {}
        return changes

    def covers(self, adjacency: Adjacency) -> bool:
        return any(
            Protected(adjacency, kind) in self._installed for kind in self._delays_us.get(adjacency, ())
        )

    def ways(self, adjacency: Adjacency) -> list[Way] | None:
        """None until the link has been planned for."""
        if adjacency not in self._delays_us:
            return None
        delays = self._delays_us[adjacency].items()
        return [
            Way(kind, self._paths.granted(Protected(adjacency, kind)), delay_us) for kind, delay_us in delays
        ]

    def is_bridge(self, adjacency: Adjacency) -> bool:
        return self._search(adjacency, 0) is None

    def set_links(
        self, links: Mapping[Adjacency, OwnLink], present: Mapping[Adjacency, OwnLink], now: float
    ) -> None:
        """`links` may be repaired. `present` has every adjacency with a session."""
        in_use = {one.key for one in present} | {link.next_hop.link for link in present.values()}
        for adjacency in [one for one in self._links if one not in links]:
            self._lost_until.setdefault(adjacency, now + REPAIRED_S)
            # The data plane would send the next session's labels this way, and they may be another life's.
            if adjacency.key in in_use or self._links[adjacency].next_hop.link in in_use:
                self._drop(adjacency)
        for adjacency, link in links.items():
            old, self._links[adjacency] = self._links.get(adjacency), link
            if old is None or (old.policy, old.next_hop) != (link.policy, link.next_hop):
                self.unplanned[adjacency] = None
                self.install(Protected(adjacency, kind) for kind in self._delays_us.get(adjacency, ()))

    def set_kinds(self, kinds: frozenset[int]) -> None:
        """The `traffic` of every entry in the data plane."""
        if kinds != self._kinds:
            self._kinds = kinds
            self.unplanned.update(dict.fromkeys(self._links))

    def note(self, change: Change) -> None:
        if change.better:
            self.unplanned.update(dict.fromkeys(self._delays_us))
            return
        for user in self._paths.crossing(self._me, change):
            if isinstance(user, Protected):
                self.unplanned[user.adjacency] = None

    def tick(self, now: float) -> None:
        for adjacency in [one for one, until in self._lost_until.items() if until <= now]:
            self._drop(adjacency)

    def plan_one(self) -> None:
        adjacency = next(iter(self.unplanned))
        del self.unplanned[adjacency]
        policy = self._links[adjacency].policy
        kinds = sorted(kind for kind in self._kinds if kind & policy == kind)
        whole = self._search(adjacency, policy) if kinds else None
        hopeless = whole is None and self.is_bridge(adjacency)
        found = {kind: whole or (None if hopeless else self._search(adjacency, kind)) for kind in kinds}
        for kind, way in (dict.fromkeys(self._delays_us.get(adjacency, ())) | found).items():
            self._paths.use(Protected(adjacency, kind), way[0] if way else None)
            self.install([Protected(adjacency, kind)])
        self._delays_us[adjacency] = {kind: way[1] if way else None for kind, way in found.items()}

    def install(self, users: Iterable[Protected]) -> None:
        """Bring the data plane in line with these users' grants."""
        for user in users:
            granted, old = self._paths.granted(user), self._installed.pop(user, None)
            if granted:
                self._installed[user] = (
                    (self._links[user.adjacency].next_hop.link, user.traffic),
                    granted.member,
                )
            if (new := self._installed.get(user)) != old:
                self._changes |= ({old[0]: None} if old else {}) | ({new[0]: new[1]} if new else {})

    def _drop(self, adjacency: Adjacency) -> None:
        for kind in self._delays_us.pop(adjacency, ()):
            self._paths.use(Protected(adjacency, kind), None)
            self.install([Protected(adjacency, kind)])
        del self._links[adjacency], self._lost_until[adjacency]
        self.unplanned.pop(adjacency, None)

    def _search(self, adjacency: Adjacency, policy: int) -> tuple[Path, int] | None:
        me, (ifindex, neighbor) = self._me, adjacency.key
        theirs = self._outlines.get(neighbor)
        if theirs is None or theirs.life != adjacency.session.hello.life:
            return None
        facing = [arc.number for arc in theirs.arcs if arc.tail == me]
        # Most bridges lead to a stub, and the search would cover the whole domain to find that out.
        if len(facing) == len(theirs.arcs) <= 1 and not self._has_twin(adjacency):
            return None
        beside = {arc.tail for arc in theirs.arcs if arc.number in facing} - {me}

        def surcharge(head: str, arc: Arc) -> float:
            if head == me and arc.number == ifindex:
                return math.inf if arc.tail == neighbor else _SAME_SEGMENT
            return _SAME_SEGMENT if arc.tail == neighbor and head in beside else 0

        return self._outlines.search(neighbor, policy, surcharge)

    def _has_twin(self, adjacency: Adjacency) -> bool:
        return any(one is not adjacency and one.neighbor == adjacency.neighbor for one in self._links)

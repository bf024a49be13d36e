"""Paths beside the best sets: a way round each link, and a second path for duplicated classes.

Both are planned on the outlines once changes have paused, a few in each step, so rerouting never waits for
them. A path that is lost, or that a new policy forbids, leaves the data plane in the same step.
"""

import math
from collections.abc import Collection, Iterable

from bestqosd.protocol.adjacency.states import Adjacency
from bestqosd.protocol.fib import Abilities, Changes
from bestqosd.protocol.linkstate.own_links import OwnLinks
from bestqosd.protocol.protection.copies import Copies, Duplicated
from bestqosd.protocol.protection.outlines import Outlines
from bestqosd.protocol.protection.paths import ExplicitPaths
from bestqosd.protocol.protection.repairs import Protected, Repairs
from bestqosd.protocol.wire.messages import Outline

_GATHER_S = 0.1
_STEP_PLANS = 8


class Protection:
    def __init__(
        self,
        me: str,
        abilities: Abilities,
        up: Collection[Adjacency],
        links: OwnLinks,
        outlines: Outlines,
        paths: ExplicitPaths,
    ):
        self.abilities = abilities
        self.outlines = outlines
        self.paths = paths
        self.repairs = Repairs(me, outlines, paths)
        self.copies = Copies(me, abilities.copies, outlines, paths)
        self._up = up
        self._links = links
        self._ready: list[Adjacency] = []
        self._links_changed = False
        self._plan_at = math.inf

    @property
    def deadline(self) -> float:
        if self._links_changed:
            return -math.inf
        return min(self._plan_at, self.outlines.deadline, self.paths.deadline, self.repairs.deadline)

    @property
    def settled(self) -> bool:
        planned = self._plan_at == self.outlines.deadline == math.inf
        return planned and self.paths.settled and not self._links_changed

    @property
    def unplanned(self) -> bool:
        return bool(self.repairs.unplanned or self.copies.unplanned)

    def note_link_change(self) -> None:
        self._links_changed = True

    def learn(self, outline: Outline) -> Iterable[str]:
        """Returns the destinations to choose for again."""
        if not (change := self.outlines.learn(outline)):
            return ()
        self.repairs.note(change)
        return self.copies.note(change.router, change.better)

    def tick(self, now: float) -> list[str]:
        """Returns the destinations to choose for again."""
        if self._links_changed:
            self._follow_links(now)
        self.outlines.tick(now)
        self.repairs.tick(now)
        destinations = []
        if now >= self._plan_at:
            for _ in range(_STEP_PLANS):
                if self.repairs.unplanned:
                    self.repairs.plan_one()
                elif self.copies.unplanned:
                    destinations.append(self.copies.plan_one())
        users = self.paths.settle(now)
        self.repairs.install(one for one in users if isinstance(one, Protected))
        return destinations + [one.destination for one in users if isinstance(one, Duplicated)]

    def collect(self, changes: Changes, whole: bool) -> None:
        """After a tick. Only a whole step can make an adjacency ready."""
        changes.labels |= self.paths.take_changes()
        changes.repairs = self.repairs.take_changes()
        self._links_changed |= whole and self._ready != self._ready_now()

    def review(self, now: float) -> float:
        """After a step or news. Returns when the next tick is due."""
        self._plan_at = min(self._plan_at, now + _GATHER_S) if self.unplanned else math.inf
        return self.deadline

    def _ready_now(self) -> list[Adjacency]:
        return [
            one
            for one in self._up
            if one.clean and one.session.hello.explicit and one in self._links.originated
        ]

    def _follow_links(self, now: float) -> None:
        self._links_changed, self._ready = False, self._ready_now()
        present = {one: self._links.links[one] for one in self._up}
        ready = {one: present[one] for one in self._ready}
        self.outlines.set_own(ready, self._links.drained, now)
        self.paths.set_links(ready)
        self.repairs.set_links(ready if self.abilities.repairs else {}, present, now)

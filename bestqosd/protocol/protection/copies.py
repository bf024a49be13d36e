"""The second path of each class that is duplicated.

The first copy takes the class's ordinary route. The second takes the explicit path that shares the fewest
links with it, and then the fewest routers, so it need not be in anyone's best set.
"""

import math
from collections.abc import Collection, Hashable, Iterable
from enum import StrEnum
from itertools import pairwise
from typing import NamedTuple

from bestqosd.protocol.adjacency.states import LinkKey
from bestqosd.protocol.protection.outlines import Outlines, Path
from bestqosd.protocol.protection.paths import ExplicitPaths, Granted
from bestqosd.protocol.wire.messages import Arc, Step

_SHARED_LINK, _SHARED_PART = 2**44, 2**27
"""A part is a router or an interface. A last resort's delay lies between the two."""


class Once(StrEnum):
    """Why a class that asks for copies is sent once."""

    UNABLE = "this router's data plane cannot send copies"
    EGRESS = "the last router cannot take copies; that needs the ebpf data plane and a release after 0.1.0"
    ONE_PATH = "there is no other path for this traffic"
    NARROW = "the paths are too narrow for numbered IPv6 packets"
    PENDING = "the second path is being set up"


class Duplicated(NamedTuple):
    """The user of an explicit path."""

    aggregate: Hashable
    traffic: int
    destination: str


class First(NamedTuple):
    link: LinkKey
    routers: tuple[str, ...]
    """From the neighbour on."""


class _Plan(NamedTuple):
    path: Path
    delay_us: int
    shared_links: int


class Second(NamedTuple):
    granted: Granted
    delay_us: int
    shared_links: int


class Copies:
    def __init__(self, me: str, able: bool, outlines: Outlines, paths: ExplicitPaths):
        self.unplanned: dict[Duplicated, None] = {}
        self._me = me
        self._able = able
        self._outlines = outlines
        self._paths = paths
        self._firsts: dict[Duplicated, First] = {}
        self._plans: dict[Duplicated, _Plan | None] = {}

    def follow(self, user: Duplicated, first: First | None) -> None:
        if first is None:
            self._drop(user)
        elif first != self._firsts.get(user):
            self._firsts[user], self.unplanned[user] = first, None

    def second(self, user: Duplicated) -> Second | Once:
        end = self._outlines.get(user.destination)
        if not self._able or not (end and end.merges):
            return Once.EGRESS if self._able else Once.UNABLE
        granted, plan = self._paths.granted(user), self._plans.get(user)
        if granted and plan:
            return Second(granted, plan.delay_us, plan.shared_links)
        return Once.PENDING if plan or user not in self._plans else Once.ONE_PATH

    def keep(self, aggregates: Collection[Hashable]) -> None:
        for user in [one for one in self._firsts if one.aggregate not in aggregates]:
            self._drop(user)

    def note(self, router: str, better: bool) -> Iterable[str]:
        """Returns the destination whose copies may have to stop at once."""
        for user, first in self._firsts.items():
            path = self._paths.wanted(user)
            if better or router in (self._me, *first.routers, *(path.routers if path else ())):
                self.unplanned[user] = None
        return [router] if self._firsts else []

    def plan_one(self) -> str:
        """Returns its destination."""
        user = next(iter(self.unplanned))
        del self.unplanned[user]
        end = self._outlines.get(user.destination)
        plan = self._plans[user] = self._search(user) if self._able and end and end.merges else None
        self._paths.use(user, plan.path if plan else None)
        return user.destination

    def _search(self, user: Duplicated) -> _Plan | None:
        first = self._firsts[user]
        taken, backwards = self._steps_of(first), set(pairwise((self._me, *first.routers)))

        def surcharge(head: str, arc: Arc) -> float:
            if head != self._me and (outline := self._outlines.get(head)) and outline.drained:
                return math.inf
            step = taken.get(head)
            # A path that takes a link backwards fails with it all the same.
            if step == Step(arc.number, arc.tail) or (arc.tail, head) in backwards:
                return _SHARED_LINK
            return _SHARED_PART * ((arc.tail in first.routers) + bool(step and step.number == arc.number))

        if not (found := self._outlines.search(user.destination, user.traffic, surcharge)):
            return None
        path, delay_us = found
        shared = sum(
            taken.get(head) == step for head, step in zip((self._me, *path.routers), path.steps, strict=False)
        )
        return _Plan(path, delay_us, shared) if shared < len(path.steps) else None

    def _steps_of(self, first: First) -> dict[str, Step]:
        """By their heads. An advert names only routers, so of parallel links the quickest is assumed."""
        steps = {self._me: Step(*first.link)}
        for head, tail in pairwise(first.routers):
            outline = self._outlines.get(head)
            if arcs := [arc for arc in outline.arcs if arc.tail == tail] if outline else []:
                steps[head] = Step(min(arcs, key=lambda arc: arc.delay_us).number, tail)
        return steps

    def _drop(self, user: Duplicated) -> None:
        if self._firsts.pop(user, None):
            self._paths.use(user, None)
            self._plans.pop(user, None)
            self.unplanned.pop(user, None)

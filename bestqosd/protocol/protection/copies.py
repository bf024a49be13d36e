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
from bestqosd.protocol.protection.outlines import Outlines
from bestqosd.protocol.protection.paths import ExplicitPaths, Granted
from bestqosd.protocol.wire.messages import Arc

_SHARED_LINK, _SHARED_ROUTER = 2**44, 2**28
"""A last resort's delay lies between the two: a lossy link is better than a shared one."""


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
        self._plans: dict[Duplicated, tuple[int, int] | None] = {}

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
            return Second(granted, *plan)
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
        first, end = self._firsts[user], self._outlines.get(user.destination)
        crossed = self._links_of(first)

        def surcharge(head: str, arc: Arc) -> float:
            if head != self._me and (outline := self._outlines.get(head)) and outline.drained:
                return math.inf
            # A path that takes a link backwards fails with it all the same.
            shared = (head, arc.number) in crossed or (arc.tail, head) in backwards
            return _SHARED_LINK * shared + _SHARED_ROUTER * (arc.tail in first.routers)

        backwards = set(pairwise((self._me, *first.routers)))
        able = self._able and end and end.merges
        found = self._outlines.search(user.destination, user.traffic, surcharge) if able else None
        self._plans[user] = None
        if found:
            path, delay_us = found
            heads = zip((self._me, *path.routers), path.steps, strict=False)
            same = [(head, step.number) in crossed for head, step in heads]
            if not all(same) or path.routers != first.routers:
                self._plans[user] = delay_us, sum(same)
        self._paths.use(user, found[0] if found and self._plans[user] else None)
        return user.destination

    def _links_of(self, first: First) -> set[tuple[str, int]]:
        """Each as its head and number. An advert names only routers, so the quickest link is assumed."""
        links = {(self._me, first.link.ifindex)}
        for head, tail in pairwise(first.routers):
            outline = self._outlines.get(head)
            if arcs := [arc for arc in outline.arcs if arc.tail == tail] if outline else []:
                links.add((head, min(arcs, key=lambda arc: arc.delay_us).number))
        return links

    def _drop(self, user: Duplicated) -> None:
        if self._firsts.pop(user, None):
            self._paths.use(user, None)
            self._plans.pop(user, None)
            self.unplanned.pop(user, None)

"""A rough map of the whole domain, on which explicit paths are planned.

Link vectors hide the links that no best set uses, and those are the ones that a way round needs. So each
router also states one outline of all its links. It changes only when a link comes or goes, or its policy
changes, or its delay by much, and so costs far less than flooding every link's weight.
"""

import heapq
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from bestqosd.protocol.adjacency.states import Adjacency
from bestqosd.protocol.linkstate.domain import Domain
from bestqosd.protocol.linkstate.health import Condition
from bestqosd.protocol.linkstate.own_links import OwnLink
from bestqosd.protocol.linkstate.vectors import Vectors, only_takes_away
from bestqosd.protocol.wire.messages import MAX_STEPS, Arc, Outline, Step, pack_policy, unpack_policy

_GATHER_S = 0.1
_PAIR_S = 1e-4
"""Each arc goes to each neighbour, so a hub waits this much longer for each such pair."""
_DELAY_RATIO, _DELAY_US = 1.5, 1000
"""A delay is restated once it has moved by both of these."""
_NO_POLICIES = frozenset[int]()

Surcharge = Callable[[str, Arc], float]
"""What a search adds to the delay of an arc from some router. Infinity forbids the arc."""


class Path(NamedTuple):
    steps: tuple[Step, ...]
    life: int
    """Of the router at which it ends, whose labels mean nothing to a later process."""
    policy: int
    """The traffic that every link must admit."""

    @property
    def routers(self) -> tuple[str, ...]:
        return tuple(step.tail for step in self.steps)

    def crosses(self, start: str, change: "Change") -> bool:
        if change.lost.isdisjoint(self.steps):
            return False
        heads = (start, *self.routers)
        return any(
            step in change.lost and head == change.router
            for head, step in zip(heads, self.steps, strict=False)
        )


class Change(NamedTuple):
    router: str
    better: bool
    lost: set[Step]
    """If it is not better, only the paths over these links of that router need planning again."""


class Outlines:
    def __init__(self, own: Outline, vectors: Vectors, domain: Domain, now: float):
        self.deadline = math.inf
        self._own = self._stated = own
        self._quiet_at = -math.inf
        self._vectors = vectors
        self._domain = domain
        self._known: dict[str, Outline] = {}
        self._policies: dict[str, set[int]] = {}
        vectors.originate(own, now)

    @property
    def policies(self) -> frozenset[int]:
        """Those of all the links within reach that have one."""
        if not self._policies:
            return _NO_POLICIES
        reachable = self._domain.reachable
        return frozenset(
            one for router, some in self._policies.items() if router in reachable for one in some
        )

    def get(self, router: str) -> Outline | None:
        """None for a router of a release without them, also if an earlier process of it had one."""
        outline = self._known.get(router)
        return outline if outline and outline.life == self._domain.life(router) else None

    def set_own(self, links: Mapping[Adjacency, OwnLink], drained: bool, now: float) -> None:
        stated = {(arc.number, arc.tail): arc.delay_us for arc in self._stated.arcs}
        arcs = {}
        for adjacency, link in links.items():
            if link.condition is not Condition.SILENT:
                delay_us = link.advertised_weight.delay_us
                low, high = sorted((delay_us, earlier_us := stated.get(adjacency.key, delay_us)))
                moved = high > _DELAY_RATIO * low and high > low + _DELAY_US
                arcs[adjacency.key] = Arc(
                    *adjacency.key, delay_us if moved else earlier_us, pack_policy(link.policy)
                )
        own = self._own
        self._own = Outline(
            own.router, 0, own.life, tuple(arcs[key] for key in sorted(arcs)), drained, own.merges
        )
        if self._own != self._stated:
            # The first loss after a quiet time is stated at once, and so travels with the news of the link.
            at = self._quiet_at if only_takes_away(self._own, self._stated) else math.inf
            self.deadline = min(self.deadline, max(at, now), now + self._gather_s)

    @property
    def _gather_s(self) -> float:
        return _GATHER_S + _PAIR_S * len(self._own.arcs) ** 2

    def tick(self, now: float) -> None:
        if now >= self.deadline:
            self.deadline, self._stated = math.inf, self._own
            self._quiet_at = now + self._gather_s
            self._vectors.originate(self._own, now)

    def learn(self, outline: Outline) -> Change | None:
        old, self._known[outline.router] = self._known.get(outline.router), outline
        if outline.key not in self._vectors.records:
            del self._known[outline.router]
        if outline == old:
            return None
        self._policies[outline.router] = {unpack_policy(arc.policy) for arc in outline.arcs if arc.policy}
        if not self._policies[outline.router]:
            del self._policies[outline.router]
        if old and only_takes_away(outline, old):
            return Change(
                outline.router,
                False,
                {Step(one.number, one.tail) for one in set(old.arcs) - set(outline.arcs)},
            )
        return Change(outline.router, True, set())

    def search(self, target: str, policy: int, surcharge: Surcharge) -> tuple[Path, int] | None:
        """The cheapest path from this router that admits `policy`, and its delay."""
        end, start = self.get(target), self._own.router
        if end is None:
            return None
        queue: list[tuple[float, str]] = [(0, start)]
        costs: dict[str, float] = {start: 0}
        reached_by: dict[str, tuple[str, Arc]] = {}
        while queue and queue[0][1] != target:
            cost, head = heapq.heappop(queue)
            outline = self.get(head) if cost == costs[head] else None
            for arc in outline.arcs if outline else ():
                longer, known = cost + arc.delay_us + 1, costs.get(arc.tail, math.inf)
                if (
                    longer < known
                    and self._admits(arc, policy)
                    and (longer := longer + surcharge(head, arc)) < known
                ):
                    costs[arc.tail], reached_by[arc.tail] = longer, (head, arc)
                    heapq.heappush(queue, (longer, arc.tail))
        arcs: list[Arc] = []
        while target in reached_by:
            target, arc = reached_by[target]
            arcs.append(arc)
        if not 0 < len(arcs) <= MAX_STEPS:
            return None
        steps = tuple(Step(arc.number, arc.tail) for arc in reversed(arcs))
        return Path(steps, end.life, policy), sum(arc.delay_us for arc in arcs)

    @staticmethod
    def _admits(arc: Arc, policy: int) -> bool:
        return not arc.policy or unpack_policy(arc.policy) & policy == policy

"""Which of a step's changes go into the kernel first, and which may wait.

Writing a route takes the kernel's routing lock, which whatever took a link down still holds. So a route
that the data plane can divert without writing it is written a moment later. A route that is lost is
usually found again within milliseconds, so its removal waits as well, which also spares hosts an ICMP
error. Where routes must be written at once, labels are installed and advertised first: neighbours wait
for those, and not for our routes.

Waiting is safe because a label that we give back lingers at the neighbour for much longer, and never
admits less than it did. Nothing waits in a strict step. The daemon and the simulator both write through this.
"""

import math
from collections.abc import Awaitable, Callable, Mapping

from bestqosd.protocol.fib import Action, Changes, RouteEntry, RouteKey

HOLD_S = 0.05
FEW_ROUTES = 1000

Divert = Callable[[Mapping[RouteKey, RouteEntry | None]], Awaitable[set[RouteKey]]]


class Ordering:
    def __init__(self, divert: Divert) -> None:
        self.deadline = math.inf
        """When the routes that wait are due; infinite if there are none."""
        self._divert = divert
        self._held: dict[RouteKey, RouteEntry | None] = {}

    async def write(
        self,
        changes: Changes,
        install: Callable[[Changes], Awaitable[None]],
        transmit: Callable[[], None],
        now: float,
    ) -> None:
        """Finish a step. Nothing is transmitted until the labels that it names are installed."""
        labels, rest = await self.arrange(changes, changes.strict, now)
        for part in (labels, rest) if labels else (rest,):
            await install(part)
            transmit()

    async def arrange(self, changes: Changes, strict: bool, now: float) -> tuple[Changes, Changes]:
        """What to install before advertising labels, which may be nothing, and what to install next."""
        if not (changes.routes or self._held):
            return Changes(), changes
        routes = self._held | changes.routes if self._held else changes.routes
        strict = strict or bool(changes.steering) or changes.sweep or changes.inputs is not None
        if strict or len(routes) > FEW_ROUTES or now >= self.deadline:
            self._held, self.deadline, changes.routes = {}, math.inf, routes
            return Changes(), changes
        if not changes.routes:
            return Changes(), changes
        diverted = await self._divert(routes)
        self._held = {
            key: entry for key, entry in routes.items() if key in diverted or entry in (None, Action.REFUSE)
        }
        self.deadline = min(self.deadline, now + HOLD_S) if self._held else math.inf
        changes.routes = {key: entry for key, entry in routes.items() if key not in self._held}
        added = {label: entry for label, entry in changes.labels.items() if entry is not None}
        return Changes(dict(added) if changes.routes else {}), changes

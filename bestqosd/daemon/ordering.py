"""Which of a step's changes go into the kernel first, and which may wait.

After a failure, neighbours wait for our labels and not for our routes, and writing a route may have to
wait for the kernel's routing lock, which whatever took the link down still holds. So labels are installed
and advertised first. A route that is lost is usually found again within milliseconds, so its removal waits
a moment: that saves two writes, and spares hosts an ICMP error.

Both are safe because a label that we give back lingers at the neighbour for much longer, and never admits
less than it did. Neither is done in a step that vouches for the routes, as a new policy or "clean" does.
"""

import math

from bestqosd.protocol.fib import Action, Changes, RouteEntry, RouteKey

HOLD_S = 0.05
FEW_ROUTES = 1000


class Ordering:
    def __init__(self) -> None:
        self.deadline = math.inf
        """When the removals that wait are due; infinite if there are none."""
        self._held: dict[RouteKey, RouteEntry | None] = {}

    def arrange(self, changes: Changes, strict: bool, now: float) -> tuple[Changes, Changes]:
        """What to install before advertising labels, which may be nothing, and what to install next."""
        if not (changes.routes or self._held):
            return Changes(), changes
        routes = self._held | changes.routes if self._held else changes.routes
        strict = strict or bool(changes.steering) or changes.sweep or changes.inputs is not None
        if strict or len(routes) > FEW_ROUTES or now >= self.deadline:
            self._held, self.deadline, changes.routes = {}, math.inf, routes
            return Changes(), changes
        self._held = {key: entry for key, entry in routes.items() if entry is None or entry is Action.REFUSE}
        self.deadline = min(self.deadline, now + HOLD_S) if self._held else math.inf
        changes.routes = {key: entry for key, entry in routes.items() if key not in self._held}
        if not changes.routes:
            return Changes(), changes
        return Changes(
            {label: entry for label, entry in changes.labels.items() if entry is not None}
        ), changes

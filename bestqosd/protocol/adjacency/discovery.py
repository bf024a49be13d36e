"""When hellos go to the groups, and to the named neighbours that have no session."""

import math
from collections.abc import Collection, Mapping

from bestqosd.protocol.adjacency import addressing
from bestqosd.protocol.adjacency.addressing import Endpoint
from bestqosd.protocol.adjacency.haste import next_hello_at
from bestqosd.protocol.settings import Interface, NamedNeighbors
from bestqosd.protocol.wire import GROUPS

QUIET_S = 5.0
"""Between hellos to a group, once the interface has a session."""
_IPV6_LAG_S = 0.2
"""Where both IP versions may work, IPv4 gets this head start, since its session would replace the other."""


class Discovery:
    def __init__(self) -> None:
        self._due_at: dict[Endpoint, float] = {}
        self._interfaces: Mapping[int, Interface] = {}
        self._hello_s = 0.0

    @property
    def deadline(self) -> float:
        return min(self._due_at.values(), default=math.inf)

    def configure(
        self,
        interfaces: Mapping[int, Interface],
        named: Mapping[int, NamedNeighbors],
        hello_s: float,
        now: float,
    ) -> None:
        old, earlier = self._interfaces, self._due_at
        self._interfaces, self._hello_s, self._due_at = interfaces, hello_s, {}
        for index, interface in interfaces.items():
            for target in (Endpoint(index, one) for one in addressing.called(interface, named[index])):
                unchanged = old.get(index) == interface and target in earlier
                self._due_at[target] = earlier[target] if unchanged else now + self._lag_s(target)

    def named_addresses(self, ifindex: int) -> list[str]:
        return [
            at.address for at in self._due_at if at.ifindex == ifindex and at.address not in GROUPS.values()
        ]

    def hurry(self, lost: Endpoint, now: float) -> None:
        """Look again at once for a neighbour whose session has ended."""
        for target in (lost, *(Endpoint(lost.ifindex, group) for group in GROUPS.values())):
            if target in self._due_at:
                self._due_at[target] = now + self._lag_s(target)

    def take_due(self, sessions: Collection[Endpoint], life: int, now: float) -> list[Endpoint]:
        due = [target for target, at in self._due_at.items() if now >= at]
        met = {peer.ifindex for peer in sessions} if due else ()
        for target in due:
            quiet, lag_s = target.ifindex in met and target.address in GROUPS.values(), self._lag_s(target)
            pause_s = max(0, QUIET_S - self._hello_s) if quiet else 0
            next_at = next_hello_at(life, self._hello_s, now - lag_s + pause_s) + lag_s
            self._due_at[target] = math.inf if target in sessions else next_at
        return [target for target in due if target not in sessions]

    def _lag_s(self, target: Endpoint) -> float:
        interface = self._interfaces.get(target.ifindex)
        both = target.address == GROUPS[6] and interface and addressing.source_for(interface, GROUPS[4])
        return min(_IPV6_LAG_S, self._hello_s / 2) if both else 0

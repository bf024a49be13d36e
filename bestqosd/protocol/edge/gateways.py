"""The routes into the domain. Each leads to a gateway, which stands for the routers that originate it.

Paths belong to gateways, so a route is written again only when its originators or their MTU change.
"""

import hashlib
import itertools
import math
from dataclasses import dataclass, field

from bestqosd.protocol.edge.prefixes import PrefixBook
from bestqosd.protocol.fib import Action, Route, RouteEntry
from bestqosd.protocol.settings import LOST_S
from bestqosd.protocol.timers import Timers

_REWRITE_S = 20e-6
"""What putting a route back would take. A gateway keeps its routes this much longer for each."""
LINGER_S = 5.0
"""A gateway outlasts its last route by this much, for the daemons that have copied it into their own."""


@dataclass(eq=False, slots=True)
class Gateway:
    number: int
    origins: tuple[str, ...]
    prefixes: dict[str, None] = field(default_factory=dict)
    route: Route | None = None
    """None while none of the origins can be reached."""
    lost_at: float = math.inf
    unused_at: float = math.inf


class Gateways:
    def __init__(self, book: PrefixBook):
        self.by_number: dict[int, Gateway] = {}
        self.by_router: dict[str, dict[Gateway, None]] = {}
        self.sharing: set[str] = set()
        """The routers that are one of several origins of some gateway."""
        self._book = book
        self._by_origins: dict[tuple[str, ...], Gateway] = {}
        self._by_prefix: dict[str, Gateway] = {}
        self._entries: dict[str, RouteEntry] = {}
        self._losing: dict[Gateway, None] = {}
        self._lingering = Timers[Gateway]()
        self._route_changes: dict[str, RouteEntry | None] = {}
        self._changes: dict[int, int | None] = {}

    @property
    def deadline(self) -> float:
        if not self._losing:
            return self._lingering.deadline
        return min(self._lingering.deadline, *(gateway.lost_at for gateway in self._losing))

    @property
    def waiting(self) -> bool:
        return bool(self._losing)

    def take_changes(self) -> tuple[dict[int, int | None], dict[str, RouteEntry | None]]:
        changes = self._changes, self._route_changes
        self._changes, self._route_changes = {}, {}
        return changes

    def tick(self, now: float) -> list[Gateway]:
        """Returns the gateways that have ended."""
        for gateway in [one for one in self._losing if one.lost_at <= now]:
            del self._losing[gateway]
            self._set_route(gateway, None)
        ended = [one for one in dict.fromkeys(self._lingering.take_due(now)) if one.unused_at <= now]
        for gateway in ended:
            del self.by_number[gateway.number], self._by_origins[gateway.origins]
            self._losing.pop(gateway, None)
            self._changes[gateway.number] = None
            for origin in gateway.origins:
                del self.by_router[origin][gateway]
                if all(len(other.origins) == 1 for other in self.by_router[origin]):
                    self.sharing.discard(origin)
                if not self.by_router[origin]:
                    del self.by_router[origin]
        return ended

    def assign(self, prefix: str, now: float) -> Gateway | None:
        """Put a prefix behind the gateway of its present origins. Returns that gateway if it is new."""
        origins = () if prefix in self._book.own else self._book.origins.get(prefix, ())
        old = self._by_prefix.get(prefix)
        if old and old.origins == origins:
            return None
        if old:
            del self._by_prefix[prefix], old.prefixes[prefix]
            if not old.prefixes:
                old.unused_at = now + LINGER_S
                self._lingering.add(old.unused_at, old)
        if not origins:
            return None
        known = self._by_origins.get(origins)
        gateway = self._by_prefix[prefix] = known or self._add(origins)
        gateway.prefixes[prefix], gateway.unused_at = None, math.inf
        return None if known else gateway

    def route(self, prefix: str) -> None:
        """Call it after `assign`, and after `reach` for a new gateway."""
        book, gateway = self._book, self._by_prefix.get(prefix)
        entry: RouteEntry | None = gateway.route if gateway else None
        if prefix in book.summaries:
            entry = Action.REFUSE
        elif prefix in book.shadowed:
            entry = Action.HOST
            book.note_routed(prefix)
        elif book.shadowed_due and prefix not in self._entries:
            book.route_again([prefix])
            return
        if entry != self._entries.get(prefix):
            self._route_changes[prefix] = entry
            if entry is None:
                del self._entries[prefix]
            else:
                self._entries[prefix] = entry

    def reach(self, gateway: Gateway, mtu: int) -> None:
        """With an `mtu` of 0, an origin is in the graph but no table has a path to it."""
        self._losing.pop(gateway, None)
        if not gateway.route or (mtu and mtu != gateway.route.mtu):
            self._set_route(gateway, Route(gateway.number, mtu))

    def lose(self, gateway: Gateway, now: float) -> None:
        if gateway.route and gateway not in self._losing:
            gateway.lost_at = now + LOST_S + _REWRITE_S * len(gateway.prefixes)
            self._losing[gateway] = None

    def _set_route(self, gateway: Gateway, route: Route | None) -> None:
        gateway.route = route
        self._changes[gateway.number] = route.mtu if route else 0
        self._book.route_again(gateway.prefixes)

    def _add(self, origins: tuple[str, ...]) -> Gateway:
        numbers = (gateway_number(origins, attempt) for attempt in itertools.count())
        gateway = Gateway(next(one for one in numbers if one and one not in self.by_number), origins)
        self.by_number[gateway.number] = self._by_origins[origins] = gateway
        self._changes[gateway.number] = 0
        for origin in origins:
            self.by_router.setdefault(origin, {})[gateway] = None
        if len(origins) > 1:
            self.sharing.update(origins)
        return gateway


def gateway_number(origins: tuple[str, ...], attempt: int = 0) -> int:
    """It depends on the names alone, so the routes that a restart finds, BGP's too, keep their meaning."""
    text = "\t".join((*origins, str(attempt)))
    return int.from_bytes(hashlib.blake2s(text.encode(), digest_size=4).digest())

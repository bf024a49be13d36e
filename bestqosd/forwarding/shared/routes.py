"""The domain's prefixes as ordinary routes, so that longest match and metrics settle every contest.

Longer prefixes are written first and removed last. Otherwise a default route would for a moment take the
traffic of the prefixes inside it.
"""

import errno
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

from bestqosd.forwarding.shared.reconciler import Reconciler, Refusals
from bestqosd.forwarding.shared.route_store import Key, RouteStore, Target
from bestqosd.netlink.routes import MAIN_TABLE, PROHIBIT, UNREACHABLE, packed_prefix
from bestqosd.netlink.sockets import Netlink
from bestqosd.protocol.fib import Action, Route, RouteEntry

DEFAULT_METRIC = 2048
FIRST_METRIC, LAST_METRIC = 1, 2**32 - 1
"""Metric 0 would keep a DHCP client from adding its route, and IPv6 has none."""

_HALVES = {"0.0.0.0/0": ("0.0.0.0/1", "128.0.0.0/1"), "::/0": ("::/1", "8000::/1")}
_AT_ONCE = 2048


class Placement(NamedTuple):
    table: int = MAIN_TABLE
    metric: int = DEFAULT_METRIC
    default_yields: bool = False
    """If so, a default route has the last metric, and if not the first."""
    halved: frozenset[str] = frozenset()
    """The default routes that the first metric cannot beat. Halves do, but VPNs and BGP take them amiss."""


def _batches(prefixes: Iterable[str], *, longest_first: bool) -> Iterator[list[str]]:
    ordered = sorted(prefixes, key=lambda prefix: int(prefix.rpartition("/")[2]), reverse=longest_first)
    for start in range(0, len(ordered), _AT_ONCE):
        yield ordered[start : start + _AT_ONCE]


class Routes:
    def __init__(self, netlink: Netlink, target: Callable[[Route, int], Target], refusals: Refusals) -> None:
        """`target` takes a route and the size of its addresses."""
        self._store = RouteStore[RouteEntry](netlink, self._target_of)
        self.entries = Reconciler(self._store, refusals)
        self._tables = self._store.tables = {key[0] for key in self.entries.inherited} | {MAIN_TABLE}
        self._target = target
        self._placement = Placement()
        self._sources: Mapping[int, bytes] = {}
        self._host_routes: dict[tuple[int, bytes], Target] = {}
        self._targets: dict[tuple[Route, int], Target] = {}
        self._widest: dict[str, RouteEntry] = {}
        """The default routes and their halves, which can compete for one place in the kernel."""
        self._widest_keys: set[Key] = set()

    def inherits(self, prefix: str) -> bool:
        return (*self._placement[:2], *packed_prefix(prefix)) in self.entries.inherited

    async def put(self, routes: Mapping[str, RouteEntry | None]) -> None:
        self._targets.clear()
        table, metric = self._placement[:2]
        narrow = [prefix for prefix in routes if not prefix.endswith(("/0", "/1"))]
        for batch in _batches((one for one in narrow if routes[one] is not None), longest_first=True):
            await self.entries.put(
                {(table, metric, *packed_prefix(one)): entry for one in batch if (entry := routes[one])}
            )
        if len(narrow) < len(routes):
            widest = self._widest | {one: routes[one] for one in routes if one.endswith(("/0", "/1"))}
            self._widest = {prefix: entry for prefix, entry in widest.items() if entry}
            await self._put_widest()
        for batch in _batches((one for one in narrow if routes[one] is None), longest_first=False):
            await self.entries.remove((table, metric, *packed_prefix(one)) for one in batch)

    async def place(self, placement: Placement) -> None:
        if placement == self._placement:
            return
        self._placement = placement
        table, metric = placement[:2]
        self._tables.add(table)
        old = self._store.in_order(
            key for key in self.entries.wanted if key[2] > 1 and key[:2] != (table, metric)
        )
        await self.entries.put({(table, metric, *key[2:]): self.entries.wanted[key] for key in old})
        await self._put_widest()
        await self.entries.remove(reversed(old))

    async def prefer(self, sources: Mapping[int, bytes]) -> int:
        """Use these source addresses, by their size. Returns how many routes that changed."""
        before, self._sources = self._sources, sources
        changed = {size for size in (4, 16) if before.get(size) != sources.get(size)}
        if not changed:
            return 0
        self._targets.clear()
        wanted = self.entries.wanted.items()
        return await self.entries.rewrite(
            [k for k, one in wanted if len(k[3]) in changed and isinstance(one, Route)]
        )

    async def follow_host(self, routes: Mapping[str, Target]) -> None:
        """What the host's own routes would do with each prefix that may be left to them."""
        before, self._host_routes = (
            self._host_routes,
            {packed_prefix(one): target for one, target in routes.items()},
        )
        changed = {place for place, _ in before.items() ^ self._host_routes.items()}
        keys = ((*self._placement[:2], *place) for place in changed)
        await self.entries.rewrite([key for key in keys if self.entries.wanted.get(key) is Action.HOST])

    async def repair(self, compare: bool) -> int:
        self._targets.clear()
        return await self.entries.repair(compare)

    async def sweep(self) -> None:
        # Release 0.1.0 backed each route with a refusal of a higher metric, which must go before it.
        await self.entries.remove(sorted(self.entries.inherited, key=lambda key: (key[2], -key[1])))
        self._tables.intersection_update({self._placement.table})

    async def _put_widest(self) -> None:
        table, metric, default_yields, halved = self._placement
        wanted: dict[Key, RouteEntry] = {}
        for prefix, entry in sorted(self._widest.items(), key=lambda item: item[0][-1]):
            if prefix not in _HALVES or not isinstance(entry, Route):
                wanted[table, metric, *packed_prefix(prefix)] = entry
            elif default_yields:
                wanted[table, LAST_METRIC, *packed_prefix(prefix)] = entry
            elif prefix in halved:
                wanted |= {(table, metric, *packed_prefix(half)): entry for half in _HALVES[prefix]}
            else:
                wanted[table, FIRST_METRIC, *packed_prefix(prefix)] = entry
        old, self._widest_keys = self._widest_keys, set(wanted)
        await self.entries.put(wanted)
        await self.entries.remove(old - self._widest_keys)

    def _target_of(self, key: Key, entry: RouteEntry) -> Target:
        if entry is Action.HOST:
            return self._host_routes.get(key[2:], Target(UNREACHABLE))
        if not isinstance(entry, Route):
            return Target(PROHIBIT)
        size = len(key[3])
        target = self._targets.get((entry, size))
        if target is None:
            target = self._target(entry, size)._replace(source=self._sources.get(size, b""))
            if not target.gateway:
                raise OSError(errno.EADDRNOTAVAIL, "its gateway has no address")
            self._targets[entry, size] = target
        return target

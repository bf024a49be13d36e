"""The IP routes in our tables.

Every prefix has a fallback route, prohibit or throw, and a prefix that is pushed has a second route with a
lower metric. The kernel silently deletes routes whose interface goes down; the fallback then refuses the
traffic, which would otherwise escape to a shorter prefix or to the main table's default route.

Longer prefixes are written first and removed last. Otherwise a default route would for a moment take the
traffic of the prefixes inside it, such as the router's own networks.
"""

import socket
import struct
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

from pyroute2.netlink.rtnl import RTM_DELROUTE, RTM_NEWROUTE

from bestqosd.forwarding.names import KERNEL_TABLES, ROUTE_PROTOCOL, TABLE_BASE
from bestqosd.forwarding.shared.reconciler import NetlinkStore, Reconciler, Refusals
from bestqosd.netlink import routes as rt
from bestqosd.netlink.messages import NESTED, Request, attribute, attributes, number, number_in
from bestqosd.netlink.routes import RTA_DST, RTA_PRIORITY, RTA_TABLE, RTMSG, UNICAST, dump_routes
from bestqosd.netlink.sockets import REPLACE, Netlink
from bestqosd.protocol.fib import MAX_TABLES, Action, Push, RouteEntry, RouteKey

V = TypeVar("V")

Key = tuple[int, int, bytes]
"""Our number for the table, the prefix's length and its packed address."""

MPLS_ENCAPSULATION = attribute(rt.RTA_ENCAP_TYPE, struct.pack("=H", 1))

_FAMILIES = {4: socket.AF_INET.value, 16: socket.AF_INET6.value}
_FALLBACK_TYPES = {Action.REFUSE: 8, Action.THROW: 9}
_ANY_SCOPE = 255
_AT_ONCE = 2048
_RTAX_LOCK, _RTAX_MTU = 1, 2
_ENCAP_LABELS, _ENCAP_TTL = 1, 2
_VIA_IPV6 = struct.pack("=H", socket.AF_INET6)
_KEY_ATTRIBUTES = {size: struct.Struct(f"=HHIHHIHH{size}s") for size in _FAMILIES}


class Target(NamedTuple):
    """Where a backend sends the packets of a Push."""

    ifindex: int
    gateway: bytes
    labels: bytes
    """The label stack for the kernel to push, if it is the kernel that does."""
    mtu: int


def pack_key(table: int, prefix: str) -> Key:
    address, _, length = prefix.partition("/")
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    return table, int(length), socket.inet_pton(family, address)


def batches(routes: Iterable[RouteKey], *, longest_first: bool) -> Iterator[list[RouteKey]]:
    """Portions that each hold prefixes of one length."""
    by_length: dict[str, list[RouteKey]] = {}
    for route in routes:
        by_length.setdefault(route[1].rpartition("/")[2], []).append(route)
    for length in sorted(by_length, key=int, reverse=longest_first):
        for start in range(0, len(by_length[length]), _AT_ONCE):
            yield by_length[length][start : start + _AT_ONCE]


class RouteStore(NetlinkStore[Key, V]):
    metric: int
    unicast: bool

    def __init__(self, netlink: Netlink, tables: set[int] | None = None) -> None:
        super().__init__(netlink)
        self.tables = tables
        """Where to look. Looking everywhere makes the kernel walk other daemons' routes too."""

    def describe(self, key: Key) -> str:
        table, length, address = key
        return f"{socket.inet_ntop(_FAMILIES[len(address)], address)}/{length} in table {TABLE_BASE + table}"

    def in_order(self, keys: Iterable[Key]) -> list[Key]:
        return sorted(keys, key=lambda key: -key[1])

    def read(self) -> Iterator[list[tuple[Key, object]]]:
        tables = [None] if self.tables is None else [TABLE_BASE + n for n in self.tables]
        for size, family in _FAMILIES.items():
            for table in tables:
                for bodies in dump_routes(family, table, ROUTE_PROTOCOL):
                    yield [entry for body in bodies if (entry := self._parse(body, size))]

    def erase(self, keys: Sequence[Key]) -> None:
        self._netlink.send([(RTM_DELROUTE, 0, self._body(key, 0, _ANY_SCOPE)) for key in keys])

    def _body(self, key: Key, kind: int, scope: int = 0) -> bytes:
        table, length, address = key
        size = len(address)
        return RTMSG.pack(_FAMILIES[size], length, ROUTE_PROTOCOL, scope, kind) + _KEY_ATTRIBUTES[size].pack(
            8, RTA_TABLE, TABLE_BASE + table, 8, RTA_PRIORITY, self.metric, 4 + size, RTA_DST, address
        )

    def _parse(self, body: bytes, size: int) -> tuple[Key, object] | None:
        _, length, protocol, _, kind = RTMSG.unpack_from(body)
        if protocol != ROUTE_PROTOCOL or (kind == UNICAST) != self.unicast:
            return None
        found = attributes(body, RTMSG.size)
        table = number_in(found, RTA_TABLE)
        if table not in KERNEL_TABLES or number_in(found, RTA_PRIORITY) != self.metric:
            return None
        if table == TABLE_BASE and self.tables is None:
            return None
        return (table - TABLE_BASE, length, found.get(RTA_DST, bytes(size))), self._found(kind, found)

    def _found(self, kind: int, found: dict[int, bytes]) -> object:
        return kind


class FallbackStore(RouteStore[Action]):
    metric = 2
    unicast = False

    def expected(self, key: Key, value: Action) -> object:
        return _FALLBACK_TYPES[value]

    def _request(self, key: Key, value: Action) -> Request:
        return RTM_NEWROUTE, REPLACE, self._body(key, _FALLBACK_TYPES[value])


class PushStore(RouteStore[Push]):
    metric = 1
    unicast = True

    def __init__(self, netlink: Netlink, target: Callable[[Push], Target]) -> None:
        super().__init__(netlink)
        self._target = target
        self.sources: Mapping[int, bytes] = {}
        """Preferred source addresses, by their size."""
        self._encoded: dict[tuple[Push, int], bytes] = {}

    def expected(self, key: Key, value: Push) -> object:
        return self._target(value), self.sources.get(len(key[2]))

    def write(self, entries: Sequence[tuple[Key, Push]]) -> dict[Key, OSError]:
        self._encoded.clear()
        return super().write(entries)

    def _request(self, key: Key, value: Push) -> Request:
        size = len(key[2])
        encoded = self._encoded.get((value, size))
        if encoded is None:
            encoded = self._encoded[value, size] = self._encode(self._target(value), size)
        return RTM_NEWROUTE, REPLACE, self._body(key, UNICAST) + encoded

    def _encode(self, target: Target, size: int) -> bytes:
        parts = [number(rt.RTA_OIF, target.ifindex)]
        metrics = number(_RTAX_MTU, target.mtu)
        if size == 4:
            parts.append(attribute(rt.RTA_VIA, _VIA_IPV6 + target.gateway))
        else:
            parts.append(attribute(rt.RTA_GATEWAY, target.gateway))
            # Unlocked, it would follow the interface's MTU. In IPv4 a lock would end path MTU discovery.
            metrics += number(_RTAX_LOCK, 1 << _RTAX_MTU)
        parts.append(attribute(rt.RTA_METRICS, metrics))
        if target.labels:
            stack = attribute(_ENCAP_LABELS, target.labels) + attribute(_ENCAP_TTL, b"\xff")
            parts += MPLS_ENCAPSULATION, attribute(rt.RTA_ENCAP | NESTED, stack)
        if size in self.sources:
            parts.append(attribute(rt.RTA_PREFSRC, self.sources[size]))
        return b"".join(parts)

    def _found(self, kind: int, found: dict[int, bytes]) -> object:
        target = (
            number_in(found, rt.RTA_OIF),
            found.get(rt.RTA_GATEWAY) or found.get(rt.RTA_VIA, b"")[len(_VIA_IPV6) :],
            attributes(found.get(rt.RTA_ENCAP, b"")).get(_ENCAP_LABELS, b""),
            number_in(attributes(found.get(rt.RTA_METRICS, b"")), _RTAX_MTU),
        )
        return target, found.get(rt.RTA_PREFSRC)


class Routes:
    def __init__(self, netlink: Netlink, target: Callable[[Push], Target], refusals: Refusals) -> None:
        self._push_store = PushStore(netlink, target)
        self._fallback_store = FallbackStore(netlink)
        self.pushes = Reconciler(self._push_store, refusals)
        self._fallbacks = Reconciler(self._fallback_store, refusals)
        self.inherited_tables = frozenset(key[0] for key in self.pushes.inherited | self._fallbacks.inherited)
        self._tables = self._push_store.tables = self._fallback_store.tables = set(self.inherited_tables)
        self._sizes = [0] * (MAX_TABLES + 1)
        self._users: dict[Push, int] = {}
        """How many routes have each push. Counting them after a failure would take a pass over all."""

    @property
    def failed(self) -> int:
        return len(self.pushes.failed | self._fallbacks.failed)

    def is_empty(self, table: int) -> bool:
        return not self._sizes[table]

    def common_moves(
        self, routes: Mapping[RouteKey, RouteEntry | None]
    ) -> dict[tuple[Push, Push], list[RouteKey]]:
        """The old and new push, and the routes, wherever all the routes with one push change to one other."""
        groups: dict[tuple[Push, Push], list[RouteKey]] = {}
        for route, new in routes.items():
            if isinstance(new, Push) and (key := pack_key(*route)) not in self.pushes.failed:
                old = self.pushes.wanted.get(key)
                if old is not None and old.mtu <= new.mtu:
                    groups.setdefault((old, new), []).append(route)
        still_wanted = set(routes.values())
        return {
            (old, new): members
            for (old, new), members in groups.items()
            if len(members) == self._users[old] and old not in still_wanted
        }

    async def put(self, routes: Sequence[tuple[RouteKey, RouteEntry]]) -> None:
        pushes: dict[Key, Push] = {}
        fallbacks: dict[Key, Action] = {}
        for (table, prefix), entry in routes:
            key = pack_key(table, prefix)
            self._forget_user(key)
            if isinstance(entry, Push):
                self._users[entry] = self._users.get(entry, 0) + 1
                pushes[key] = entry
                fallbacks[key] = Action.REFUSE
            else:
                fallbacks[key] = entry
            if key not in self._fallbacks.wanted:
                self._sizes[table] += 1
                self._tables.add(table)
        await self.pushes.put(pushes)
        await self._fallbacks.put(fallbacks)
        await self.pushes.remove(fallbacks.keys() - pushes.keys())

    async def remove(self, routes: Sequence[RouteKey]) -> None:
        keys = [pack_key(*route) for route in routes]
        for key in keys:
            self._sizes[key[0]] -= key in self._fallbacks.wanted
            self._forget_user(key)
        await self._fallbacks.remove(keys)
        await self.pushes.remove(keys)

    async def prefer(self, sources: Mapping[int, bytes]) -> int:
        """Use these source addresses. Returns how many routes that changed."""
        before, self._push_store.sources = self._push_store.sources, sources
        changed = {size for size in _FAMILIES if before.get(size) != sources.get(size)}
        keys = [key for key in self.pushes.wanted if len(key[2]) in changed] if changed else []
        return await self.pushes.rewrite(keys)

    async def repair(self, compare: bool) -> int:
        return await self._fallbacks.repair(compare) + await self.pushes.repair(compare)

    async def sweep(self) -> None:
        kinds = (self._fallbacks, self.pushes)
        for length in sorted({key[1] for entries in kinds for key in entries.inherited}):
            for entries in kinds:
                await entries.remove([key for key in entries.inherited if key[1] == length])

    async def clear(self) -> None:
        self._users.clear()
        await self._fallbacks.clear()
        await self.pushes.clear()

    def _forget_user(self, key: Key) -> None:
        if (old := self.pushes.wanted.get(key)) is not None:
            self._users[old] -= 1
            if not self._users[old]:
                del self._users[old]

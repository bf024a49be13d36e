"""Our IP routes as the kernel holds them, in tables that other daemons write to as well."""

import errno
import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

from pyroute2.netlink.rtnl import RTM_DELROUTE, RTM_NEWROUTE

from bestqosd.forwarding.names import ORIGINALS_TABLE, ROUTE_PROTOCOL
from bestqosd.forwarding.shared.reconciler import NetlinkStore
from bestqosd.netlink import routes as rt
from bestqosd.netlink.messages import NESTED, Request, attribute, attributes, number, number_in
from bestqosd.netlink.routes import FAMILIES, RTA_DST, RTA_PRIORITY, RTA_TABLE, RTMSG, UNICAST, dump_routes
from bestqosd.netlink.sockets import CREATE, REPLACE, Netlink

V = TypeVar("V")

Key = tuple[int, int, int, bytes]
"""The table, the metric, the prefix's length and its packed address."""

MPLS_ENCAPSULATION = attribute(rt.RTA_ENCAP_TYPE, struct.pack("=H", 1))

_HEADER = struct.Struct("=BBxxxBBBI")
_ANY_SCOPE, _LINK_SCOPE, _ONLINK = 255, 253, 4
_RTAX_LOCK, _RTAX_MTU = 1, 2
_ENCAP_LABELS, _ENCAP_TTL = 1, 2
_VIA_IPV6 = struct.pack("=H", FAMILIES[16])
_KEY_ATTRIBUTES = {size: struct.Struct(f"=HHIHHIHH{size}s") for size in FAMILIES}


class Target(NamedTuple):
    """What a route does with its packets."""

    kind: int
    ifindex: int = 0
    gateway: bytes = b""
    labels: bytes = b""
    mtu: int = 0
    source: bytes = b""


class RouteStore(NetlinkStore[Key, V]):
    """The kernel would let us replace another daemon's route of the same metric, so it notes our own."""

    def __init__(
        self, netlink: Netlink, target: Callable[[Key, V], Target], tables: set[int] | None = None
    ) -> None:
        super().__init__(netlink)
        self.tables = tables
        """Where to look. None is everywhere but among the originals."""
        self._target = target
        self._ours: set[Key] = set()
        self._encoded: dict[tuple[Target, int], tuple[bytes, bytes]] = {}

    def describe(self, key: Key) -> str:
        table, _, length, address = key
        where = "" if table == rt.MAIN_TABLE else f" in table {table}"
        return f"the route to {rt.address_text(address)}/{length}{where}"

    def in_order(self, keys: Iterable[Key]) -> list[Key]:
        return sorted(keys, key=lambda key: -key[2])

    def read(self) -> Iterator[list[tuple[Key, object]]]:
        unseen = set(self._ours)
        for size, family in FAMILIES.items():
            for table in [None] if self.tables is None else list(self.tables):
                for bodies in dump_routes(family, table, ROUTE_PROTOCOL):
                    portion = [entry for body in bodies if (entry := self._parse(body, size))]
                    unseen.difference_update(key for key, _ in portion)
                    self._ours.update(key for key, _ in portion)
                    yield portion
        self._ours -= unseen

    def expected(self, key: Key, value: V) -> object:
        return self._target(key, value)

    def write(self, entries: Sequence[tuple[Key, V]]) -> dict[Key, OSError]:
        self._encoded.clear()
        refusals = super().write(entries)
        if taken := [
            entry for entry in entries if entry[0] in refusals and refusals[entry[0]].errno == errno.EEXIST
        ]:
            # It may be one of ours that a dump missed. Erasing takes no one else's.
            self.erase([key for key, _ in taken])
            for key, _ in taken:
                del refusals[key]
            for key, error in super().write(taken).items():
                cause = f"another route has metric {key[1]}; change that, or router.route_metric"
                refusals[key] = OSError(error.errno, cause) if error.errno == errno.EEXIST else error
        self._ours.update(key for key, _ in entries if key not in refusals)
        return refusals

    def erase(self, keys: Sequence[Key]) -> None:
        self._ours.difference_update(keys)
        headers = {
            size: _HEADER.pack(family, 0, ROUTE_PROTOCOL, _ANY_SCOPE, 0, 0)
            for size, family in FAMILIES.items()
        }
        self._netlink.send([(RTM_DELROUTE, 0, _body(key, headers[len(key[3])])) for key in keys])

    def _request(self, key: Key, value: V) -> Request:
        shape = self._target(key, value), len(key[3])
        header, rest = self._encoded.get(shape) or self._encoded.setdefault(shape, _encode(*shape))
        return RTM_NEWROUTE, REPLACE if key in self._ours else CREATE, _body(key, header) + rest

    def _parse(self, body: bytes, size: int) -> tuple[Key, object] | None:
        _, length, protocol, _, kind = RTMSG.unpack_from(body)
        found = attributes(body, RTMSG.size)
        table = number_in(found, RTA_TABLE)
        if protocol != ROUTE_PROTOCOL or (table == ORIGINALS_TABLE and self.tables is None):
            return None
        key = table, number_in(found, RTA_PRIORITY), length, found.get(RTA_DST, bytes(size))
        if kind != UNICAST:
            return key, Target(kind)
        return key, (
            kind,
            number_in(found, rt.RTA_OIF),
            rt.gateway_in(found),
            attributes(found.get(rt.RTA_ENCAP, b"")).get(_ENCAP_LABELS, b""),
            number_in(attributes(found.get(rt.RTA_METRICS, b"")), _RTAX_MTU),
            found.get(rt.RTA_PREFSRC, b""),
        )


def _body(key: Key, header: bytes) -> bytes:
    table, metric, length, address = key
    size = len(address)
    identity = _KEY_ATTRIBUTES[size].pack(
        8, RTA_TABLE, table, 8, RTA_PRIORITY, metric, 4 + size, RTA_DST, address
    )
    return b"%c%c%b%b" % (header[0], length, header[2:], identity)


def _encode(target: Target, size: int) -> tuple[bytes, bytes]:
    """The header, but for the prefix's length, and the attributes."""
    parts = [number(rt.RTA_OIF, target.ifindex)] if target.ifindex else []
    if len(target.gateway) == size:
        parts.append(attribute(rt.RTA_GATEWAY, target.gateway))
    elif target.gateway:
        parts.append(attribute(rt.RTA_VIA, _VIA_IPV6 + target.gateway))
    if target.mtu:
        # Unlocked, it would follow the interface's MTU. In IPv4 a lock would end path MTU discovery.
        lock = number(_RTAX_LOCK, 1 << _RTAX_MTU) if size == 16 else b""
        parts.append(attribute(rt.RTA_METRICS, number(_RTAX_MTU, target.mtu) + lock))
    if target.labels:
        stack = attribute(_ENCAP_LABELS, target.labels) + attribute(_ENCAP_TTL, b"\xff")
        parts += MPLS_ENCAPSULATION, attribute(rt.RTA_ENCAP | NESTED, stack)
    if target.source:
        parts.append(attribute(rt.RTA_PREFSRC, target.source))
    scope = _LINK_SCOPE if target.ifindex and not target.gateway else 0
    flags = _ONLINK if target.gateway else 0  # Linux needs none for fe80::/10, but BIRD does.
    return _HEADER.pack(FAMILIES[size], 0, ROUTE_PROTOCOL, scope, target.kind, flags), b"".join(parts)

"""A mirror of the main routing table, less our own routes."""

import functools
import ipaddress
import socket
import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

from bestqosd.daemon.kernel_watch import rtnetlink
from bestqosd.daemon.kernel_watch.rtnetlink import Feed, Pace
from bestqosd.daemon.kernel_watch.socket_filter import Rule, of_type, route_protocol, route_table
from bestqosd.forwarding.names import ROUTE_PROTOCOL
from bestqosd.forwarding.netlink import attributes, number_in

ROUTE = struct.Struct("=BBBBBBBBI")
UNICAST, BLACKHOLE = 1, 6

_MAIN = 254
_GROUPS = (7, 11, 32)  # IPv4 routes, IPv6 routes, next-hop objects
_DST, _OIF, _GATEWAY, _PRIORITY, _MULTIPATH, _VIA, _NEXTHOP_ID = 1, 4, 5, 6, 9, 18, 30
_CLONED = 0x200
_NEXT_HOP = struct.Struct("=HBBi")
_FILTER = (
    Rule(True, [of_type(rtnetlink.DELNEXTHOP)]),
    Rule(False, [route_protocol(ROUTE_PROTOCOL)]),
    Rule(True, [of_type(rtnetlink.NEWROUTE), route_table(_MAIN)]),
    Rule(True, [of_type(rtnetlink.DELROUTE), route_table(_MAIN)]),
)


class Way(NamedTuple):
    """One next hop of a route. IPv6 adds and removes those of a multipath route one by one."""

    slot: tuple[int, int]
    """The metric and the type of service: a replacement displaces what has the same."""
    protocol: int
    kind: int
    index: int  # type: ignore[assignment]
    """The interface, or 0 where the route has none of its own."""
    gateway: bytes
    route: int
    """The same for all the next hops of one route."""


class MainTable:
    def __init__(self, on_change: Callable[[str | None], None]) -> None:
        """`on_change` gets the prefix whose routes changed, or None when any may have."""
        self.routes: dict[str, frozenset[Way]] = {}
        self._on_change = on_change
        self.feed = Feed(_GROUPS, self._handle, self._load, _FILTER)

    async def _load(self) -> None:
        # The kernel announces that a link is down before it flushes the routes, all under one lock, and
        # route dumps do not take that lock. Asking about a link does, so the flush is over after this.
        with rtnetlink.open_socket() as sock:
            sock.send(rtnetlink.message(rtnetlink.GETLINK, 0, struct.pack("=4xi8x", 1)))
        routes: dict[str, frozenset[Way]] = {}
        pace = Pace()
        for family in (socket.AF_INET, socket.AF_INET6):
            request = ROUTE.pack(family, 0, 0, 0, _MAIN, 0, 0, 0, 0)
            for _, _, body in rtnetlink.dump(rtnetlink.GETROUTE, request):
                if parsed := _parse_route(body):
                    prefix, ways = parsed
                    routes[prefix] = _shared(ways | routes[prefix]) if prefix in routes else ways
                if pace.spent():
                    await pace.rest()
        self.routes = routes
        self._on_change(None)

    def _handle(self, kind: int, flags: int, body: bytes) -> None:
        if kind == rtnetlink.DELNEXTHOP:  # its IPv4 routes go without a word
            self.feed.reload()
            return
        if not (parsed := _parse_route(body)):
            return
        prefix, ways = parsed
        held, slot = self.routes.get(prefix, frozenset()), next(iter(ways)).slot
        rivals = {way for way in held if way.slot == slot}
        if kind == rtnetlink.DELROUTE:
            now, unclear = held - ways, bool(rivals - ways)
        elif flags & rtnetlink.REPLACE:
            now, unclear = held - rivals | ways, len({way.route for way in rivals}) > 1
        else:
            now, unclear = held | ways, False
        if unclear:  # with several routes at one metric, the message does not say what remains
            self.feed.reload()
        if now:
            self.routes[prefix] = _shared(now)
        else:
            self.routes.pop(prefix, None)
        if now != held:
            self._on_change(prefix)


def _parse_route(body: bytes) -> tuple[str, frozenset[Way]] | None:
    family, length, _, tos, table, protocol, _, kind, flags = ROUTE.unpack_from(body)
    if family not in (socket.AF_INET, socket.AF_INET6):
        return None
    if table != _MAIN or protocol == ROUTE_PROTOCOL or flags & _CLONED:
        return None
    found = attributes(body, ROUTE.size)
    address = found.get(_DST) or bytes(4 if family == socket.AF_INET else 16)
    text = socket.inet_ntop(family, address)
    if family == socket.AF_INET6:
        if length >= 10 and address[0] == 0xFE and address[1] & 0xC0 == 0x80:
            return None
        if "." in text:  # the C library and `ipaddress` spell embedded IPv4 addresses differently
            text = str(ipaddress.IPv6Address(address))
    slot = (number_in(found, _PRIORITY), tos)
    hops = tuple(_hops(found))
    # IPv6 merges all that have a gateway into one route, where IPv4 keeps each as it was given.
    merged = family == socket.AF_INET6 and hops[0][1]
    route = hash((protocol, kind, () if merged else hops))
    return f"{text}/{length}", _shared(frozenset(Way(slot, protocol, kind, *hop, route) for hop in hops))


def _hops(found: dict[int, bytes]) -> Iterator[tuple[int, bytes]]:
    if _NEXTHOP_ID in found:  # the kernel removes such a route when its interface loses carrier
        yield 0, found[_NEXTHOP_ID]
    elif hops := found.get(_MULTIPATH):
        while hops:
            length, _, _, index = _NEXT_HOP.unpack_from(hops)
            yield index, _gateway(attributes(hops[:length], _NEXT_HOP.size))
            hops = hops[(length + 3) & ~3 :]
    else:
        yield number_in(found, _OIF), _gateway(found)


def _gateway(found: dict[int, bytes]) -> bytes:
    return found.get(_GATEWAY) or found.get(_VIA, b"")


@functools.lru_cache(maxsize=1024)
def _shared(ways: frozenset[Way]) -> frozenset[Way]:
    """Most of a large table goes the same few ways, so one copy of each serves."""
    return ways

"""A mirror of the main routing table, less our own routes."""

import functools
import ipaddress
import socket
import struct
from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import chain
from typing import NamedTuple

from pyroute2.netlink import rtnl

from bestqosd.forwarding.names import ROUTE_PROTOCOL
from bestqosd.netlink import routes as rt
from bestqosd.netlink.interfaces import find_link
from bestqosd.netlink.messages import Message, attributes, number_in
from bestqosd.netlink.monitor import Monitor, in_slices
from bestqosd.netlink.socket_filter import accept, drop
from bestqosd.netlink.sockets import NLM_F_REPLACE, Netlink

ROUTE = struct.Struct("=BBBBBBBBI")

_RTNLGRP_NEXTHOP, _RTM_DELNEXTHOP = 32, 105
_GROUPS = (*rt.ROUTE_GROUPS.values(), _RTNLGRP_NEXTHOP)
_CLONED = 0x200
_NEXT_HOP = struct.Struct("=HBBi")
_FILTER = (
    accept(kind=_RTM_DELNEXTHOP),
    drop(protocol=ROUTE_PROTOCOL),
    accept(kind=rtnl.RTM_NEWROUTE, table=rt.MAIN_TABLE),
    accept(kind=rtnl.RTM_DELROUTE, table=rt.MAIN_TABLE),
)


class RouteHop(NamedTuple):
    """One next hop of a route. IPv6 adds and removes those of a multipath route one by one."""

    priority: tuple[int, int]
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
        self.routes: dict[str, frozenset[RouteHop]] = {}
        self._on_change = on_change
        self.monitor = Monitor(_GROUPS, self._handle, self._load, _FILTER)

    async def _load(self) -> None:
        # The kernel announces that a link is down before it flushes the routes, all under one lock, and
        # route dumps do not take that lock. Asking about a link does, so the flush is over after this.
        with closing(Netlink()) as netlink:
            find_link(netlink, 1)
        routes: dict[str, frozenset[RouteHop]] = {}
        for family in rt.ROUTE_GROUPS:
            # A repeated pass reads many datagrams that add no route, and must give way between those too.
            portions = ([None, *bodies] for bodies in rt.dump_routes(family, rt.MAIN_TABLE))
            async for body in in_slices(chain.from_iterable(portions)):
                if body and (parsed := _parse_route(body)):
                    prefix, hops = parsed
                    routes[prefix] = _shared(hops | routes[prefix]) if prefix in routes else hops
        self.routes = routes
        self._on_change(None)

    def _handle(self, message: Message) -> None:
        kind, flags, _, body = message
        if kind == _RTM_DELNEXTHOP:  # its IPv4 routes go without a word
            self.monitor.reload()
            return
        if not (parsed := _parse_route(body)):
            return
        prefix, hops = parsed
        held, priority = self.routes.get(prefix, frozenset()), next(iter(hops)).priority
        rivals = {hop for hop in held if hop.priority == priority}
        if kind == rtnl.RTM_DELROUTE:
            now, unclear = held - hops, bool(rivals - hops)
        elif flags & NLM_F_REPLACE:
            now, unclear = held - rivals | hops, len({hop.route for hop in rivals}) > 1
        else:
            now, unclear = held | hops, False
        if unclear:  # with several routes at one metric, the message does not say what remains
            self.monitor.reload()
        if now:
            self.routes[prefix] = _shared(now)
        else:
            self.routes.pop(prefix, None)
        if now != held:
            self._on_change(prefix)


def _parse_route(body: bytes) -> tuple[str, frozenset[RouteHop]] | None:
    family, length, _, tos, table, protocol, _, kind, flags = ROUTE.unpack_from(body)
    if family not in (socket.AF_INET, socket.AF_INET6):
        return None
    if table != rt.MAIN_TABLE or protocol == ROUTE_PROTOCOL or flags & _CLONED:
        return None
    found = attributes(body, ROUTE.size)
    address = found.get(rt.RTA_DST) or bytes(4 if family == socket.AF_INET else 16)
    text = socket.inet_ntop(family, address)
    if family == socket.AF_INET6:
        if length >= 10 and address[0] == 0xFE and address[1] & 0xC0 == 0x80:
            return None
        if "." in text:  # the C library and `ipaddress` spell embedded IPv4 addresses differently
            text = str(ipaddress.IPv6Address(address))
    priority = (number_in(found, rt.RTA_PRIORITY), tos)
    gateways = tuple(_gateways(found))
    # IPv6 merges all that have a gateway into one route, where IPv4 keeps each as it was given.
    merged = family == socket.AF_INET6 and gateways[0][1]
    route = hash((protocol, kind, () if merged else gateways))
    hops = frozenset(RouteHop(priority, protocol, kind, *via, route) for via in gateways)
    return f"{text}/{length}", _shared(hops)


def _gateways(found: dict[int, bytes]) -> Iterator[tuple[int, bytes]]:
    if rt.RTA_NH_ID in found:  # the kernel removes such a route when its interface loses carrier
        yield 0, found[rt.RTA_NH_ID]
    elif hops := found.get(rt.RTA_MULTIPATH):
        while hops:
            length, _, _, index = _NEXT_HOP.unpack_from(hops)
            yield index, _gateway(attributes(hops[:length], _NEXT_HOP.size))
            hops = hops[(length + 3) & ~3 :]
    else:
        yield number_in(found, rt.RTA_OIF), _gateway(found)


def _gateway(found: dict[int, bytes]) -> bytes:
    return found.get(rt.RTA_GATEWAY) or found.get(rt.RTA_VIA, b"")


@functools.lru_cache(maxsize=1024)
def _shared(hops: frozenset[RouteHop]) -> frozenset[RouteHop]:
    """Most of a large table has the same few next hops, so one copy of each serves."""
    return hops

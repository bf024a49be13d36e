"""A mirror of the routes in the main table that matter to us, which are few among a BGP table's."""

import functools
import socket
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from itertools import chain
from typing import NamedTuple

from pyroute2.netlink import rtnl

from bestqosd.config.prefixes import Import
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


class _Parsed(NamedTuple):
    prefix: str
    hops: frozenset[RouteHop]
    covering: bool


class MainTable:
    def __init__(self, on_change: Callable[[str | None], None]) -> None:
        """`on_change` gets the prefix whose routes changed, or None when any may have."""
        self.routes: dict[str, frozenset[RouteHop]] = {}
        self.covering: set[str] = set()
        """Those that are kept for what they cover, with all their routes. The rest have the imported ones."""
        self.complete = False
        """Whether the routes have been read since the last `select`."""
        self._imports: dict[int, list[Import]] = {}
        self._covers: Callable[[bytes, int], bool] = lambda address, length: False
        self._on_change = on_change
        self.monitor = Monitor(_GROUPS, self._handle, self._load, _FILTER)

    def select(self, imports: Sequence[Import], covers: Callable[[bytes, int], bool]) -> None:
        """Say what to keep. Routes that are already there follow at the next load."""
        protocols = {protocol for rule in imports for protocol in rule.protocols}
        self._imports = {one: [rule for rule in imports if one in rule.protocols] for one in protocols}
        self._covers, self.complete = covers, False

    async def _load(self) -> None:
        # The kernel announces that a link is down before it flushes the routes, all under one lock, and
        # route dumps do not take that lock. Asking about a link does, so the flush is over after this.
        with closing(Netlink()) as netlink:
            find_link(netlink, 1)
        routes: dict[str, frozenset[RouteHop]] = {}
        covering, selection = set(), self._imports
        for family in rt.ROUTE_GROUPS:
            # A repeated pass reads many datagrams that add no route, and must give way between those too.
            portions = ([None, *bodies] for bodies in rt.dump_routes(family, rt.MAIN_TABLE))
            async for body in in_slices(chain.from_iterable(portions)):
                if body and (parsed := self._parse(body, replacing=False)):
                    prefix, hops, covers = parsed
                    routes[prefix] = _shared(hops | routes[prefix]) if prefix in routes else hops
                    if covers:
                        covering.add(prefix)
        self.routes, self.covering, self.complete = routes, covering, selection is self._imports
        self._on_change(None)

    def _handle(self, message: Message) -> None:
        kind, flags, _, body = message
        if kind == _RTM_DELNEXTHOP:  # its IPv4 routes go without a word
            self.monitor.reload()
            return
        if not (parsed := self._parse(body, bool(flags & NLM_F_REPLACE))):
            return
        prefix, hops, covers = parsed
        if not hops:  # a route that we do not keep may have displaced one that we do
            self.monitor.reload()
            return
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
            if covers:
                (self.covering.add if now else self.covering.discard)(prefix)
            self._on_change(None if covers else prefix)

    def _parse(self, body: bytes, replacing: bool) -> _Parsed | None:
        family, length, _, _, table, protocol, _, _, flags = ROUTE.unpack_from(body)
        if (
            family not in rt.ROUTE_GROUPS
            or table != rt.MAIN_TABLE
            or protocol == ROUTE_PROTOCOL
            or flags & _CLONED
        ):
            return None
        found = attributes(body, ROUTE.size)
        address = found.get(rt.RTA_DST) or bytes(4 if family == socket.AF_INET else 16)
        covers, rules = self._covers(address, length), self._imports.get(protocol, ())
        if not (covers or rules or (replacing and self._imports)):
            return None
        if family == socket.AF_INET6 and length >= 10 and address[0] == 0xFE and address[1] & 0xC0 == 0x80:
            return None
        prefix = f"{rt.address_text(address)}/{length}"
        if covers or any(rule.admits(prefix) for rule in rules):
            return _Parsed(prefix, _hops(body, found), covers)
        return _Parsed(prefix, frozenset(), False) if replacing and prefix in self.routes else None


def _hops(body: bytes, found: dict[int, bytes]) -> frozenset[RouteHop]:
    family, _, _, tos, _, protocol, _, kind, _ = ROUTE.unpack_from(body)
    priority = (number_in(found, rt.RTA_PRIORITY), tos)
    gateways = tuple(_gateways(found))
    # IPv6 merges all that have a gateway into one route, where IPv4 keeps each as it was given.
    merged = family == socket.AF_INET6 and gateways[0][1]
    route = hash((protocol, kind, () if merged else gateways))
    return _shared(frozenset(RouteHop(priority, protocol, kind, *via, route) for via in gateways))


def _gateways(found: dict[int, bytes]) -> Iterator[tuple[int, bytes]]:
    if hops := found.get(rt.RTA_MULTIPATH):
        while hops:
            length, _, _, index = _NEXT_HOP.unpack_from(hops)
            yield index, rt.gateway_in(attributes(hops[:length], _NEXT_HOP.size))
            hops = hops[(length + 3) & ~3 :]
    elif rt.RTA_OIF in found:
        yield number_in(found, rt.RTA_OIF), rt.gateway_in(found)
    else:  # Without nexthop_compat_mode there is only the id. Such a route goes with its interface's carrier.
        yield 0, found.get(rt.RTA_NH_ID, b"")


@functools.lru_cache(maxsize=1024)
def _shared(hops: frozenset[RouteHop]) -> frozenset[RouteHop]:
    """Most of a large table has the same few next hops, so one copy of each serves."""
    return hops

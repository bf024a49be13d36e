"""Notices when something else removes or changes our routes, rules or tc filters."""

import struct
from collections.abc import Callable

from bestqosd.daemon.kernel_watch import rtnetlink, socket_filter
from bestqosd.daemon.kernel_watch.main_table import ROUTE
from bestqosd.daemon.kernel_watch.rtnetlink import Feed
from bestqosd.daemon.kernel_watch.socket_filter import Rule, of_type
from bestqosd.forwarding.names import KERNEL_TABLES, NETLINK_PORTS, ROUTE_PROTOCOL
from bestqosd.forwarding.netlink import attributes, number_in

_GROUPS = (4, 7, 8, 11, 19, 27)  # tc; routes and rules of IPv4, then of IPv6; MPLS routes
_AF_MPLS = 28
_LARGE_TABLE = 252
"""Stands in the header for any table number that needs more than a byte."""
_RTA_TABLE, _FRA_PROTOCOL = 15, 21
_TC = struct.Struct("=4xi4xI4x")
_CLSACT = 0xFFFF

_FILTER = (
    Rule(False, [socket_filter.from_ports(NETLINK_PORTS)]),
    Rule(True, [of_type(rtnetlink.DELROUTE), socket_filter.route_protocol(ROUTE_PROTOCOL)]),
    Rule(True, [of_type(rtnetlink.NEWROUTE), socket_filter.route_protocol(ROUTE_PROTOCOL)]),
    Rule(True, [of_type(rtnetlink.NEWROUTE), socket_filter.route_table(_LARGE_TABLE)]),
    Rule(True, [of_type(rtnetlink.NEWROUTE), socket_filter.route_family(_AF_MPLS)]),
    Rule(True, [of_type(rtnetlink.DELRULE)]),
    Rule(True, [of_type(rtnetlink.DELQDISC)]),
    Rule(True, [of_type(rtnetlink.NEWTFILTER)]),
    Rule(True, [of_type(rtnetlink.DELTFILTER)]),
)


def damage_feed(is_our_interface: Callable[[int], bool], on_damage: Callable[[], None]) -> Feed:
    def handle(kind: int, flags: int, body: bytes) -> None:
        if kind in (rtnetlink.NEWROUTE, rtnetlink.DELROUTE):
            ours = _is_our_route(flags, body)
        elif kind == rtnetlink.DELRULE:
            ours = attributes(body, ROUTE.size).get(_FRA_PROTOCOL) == bytes([ROUTE_PROTOCOL])
        else:
            index, parent = _TC.unpack_from(body)
            ours = parent >> 16 == _CLSACT and parent != 0xFFFFFFFF and is_our_interface(index)
        if ours:
            on_damage()

    async def after_gap() -> None:
        on_damage()

    return Feed(_GROUPS, handle, after_gap, _FILTER)


def _is_our_route(flags: int, body: bytes) -> bool:
    family, _, _, _, _, protocol, _, _, _ = ROUTE.unpack_from(body)
    if protocol == ROUTE_PROTOCOL:
        return True
    if family == _AF_MPLS:
        return bool(flags & rtnetlink.REPLACE)
    return number_in(attributes(body, ROUTE.size), _RTA_TABLE) in KERNEL_TABLES

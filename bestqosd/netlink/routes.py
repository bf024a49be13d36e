"""The layout of route messages, which come by the hundred thousand, and dumps of the IP routing tables."""

import struct
from collections.abc import Iterator
from socket import AF_INET, AF_INET6

from pyroute2.netlink import rtnl

from bestqosd.netlink.dumps import dump
from bestqosd.netlink.messages import attributes, number
from bestqosd.netlink.socket_filter import accept

RTMSG = struct.Struct("=BBxxxBBB4x")
"""Family, prefix length, protocol, scope and type."""
RTA_DST, RTA_SRC, RTA_OIF, RTA_GATEWAY, RTA_PRIORITY, RTA_PREFSRC, RTA_METRICS = 1, 2, 4, 5, 6, 7, 8
RTA_MULTIPATH, RTA_TABLE, RTA_VIA, RTA_ENCAP_TYPE, RTA_ENCAP, RTA_NH_ID = 9, 15, 18, 21, 22, 30
UNICAST, BLACKHOLE = 1, 6
MAIN_TABLE, LARGE_TABLE = 254, 252
"""The second stands in the header for any table number that needs more than a byte."""
ROUTE_GROUPS: dict[int, int] = {AF_INET: rtnl.RTNLGRP_IPV4_ROUTE, AF_INET6: rtnl.RTNLGRP_IPV6_ROUTE}


def dump_routes(family: int, table: int | None, protocol: int = 0) -> Iterator[list[bytes]]:
    """One table's routes, or with None every table's, though only tables above 255 are then watched."""
    request = RTMSG.pack(family, 0, protocol, 0, 0) + (number(RTA_TABLE, table) if table else b"")
    # All large tables look alike to a filter, so the protocol keeps others' changes from repeating our dump.
    ours = {"protocol": protocol} if protocol else {}
    changes = [accept(table=table if table and table < 256 else LARGE_TABLE, **ours)]
    return dump(rtnl.RTM_GETROUTE, request, [ROUTE_GROUPS[family]], changes, _position if table else None)


def _position(body: bytes) -> int:
    """The kernel lists IPv4 routes by address, and walks the IPv6 tree depth first."""
    found = attributes(body, RTMSG.size)
    address, (family, length) = int.from_bytes(found.get(RTA_DST, b"")), body[:2]
    if family == AF_INET:
        return address
    if RTA_SRC in found:  # a source-specific route comes before the prefixes inside its own
        return address << 9 | 256 + length
    return (address + (1 << 128 - length)) << 9 | 128 - length  # any other comes after them

"""What the kernel says about an interface: its state, its addresses and its counters."""

import errno
import ipaddress
import os
import socket
import struct
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from pyroute2.netlink import rtnl
from pyroute2.netlink.rtnl.ifaddrmsg import IFA_F_DADFAILED, IFA_F_TENTATIVE
from pyroute2.netlink.rtnl.ifinfmsg import IFF_LOWER_UP, IFF_RUNNING, IFF_UP

from bestqosd.netlink.dumps import dump_each
from bestqosd.netlink.messages import attribute, attributes, number_in, text_in
from bestqosd.netlink.sockets import Netlink

INTERFACE_GROUPS = (rtnl.RTNLGRP_LINK, rtnl.RTNLGRP_IPV4_IFADDR, rtnl.RTNLGRP_IPV6_IFADDR)
ETHERNET = 1
"""A hardware type."""

# Rerouting waits for these notifications. pyroute2 would add 165 µs for a link and 70 µs for an address.
_IFINFO, _IFADDR = struct.Struct("=BxHiI4x"), struct.Struct("=BBBBi")
_IFLA_ADDRESS, _IFLA_IFNAME, _IFLA_MTU, _IFLA_LINK = 1, 3, 4, 5
_IFLA_LINKINFO, _INFO_KIND, _IFLA_LINK_NETNSID, _IFLA_TARGET_NETNSID = 18, 1, 37, 46
_INFO_DATA = 2
_REMOTE = {
    **dict.fromkeys(("gre", "gretap", "ip6gre", "ip6gretap"), (7,)),
    **dict.fromkeys(("ipip", "sit", "ip6tnl"), (3,)),
    **dict.fromkeys(("vti", "vti6"), (5,)),
    "vxlan": (2, 16),
    "geneve": (2, 7),
}
"""The attributes in which each driver gives a tunnel's far end."""
_IFA_ADDRESS, _IFA_LOCAL = 1, 2
_CARRIER = IFF_UP | IFF_LOWER_UP | IFF_RUNNING

# Asking for counters is much of what an idle daemon does, and pyroute2 takes over 80 times as long.
_STATS_REQUEST, _STATS_LINK_64 = struct.Struct("=4xiI"), 1
_STATS_REPLY = struct.Struct("=4xi32xQ")  # the index, and tx_bytes in the only attribute


class Link(NamedTuple):
    index: int  # type: ignore[assignment]
    name: str
    mac: bytes
    mtu: int
    up: bool
    carrier: bool
    hardware: int
    """The kind of link layer, as an ARPHRD number."""
    kind: str = ""
    """The driver, as `ip link add type` names it. Hardware has none."""
    remote: bytes = b""
    """The address at which a tunnel ends, if it has just one."""


class Address(NamedTuple):
    ifindex: int
    text: str
    subnet: str
    link_local: bool
    """An IPv6 address that the protocol can send from."""
    routable: bool


def parse_link(body: bytes) -> Link | None:
    family, hardware, index, flags = _IFINFO.unpack_from(body)
    found = attributes(body, _IFINFO.size)
    # A bridge announces its members' comings and goings in its own family. A wireless event has no MTU.
    if family != socket.AF_UNSPEC or _IFLA_MTU not in found:
        return None
    name = os.fsdecode(found[_IFLA_IFNAME].rstrip(b"\0"))
    mac, mtu = found.get(_IFLA_ADDRESS, b""), number_in(found, _IFLA_MTU)
    driver = attributes(found.get(_IFLA_LINKINFO, b""))
    kind, remote = text_in(driver, _INFO_KIND), b""
    if kind in _REMOTE:
        data = attributes(driver.get(_INFO_DATA, b""))
        remote = next((data[one] for one in _REMOTE[kind] if any(data.get(one, b""))), b"")
    state = bool(flags & IFF_UP), flags & _CARRIER == _CARRIER
    return Link(index, name, mac, mtu, *state, hardware, kind, remote)


def ask_about_link(netlink: Netlink, request: bytes) -> bytes | None:
    try:
        return netlink.call(rtnl.RTM_GETLINK, 0, request)
    except OSError as error:
        if error.errno != errno.ENODEV:
            raise
        return None


def find_link(netlink: Netlink, index: int) -> Link | None:
    body = ask_about_link(netlink, _IFINFO.pack(0, 0, index, 0))
    return parse_link(body) if body else None


def peer_mac(netlink: Netlink, veth: int) -> bytes:
    """The address of a veth's other end, in whatever namespace; empty if we may not look there."""
    try:
        found = attributes(netlink.call(rtnl.RTM_GETLINK, 0, _IFINFO.pack(0, 0, veth, 0)), _IFINFO.size)
        request = _IFINFO.pack(0, 0, number_in(found, _IFLA_LINK), 0)
        if _IFLA_LINK_NETNSID in found:
            request += attribute(_IFLA_TARGET_NETNSID, found[_IFLA_LINK_NETNSID])
        return attributes(netlink.call(rtnl.RTM_GETLINK, 0, request), _IFINFO.size).get(_IFLA_ADDRESS, b"")
    except OSError:
        return b""


def all_links() -> Iterator[Link]:
    return filter(None, map(parse_link, dump_each(rtnl.RTM_GETLINK, bytes(_IFINFO.size))))


@lru_cache(maxsize=256)
def parse_address(body: bytes) -> tuple[Address | None, bool]:
    """The address, if it is an IP address, and whether it has passed duplicate address detection."""
    family, length, flags, scope, index = _IFADDR.unpack_from(body)
    found = attributes(body, _IFADDR.size)
    if family not in (socket.AF_INET, socket.AF_INET6) or _IFA_ADDRESS not in found:
        return None, False
    # On a point-to-point link the subnet is the peer's, and the local address is given apart.
    local = ipaddress.ip_address(found.get(_IFA_LOCAL, found[_IFA_ADDRESS]))
    subnet = ipaddress.ip_network((found[_IFA_ADDRESS], length), strict=False)
    link_local = local.version == 6 and local.is_link_local
    special = local.is_link_local or local.is_loopback or local.is_multicast
    routable = scope < rtnl.rt_scope["link"] and not special
    usable = local.version == 4 or not flags & (IFA_F_TENTATIVE | IFA_F_DADFAILED)
    return Address(index, str(local), str(subnet), link_local, routable), usable


def usable_addresses() -> Iterator[Address]:
    parsed = map(parse_address, dump_each(rtnl.RTM_GETADDR, bytes(_IFADDR.size)))
    return (address for address, usable in parsed if address and usable)


def tx_bytes(netlink: Netlink, indexes: Iterable[int]) -> dict[int, int]:
    requests = [(rtnl.RTM_GETSTATS, 0, _STATS_REQUEST.pack(index, _STATS_LINK_64)) for index in indexes]
    replies = netlink.exchange(requests)
    return dict(_STATS_REPLY.unpack_from(reply.body) for reply in replies if reply.kind == rtnl.RTM_NEWSTATS)

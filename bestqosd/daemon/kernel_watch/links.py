"""A mirror of the kernel's interfaces and their addresses."""

import ipaddress
import os
import socket
import struct
from collections.abc import Callable
from typing import NamedTuple

from bestqosd.daemon.kernel_watch import rtnetlink
from bestqosd.daemon.kernel_watch.rtnetlink import Feed, Pace
from bestqosd.forwarding.netlink import attributes, number_in

_GROUPS = (1, 5, 9)  # links, IPv4 addresses, IPv6 addresses
_LINK = struct.Struct("=BxHiII")
_ADDRESS = struct.Struct("=BBBBi")
_IFLA_ADDRESS, _IFLA_NAME, _IFLA_MTU = 1, 3, 4
_IFA_ADDRESS, _IFA_LOCAL = 1, 2
_UP, _CARRIER = 0x1, 0x10040  # IFF_UP; IFF_LOWER_UP and IFF_RUNNING
_UNUSABLE = 0x48  # IFA_F_TENTATIVE or IFA_F_DADFAILED
_SCOPE_LINK = 253


class Link(NamedTuple):
    index: int  # type: ignore[assignment]
    name: str
    mac: bytes
    mtu: int
    up: bool
    carrier: bool
    hardware: int
    """The kind of link layer, as an ARPHRD number."""


class Address(NamedTuple):
    text: str
    subnet: str
    link_local: bool
    """An IPv6 address that the protocol can send from."""
    routable: bool


class Links:
    """Reports each change as it is read, so that even the briefest loss of carrier is seen."""

    def __init__(
        self,
        on_link: Callable[[Link | None, Link | None], None],
        on_address: Callable[[int, Address, bool], None],
        on_reload: Callable[[], None],
    ) -> None:
        self.by_index: dict[int, Link] = {}
        self.by_name: dict[str, Link] = {}
        self._addresses: dict[int, dict[Address, None]] = {}
        self._on_link, self._on_address, self._on_reload = on_link, on_address, on_reload
        self.feed = Feed(_GROUPS, self._handle, self._load)

    def addresses(self, index: int) -> list[Address]:
        """Those that have passed duplicate address detection, oldest first."""
        return list(self._addresses.get(index, ()))

    async def _load(self) -> None:
        links: dict[int, Link] = {}
        addresses: dict[int, dict[Address, None]] = {}
        pace = Pace()
        for _, _, body in rtnetlink.dump(rtnetlink.GETLINK, bytes(_LINK.size)):
            if link := _parse_link(body):
                links[link.index] = link
            if pace.spent():
                await pace.rest()
        for _, _, body in rtnetlink.dump(rtnetlink.GETADDR, bytes(_ADDRESS.size)):
            if (parsed := _parse_address(body)) and parsed[2]:
                addresses.setdefault(parsed[0], {})[parsed[1]] = None
            if pace.spent():
                await pace.rest()
        self.by_index, self._addresses = links, addresses
        self.by_name = {link.name: link for link in links.values()}
        self._on_reload()

    def _handle(self, kind: int, _flags: int, body: bytes) -> None:
        if kind in (rtnetlink.NEWLINK, rtnetlink.DELLINK):
            if link := _parse_link(body):
                self._set_link(link.index, link if kind == rtnetlink.NEWLINK else None)
        elif kind in (rtnetlink.NEWADDR, rtnetlink.DELADDR) and (parsed := _parse_address(body)):
            index, address, usable = parsed
            self._set_address(index, address, usable and kind == rtnetlink.NEWADDR)

    def _set_link(self, index: int, new: Link | None) -> None:
        old = self.by_index.get(index)
        if old == new:
            return
        if old and self.by_name.get(old.name) is old:
            del self.by_name[old.name]
        if new:
            self.by_index[index] = self.by_name[new.name] = new
        else:
            del self.by_index[index]
            self._addresses.pop(index, None)
        self._on_link(old, new)

    def _set_address(self, index: int, address: Address, present: bool) -> None:
        if (address in self._addresses.get(index, ())) == present:
            return
        if present:
            self._addresses.setdefault(index, {})[address] = None
        else:
            del self._addresses[index][address]
        self._on_address(index, address, present)


def _parse_link(body: bytes) -> Link | None:
    family, hardware, index, flags, _ = _LINK.unpack_from(body)
    if family != socket.AF_UNSPEC:  # a bridge announces its ports' comings and goings the same way
        return None
    found = attributes(body, _LINK.size)
    if _IFLA_MTU not in found:  # a wireless event
        return None
    name = os.fsdecode(found[_IFLA_NAME].rstrip(b"\0"))
    up, carrier = bool(flags & _UP), flags & _CARRIER == _CARRIER
    mac, mtu = found.get(_IFLA_ADDRESS, b""), number_in(found, _IFLA_MTU)
    return Link(index, name, mac, mtu, up, up and carrier, hardware)


def _parse_address(body: bytes) -> tuple[int, Address, bool] | None:
    family, length, flags, scope, index = _ADDRESS.unpack_from(body)
    found = attributes(body, _ADDRESS.size)
    if family not in (socket.AF_INET, socket.AF_INET6) or _IFA_ADDRESS not in found:
        return None
    # On a point-to-point link the subnet is the peer's, and the local address is given apart.
    local = ipaddress.ip_address(found.get(_IFA_LOCAL, found[_IFA_ADDRESS]))
    subnet = ipaddress.ip_network((found[_IFA_ADDRESS], length), strict=False)
    link_local = local.version == 6 and local.is_link_local
    routable = scope < _SCOPE_LINK and not (local.is_link_local or local.is_loopback or local.is_multicast)
    usable = local.version == 4 or not flags & _UNUSABLE
    return index, Address(str(local), str(subnet), link_local, routable), usable

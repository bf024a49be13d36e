"""Interfaces: the internal veth pair, and what the data plane must know about the others."""

import errno
import fcntl
import socket
import struct
from array import array
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from pyroute2.netlink.rtnl import RTM_DELLINK, RTM_GETADDR, RTM_GETLINK, RTM_NEWLINK
from pyroute2.netlink.rtnl.ifinfmsg import IFF_MULTICAST, IFF_NOARP, IFF_UP, ifinfmsg

from bestqosd.forwarding.names import PUSH_INTERFACE, PUSH_PEER
from bestqosd.forwarding.netlink import (
    CREATE,
    Netlink,
    attribute,
    attributes,
    dump_all,
    encode,
    number,
    number_in,
)

_IFINFO = struct.Struct("=2xHiII")
"""Hardware type, index, flags and the flags to change."""
_ADDRESS, _IFNAME, _MTU, _LINK, _LINKINFO, _AF_SPEC = 1, 3, 4, 5, 18, 26
_INFO_KIND, _ADDRESS_GENERATION, _GENERATE_NONE = 1, 8, b"\1"
ETHERNET, BARE_IP = 1, 0xFFFE
"""Hardware types. The second is that of WireGuard and tun, which have no header to name a protocol."""

_IFADDR = struct.Struct("=2xB5x")
_IFA_ADDRESS, _IFA_LOCAL = 1, 2
_TENTATIVE_OR_FAILED = 0x48

_SIOCETHTOOL = 0x8946
_CHECKSUM, _TSO, _GRO = (0x16, 0x17), (0x1E, 0x1F), (0x2B, 0x2C)
"""The ethtool commands that get and set each offload."""
_FOR_PUSHING = ((PUSH_INTERFACE, _CHECKSUM, False), (PUSH_INTERFACE, _TSO, False))
"""Nothing can segment or checksum a packet once eBPF has labelled it, so it is done on the way in."""
_FOR_COALESCING = ((PUSH_INTERFACE, _GRO, True), (PUSH_PEER, _TSO, False))
"""A veth skips GRO if its peer has TSO."""
_GRO_QUEUES = 16
"""As in dataplane/switch.h. The peer has one more, whose packets find no queue to match and skip GRO."""

_LARGEST_MTU = 65535
_MACS = {PUSH_INTERFACE: bytes.fromhex("06d500000000"), PUSH_PEER: bytes.fromhex("06d500000001")}
_FLAGS, _FLAG_MASK = IFF_UP | IFF_NOARP, IFF_UP | IFF_NOARP | IFF_MULTICAST


class Link(NamedTuple):
    ifindex: int
    hardware: int
    flags: int
    mac: bytes
    mtu: int
    is_veth: bool
    peer: int


def find_link(netlink: Netlink, link: int | str) -> Link | None:
    if isinstance(link, int):
        request = _IFINFO.pack(0, link, 0, 0)
    else:
        request = bytes(_IFINFO.size) + attribute(_IFNAME, link.encode() + b"\0")
    try:
        body = netlink.call(RTM_GETLINK, 0, request)
    except OSError as error:
        if error.errno == errno.ENODEV:
            return None
        raise
    hardware, ifindex, flags, _ = _IFINFO.unpack_from(body)
    found = attributes(body, _IFINFO.size)
    is_veth = attributes(found.get(_LINKINFO, b"")).get(_INFO_KIND) == b"veth\0"
    return Link(
        ifindex,
        hardware,
        flags,
        found.get(_ADDRESS, b""),
        number_in(found, _MTU),
        is_veth,
        number_in(found, _LINK),
    )


def usable_sources(candidates: Sequence[bytes]) -> dict[int, bytes]:
    """For each size of address, the first candidate that the kernel would accept in a route."""
    present = set()
    for body in dump_all(RTM_GETADDR, bytes(_IFADDR.size)) if candidates else ():
        if not _IFADDR.unpack_from(body)[0] & _TENTATIVE_OR_FAILED:
            found = attributes(body, _IFADDR.size)
            present.add(found.get(_IFA_LOCAL) or found.get(_IFA_ADDRESS))
    return {len(address): address for address in reversed(candidates) if address in present}


class MacAddresses:
    """Our own Ethernet addresses, by interface, remembered until `forget`."""

    def __init__(self, netlink: Netlink) -> None:
        self._netlink = netlink
        self._links: dict[int, Link | None] = {}

    def of(self, ifindex: int) -> bytes:
        if ifindex not in self._links:
            self._links[ifindex] = find_link(self._netlink, ifindex)
        link = self._links[ifindex]
        if link is None:
            raise OSError(errno.ENODEV, f"interface {ifindex} has gone")
        if link.hardware != ETHERNET:
            raise OSError(
                errno.EINVAL, f"interface {ifindex} is not Ethernet, which the ebpf data plane needs"
            )
        return link.mac

    def forget(self) -> None:
        self._links.clear()


class InternalPair:
    """The eBPF backend routes into `near` and pushes on `far`. Both backends pop the other way.

    Nothing is ever addressed to `far`, so without the push program it discards all that it receives.
    """

    near_mac = _MACS[PUSH_INTERFACE]

    def __init__(self, netlink: Netlink) -> None:
        self._netlink = netlink
        self.near, self.far = (end.ifindex if end and end.is_veth else 0 for end in self._ends())
        self.inherited = bool(self.near)
        self.coalescing = False
        """Whether `repair` makes `near` join popped TCP segments, by GRO."""

    def repair(self) -> int:
        near, far = self._ends()
        repaired = 0
        if not (near and far and near.is_veth and near.peer == far.ifindex):
            self.remove()
            self._create()
            near, far = self._ends()
            if not (near and far):
                raise OSError(errno.ENODEV, f"{PUSH_INTERFACE} was deleted as soon as it was made")
            repaired = 1
        self.near, self.far = near.ifindex, far.ifindex
        return max(
            repaired,
            _set_offloads(self.coalescing)
            + self._configure(PUSH_PEER, far)
            + self._configure(PUSH_INTERFACE, near),
        )

    def remove(self) -> None:
        for end in self._ends():
            if end and end.is_veth:
                self._netlink.send([(RTM_DELLINK, 0, _IFINFO.pack(0, end.ifindex, 0, 0))])

    def _ends(self) -> tuple[Link | None, Link | None]:
        return find_link(self._netlink, PUSH_INTERFACE), find_link(self._netlink, PUSH_PEER)

    def _create(self) -> None:
        def end(name: str, sending: int, receiving: int) -> list[tuple[str, object]]:
            queues = [("IFLA_NUM_TX_QUEUES", sending), ("IFLA_NUM_RX_QUEUES", receiving)]
            # An address given at birth is one that udev does not replace.
            return [("IFLA_IFNAME", name), ("IFLA_ADDRESS", _MACS[name].hex(":")), *queues]

        peer = {"attrs": [("VETH_INFO_PEER", {"attrs": end(PUSH_PEER, _GRO_QUEUES + 1, 1)})]}
        veth = {"attrs": [("IFLA_INFO_KIND", "veth"), ("IFLA_INFO_DATA", peer)]}
        body = encode(ifinfmsg, attrs=[*end(PUSH_INTERFACE, 1, _GRO_QUEUES), ("IFLA_LINKINFO", veth)])
        try:
            self._netlink.call(RTM_NEWLINK, CREATE, body)
        except OSError as error:
            hint = " (modprobe veth)" if error.errno == errno.EOPNOTSUPP else ""
            raise OSError(
                error.errno, f"cannot create the veth pair {PUSH_INTERFACE}: {error.strerror}{hint}"
            ) from None

    def _configure(self, name: str, link: Link) -> bool:
        if (link.flags & _FLAG_MASK, link.mtu, link.mac) == (_FLAGS, _LARGEST_MTU, _MACS[name]):
            return False
        unchanged = _IFINFO.pack(0, link.ifindex, 0, 0)
        settings = number(_MTU, _LARGEST_MTU)
        if link.mac != _MACS[name]:
            settings += attribute(_ADDRESS, _MACS[name])
        self._netlink.call(RTM_NEWLINK, 0, unchanged + settings)
        with suppress(OSError):
            no_address = attribute(socket.AF_INET6, attribute(_ADDRESS_GENERATION, _GENERATE_NONE))
            self._netlink.call(RTM_NEWLINK, 0, unchanged + attribute(_AF_SPEC, no_address))
        self._netlink.call(RTM_NEWLINK, 0, _IFINFO.pack(0, link.ifindex, _FLAGS, _FLAG_MASK))
        return True


def _set_offloads(coalescing: bool) -> bool:
    """Returns whether any had to change."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as channel:

        def ethtool(name: str, command: int, argument: int = 0) -> bool:
            value = array("I", [command, argument])
            fcntl.ioctl(channel, _SIOCETHTOOL, struct.pack("16sP16x", name.encode(), value.buffer_info()[0]))
            return bool(value[1])

        wanted = (*_FOR_PUSHING, *(_FOR_COALESCING if coalescing else ()))
        wrong = [(name, put, on) for name, (get, put), on in wanted if ethtool(name, get) != on]
        for change in wrong:
            ethtool(*change)
    return bool(wrong)

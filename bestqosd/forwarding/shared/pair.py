"""The internal veth pair, and the eBPF backend's virtual gateways on it."""

import errno
import socket
import struct
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from pyroute2.netlink import rtnl
from pyroute2.netlink.rtnl.ifinfmsg import IFF_MULTICAST, IFF_NOARP, IFF_UP, ifinfmsg
from pyroute2.netlink.rtnl.ndmsg import NUD_PERMANENT

from bestqosd.forwarding.names import PUSH_INTERFACE, PUSH_PEER
from bestqosd.forwarding.shared.reconciler import NetlinkStore
from bestqosd.netlink.dumps import dump
from bestqosd.netlink.ethtool import CHECKSUM, GRO, TSO, has_offload, set_offload
from bestqosd.netlink.interfaces import ask_about_link
from bestqosd.netlink.messages import Request, attribute, attributes, decode, encode, nested, number
from bestqosd.netlink.socket_filter import accept
from bestqosd.netlink.sockets import CREATE, REPLACE, Netlink

_FOR_PUSHING = ((PUSH_INTERFACE, CHECKSUM, False), (PUSH_INTERFACE, TSO, False))
"""Nothing can segment or checksum a packet once eBPF has labelled it, so it is done on the way in."""
_FOR_COALESCING = ((PUSH_INTERFACE, GRO, True), (PUSH_PEER, TSO, False))
"""A veth skips GRO if its peer has TSO."""
_GRO_QUEUES = 16
"""As in dataplane/switch.h. The peer has one more, whose packets find no queue to match and skip GRO."""

_ENDS = (PUSH_INTERFACE, PUSH_PEER)
_LARGEST_MTU = 65535
_GENERATE_NO_ADDRESS = 1
_MACS = {PUSH_INTERFACE: "06:d5:00:00:00:00", PUSH_PEER: "06:d5:00:00:00:01"}
_FLAGS, _FLAG_MASK = IFF_UP | IFF_NOARP, IFF_UP | IFF_NOARP | IFF_MULTICAST

_ADDRESS_PREFIX = bytes.fromhex("fe80").ljust(12, b"\0")
_MAC_PREFIX = bytes.fromhex("0200")
# A route with a new push waits for its gateway. pyroute2 would add 70 µs to that route's 185.
_NDMSG = struct.Struct("=B3xiH2x")
_DELETIONS = accept(kind=rtnl.RTM_DELNEIGH, family=socket.AF_INET6)
_NDA_DST, _NDA_LLADDR, _NDA_IFINDEX = 1, 2, 8


class InternalPair:
    """The eBPF backend routes into `near` and pushes on `far`. Both backends pop the other way.

    Nothing is ever addressed to `far`, so without the push program it discards all that it receives.
    """

    near_mac = bytes.fromhex(_MACS[PUSH_INTERFACE].replace(":", ""))

    def __init__(self, netlink: Netlink) -> None:
        self._netlink = netlink
        self.near, self.far = (end["index"] if end else 0 for end in map(self._find_veth, _ENDS))
        self.inherited = bool(self.near)

    def repair(self, coalescing: bool) -> int:
        """With `coalescing`, `near` joins popped TCP segments, by GRO."""
        near, far = map(self._find_veth, _ENDS)
        repaired = 0
        if not (near and far and near.get_attr("IFLA_LINK") == far["index"]):
            self.remove()
            self._create()
            near, far = map(self._find_veth, _ENDS)
            if not (near and far):
                raise OSError(errno.ENODEV, f"{PUSH_INTERFACE} was deleted as soon as it was made")
            repaired = 1
        self.near, self.far = near["index"], far["index"]
        return max(repaired, _set_offloads(coalescing) + self._configure(far) + self._configure(near))

    def remove(self) -> None:
        for end in filter(None, map(self._find_veth, _ENDS)):
            self._netlink.send([(rtnl.RTM_DELLINK, 0, encode(ifinfmsg, index=end["index"]))])

    def _find_veth(self, name: str) -> Any:
        body = ask_about_link(self._netlink, encode(ifinfmsg, IFLA_IFNAME=name))
        link = body and decode(ifinfmsg, body)
        return link if link and link.get_nested("IFLA_LINKINFO", "IFLA_INFO_KIND") == "veth" else None

    def _create(self) -> None:
        def end(name: str, sending: int, receiving: int) -> dict[str, object]:
            queues = {"IFLA_NUM_TX_QUEUES": sending, "IFLA_NUM_RX_QUEUES": receiving}
            # An address given at birth is one that udev does not replace.
            return {"IFLA_IFNAME": name, "IFLA_ADDRESS": _MACS[name], **queues}

        peer = nested(VETH_INFO_PEER=nested(**end(PUSH_PEER, _GRO_QUEUES + 1, 1)))
        veth = nested(IFLA_INFO_KIND="veth", IFLA_INFO_DATA=peer)
        body = encode(ifinfmsg, **end(PUSH_INTERFACE, 1, _GRO_QUEUES), IFLA_LINKINFO=veth)
        try:
            self._netlink.call(rtnl.RTM_NEWLINK, CREATE, body)
        except OSError as error:
            hint = " (modprobe veth)" if error.errno == errno.EOPNOTSUPP else ""
            cause = f"cannot create the veth pair {PUSH_INTERFACE}: {error.strerror}{hint}"
            raise OSError(error.errno, cause) from None

    def _configure(self, link: Any) -> bool:
        def change(**values: object) -> None:
            self._netlink.call(rtnl.RTM_NEWLINK, 0, encode(ifinfmsg, index=link["index"], **values))

        wanted = {"IFLA_MTU": _LARGEST_MTU, "IFLA_ADDRESS": _MACS[link.get_attr("IFLA_IFNAME")]}
        wrong = {name: value for name, value in wanted.items() if link.get_attr(name) != value}
        if not wrong and link["flags"] & _FLAG_MASK == _FLAGS:
            return False
        change(**wrong)
        with suppress(OSError):
            change(IFLA_AF_SPEC=nested(AF_INET6=nested(IFLA_INET6_ADDR_GEN_MODE=_GENERATE_NO_ADDRESS)))
        change(flags=_FLAGS, change=_FLAG_MASK)
        return True


def _set_offloads(coalescing: bool) -> bool:
    """Returns whether any had to change."""
    wanted = (*_FOR_PUSHING, *(_FOR_COALESCING if coalescing else ()))
    wrong = [(name, offload, on) for name, offload, on in wanted if has_offload(name, offload) != on]
    for change in wrong:
        set_offload(*change)
    return bool(wrong)


def gateway_address(key: int) -> bytes:
    return _ADDRESS_PREFIX + key.to_bytes(4)


class GatewayStore(NetlinkStore[int, bool]):
    """Permanent neighbours on the internal pair. They do not count against the neighbour table's limit."""

    def __init__(self, netlink: Netlink, pair: InternalPair) -> None:
        super().__init__(netlink)
        self._pair = pair

    def describe(self, key: int) -> str:
        return f"the neighbour for push {key}"

    def read(self) -> Iterator[list[tuple[int, object]]]:
        if not self._pair.near:
            return
        request = _NDMSG.pack(socket.AF_INET6, 0, 0) + number(_NDA_IFINDEX, self._pair.near)
        for bodies in dump(rtnl.RTM_GETNEIGH, request, [rtnl.RTNLGRP_NEIGH], [_DELETIONS]):
            yield [entry for body in bodies if (entry := self._parse(body))]

    def expected(self, key: int, value: bool) -> bytes:
        return _MAC_PREFIX + key.to_bytes(4)

    def erase(self, keys: Sequence[int]) -> None:
        self._netlink.send([(rtnl.RTM_DELNEIGH, 0, self._body(key)) for key in keys])

    def _request(self, key: int, value: bool) -> Request:
        return rtnl.RTM_NEWNEIGH, REPLACE, self._body(key) + attribute(_NDA_LLADDR, self.expected(key, value))

    def _body(self, key: int) -> bytes:
        header = _NDMSG.pack(socket.AF_INET6, self._pair.near, NUD_PERMANENT)
        return header + attribute(_NDA_DST, gateway_address(key))

    @staticmethod
    def _parse(body: bytes) -> tuple[int, object] | None:
        _, _, state = _NDMSG.unpack_from(body)
        found = attributes(body, _NDMSG.size)
        ours = state & NUD_PERMANENT and found[_NDA_DST].startswith(_ADDRESS_PREFIX)
        return (int.from_bytes(found[_NDA_DST][-4:]), found.get(_NDA_LLADDR)) if ours else None

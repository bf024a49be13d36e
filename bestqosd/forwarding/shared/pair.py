"""The internal veth pair."""

import errno
from contextlib import suppress
from typing import Any

from pyroute2.netlink import rtnl
from pyroute2.netlink.rtnl.ifinfmsg import IFF_MULTICAST, IFF_NOARP, IFF_UP, ifinfmsg

from bestqosd.netlink.ethtool import CHECKSUM, GRO, TSO, has_offload, set_offload
from bestqosd.netlink.interfaces import ask_about_link
from bestqosd.netlink.messages import decode, encode, nested
from bestqosd.netlink.sockets import CREATE, Netlink
from bestqosd.protocol.fib import PUSH_INTERFACE, PUSH_PEER, SMALLEST_IPV6_MTU

LARGEST_MTU = 65535

_FOR_PUSHING = ((PUSH_INTERFACE, CHECKSUM, False), (PUSH_INTERFACE, TSO, False))
"""Nothing can segment or checksum a packet once eBPF has labelled it, so crossing the pair does."""
_FOR_COALESCING = ((PUSH_INTERFACE, GRO, True), (PUSH_PEER, TSO, False))
"""A veth skips GRO if its peer has TSO."""
_GRO_QUEUES = 16
"""As in dataplane/switch.h."""

_ENDS = (PUSH_INTERFACE, PUSH_PEER)
_SMALLEST_MTU = SMALLEST_IPV6_MTU
"""Under it, Linux would take IPv6 and its routes off the interface."""
_GENERATE_NO_ADDRESS = 1
_MACS = {PUSH_INTERFACE: "06:d5:00:00:00:00", PUSH_PEER: "06:d5:00:00:00:01"}
_FLAGS, _FLAG_MASK = IFF_UP | IFF_NOARP, IFF_UP | IFF_NOARP | IFF_MULTICAST


class InternalPair:
    """Routes into the domain lead to `near`, and popped packets arrive there, from `far` or directly.

    Nothing is ever addressed to `far`, so it discards whatever no filter takes.
    """

    near_mac = bytes.fromhex(_MACS[PUSH_INTERFACE].replace(":", ""))

    def __init__(self, netlink: Netlink) -> None:
        self._netlink = netlink
        near, far = map(self._find_veth, _ENDS)
        self.near, self.far = (end["index"] if end else 0 for end in (near, far))
        self.inherited = bool(near)
        self._mtu: int = max(_SMALLEST_MTU, near.get_attr("IFLA_MTU")) if near else LARGEST_MTU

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
        return max(
            repaired,
            _set_offloads(coalescing) + self._configure(far, LARGEST_MTU) + self._configure(near, self._mtu),
        )

    def set_mtu(self, mtu: int) -> None:
        """That of `near`. If the kernel refuses, `repair` tries again."""
        before, self._mtu = self._mtu, max(_SMALLEST_MTU, mtu)
        if self._mtu != before:
            self._netlink.send([(rtnl.RTM_NEWLINK, 0, encode(ifinfmsg, index=self.near, IFLA_MTU=self._mtu))])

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

        peer = nested(VETH_INFO_PEER=nested(**end(PUSH_PEER, _GRO_QUEUES, 1)))
        veth = nested(IFLA_INFO_KIND="veth", IFLA_INFO_DATA=peer)
        body = encode(ifinfmsg, **end(PUSH_INTERFACE, 1, _GRO_QUEUES), IFLA_LINKINFO=veth)
        try:
            self._netlink.call(rtnl.RTM_NEWLINK, CREATE, body)
        except OSError as error:
            hint = " (modprobe veth)" if error.errno == errno.EOPNOTSUPP else ""
            cause = f"cannot create the veth pair {PUSH_INTERFACE}: {error.strerror}{hint}"
            raise OSError(error.errno, cause) from None

    def _configure(self, link: Any, mtu: int) -> bool:
        def change(**values: object) -> None:
            self._netlink.call(rtnl.RTM_NEWLINK, 0, encode(ifinfmsg, index=link["index"], **values))

        wanted = {"IFLA_MTU": mtu, "IFLA_ADDRESS": _MACS[link.get_attr("IFLA_IFNAME")]}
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

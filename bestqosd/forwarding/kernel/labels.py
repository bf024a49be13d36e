"""Our entries in Linux's label table."""

import errno
import socket
import sys
from collections.abc import Iterator, Sequence
from functools import lru_cache

from pyroute2.common import AF_MPLS
from pyroute2.netlink.rtnl import RTM_DELROUTE, RTM_GETROUTE, RTM_NEWROUTE
from pyroute2.netlink.rtnl.rtmsg import rtmsg

from bestqosd.forwarding.names import ROUTE_PROTOCOL
from bestqosd.forwarding.shared.backend import Namespace
from bestqosd.forwarding.shared.originals import Setting
from bestqosd.forwarding.shared.reconciler import NetlinkStore
from bestqosd.netlink.dumps import dump, dump_each
from bestqosd.netlink.messages import Request, attribute, attributes, decode, encode, number
from bestqosd.netlink.routes import MAIN_TABLE, RTA_DST, RTA_OIF, RTA_VIA, RTMSG, UNICAST
from bestqosd.netlink.sockets import CREATE, REPLACE
from bestqosd.protocol.fib import LAST_LABEL, Action, LabelEntry, NextHop, Swap

_RTA_NEWDST, _RTA_TTL_PROPAGATE = 19, 26
_BOTTOM_OF_STACK = 0x100
_SMALLEST_TABLE = 1024
DIVERTED_PREFIX = bytes.fromhex("02da")
"""A label with several members is sent out of the far end, to this and its number, where filters share it."""
_EVERY_ROUTE = RTMSG.pack(AF_MPLS, 0, 0, 0, 0)
"""This dump resumes at a label and not at a count, so changes make it skip nothing."""
_HEADER = encode(rtmsg, family=AF_MPLS, dst_len=20, table=MAIN_TABLE, proto=ROUTE_PROTOCOL, type=UNICAST)


def label_stack(*labels: int) -> bytes:
    outer = b"".join((label << 12).to_bytes(4) for label in labels[:-1])
    return outer + (labels[-1] << 12 | _BOTTOM_OF_STACK).to_bytes(4)


def diverted_mac(label: int) -> bytes:
    return DIVERTED_PREFIX + label.to_bytes(4)


def _body(label: int) -> bytes:
    return _HEADER + attribute(RTA_DST, label_stack(label))


@lru_cache(maxsize=1024)
def _next_hop(ifindex: int, address: str) -> bytes:
    via = {"family": socket.AF_INET6 if ":" in address else socket.AF_INET, "addr": address}
    return encode(rtmsg, family=AF_MPLS, RTA_OIF=ifindex, RTA_VIA=via)[RTMSG.size :]


def _way_out(body: bytes) -> object:
    found = attributes(body, RTMSG.size)
    return {kind: found.get(kind) for kind in (RTA_OIF, RTA_VIA, _RTA_NEWDST)}


def has_label_routes() -> bool:
    return any(body[0] == AF_MPLS for body in dump_each(RTM_GETROUTE, _EVERY_ROUTE))


class LabelStore(NetlinkStore[int, LabelEntry]):
    """The kernel has one label table for all daemons, and would let us replace or delete their entries."""

    def __init__(self, namespace: Namespace) -> None:
        super().__init__(namespace.netlink)
        self._namespace = namespace
        self._ours: set[int] = set()

    def describe(self, key: int) -> str:
        return f"label {key}"

    def read(self) -> Iterator[list[tuple[int, object]]]:
        for bodies in dump(RTM_GETROUTE, _EVERY_ROUTE):
            portion: list[tuple[int, object]] = []
            for body in bodies:
                found = attributes(body, RTMSG.size)
                label = int.from_bytes(found.pop(RTA_DST)) >> 12
                _, _, protocol, _, _ = RTMSG.unpack_from(body)
                if protocol == ROUTE_PROTOCOL:
                    self._ours.add(label)
                    portion.append((label, found))
                else:
                    self._ours.discard(label)
            yield portion

    def expected(self, key: int, value: LabelEntry) -> object:
        return attributes(self._action(key, value))

    def write(self, entries: Sequence[tuple[int, LabelEntry]]) -> dict[int, OSError]:
        # Link events make the kernel scan the whole table, so it grows only as needed.
        size = max(_SMALLEST_TABLE, 1 << max(label for label, _ in entries).bit_length())
        try:
            self._namespace.sysctls.raise_to(Setting.PLATFORM_LABELS, min(size, LAST_LABEL + 1))
        except OSError as error:
            return {label: error for label, _ in entries}
        refusals = super().write(entries)
        self._ours.update(label for label, _ in entries if label not in refusals)
        taken = OSError(errno.EEXIST, "another daemon uses it")
        return {label: taken if error.errno == errno.EEXIST else error for label, error in refusals.items()}

    def erase(self, keys: Sequence[int]) -> None:
        ours = self._ours.intersection(keys)
        self._ours -= ours
        self._netlink.send([(RTM_DELROUTE, 0, _body(label)) for label in ours])

    def entry(self, label: int, wanted: LabelEntry | None) -> LabelEntry | None:
        request = RTMSG.pack(AF_MPLS, 20, 0, 0, 0) + attribute(RTA_DST, label_stack(label))
        try:
            body = self._netlink.call(RTM_GETROUTE, 0, request)
        except OSError:
            return None
        route = decode(rtmsg, body)
        if route["proto"] != ROUTE_PROTOCOL:
            return None
        if not (stack := route.get_attr("RTA_NEWDST")):
            return Action.POP
        if route.get_attr("RTA_OIF") == self._namespace.pair.far:
            # The route names only a number, so it is held against what is wanted.
            right = isinstance(wanted, Swap) and self.expected(label, wanted) == _way_out(body)
            return wanted if right else None
        via = NextHop(route.get_attr("RTA_OIF", 0), route.get_attr("RTA_VIA")["addr"], b"")
        # The route has no MAC address: the kernel resolves it for each packet.
        known = (member.via for member in wanted.group) if isinstance(wanted, Swap) else ()
        via = next((one for one in known if (one.ifindex, one.address) == (via.ifindex, via.address)), via)
        return Swap.to(via, stack[0]["label"])

    def _request(self, key: int, value: LabelEntry) -> Request:
        return RTM_NEWROUTE, REPLACE if key in self._ours else CREATE, _body(key) + self._action(key, value)

    def _action(self, label: int, entry: LabelEntry) -> bytes:
        if not isinstance(entry, Swap):
            # The usual pop to `lo` would make rules and firewalls take the packet for the router's own.
            return self._out_of_far_end(self._namespace.pair.near_mac) + attribute(_RTA_TTL_PROPAGATE, b"\0")
        if len(entry.group) > 1:
            return self._out_of_far_end(diverted_mac(label)) + attribute(_RTA_NEWDST, label_stack(label))
        ((hop, labels, *_),) = entry.group
        address = self._namespace.numbers.address(hop, entry.traffic)
        out = self._out_of_far_end(address) if address else _next_hop(hop.ifindex, hop.address)
        return out + attribute(_RTA_NEWDST, label_stack(*labels))

    def _out_of_far_end(self, mac: bytes) -> bytes:
        via = attribute(RTA_VIA, socket.AF_PACKET.to_bytes(2, sys.byteorder) + mac)
        return number(RTA_OIF, self._namespace.pair.far) + via

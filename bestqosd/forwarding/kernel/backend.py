"""The backend that uses Linux's own MPLS routes."""

import errno
import socket
import sys
from collections.abc import Iterator, Sequence
from functools import lru_cache

from pyroute2.common import AF_MPLS
from pyroute2.netlink.rtnl import RTM_DELROUTE, RTM_GETROUTE, RTM_NEWROUTE
from pyroute2.netlink.rtnl.rtmsg import rtmsg

from bestqosd.forwarding.ebpf.backend import GatewayStore
from bestqosd.forwarding.names import ROUTE_PROTOCOL
from bestqosd.forwarding.netlink import (
    CREATE,
    REPLACE,
    Request,
    attribute,
    attributes,
    decode,
    dump,
    dump_all,
    encode,
    number,
)
from bestqosd.forwarding.shared.backend import Backend, Namespace, only_member
from bestqosd.forwarding.shared.links import BARE_IP
from bestqosd.forwarding.shared.originals import Subject
from bestqosd.forwarding.shared.reconciler import Ledger, Store, write_batch
from bestqosd.forwarding.shared.routes import RTA_DST, RTA_OIF, RTA_VIA, RTMSG, UNICAST, Target
from bestqosd.protocol.fib import LAST_LABEL, Action, LabelEntry, NextHop, Push, Swap

_RTA_NEWDST, _RTA_TTL_PROPAGATE = 19, 26
_BOTTOM_OF_STACK = 0x100
_MAIN_TABLE = 254
_SMALLEST_TABLE = 1024
_EVERY_ROUTE = RTMSG.pack(AF_MPLS, 0, 0, 0, 0)
_HEADER = encode(rtmsg, family=AF_MPLS, dst_len=20, table=_MAIN_TABLE, proto=ROUTE_PROTOCOL, type=UNICAST)


def _stack(*labels: int) -> bytes:
    outer = b"".join((label << 12).to_bytes(4) for label in labels[:-1])
    return outer + (labels[-1] << 12 | _BOTTOM_OF_STACK).to_bytes(4)


@lru_cache(maxsize=1024)
def _next_hop(ifindex: int, address: str) -> bytes:
    via = {"family": socket.AF_INET6, "addr": address}
    return encode(rtmsg, family=AF_MPLS, attrs=[("RTA_OIF", ifindex), ("RTA_VIA", via)])[RTMSG.size :]


def has_label_routes() -> bool:
    return any(body[0] == AF_MPLS for body in dump_all(RTM_GETROUTE, _EVERY_ROUTE))


class LabelStore(Store[int, LabelEntry]):
    """The kernel has one label table for all daemons, and would let us replace or delete their entries."""

    def __init__(self, namespace: Namespace) -> None:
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
                if RTMSG.unpack_from(body)[2] == ROUTE_PROTOCOL:
                    self._ours.add(label)
                    portion.append((label, found))
                else:
                    self._ours.discard(label)
            yield portion

    def expected(self, key: int, value: LabelEntry) -> object:
        return attributes(self._action(value))

    def write(self, entries: Sequence[tuple[int, LabelEntry]]) -> dict[int, OSError]:
        # Link events make the kernel scan the whole table, so it grows only as needed.
        size = max(_SMALLEST_TABLE, 1 << max(label for label, _ in entries).bit_length())
        try:
            self._namespace.sysctls.raise_to(Subject.PLATFORM_LABELS, min(size, LAST_LABEL + 1))
        except OSError as error:
            return {label: error for label, _ in entries}
        refusals = write_batch(self._namespace.netlink, entries, self._request)
        self._ours.update(label for label, _ in entries if label not in refusals)
        taken = OSError(errno.EEXIST, "another daemon uses it")
        return {label: taken if error.errno == errno.EEXIST else error for label, error in refusals.items()}

    def erase(self, keys: Sequence[int]) -> None:
        ours = self._ours.intersection(keys)
        self._ours -= ours
        self._namespace.netlink.send(
            [(RTM_DELROUTE, 0, _HEADER + attribute(RTA_DST, _stack(n))) for n in ours]
        )

    def _request(self, label: int, entry: LabelEntry) -> Request:
        flags = REPLACE if label in self._ours else CREATE
        return RTM_NEWROUTE, flags, _HEADER + attribute(RTA_DST, _stack(label)) + self._action(entry)

    def _action(self, entry: LabelEntry) -> bytes:
        if isinstance(entry, Swap):
            hop, labels = only_member(entry.group)
            return _next_hop(hop.ifindex, hop.address) + attribute(_RTA_NEWDST, _stack(*labels))
        # Popping to `lo`, as is usual, would make rules and firewalls take the packet for the router's own.
        pair = self._namespace.pair
        via = attribute(RTA_VIA, socket.AF_PACKET.to_bytes(2, sys.byteorder) + pair.near_mac)
        return number(RTA_OIF, pair.far) + via + attribute(_RTA_TTL_PROPAGATE, b"\0")


class KernelBackend(Backend):
    name = "kernel"

    def __init__(self, namespace: Namespace) -> None:
        self._namespace = namespace
        self.labels = Ledger(LabelStore(namespace), namespace.tally)

    async def connect(self) -> None:
        await self.admit(self._namespace.pair.near)

    def carries_labels(self, hardware: int) -> bool:
        return hardware != BARE_IP

    async def admit(self, ifindex: int) -> None:
        self._namespace.sysctls.hold(Subject.MPLS_INPUT, ifindex, 1)

    def target(self, push: Push) -> Target:
        via, labels = only_member(push.group)
        stack = _stack(*labels)
        # The kernel takes the labels off a route's MTU itself.
        return Target(
            via.ifindex, socket.inet_pton(socket.AF_INET6, via.address), stack, push.mtu + len(stack)
        )

    def entry(self, label: int) -> LabelEntry | None:
        request = RTMSG.pack(AF_MPLS, 20, 0, 0, 0) + attribute(RTA_DST, _stack(label))
        try:
            body = self._namespace.netlink.call(RTM_GETROUTE, 0, request)
        except OSError:
            return None
        if RTMSG.unpack_from(body)[2] != ROUTE_PROTOCOL:
            return None
        if _RTA_NEWDST not in attributes(body, RTMSG.size):
            return Action.POP
        route = decode(rtmsg, body)
        via = NextHop(route.get_attr("RTA_OIF", 0), route.get_attr("RTA_VIA")["addr"], b"")
        # The route has no MAC address: the kernel resolves it for each packet.
        wanted = self.labels.wanted.get(label)
        known = (member.via for member in wanted.group) if isinstance(wanted, Swap) else ()
        via = next((one for one in known if (one.ifindex, one.address) == (via.ifindex, via.address)), via)
        return Swap.to(via, route.get_attr("RTA_NEWDST")[0]["label"])

    async def repair(self, disturbed: bool) -> int:
        return await self.labels.repair(disturbed)

    async def sweep(self) -> None:
        self._namespace.filter_store.remove_qdiscs()
        await Ledger(GatewayStore(self._namespace), self._namespace.tally).sweep()

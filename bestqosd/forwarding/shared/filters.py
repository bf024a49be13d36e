"""Our eBPF programs' places on the ingress hook of interfaces."""

import errno
import socket
import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pyroute2.netlink.rtnl import (
    RTM_DELQDISC,
    RTM_DELTFILTER,
    RTM_GETQDISC,
    RTM_GETTFILTER,
    RTM_NEWQDISC,
    RTM_NEWTFILTER,
)

from bestqosd.forwarding.names import FILTER_NAME, FILTER_PRIORITY
from bestqosd.forwarding.netlink import (
    CREATE,
    REPLACE,
    Netlink,
    attribute,
    attributes,
    dump_all,
    number,
    number_in,
)
from bestqosd.forwarding.shared.originals import Notes, Subject
from bestqosd.forwarding.shared.reconciler import Store

ETH_P_ALL, ETH_P_MPLS = 0x0003, 0x8847

_TCMSG = struct.Struct("=4xiIII")
"""Interface, handle, parent, and a filter's priority and protocol."""
_KIND, _OPTIONS = 1, 2
_BPF_FD, _BPF_NAME, _BPF_FLAGS, _BPF_ID = 6, 7, 8, 11
_DIRECT_ACTION = 1
_CLSACT_HANDLE, _CLSACT, _INGRESS, _EGRESS = 0xFFFF0000, 0xFFFFFFF1, 0xFFFFFFF2, 0xFFFFFFF3
_NAME = FILTER_NAME.encode() + b"\0"
_BPF = attribute(_KIND, b"bpf\0")


class Hook(NamedTuple):
    ifindex: int
    generation: int
    """The filter's handle. Programs that cannot share maps differ in it, and the latest runs first."""


class Attachable(NamedTuple):
    descriptor: int
    id: int
    protocol: int


def _filters(ifindex: int, parent: int) -> list[bytes]:
    return dump_all(RTM_GETTFILTER, _TCMSG.pack(ifindex, 0, parent, 0))


def _ours(ifindex: int) -> dict[Hook, object]:
    programs: dict[Hook, object] = {}
    for body in _filters(ifindex, _INGRESS):
        _, handle, _, info = _TCMSG.unpack_from(body)
        found = attributes(body, _TCMSG.size)
        if info >> 16 == FILTER_PRIORITY and found.get(_KIND) == b"bpf\0":
            options = attributes(found.get(_OPTIONS, b""))
            if options.get(_BPF_NAME) == _NAME:
                programs[Hook(ifindex, handle)] = number_in(options, _BPF_ID)
    return programs


def _qdisc(ifindex: int) -> bytes:
    return _TCMSG.pack(ifindex, _CLSACT_HANDLE, _CLSACT, 0) + attribute(_KIND, b"clsact\0")


class FilterStore(Store[Hook, Attachable]):
    def __init__(self, netlink: Netlink, notes: Notes) -> None:
        self._netlink = netlink
        self._notes = notes

    def describe(self, key: Hook) -> str:
        return f"the tc filter on interface {key.ifindex}"

    def read(self) -> Iterator[list[tuple[Hook, object]]]:
        try:
            qdiscs = dump_all(RTM_GETQDISC, bytes(_TCMSG.size))
        except OSError as error:
            if error.errno != errno.EOPNOTSUPP:
                raise
            return
        for ifindex, _, parent, _ in map(_TCMSG.unpack_from, qdiscs):
            if parent == _CLSACT:
                yield list(_ours(ifindex).items())

    def expected(self, key: Hook, value: Attachable) -> object:
        return value.id

    def write(self, entries: Sequence[tuple[Hook, Attachable]]) -> dict[Hook, OSError]:
        refusals = {}
        for hook, program in entries:
            try:
                self.attach(hook, program)
            except OSError as error:
                refusals[hook] = error
        return refusals

    def attach(self, hook: Hook, program: Attachable) -> None:
        if not self._netlink.send([(RTM_NEWQDISC, CREATE, _qdisc(hook.ifindex))]):
            self._notes.add(Subject.QDISC, hook.ifindex, 0)
        info = FILTER_PRIORITY << 16 | socket.htons(program.protocol)
        options = (
            number(_BPF_FD, program.descriptor)
            + attribute(_BPF_NAME, _NAME)
            + number(_BPF_FLAGS, _DIRECT_ACTION)
        )
        body = (
            _TCMSG.pack(hook.ifindex, hook.generation, _INGRESS, info) + _BPF + attribute(_OPTIONS, options)
        )
        self._netlink.call(RTM_NEWTFILTER, REPLACE, body)

    def erase(self, keys: Sequence[Hook]) -> None:
        self._netlink.send(
            [
                (RTM_DELTFILTER, 0, _TCMSG.pack(*hook, _INGRESS, FILTER_PRIORITY << 16) + _BPF)
                for hook in keys
                if hook in _ours(hook.ifindex)
            ]
        )

    def remove_qdiscs(self) -> None:
        """Those that we added, unless someone else has put filters there since."""
        for ifindex in self._notes.about(Subject.QDISC):
            if not _filters(ifindex, _INGRESS) and not _filters(ifindex, _EGRESS):
                self._netlink.send([(RTM_DELQDISC, 0, _qdisc(ifindex))])
                self._notes.discard(Subject.QDISC, ifindex)

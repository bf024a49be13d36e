"""Our eBPF programs' places on the tc hooks of interfaces, and the qdisc that has those hooks."""

import errno
import socket
import struct
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from pyroute2.netlink import rtnl
from pyroute2.netlink.rtnl.tcmsg import sched_bpf, tcmsg

from bestqosd.forwarding.names import FILTER_NAME, FILTER_PRIORITY, UDP_FILTER_PRIORITY
from bestqosd.forwarding.shared.originals import Originals, Setting
from bestqosd.forwarding.shared.reconciler import Store, try_each
from bestqosd.netlink.dumps import dump_each
from bestqosd.netlink.messages import attributes, decode, encode, nested, number_in, text_in
from bestqosd.netlink.sockets import CREATE, REPLACE, Netlink

ETH_P_ALL, ETH_P_IP, ETH_P_IPV6, ETH_P_MPLS = 0x0003, 0x0800, 0x86DD, 0x8847
"""The protocols that a filter can be for."""

_CLSACT_HANDLE = 0xFFFF0000
_HOOKS = INGRESS, EGRESS = 0xFFFFFFF2, 0xFFFFFFF3
_PLACES = ((INGRESS, FILTER_PRIORITY), (INGRESS, UDP_FILTER_PRIORITY), (EGRESS, FILTER_PRIORITY))
_TCMSG_BYTES, _TCA_KIND, _TCA_BPF_ID = 20, 1, 11
TC_PLACE = struct.Struct("=4xi4xI")
"""A tc message's interface and parent. Others may have thousands, and pyroute2 takes 70 µs to decode one."""


class Hook(NamedTuple):
    ifindex: int
    generation: int
    """The filter's handle. Programs that cannot share maps differ in it, and the latest runs first."""
    parent: int
    priority: int = FILTER_PRIORITY


class Attachable(NamedTuple):
    descriptor: int
    id: int
    protocol: int


@lru_cache(maxsize=1024)
def _dump_request(**fields: int) -> bytes:
    """Each round of repair asks the same, and pyroute2 takes longer to encode it than Linux to answer."""
    return encode(tcmsg, **fields)


def _dump(kind: int, **fields: int) -> list[bytes]:
    return list(dump_each(kind, _dump_request(**fields), rtnl.RTNLGRP_TC))


def _qdiscs() -> list[bytes]:
    try:
        return _dump(rtnl.RTM_GETQDISC)
    except OSError as error:
        if error.errno != errno.EOPNOTSUPP:
            raise
        return []


def qdisc_kind(body: bytes) -> str:
    return text_in(attributes(body, _TCMSG_BYTES), _TCA_KIND)


@lru_cache(maxsize=1024)
def _our_filter(body: bytes, priority: int) -> tuple[int, int] | None:
    """Its handle and its program's id. Each comparison finds the same, and pyroute2 is slow to decode."""
    found = decode(tcmsg, body)
    if found["info"] >> 16 == priority and found.get_attr("TCA_KIND") == "bpf":
        options = found.get_attr("TCA_OPTIONS")
        if options and options.get_attr("TCA_BPF_NAME") == FILTER_NAME:
            # pyroute2 has no name for the program's id.
            raw = attributes(options.data[options.offset : options.offset + options.length], 4)
            return found["handle"], number_in(raw, _TCA_BPF_ID)
    return None


def _ours(ifindex: int, parent: int, priority: int) -> dict[Hook, object]:
    bodies = _dump(rtnl.RTM_GETTFILTER, index=ifindex, parent=parent, info=priority << 16)
    found = filter(None, (_our_filter(body, priority) for body in bodies))
    return {Hook(ifindex, handle, parent, priority): program for handle, program in found}


def _qdisc(ifindex: int) -> bytes:
    return encode(tcmsg, index=ifindex, handle=_CLSACT_HANDLE, parent=rtnl.TC_H_CLSACT, TCA_KIND="clsact")


def _filter(hook: Hook, protocol: int = 0, **values: object) -> bytes:
    ifindex, handle, parent, priority = hook
    info = priority << 16 | socket.htons(protocol)
    return encode(tcmsg, index=ifindex, handle=handle, parent=parent, info=info, TCA_KIND="bpf", **values)


class FilterStore(Store[Hook, Attachable]):
    def __init__(
        self, netlink: Netlink, originals: Originals, places: Sequence[tuple[int, int]] = _PLACES
    ) -> None:
        """Each place is a parent and a priority."""
        self._places = places
        self._netlink = netlink
        self._originals = originals

    def describe(self, key: Hook) -> str:
        return f"the tc filter on interface {key.ifindex}"

    def read(self) -> Iterator[list[tuple[Hook, object]]]:
        for ifindex in self.interfaces():
            yield [entry for place in self._places for entry in _ours(ifindex, *place).items()]

    def interfaces(self) -> list[int]:
        """Those that have the hooks."""
        return [
            ifindex for ifindex, parent in map(TC_PLACE.unpack_from, _qdiscs()) if parent == rtnl.TC_H_CLSACT
        ]

    def has_qdisc(self, kind: str) -> bool:
        return kind in map(qdisc_kind, _qdiscs())

    def expected(self, key: Hook, value: Attachable) -> object:
        return value.id

    def write(self, entries: Sequence[tuple[Hook, Attachable]]) -> dict[Hook, OSError]:
        _, refusals = try_each(entries, self.attach)
        return refusals

    def add_qdisc(self, ifindex: int) -> None:
        """The interface sends nothing for a moment, now and when the qdisc goes, so it stays to the end."""
        if not self._netlink.send([(rtnl.RTM_NEWQDISC, CREATE, _qdisc(ifindex))]):
            self._originals.add(Setting.QDISC, ifindex, 0)

    def attach(self, hook: Hook, program: Attachable) -> None:
        self.add_qdisc(hook.ifindex)
        direct = sched_bpf.TCA_BPF_FLAG_ACT_DIRECT
        options = nested(TCA_BPF_FD=program.descriptor, TCA_BPF_NAME=FILTER_NAME, TCA_BPF_FLAGS=direct)
        self._netlink.call(rtnl.RTM_NEWTFILTER, REPLACE, _filter(hook, program.protocol, TCA_OPTIONS=options))

    def erase(self, keys: Sequence[Hook]) -> None:
        ours = [hook for hook in keys if hook in _ours(hook.ifindex, hook.parent, hook.priority)]
        self._netlink.send([(rtnl.RTM_DELTFILTER, 0, _filter(hook)) for hook in ours])

    def remove_qdiscs(self) -> None:
        """Those that we added, unless someone else has put filters there since."""
        for ifindex in self._originals.about(Setting.QDISC):
            if not any(_dump(rtnl.RTM_GETTFILTER, index=ifindex, parent=hook) for hook in _HOOKS):
                self._netlink.send([(rtnl.RTM_DELQDISC, 0, _qdisc(ifindex))])
                self._originals.discard(Setting.QDISC, ifindex)

"""The backend that switches labels in eBPF.

The kernel still does the IP lookup. Each distinct next hop and label stack gets a number, and from it
a make-believe gateway on the internal pair: fe80::NUMBER, at MAC address 02:00:NUMBER. So a route names
its push, one atomic replacement changes it, and the program needs no copy of the routing tables.
"""

import errno
import os
import socket
import struct
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

from pyroute2.netlink.rtnl import RTM_DELNEIGH, RTM_GETNEIGH, RTM_NEWNEIGH
from pyroute2.netlink.rtnl.ndmsg import NUD_PERMANENT

from bestqosd.forwarding.ebpf.program import LABEL_MAP, PUSH_MAP, EntryStore, Program
from bestqosd.forwarding.netlink import REPLACE, Request, attribute, attributes, dump, number
from bestqosd.forwarding.shared.backend import Backend, Namespace
from bestqosd.forwarding.shared.filters import Hook
from bestqosd.forwarding.shared.links import ETHERNET
from bestqosd.forwarding.shared.originals import Subject
from bestqosd.forwarding.shared.reconciler import Ledger, Store, write_batch
from bestqosd.forwarding.shared.routes import Target
from bestqosd.protocol.fib import LabelEntry, Push

_ADDRESS_PREFIX = bytes.fromhex("fe80").ljust(12, b"\0")
_MAC_PREFIX = bytes.fromhex("0200")
_NDMSG = struct.Struct("=B3xiH2x")
_NDA_DST, _NDA_LLADDR, _NDA_IFINDEX = 1, 2, 8


class GatewayStore(Store[int, bool]):
    """Permanent neighbours on the internal pair. They do not count against the neighbour table's limit."""

    def __init__(self, namespace: Namespace) -> None:
        self._netlink = namespace.netlink
        self._pair = namespace.pair

    def describe(self, key: int) -> str:
        return f"the neighbour for push {key}"

    def read(self) -> Iterator[list[tuple[int, object]]]:
        if not self._pair.near:
            return
        for bodies in dump(
            RTM_GETNEIGH, _NDMSG.pack(socket.AF_INET6, 0, 0) + number(_NDA_IFINDEX, self._pair.near)
        ):
            permanent = [
                attributes(body, _NDMSG.size)
                for body in bodies
                if _NDMSG.unpack_from(body)[2] & NUD_PERMANENT
            ]
            yield [
                (int.from_bytes(found[_NDA_DST][-4:]), found.get(_NDA_LLADDR))
                for found in permanent
                if found[_NDA_DST].startswith(_ADDRESS_PREFIX)
            ]

    def expected(self, key: int, value: bool) -> bytes:
        return _MAC_PREFIX + key.to_bytes(4)

    def write(self, entries: Sequence[tuple[int, bool]]) -> dict[int, OSError]:
        def request(key: int, value: bool) -> Request:
            return RTM_NEWNEIGH, REPLACE, self._body(key) + attribute(_NDA_LLADDR, self.expected(key, value))

        return write_batch(self._netlink, entries, request)

    def erase(self, keys: Sequence[int]) -> None:
        self._netlink.send([(RTM_DELNEIGH, 0, self._body(key)) for key in keys])

    def _body(self, key: int) -> bytes:
        header = _NDMSG.pack(socket.AF_INET6, self._pair.near, NUD_PERMANENT)
        return header + attribute(_NDA_DST, _ADDRESS_PREFIX + key.to_bytes(4))


class EbpfBackend(Backend):
    name = "ebpf"

    def __init__(self, namespace: Namespace, program: Program) -> None:
        self._namespace = namespace
        self._program = program
        namespace.pair.coalescing = True
        self._label_store = EntryStore(program.maps[LABEL_MAP], namespace)
        self.labels = Ledger(self._label_store, namespace.tally)
        self._pushes = Ledger(EntryStore(program.maps[PUSH_MAP], namespace, "push"), namespace.tally)
        self._gateways = Ledger(GatewayStore(namespace), namespace.tally)
        self._numbers: dict[Push, int] = {}
        # Random, so that an inherited route whose entry was lost does not meet another's.
        self._last_number = int.from_bytes(os.urandom(4))
        self._unused: set[Push] = set()
        self._swept = False
        self._hook: Hook | None = None

    async def connect(self) -> None:
        namespace, program = self._namespace, self._program
        if self._hook is None:
            for hook in namespace.filters.inherited:
                if hook.generation == program.generation and hook.ifindex != namespace.pair.far:
                    namespace.filter_store.write([(hook, program.switch)])
        else:
            await namespace.filters.remove([self._hook])
        self._hook = Hook(namespace.pair.far, program.generation)
        try:
            namespace.filter_store.attach(self._hook, program.push)
        except OSError as error:
            cause = f"cannot attach a tc filter: {error.strerror} (modprobe -a sch_ingress cls_bpf)"
            raise OSError(error.errno, cause) from None
        await namespace.filters.put({self._hook: program.push})

    def carries_labels(self, hardware: int) -> bool:
        return hardware == ETHERNET

    async def admit(self, ifindex: int) -> None:
        await self._namespace.filters.put({Hook(ifindex, self._program.generation): self._program.switch})

    async def prepare(self, pushes: Iterable[Push]) -> None:
        wanted: dict[int, LabelEntry | Push] = {}
        for push in set(pushes):
            if push not in self._numbers:
                self._numbers[push] = self._next_number()
            self._unused.discard(push)
            wanted[self._numbers[push]] = push
        await self._pushes.put(wanted)
        await self._gateways.put(dict.fromkeys(wanted, True))

    async def divert(self, moves: Mapping[Push, Push]) -> Collection[Push]:
        await self._pushes.put({self._numbers[old]: new for old, new in moves.items()})
        return [old for old in moves if self._numbers[old] not in self._pushes.failed]

    def target(self, push: Push) -> Target:
        key = self._numbers[push]
        if key in self._pushes.failed or key in self._gateways.failed:
            raise OSError(errno.EHOSTUNREACH, "its push is not installed")
        return Target(self._namespace.pair.near, _ADDRESS_PREFIX + key.to_bytes(4), b"", push.mtu)

    async def collect(self, pushes: Collection[Push]) -> None:
        """A push is freed the second time it is found unused, when no packet for it is still in the pair."""
        expired = [self._numbers.pop(push) for push in self._unused]
        self._unused = self._numbers.keys() - pushes
        if self._swept:
            expired += self._gateways.inherited | self._pushes.inherited
        await self._gateways.remove(expired)
        await self._pushes.remove(expired)

    def entry(self, label: int) -> LabelEntry | None:
        return self._label_store.entry(label)

    async def repair(self, disturbed: bool) -> int:
        return sum([await ledger.repair(disturbed) for ledger in (self.labels, self._pushes, self._gateways)])

    async def sweep(self) -> None:
        self._swept = True
        for ifindex in self._namespace.notes.about(Subject.MPLS_INPUT):
            self._namespace.sysctls.release(Subject.MPLS_INPUT, ifindex)

    def counters(self) -> dict[str, int]:
        return self._program.counters()

    def _next_number(self) -> int:
        while True:
            key = self._last_number = (self._last_number + 1) % 2**32
            if not (
                key in self._pushes.wanted or key in self._pushes.inherited or key in self._gateways.inherited
            ):
                return key

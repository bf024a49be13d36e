"""The backend that switches labels in eBPF.

The kernel still does the IP lookup. Each distinct next hop and label stack gets a number, and from it
a virtual gateway on the internal pair: fe80::NUMBER, at MAC address 02:00:NUMBER. So a route names
its push, one atomic replacement changes it, and the program needs no copy of the routing tables.
"""

import errno
import os
from collections.abc import Collection, Iterable, Mapping

from bestqosd.forwarding.ebpf.program import LABEL_MAP, PUSH_MAP, EntryStore, Program
from bestqosd.forwarding.shared.backend import Backend, Namespace
from bestqosd.forwarding.shared.filters import Hook
from bestqosd.forwarding.shared.originals import Setting
from bestqosd.forwarding.shared.pair import GatewayStore, gateway_address
from bestqosd.forwarding.shared.reconciler import Reconciler
from bestqosd.forwarding.shared.routes import Target
from bestqosd.netlink.interfaces import ETHERNET
from bestqosd.protocol.fib import LabelEntry, Push


class EbpfBackend(Backend):
    name = "ebpf"
    coalescing = True

    def __init__(self, namespace: Namespace, program: Program) -> None:
        self._namespace = namespace
        self._program = program
        self._label_store = EntryStore(program.maps[LABEL_MAP], namespace)
        self.labels = Reconciler(self._label_store, namespace.refusals)
        self._pushes = Reconciler(EntryStore(program.maps[PUSH_MAP], namespace, "push"), namespace.refusals)
        self._gateways = Reconciler(GatewayStore(namespace.netlink, namespace.pair), namespace.refusals)
        self.tables = (self.labels, self._pushes, self._gateways)
        self._numbers: dict[Push, int] = {}
        # Start at random, so that an inherited route whose entry was lost cannot point at a new push.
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
        return Target(self._namespace.pair.near, gateway_address(key), b"", push.mtu)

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

    async def sweep(self) -> None:
        self._swept = True
        for ifindex in self._namespace.originals.about(Setting.MPLS_INPUT):
            self._namespace.sysctls.release(Setting.MPLS_INPUT, ifindex)

    def counters(self) -> dict[str, int]:
        return self._program.counters()

    def _next_number(self) -> int:
        taken = (self._pushes.wanted, self._pushes.inherited, self._gateways.inherited)
        while True:
            self._last_number = (self._last_number + 1) % 2**32
            if not any(self._last_number in numbers for numbers in taken):
                return self._last_number

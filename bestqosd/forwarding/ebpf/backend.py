"""The backend that switches labels in eBPF. Linux does the IP lookup, so it holds no copy of the routes."""

from bestqosd.forwarding.ebpf.entries import LabelStore, PeerStore, PushStore, TableStore
from bestqosd.forwarding.ebpf.program import (
    GROUP_MAP,
    LABEL_MAP,
    PEER_MAP,
    PUSH_MAP,
    STREAM_MAP,
    TABLE_MAP,
    Program,
)
from bestqosd.forwarding.names import UDP_FILTER_PRIORITY
from bestqosd.forwarding.shared.backend import Backend, Namespace, Switch
from bestqosd.forwarding.shared.filters import EGRESS, INGRESS, Hook
from bestqosd.forwarding.shared.originals import Setting
from bestqosd.forwarding.shared.reconciler import Reconciler
from bestqosd.forwarding.shared.route_store import Target
from bestqosd.netlink.interfaces import ETHERNET
from bestqosd.protocol.fib import LabelEntry, UdpPeer


class EbpfBackend(Backend):
    name = "ebpf"
    takes_whole = True
    sends_udp = True
    copies = True

    def __init__(self, namespace: Namespace, program: Program) -> None:
        self._namespace = namespace
        self._program = program
        groups = program.maps[GROUP_MAP]
        self._label_store = LabelStore(program.maps[LABEL_MAP], groups, namespace)
        self.labels = Reconciler(self._label_store, namespace.refusals)
        pushes = PushStore(program.maps[PUSH_MAP], groups, program.maps[STREAM_MAP], namespace)
        self.pushes = Reconciler(pushes, namespace.refusals)
        self.tables = Reconciler(TableStore(program.maps[TABLE_MAP], namespace), namespace.refusals)
        self._peers = Reconciler(PeerStore(program.maps[PEER_MAP], namespace), namespace.refusals)
        self._hooks: list[Hook] = []

    @property
    def switch(self) -> Switch:
        return Switch(self.labels, self.pushes, self.tables, self._peers)

    async def connect(self) -> None:
        namespace, program, pair = self._namespace, self._program, self._namespace.pair
        if not self._hooks:
            for hook in namespace.filters.inherited:
                if hook.generation == program.generation and hook.ifindex not in (pair.near, pair.far):
                    namespace.filter_store.write(
                        [(hook, program.unwrap if hook.priority == UDP_FILTER_PRIORITY else program.switch)]
                    )
        await namespace.filters.remove(self._hooks)
        wanted = {
            Hook(pair.far, program.generation, INGRESS): program.resume,
            Hook(pair.near, program.generation, EGRESS): program.push,
        }
        self._hooks = list(wanted)
        for error in namespace.filter_store.write(list(wanted.items())).values():
            cause = f"cannot attach a tc filter: {error.strerror} (modprobe -a sch_ingress cls_bpf)"
            raise OSError(error.errno, cause)
        await namespace.filters.put(wanted)

    async def admit(self, ifindex: int) -> None:
        link = self._namespace.link(ifindex)
        if link is None or link.hardware == ETHERNET:
            hook = Hook(ifindex, self._program.generation, INGRESS)
            await self._namespace.filters.put({hook: self._program.switch})

    async def admit_udp(self, peers: frozenset[UdpPeer]) -> None:
        await self._peers.put(dict.fromkeys(peers, True))
        await self._namespace.filters.put(
            {self._udp_hook(one.ifindex): self._program.unwrap for one in peers}
        )

    async def keep_udp(self, peers: frozenset[UdpPeer]) -> None:
        gone = self._peers.wanted.keys() - peers
        await self._peers.remove(gone)
        idle = {one.ifindex for one in gone} - {one.ifindex for one in peers | self._peers.inherited}
        await self._namespace.filters.remove(map(self._udp_hook, idle))

    def _udp_hook(self, ifindex: int) -> Hook:
        return Hook(ifindex, self._program.generation, INGRESS, UDP_FILTER_PRIORITY)

    def target(self, bare: Target) -> Target:
        return bare

    def interface_mtu(self, least: int) -> int:
        return least

    def entry(self, label: int) -> LabelEntry | None:
        return self._label_store.entry(label)

    async def sweep(self) -> None:
        for ifindex in self._namespace.originals.about(Setting.MPLS_INPUT):
            self._namespace.sysctls.release(Setting.MPLS_INPUT, ifindex)

    def counters(self) -> dict[str, int]:
        return self._program.counters()

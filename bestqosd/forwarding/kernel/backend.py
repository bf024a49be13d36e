"""Routes push labels through the kernel's MPLS encapsulation, and its label table switches them."""

import socket

from bestqosd.forwarding.kernel.labels import LabelStore, label_stack
from bestqosd.forwarding.shared.backend import Backend, Namespace
from bestqosd.forwarding.shared.originals import Setting
from bestqosd.forwarding.shared.pair import GatewayStore
from bestqosd.forwarding.shared.reconciler import Reconciler
from bestqosd.forwarding.shared.routes import Target
from bestqosd.netlink.interfaces import BARE_IP
from bestqosd.protocol.fib import LabelEntry, Push, only_member


class KernelBackend(Backend):
    name = "kernel"

    def __init__(self, namespace: Namespace) -> None:
        self._namespace = namespace
        self._store = LabelStore(namespace)
        self.labels = Reconciler(self._store, namespace.refusals)
        self.tables = (self.labels,)

    async def connect(self) -> None:
        await self.admit(self._namespace.pair.near)

    def carries_labels(self, hardware: int) -> bool:
        return hardware != BARE_IP

    async def admit(self, ifindex: int) -> None:
        self._namespace.sysctls.hold(ifindex, {Setting.MPLS_INPUT: 1})

    def target(self, push: Push) -> Target:
        via, labels = only_member(push.group)
        gateway, stack = socket.inet_pton(socket.AF_INET6, via.address), label_stack(*labels)
        # The kernel takes the labels off a route's MTU itself.
        return Target(via.ifindex, gateway, stack, push.mtu + len(stack))

    def entry(self, label: int) -> LabelEntry | None:
        return self._store.entry(label, self.labels.wanted.get(label))

    async def sweep(self) -> None:
        namespace = self._namespace
        namespace.filter_store.remove_qdiscs()
        await Reconciler(GatewayStore(namespace.netlink, namespace.pair), namespace.refusals).sweep()

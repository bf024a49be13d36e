"""Linux's label table swaps and pops, and tc filters choose what to push."""

from collections.abc import Sequence
from typing import Any

from bestqosd.forwarding.kernel import actions, filters, groups
from bestqosd.forwarding.kernel.labels import LabelStore, label_stack
from bestqosd.forwarding.kernel.notes import Notes, note_hooks
from bestqosd.forwarding.shared.backend import Backend, Namespace, Switch
from bestqosd.forwarding.shared.libbpf import Map
from bestqosd.forwarding.shared.originals import Setting
from bestqosd.forwarding.shared.reconciler import Reconciler
from bestqosd.forwarding.shared.route_store import Target
from bestqosd.protocol.fib import LABEL_BYTES, LabelEntry

_BLANK = label_stack(filters.BLANK_LABEL)
_MODULES = (
    "sch_ingress cls_basic cls_flower em_meta act_csum act_gact act_mirred act_mpls act_pedit act_skbedit"
)


class KernelBackend(Backend):
    name = "kernel"
    tunnels = ("gre", "ip6gre")

    def __init__(self, namespace: Namespace, borrowed: Sequence[Map]) -> None:
        self._namespace = namespace
        self._store = LabelStore(namespace)
        self._fitting_store = filters.FittingStore(namespace)
        self._with_buckets = groups.label_store(self._store, namespace)
        self._notes = Notes(namespace, borrowed)
        self.labels = Reconciler(self._with_buckets, namespace.refusals)
        self.pushes = Reconciler(groups.push_store(namespace), namespace.refusals)
        self.tables = Reconciler(filters.TableStore(namespace), namespace.refusals)
        self._fittings = Reconciler(self._fitting_store, namespace.refusals)
        self._inputs: frozenset[int] = frozenset()

    @property
    def switch(self) -> Switch:
        return Switch(self.labels, self.pushes, self.tables, self._fittings, self._notes.hooks)

    async def connect(self) -> None:
        pair = self._namespace.pair
        await self.admit(pair.near)
        # The trial matches nothing. It has what only later filters use, so that a missing module shows now.
        trial = filters.Filter(
            actions.priority_is(1, 0xFFFFFFFF), (actions.set_priority(0), actions.go_to_chain(1))
        )
        wanted = {
            filters.TRIAL._replace(ifindex=pair.far): trial,
            **filters.pair_fittings(pair.near, pair.far),
        }
        refusals = self._fitting_store.write(list(wanted.items()))
        self._fitting_store.erase(list(wanted)[:1])
        for error in refusals.values():
            raise OSError(error.errno, f"cannot add a tc filter: {error.strerror} (modprobe -a {_MODULES})")
        await self.review(self._inputs)

    async def admit(self, ifindex: int) -> None:
        self._namespace.sysctls.hold(ifindex, {Setting.MPLS_INPUT: 1})

    async def review(self, inputs: frozenset[int]) -> None:
        namespace, self._inputs = self._namespace, inputs
        wanted = filters.pair_fittings(namespace.pair.near, namespace.pair.far)
        # A VLAN, a bond or a tunnel hands its frames to the qdisc of another interface.
        for ifindex in inputs if namespace.filter_store.has_qdisc("fq") else ():
            wanted |= filters.unstamping(ifindex)
        await self._fittings.put(wanted)
        await self._fittings.remove(self._fittings.wanted.keys() - wanted.keys())
        await self._notes.review(inputs)

    def target(self, bare: Target) -> Target:
        """tc refuses to label a packet that one of this host's tunnels has made, so the route adds the label.

        Linux then drops what exceeds the interface's MTU, whatever the route's.
        """
        return bare._replace(labels=_BLANK, mtu=0)

    def interface_mtu(self, least: int) -> int:
        return least + LABEL_BYTES

    def entry(self, label: int) -> LabelEntry | None:
        entry = self._store.entry(label, self.labels.wanted.get(label))
        return entry if entry and self._with_buckets.holds(label, entry) else None

    def close(self) -> None:
        self._notes.close()


def earlier_kernel_switch(namespace: Namespace) -> Switch:
    stores = (
        groups.label_store(LabelStore(namespace), namespace),
        groups.push_store(namespace),
        filters.TableStore(namespace),
        filters.FittingStore(namespace),
    )
    labels, pushes, tables, fittings = (Reconciler[Any, Any](one, namespace.refusals) for one in stores)
    return Switch(labels, pushes, tables, fittings, note_hooks(namespace))

"""The one object through which a daemon changes how its namespace forwards."""

import asyncio
import gc
import ipaddress
import logging
import socket
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from typing import Any

from bestqosd.forwarding.kernel.labels import has_label_routes
from bestqosd.forwarding.shared.backend import Backend, Namespace
from bestqosd.forwarding.shared.damage import DamagePoll
from bestqosd.forwarding.shared.originals import Setting
from bestqosd.forwarding.shared.reconciler import Reconciler
from bestqosd.forwarding.shared.routes import Routes, batches
from bestqosd.forwarding.shared.rules import Rules
from bestqosd.forwarding.shared.sysctls import ALL, ESSENTIAL
from bestqosd.netlink.interfaces import usable_addresses
from bestqosd.protocol.fib import LAST_LABEL, Changes, Inherited, LabelEntry, Push, RouteEntry, RouteKey

log = logging.getLogger(__name__)

FULL_COMPARISON_S = 60
"""However quiet netlink has been, `repair` compares everything this often. Maps send no notifications."""

_RECEIVING = {Setting.RP_FILTER: 0, Setting.FORWARDING: 1}
"""For core interfaces and the internal pair. Even a loose reverse-path filter drops on an unnumbered link."""


class Dataplane:
    """Made by `open_dataplane`."""

    def __init__(
        self,
        namespace: Namespace,
        backend: Backend,
        earlier_labels: Sequence[Reconciler[int, Any]],
        reason: str,
        resources: ExitStack,
    ) -> None:
        self.name = backend.name
        self.carries_labels = backend.carries_labels
        self.reason = reason
        self._namespace = namespace
        self._backend = backend
        self._earlier_labels = earlier_labels
        self._all_labels = (backend.labels, *earlier_labels)
        self._damage = resources.enter_context(closing(DamagePoll()))
        self._routes = Routes(namespace.netlink, backend.target, namespace.refusals)
        self._rules = Rules(namespace.netlink, namespace.refusals)
        self._inputs: frozenset[int] = frozenset()
        self._sources: list[ipaddress.IPv4Address | ipaddress.IPv6Address] = []
        self._compared_at = time.monotonic()
        self._collections_due = 0
        self._repaired = 0
        self._trouble: str | None = None
        self._closed = False
        self._changing = asyncio.Lock()
        self._repairing = asyncio.Lock()

        inputs = {hook.ifindex for hook in namespace.filters.inherited}
        inputs |= namespace.originals.about(Setting.MPLS_INPUT).keys() & dict(socket.if_nameindex()).keys()
        self._inherited_inputs = frozenset(inputs - {namespace.pair.near, namespace.pair.far})
        self.inherited = Inherited(
            frozenset(label for labels in self._all_labels for label in labels.inherited),
            self._routes.inherited_tables | self._rules.inherited_tables,
            self._inherited_inputs,
        )
        self.inherited_unmarked = self._rules.inherited_unmarked
        """The earlier process's table whose routes admit all traffic, or 0."""
        self._resources = resources.pop_all()

    @property
    def failed(self) -> int:
        """How many entries are wanted but not installed."""
        namespace = self._namespace
        parts = (self._backend.labels, self._rules.entries, namespace.filters, namespace.sysctls)
        return self._routes.failed + sum(len(part.failed) for part in parts) + (self._trouble is not None)

    @property
    def counters(self) -> Mapping[str, int]:
        counters = {"refused": self._namespace.refusals.count, "repaired": self._repaired}
        return counters if self._closed else counters | self._backend.counters()

    async def start(self) -> None:
        self._namespace.pair.repair(self._backend.coalescing)
        self._namespace.sysctls.hold(ALL, ESSENTIAL)
        await self._connect()

    async def apply(self, changes: Changes) -> None:
        """Returns once the kernel holds the changes. What it refuses is counted and left to `repair`."""
        async with self._changing:
            if changes.inputs is not None:
                await self._admit(changes.inputs)
            added = {label: entry for label, entry in changes.labels.items() if entry is not None}
            await self._backend.labels.put(added)
            await self._add_routes(changes)
            if changes.steering:
                await self._rules.steer(changes.steering)

            gone = (key for key, entry in changes.routes.items() if entry is None)
            for keys in batches(gone, longest_first=False):
                await self._routes.remove(keys)
            await self._rules.retire(self._routes.is_empty)
            if changes.labels:
                for labels in self._earlier_labels:
                    await labels.remove(changes.labels)
                await self._backend.labels.remove(changes.labels.keys() - added.keys())
            if changes.inputs is not None:
                await self._keep_inputs(changes.inputs)
            if changes.sweep:
                await self._sweep()
            if changes.routes or changes.sweep:
                self._collections_due = 2

    async def divert(self, routes: Mapping[RouteKey, RouteEntry | None]) -> set[RouteKey]:
        """Make some of these changes take effect without the kernel's routing lock, and return which.

        They must still be applied, and until then be part of every call of `divert`, which must come before
        any `apply` of routes that leaves them out.
        """
        async with self._changing:
            moves = self._routes.common_moves(routes)
            done = set(await self._backend.divert(dict(moves.keys())))
            return {route for (old, _), members in moves.items() if old in done for route in members}

    async def set_sources(self, addresses: Sequence[str]) -> None:
        """The router's own packets come from the first of these, in each family, that it really has."""
        self._sources = [ipaddress.ip_address(address) for address in addresses]
        async with self._changing:
            await self._choose_sources()

    async def repair(self) -> int:
        """Put right whatever differs from what is wanted, and return how many things did."""
        async with self._repairing:
            if self._closed:
                return 0
            try:
                repaired = await self._repair()
            except OSError as error:
                if str(error) != self._trouble:
                    log.warning("cannot repair the data plane: %s", error.strerror or error)
                self._trouble = str(error)
                return 0
            self._trouble = None
            self._repaired += repaired
            return repaired

    def entry(self, label: int) -> LabelEntry | None:
        """What the kernel does with a label, read from the kernel."""
        return self._backend.entry(label) if 0 <= label <= LAST_LABEL else None

    async def close(self, remove: bool) -> None:
        """With `remove`, leave the namespace as the first process found it; without, leave it forwarding."""
        async with self._repairing, self._changing:
            if self._closed:
                return
            self._closed = True
            with self._resources:
                if remove:
                    await self._remove_everything()

    async def _connect(self) -> None:
        self._namespace.sysctls.hold(self._namespace.pair.near, {**_RECEIVING, Setting.DISABLE_IPV6: 0})
        await self._backend.connect()

    async def _admit(self, inputs: frozenset[int]) -> None:
        self._namespace.link.cache_clear()
        for ifindex in inputs - self._inputs:
            self._namespace.sysctls.hold(ifindex, _RECEIVING)
            await self._backend.admit(ifindex)

    async def _keep_inputs(self, inputs: frozenset[int]) -> None:
        gone = (self._inputs | self._inherited_inputs) - inputs
        self._inputs, self._inherited_inputs = inputs, frozenset()
        filters = self._namespace.filters
        await filters.remove(hook for hook in (*filters.wanted, *filters.inherited) if hook.ifindex in gone)
        for ifindex in gone:
            self._namespace.sysctls.release_interface(ifindex)

    async def _add_routes(self, changes: Changes) -> None:
        routes = {key: entry for key, entry in changes.routes.items() if entry is not None}
        failed = len(self._routes.pushes.failed)
        for keys in batches(routes, longest_first=True):
            some = [(key, routes[key]) for key in keys]
            await self._backend.prepare(entry for _, entry in some if isinstance(entry, Push))
            await self._routes.put(some)
        if len(self._routes.pushes.failed) > failed:
            # The kernel refuses a route whose source address has just been taken away.
            await self._choose_sources()

    async def _choose_sources(self) -> int:
        present = {address.text for address in usable_addresses()} if self._sources else ()
        usable = [address.packed for address in self._sources if str(address) in present]
        return await self._routes.prefer({len(address): address for address in reversed(usable)})

    async def _sweep(self) -> None:
        await self._rules.sweep(self._routes.is_empty)
        await self._routes.sweep()
        for labels in self._all_labels:
            await labels.sweep()
        await self._keep_inputs(self._inputs)
        await self._namespace.filters.sweep()
        await self._backend.sweep()

    async def _repair(self) -> int:
        namespace, pair = self._namespace, self._namespace.pair
        now = time.monotonic()
        disturbed = self._damage.disturbed(pair.near)
        disturbed |= self._trouble is not None or now > self._compared_at + FULL_COMPARISON_S
        repaired = 0
        async with self._changing:
            if disturbed:
                self._compared_at = now
                namespace.link.cache_clear()
                near = pair.near
                repaired += pair.repair(self._backend.coalescing)
                if pair.near != near:
                    namespace.sysctls.release_interface(near)
                    await self._connect()
                repaired += namespace.originals.repair() + await self._choose_sources()
            if self._collections_due:
                self._collections_due -= 1
                await self._backend.collect(self._routes.pushes.wanted.values())
        repaired += namespace.sysctls.repair()
        repaired += await namespace.filters.repair(disturbed)
        for entries in self._backend.tables:
            repaired += await entries.repair(disturbed)
        repaired += await self._routes.repair(disturbed)
        repaired += await self._rules.entries.repair(disturbed)
        if disturbed:
            gc.collect(0)  # pyroute2's messages refer to themselves, and an idle daemon seldom collects.
        return repaired

    async def _remove_everything(self) -> None:
        namespace = self._namespace
        await self._rules.entries.clear()
        await self._routes.clear()
        for labels in self._all_labels:
            await labels.clear()
        await namespace.filters.clear()
        namespace.pair.remove()
        namespace.filter_store.remove_qdiscs()
        if namespace.originals.about(Setting.PLATFORM_LABELS) and has_label_routes():
            # Shrinking the label table would delete another daemon's routes.
            namespace.originals.discard(Setting.PLATFORM_LABELS, ALL)
        namespace.sysctls.restore()
        namespace.originals.clear()

"""The one object through which a daemon changes how its namespace forwards."""

import asyncio
import ipaddress
import logging
import socket
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from typing import Any

from bestqosd.forwarding.kernel.backend import has_label_routes
from bestqosd.forwarding.shared.backend import Backend, Namespace
from bestqosd.forwarding.shared.damage import Watch
from bestqosd.forwarding.shared.links import usable_sources
from bestqosd.forwarding.shared.originals import Subject
from bestqosd.forwarding.shared.reconciler import Ledger
from bestqosd.forwarding.shared.routes import Routes, batches
from bestqosd.forwarding.shared.rules import Rules
from bestqosd.forwarding.shared.sysctls import ALL
from bestqosd.protocol.fib import LAST_LABEL, Changes, Inherited, LabelEntry, Push, RouteEntry, RouteKey

log = logging.getLogger(__name__)

FULL_COMPARISON_S = 60
"""However quiet netlink has been, `repair` compares everything this often. Maps send no news at all."""

_RECEIVING = {Subject.RP_FILTER: 0, Subject.FORWARDING: 1}
"""For core interfaces and the internal pair. Even a loose reverse-path filter drops on an unnumbered link."""


class Dataplane:
    """Made by `open_dataplane`."""

    def __init__(
        self,
        namespace: Namespace,
        backend: Backend,
        earlier_labels: Sequence[Ledger[int, Any]],
        reason: str,
        resources: ExitStack,
    ) -> None:
        self.name = backend.name
        self.carries_labels = backend.carries_labels
        self.reason = reason
        self.resources = resources
        self._namespace = namespace
        self._backend = backend
        self._earlier_labels = earlier_labels
        self._watch = resources.enter_context(closing(Watch(namespace.netlink.port)))
        self._routes = Routes(namespace.netlink, backend.target, namespace.tally)
        self._rules = Rules(namespace.netlink, namespace.tally)
        self._inputs: frozenset[int] = frozenset()
        self._sources: list[bytes] = []
        self._compared_at = time.monotonic()
        self._collections_due = 0
        self._trouble: str | None = None
        self._closed = False
        self._changing = asyncio.Lock()
        self._repairing = asyncio.Lock()

        inputs = {hook.ifindex for hook in namespace.filters.inherited}
        inputs |= namespace.notes.about(Subject.MPLS_INPUT).keys() & _interfaces()
        self._inherited_inputs = frozenset(inputs - {namespace.pair.near, namespace.pair.far})
        self.inherited = Inherited(
            frozenset(backend.labels.inherited.union(*(ledger.inherited for ledger in earlier_labels))),
            self._routes.inherited_tables | self._rules.inherited_tables,
            self._inherited_inputs,
        )
        self.inherited_unmarked = self._rules.inherited_unmarked
        """The earlier process's table whose routes admit all traffic, or 0."""

    @property
    def failed(self) -> int:
        """How many entries are wanted but not installed."""
        namespace = self._namespace
        parts = (self._backend.labels, self._rules.ledger, namespace.filters, namespace.sysctls)
        return self._routes.failed + sum(len(part.failed) for part in parts) + (self._trouble is not None)

    @property
    def counters(self) -> Mapping[str, int]:
        return {**self._namespace.tally, **({} if self._closed else self._backend.counters())}

    async def start(self) -> None:
        self._namespace.pair.repair()
        self._namespace.sysctls.start()
        await self._connect()

    async def apply(self, changes: Changes) -> None:
        """Returns once the kernel holds the changes. What it refuses is counted and left to `repair`."""
        async with self._changing:
            if changes.inputs is not None:
                await self._admit(changes.inputs)
            if changes.labels:
                labels = {label: entry for label, entry in changes.labels.items() if entry is not None}
                await self._backend.labels.put(labels)
            await self._add_routes(changes)
            if changes.steering:
                await self._rules.steer(changes.steering)

            gone = (key for key, entry in changes.routes.items() if entry is None)
            for keys in batches(gone, longest_first=False):
                await self._routes.remove(keys)
            await self._rules.retire(self._routes.is_empty)
            if changes.labels:
                for ledger in self._earlier_labels:
                    await ledger.remove(changes.labels)
                await self._backend.labels.remove(
                    label for label, entry in changes.labels.items() if entry is None
                )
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
        self._sources = [ipaddress.ip_address(address).packed for address in addresses]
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
            self._namespace.tally["repaired"] += repaired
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
            with self.resources:
                if remove:
                    await self._remove_everything()

    async def _connect(self) -> None:
        near = self._namespace.pair.near
        for subject, value in {**_RECEIVING, Subject.DISABLE_IPV6: 0}.items():
            self._namespace.sysctls.hold(subject, near, value)
        await self._backend.connect()

    async def _admit(self, inputs: frozenset[int]) -> None:
        self._namespace.macs.forget()
        for ifindex in inputs - self._inputs:
            for subject, value in _RECEIVING.items():
                self._namespace.sysctls.hold(subject, ifindex, value)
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
        return await self._routes.prefer(usable_sources(self._sources))

    async def _sweep(self) -> None:
        await self._rules.sweep(self._routes.is_empty)
        await self._routes.sweep()
        for ledger in (self._backend.labels, *self._earlier_labels):
            await ledger.sweep()
        await self._keep_inputs(self._inputs)
        await self._namespace.filters.sweep()
        await self._backend.sweep()

    async def _repair(self) -> int:
        namespace, pair = self._namespace, self._namespace.pair
        now = time.monotonic()
        disturbed = self._watch.disturbed(pair.near)
        disturbed |= self._trouble is not None or now > self._compared_at + FULL_COMPARISON_S
        repaired = 0
        async with self._changing:
            if disturbed:
                self._compared_at = now
                namespace.macs.forget()
                near = pair.near
                repaired += pair.repair()
                if pair.near != near:
                    namespace.sysctls.release_interface(near)
                    await self._connect()
                repaired += namespace.notes.repair(_interfaces()) + await self._choose_sources()
            if self._collections_due:
                self._collections_due -= 1
                await self._backend.collect(self._routes.pushes.wanted.values())
        repaired += namespace.sysctls.repair()
        repaired += await namespace.filters.repair(disturbed)
        repaired += await self._backend.repair(disturbed)
        repaired += await self._routes.repair(disturbed)
        return repaired + await self._rules.ledger.repair(disturbed)

    async def _remove_everything(self) -> None:
        namespace = self._namespace
        await self._rules.ledger.clear()
        await self._routes.clear()
        for ledger in (self._backend.labels, *self._earlier_labels):
            await ledger.clear()
        await namespace.filters.clear()
        namespace.pair.remove()
        namespace.filter_store.remove_qdiscs()
        if namespace.notes.about(Subject.PLATFORM_LABELS) and has_label_routes():
            # Shrinking the label table would delete another daemon's routes.
            namespace.notes.discard(Subject.PLATFORM_LABELS, ALL)
        namespace.sysctls.restore()
        namespace.notes.clear()


def _interfaces() -> set[int]:
    return {ifindex for ifindex, _ in socket.if_nameindex()}

"""The one object through which a daemon changes how its namespace forwards."""

import asyncio
import gc
import ipaddress
import logging
import random
import socket
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from typing import Any

from bestqosd.forwarding.kernel.labels import has_label_routes
from bestqosd.forwarding.links import Links
from bestqosd.forwarding.names import FILTER_PRIORITY
from bestqosd.forwarding.shaping import Shape, Shaper
from bestqosd.forwarding.shared.backend import Backend, Namespace, Switch
from bestqosd.forwarding.shared.damage import DamagePoll
from bestqosd.forwarding.shared.gateways import Gateways
from bestqosd.forwarding.shared.originals import Setting
from bestqosd.forwarding.shared.pair import LARGEST_MTU
from bestqosd.forwarding.shared.reconciler import Reconciler
from bestqosd.forwarding.shared.route_store import Target
from bestqosd.forwarding.shared.routes import Placement, Routes
from bestqosd.forwarding.shared.sysctls import ALL, ESSENTIAL, PASS_OVER_DEAD_LINKS
from bestqosd.forwarding.upgrade import bypass
from bestqosd.forwarding.upgrade.rules import OldRules
from bestqosd.netlink.interfaces import usable_addresses
from bestqosd.netlink.routes import UNICAST, address_text, make_local_table
from bestqosd.protocol.fib import (
    LAST_LABEL,
    Abilities,
    Action,
    Changes,
    Inherited,
    LabelEntry,
    Push,
    PushKey,
    Route,
    Steering,
)

log = logging.getLogger(__name__)

MAP_COMPARISON_S = 60
"""Maps send no notifications, so `repair` compares them this often."""
FULL_COMPARISON_S = 600
"""However quiet netlink has been, it compares everything this often."""

_RECEIVING = {Setting.RP_FILTER: 0, Setting.FORWARDING: 1}
"""For core interfaces and the internal pair. Even a loose reverse-path filter drops on an unnumbered link."""


class Dataplane:
    """Made by `open_dataplane`."""

    def __init__(
        self,
        namespace: Namespace,
        backend: Backend,
        links: Links | None,
        unwatched: str | None,
        earlier: Sequence[Switch],
        reason: str,
        resources: ExitStack,
    ) -> None:
        self.name = backend.name
        self.carriage = backend.carriage
        self.sends_udp = backend.sends_udp
        self.takes_whole = backend.takes_whole
        self.links = links
        self.unwatched = unwatched
        """Why failures of links would go unnoticed."""
        self.abilities = Abilities(repairs=links is not None, copies=backend.copies)
        self.reason = reason
        self.refusals_revision = 0
        """It changes whenever `refusals` may have."""
        self._namespace = namespace
        self._backend = backend
        self._earlier = earlier
        self._damage = resources.enter_context(closing(DamagePoll()))
        self.shaper = resources.enter_context(closing(Shaper(namespace.netlink, namespace.originals)))
        self._gateways = Gateways(namespace.netlink, namespace.pair, namespace.refusals)
        self._routes = Routes(namespace.netlink, self._target, namespace.refusals)
        self._old_rules = OldRules(namespace.netlink)
        self._mtus: dict[int, int] = {}
        self._refused: set[PushKey] = set()
        self._named: set[int] = set()
        self._inputs: frozenset[int] = frozenset()
        self._udp_only: frozenset[int] = frozenset()
        self._sources: list[ipaddress.IPv4Address | ipaddress.IPv6Address] = []
        self._compared_at = time.monotonic()
        self._phase_s = FULL_COMPARISON_S * random.random()
        """Without it, routers that start together would all compare at once."""
        self._repaired = 0
        self._trouble: str | None = None
        self._closed = False
        self._changing = asyncio.Lock()
        self._repairing = asyncio.Lock()

        inputs = {hook.ifindex for hook in namespace.filters.inherited}
        inputs |= namespace.originals.about(Setting.MPLS_INPUT).keys() & dict(socket.if_nameindex()).keys()
        self._inherited_inputs = frozenset(inputs - {namespace.pair.near, namespace.pair.far})
        switches = (backend.switch, *earlier)
        tables = {table for one in switches if one.tables for table in one.tables.inherited}
        tables.update(table for one in switches if one.pushes for table, _ in one.pushes.inherited)
        labels = frozenset(label for one in switches if one.labels for label in one.labels.inherited)
        self.inherited = Inherited(labels, frozenset(tables - {0}), self._inherited_inputs)
        self._resources = resources.pop_all()

    @property
    def failed(self) -> int:
        """How many entries are wanted but not installed."""
        namespace = self._namespace
        parts: list[Reconciler[Any, Any]] = [
            self._routes.entries,
            self._gateways.neighbors,
            namespace.filters,
            *self._switch_parts(),
            *self._link_parts,
        ]
        failed = sum(len(part.failed) for part in parts) + len(namespace.sysctls.failed)
        return failed + (self._trouble is not None)

    @property
    def needs_repair(self) -> bool:
        """Whether `repair` may find something to do."""
        due = self._has_come(MAP_COMPARISON_S, time.monotonic())
        return due or bool(self.failed) or self.shaper.active or self._damage.peek(self._namespace.pair.near)

    @property
    def counters(self) -> Mapping[str, int]:
        counters = {"refused": self._namespace.refusals.count, "repaired": self._repaired}
        return counters if self._closed else counters | self._backend.counters()

    def refusals(self) -> frozenset[tuple[int, str]]:
        """The tables and gateway addresses whose packets deserve an ICMP error. Here they are dropped."""
        addresses = self._gateways.all_addresses
        return frozenset(
            (table, address_text(one)) for table, gateway in self._refused for one in addresses(gateway)
        )

    def gateway_at(self, address: bytes) -> int:
        return self._gateways.at(address)

    def inherits(self, prefix: str) -> bool:
        """Whether an earlier process left a route for it, in the table and at the metric of ours."""
        return self._routes.inherits(prefix)

    async def start(self) -> None:
        make_local_table(self._namespace.netlink)
        self._namespace.pair.repair(self._backend.takes_whole)
        self._namespace.sysctls.hold(ALL, ESSENTIAL)
        self._namespace.sysctls.hold_if_writable(ALL, PASS_OVER_DEAD_LINKS)
        if self._old_rules.present:
            await bypass.add_hooks(self._namespace)
        await self._connect()

    async def apply(self, changes: Changes) -> None:
        """Returns once the kernel holds the changes. What it refuses is counted and left to `repair`."""
        async with self._changing:
            backend = self._backend
            if changes.inputs is not None:
                await self._admit(changes.inputs, changes.inputs & changes.udp_only)
            if changes.udp_peers is not None:
                await backend.admit_udp(changes.udp_peers)
            if self.links and (changes.links or changes.repairs):
                await self.links.add(changes.links, changes.repairs)
            added = {label: entry for label, entry in changes.labels.items() if entry is not None}
            pushes = {key: one for key, one in changes.pushes.items() if isinstance(one, Push)}
            if added:
                await backend.labels.put(added)
            if pushes:
                await backend.pushes.put(pushes)
            if changes.steering:
                await self._name_tables(changes.steering)
            if changes.gateways or changes.routes or changes.steering:
                await self._route(changes)
            if changes.steering:
                self._old_rules.remove_for_unmarked()

            if len(pushes) < len(changes.pushes) or (pushes and self._refused) or changes.steering:
                await self._remove_pushes(changes)
            for earlier in self._earlier if changes.labels else ():
                if earlier.labels:
                    await earlier.labels.remove(changes.labels)
            if len(added) < len(changes.labels):
                await backend.labels.remove(changes.labels.keys() - added.keys())
            if self.links and changes.links:
                await self.links.remove(changes.links)
            if changes.udp_peers is not None:
                await backend.keep_udp(changes.udp_peers)
            if changes.inputs is not None:
                await self._keep_inputs(changes.inputs)
            if changes.sweep:
                await self._sweep()

    async def place(self, placement: Placement) -> None:
        async with self._changing:
            await self._routes.place(placement)

    async def follow_host(self, routes: Mapping[str, Target]) -> None:
        async with self._changing:
            await self._routes.follow_host(routes)

    async def set_sources(self, addresses: Sequence[str]) -> None:
        """The router's own packets come from the first of these, in each family, that it really has."""
        self._sources = [ipaddress.ip_address(address) for address in addresses]
        async with self._changing:
            await self._choose_sources()

    async def shape(self, shapes: Mapping[int, Shape]) -> None:
        """By interface. Any other gets back the qdisc that it had."""
        if await self.shaper.follow(shapes):
            async with self._changing:  # That qdisc may be fq, for which `kernel` adds filters.
                await self._backend.review(self._inputs)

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

    @property
    def _link_parts(self) -> Sequence[Reconciler[Any, Any]]:
        return self.links.parts if self.links else ()

    def _switch_parts(self) -> Iterator[Reconciler[Any, Any]]:
        return (part for switch in (self._backend.switch, *self._earlier) for part in switch if part)

    def _target(self, route: Route, size: int) -> Target:
        gateway = self._gateways.address(route, size)
        return self._backend.target(Target(UNICAST, self._namespace.pair.near, gateway, mtu=route.mtu))

    async def _connect(self) -> None:
        self._namespace.sysctls.hold(self._namespace.pair.near, {**_RECEIVING, Setting.DISABLE_IPV6: 0})
        await self._backend.connect()
        if self.links:
            await self.links.connect()

    async def _admit(self, inputs: frozenset[int], udp_only: frozenset[int]) -> None:
        self._namespace.link.cache_clear()
        for ifindex in inputs - self._inputs:
            self._namespace.sysctls.hold(ifindex, _RECEIVING)
        for ifindex in (inputs - udp_only) - (self._inputs - self._udp_only):
            await self._backend.admit(ifindex)
        self._udp_only = udp_only
        filters = self._namespace.filters
        hooks = (hook for hook in (*filters.wanted, *filters.inherited) if hook.ifindex in udp_only)
        await filters.remove(hook for hook in hooks if hook.priority == FILTER_PRIORITY)
        await self._backend.review(inputs)

    async def _keep_inputs(self, inputs: frozenset[int]) -> None:
        gone = (self._inputs | self._inherited_inputs) - inputs
        self._inputs, self._inherited_inputs = inputs, frozenset()
        filters = self._namespace.filters
        await filters.remove(hook for hook in (*filters.wanted, *filters.inherited) if hook.ifindex in gone)
        for ifindex in gone:
            self._namespace.sysctls.release_interface(ifindex)

    async def _name_tables(self, steering: Steering) -> None:
        self._named = {*steering.tables.values(), steering.unmarked}
        await self._backend.tables.put({**{table: table for table in self._named}, 0: steering.unmarked})

    async def _route(self, changes: Changes) -> None:
        present = {gateway: mtu for gateway, mtu in changes.gateways.items() if mtu is not None}
        gone = changes.gateways.keys() - present.keys()
        routes = dict.fromkeys(one for one in changes.routes.values() if isinstance(one, Route))
        if await self._gateways.add(routes) or gone:
            self.refusals_revision += bool(self._refused)
        self._mtus |= present
        for gateway in gone:
            self._mtus.pop(gateway, None)
        if changes.gateways or changes.steering:
            self._fit_interface()
        failed = len(self._routes.entries.failed)
        await self._routes.put(changes.routes)
        if len(self._routes.entries.failed) > failed:
            # The kernel refuses a route whose source address has just been taken away.
            await self._choose_sources()
        await self._gateways.remove(gone)

    def _fit_interface(self) -> None:
        """Routes that other daemons derive from ours take this MTU, as do sockets that ignore a route's."""
        least = min(filter(None, self._mtus.values()), default=0)
        # Release 0.1.0 pops across the pair, where the MTU would drop the packets that exceed it.
        if least and not (self._old_rules.present and self._backend.takes_whole):
            self._namespace.pair.set_mtu(min(LARGEST_MTU, self._backend.interface_mtu(least)))

    async def _remove_pushes(self, changes: Changes) -> None:
        pushes, tables = self._backend.pushes, self._backend.tables
        lost = [key for key, entry in changes.pushes.items() if not isinstance(entry, Push)]
        refused = {key for key in lost if changes.pushes[key] is Action.REFUSE}
        if refused or not self._refused.isdisjoint(changes.pushes):
            self._refused.difference_update(changes.pushes)
            self._refused |= refused
            self.refusals_revision += 1
        await pushes.remove(lost)
        # Packets carry a table's number for a while after it was last named, so it stays while it has pushes.
        if (lost or changes.steering) and (unnamed := tables.wanted.keys() - self._named - {0}):
            await tables.remove(unnamed.difference(table for table, _ in pushes.wanted))

    async def _choose_sources(self) -> int:
        present = {address.text for address in usable_addresses()} if self._sources else ()
        usable = [address.packed for address in self._sources if str(address) in present]
        return await self._routes.prefer({len(address): address for address in reversed(usable)})

    async def _sweep(self) -> None:
        self._old_rules.remove_all()
        await self._routes.sweep()
        await self._gateways.sweep()
        for part in self._switch_parts():
            await part.sweep()
        await self._keep_inputs(self._inputs)
        await self._namespace.filters.sweep()
        await self._backend.sweep()
        if self.links:
            await self.links.sweep()
        self._fit_interface()

    def _has_come(self, period_s: float, now: float) -> bool:
        """Whether a new period has begun since the last repair."""
        return (now - self._phase_s) // period_s != (self._compared_at - self._phase_s) // period_s

    async def _repair(self) -> int:
        namespace, pair = self._namespace, self._namespace.pair
        now = time.monotonic()
        disturbed = self._damage.disturbed(pair.near)
        disturbed |= self._trouble is not None or self._has_come(FULL_COMPARISON_S, now)
        quiet_parts = disturbed or self._has_come(MAP_COMPARISON_S, now)
        self._compared_at, repaired = now, 0
        if disturbed:
            async with self._changing:
                namespace.link.cache_clear()
                near = pair.near
                repaired += pair.repair(self._backend.takes_whole)
                if pair.near != near:
                    namespace.sysctls.release_interface(near)
                    await self._connect()
                await self._backend.review(self._inputs)
                repaired += namespace.originals.repair() + await self._choose_sources()
        if quiet_parts and self.links:
            self.links.program.forget_ended_streams()
        repaired += namespace.sysctls.repair()
        repaired += await namespace.filters.repair(disturbed)
        # Fittings first, since the other filters need the qdisc that comes with them.
        for part in (*filter(None, reversed(self._backend.switch)), *self._link_parts):
            repaired += await part.repair(disturbed or (quiet_parts and await part.tampered()))
        repaired += await self._gateways.neighbors.repair(disturbed)
        repaired += await self._routes.repair(disturbed) + await self.shaper.repair(disturbed)
        if disturbed:
            gc.collect(0)  # pyroute2's messages refer to themselves, and an idle daemon seldom collects.
        return repaired

    async def _remove_everything(self) -> None:
        namespace = self._namespace
        self._old_rules.remove_all()
        await self._routes.entries.clear()
        for part in (*self._switch_parts(), *self._link_parts):
            await part.clear()
        await namespace.filters.clear()
        await self.shaper.follow({})
        namespace.pair.remove()
        namespace.filter_store.remove_qdiscs()
        if namespace.originals.about(Setting.PLATFORM_LABELS) and has_label_routes():
            # Shrinking the label table would delete another daemon's routes.
            namespace.originals.discard(Setting.PLATFORM_LABELS, ALL)
        namespace.sysctls.restore()
        namespace.originals.clear()

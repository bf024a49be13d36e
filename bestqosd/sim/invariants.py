"""Follows packets through the model kernels after every change, and counts what must never happen.

All that a change touches is checked again. Remembered fates clear nearly all of it, and the rest is walked.
"""

from collections import Counter
from itertools import product
from typing import NamedTuple

from bestqosd.protocol.fib import Changes, Group, Push, RepairKey, Route, Swap
from bestqosd.routing.traffic import EVERYTHING
from bestqosd.sim.fates import Fate, Fates
from bestqosd.sim.model import Machine
from bestqosd.sim.walks import Walk, far_end, link_policy, walk

_MAX_EXAMPLES = 10


class _Ingress(NamedTuple):
    machine: Machine
    table: int
    prefix: str


class _Repair(NamedTuple):
    machine: Machine
    key: RepairKey


class Invariants:
    def __init__(self, machines: dict[str, Machine]):
        self.faults: Counter[str] = Counter()
        """Of "loops", "leaks", "misdeliveries" and "drops"."""
        self.examples: list[str] = []
        self._machines = machines
        self._owners = {machine.prefix: machine for machine in machines.values()}
        self._fates = Fates[_Ingress | _Repair](machines.values())
        self._behind: dict[int, set[str]] = {}
        """For each gateway, the prefixes that any kernel has ever routed to it."""
        self._looped = False
        """Whether a label of this write leads into a loop. Those who use it then count no further."""
        self._promised: dict[tuple[Machine, str], int] = {}

    def promise_delivery(self) -> None:
        """From now on, count a drop of any traffic that every class can deliver today."""
        delivered, failing = Counter[tuple[Machine, str]](), Counter[tuple[Machine, str]]()
        for machine in self._machines.values():
            for table, prefix in product(machine.kernel.traffic, machine.kernel.routes):
                entry = machine.kernel.entry(table, prefix)
                arrives = isinstance(entry, Push) and walk(machine, entry.group, entry.traffic).arrived
                outcome = delivered if arrives else failing
                if arrives or table != machine.kernel.steering.unmarked:  # type: ignore[union-attr]
                    outcome[machine, prefix] |= machine.kernel.traffic.get(table, 0)
        self._promised = {key: traffic & ~failing[key] for key, traffic in delivered.items()}

    def withdraw_promise(self) -> None:
        self._promised = {}

    def check(self, machine: Machine, changes: Changes, everything: bool = False) -> None:
        """Call it once the machine's kernel holds the changes."""
        kernel = machine.kernel
        repairs = [_Repair(machine, key) for key in (kernel.repairs if everything else changes.repairs)]
        everything |= any(link in kernel.diverted for link, _ in changes.repairs)
        admission = changes.inputs is not None or changes.udp_peers is not None or changes.sweep
        touched = self._fates.forget(machine, None if everything or admission else changes.labels)
        self._looped = False
        for label, entry in changes.labels.items():
            suspect = isinstance(entry, Swap) and self._fates.of_label(machine, label).may_loop
            if suspect and isinstance(entry, Swap) and walk(machine, entry.group, entry.traffic).looped:
                self._looped = True
                self._fault("loops", f"label {label} of {machine.name} leads into a loop")
        prefixes = self._rerouted(machine, changes, everything)
        ingresses = [_Ingress(machine, table, prefix) for table in kernel.traffic for prefix in prefixes]
        for start in dict.fromkeys((*repairs, *touched, *ingresses)):
            if isinstance(start, _Repair):
                self._check_repair(start)
            else:
                self._check_route(start)

    def note_unwritten_change(self, machine: Machine) -> None:
        """Its kernel or its links' policies have changed, but not by a daemon's write. No fault counts."""
        faults, examples = self.faults.copy(), self.examples.copy()
        self.check(machine, Changes(), everything=True)
        self.faults, self.examples = faults, examples

    def _rerouted(self, machine: Machine, changes: Changes, everything: bool) -> set[str]:
        """The prefixes whose packets this machine may now treat differently."""
        routes, prefixes = machine.kernel.routes, set(changes.routes)
        for prefix, route in changes.routes.items():
            if isinstance(route, Route):
                self._behind.setdefault(route.gateway, set()).add(prefix)
        if everything or changes.steering:
            return prefixes.union(routes, (prefix for one, prefix in self._promised if one is machine))
        for gateway in {gateway for _, gateway in changes.pushes}.union(changes.gateways):
            for prefix in self._behind.get(gateway, ()):
                if isinstance(route := routes.get(prefix), Route) and route.gateway == gateway:
                    prefixes.add(prefix)
        return prefixes

    def _check_route(self, start: _Ingress) -> None:
        machine, table, prefix = start
        kernel = machine.kernel
        traffic, entry = kernel.traffic.get(table), kernel.entry(table, prefix)
        if not traffic or kernel.steering is None:
            return
        promised = self._promised and self._promised.get((machine, prefix), 0) & traffic
        arrived, owner = None, self._owners.get(prefix)
        if isinstance(entry, Push):
            ways: list[tuple[Group, int]] = [(entry.group, entry.traffic)]
            if entry.copy:
                ways.append(((entry.copy,), 0))
            for group, repaired_as in ways:
                if (
                    not _harmless(self._fates.of_group(machine, group, repaired_as, start), traffic, owner)
                    or promised
                ):
                    walked = walk(machine, group, repaired_as)
                    arrived = arrived or walked.arrived
                    self._check_walk(walked, traffic, owner, f"traffic from {machine.name} to {prefix}")
        if promised and arrived is None and table in kernel.steering.tables.values():
            self._fault("drops", f"traffic from {machine.name} to {prefix} is dropped")

    def _check_repair(self, start: _Repair) -> None:
        """Whether or not its link is diverted, since it may be at any moment."""
        machine, (link, traffic) = start
        if member := machine.kernel.repairs.get(start.key):
            fate, far = self._fates.of_group(machine, (member,), 0, start), far_end(machine, link).machine
            if fate.repairable or not _harmless(fate, traffic, far):
                walked, packets = walk(machine, (member,)), f"the repair from {machine.name} to {far.name}"
                self._check_walk(walked, traffic, far, packets)
                if walked.repairable:
                    self._fault("loops", f"{packets} may be repaired again")

    def _check_walk(self, walked: Walk, traffic: int, destination: Machine | None, packets: str) -> None:
        if walked.looped and not self._looped:
            self._fault("loops", f"{packets} loops")
        for end in walked.crossed:
            policy = link_policy(end)
            if policy != EVERYTHING and traffic & ~policy:
                self._fault("leaks", f"{packets} crosses {end.machine.name} {end.interface.name}")
        for last in filter(None, walked.outcomes):
            if last is not (destination or last):
                self._fault("misdeliveries", f"{packets} ends at {last.name}")

    def _fault(self, kind: str, example: str) -> None:
        self.faults[kind] += 1
        if len(self.examples) < _MAX_EXAMPLES:
            self.examples.append(example)


def _harmless(fate: Fate, traffic: int, destination: Machine | None) -> bool:
    astray = destination is not None and len(fate.ends) > (destination in fate.ends)
    return not (astray or fate.may_loop) and fate.policy & traffic == traffic

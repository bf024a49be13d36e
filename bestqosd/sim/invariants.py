"""Walks packets through the model kernels after every change, and counts what must never happen."""

from collections import Counter
from itertools import product

from bestqosd.protocol.fib import Changes, Push, RepairKey, Route, Swap
from bestqosd.routing.traffic import EVERYTHING
from bestqosd.sim.model import End, Machine
from bestqosd.sim.walks import Walk, far_end, walk

_Start = tuple[Machine, tuple[int, str]]
"""Where a packet enters, its table and its prefix."""
_Repair = tuple[Machine, RepairKey]
_MAX_EXAMPLES = 10


class Invariants:
    def __init__(self, machines: dict[str, Machine]):
        self.faults: Counter[str] = Counter()
        """Of "loops", "leaks", "misdeliveries" and "drops"."""
        self.examples: list[str] = []
        self._machines = machines
        self._owners = {machine.prefix: machine for machine in machines.values()}
        self._watchers: dict[Machine, dict[int, set[_Start]]] = {machine: {} for machine in machines.values()}
        self._on_repairs: dict[Machine, dict[int, set[_Repair]]] = {one: {} for one in machines.values()}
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
        kernel, watchers = machine.kernel, self._watchers[machine]
        self._looped = False
        for label, entry in changes.labels.items():
            if isinstance(entry, Swap) and walk(machine, entry.group, entry.traffic).looped:
                self._looped = True
                self._fault("loops", f"label {label} of {machine.name} leads into a loop")
        starts: set[_Start] = set()
        admission = changes.inputs is not None or changes.udp_peers is not None or changes.sweep
        repairs = {(machine, key) for key in (kernel.repairs if everything else changes.repairs)}
        for label in list(self._on_repairs[machine]) if everything or admission else changes.labels:
            repairs.update(self._on_repairs[machine].pop(label, ()))
        for repair in repairs:
            self._check_repair(repair)
        everything |= any(link in kernel.diverted for link, _ in changes.repairs)
        for label in list(watchers) if everything or admission else changes.labels:
            starts.update(watchers.pop(label, ()))
        prefixes = set(changes.routes)
        if everything or changes.steering:
            prefixes.update(kernel.routes, (prefix for one, prefix in self._promised if one is machine))
        elif gateways := {gateway for _, gateway in changes.pushes}.union(changes.gateways):
            routes = kernel.routes.items()
            prefixes.update(at for at, one in routes if isinstance(one, Route) and one.gateway in gateways)
        starts.update((machine, key) for key in product(kernel.traffic, prefixes))
        for start in starts:
            self._check_route(start)

    def _check_route(self, start: _Start) -> None:
        machine, (table, prefix) = start
        kernel = machine.kernel
        traffic, entry = kernel.traffic.get(table), kernel.entry(table, prefix)
        if not traffic or kernel.steering is None:
            return
        arrived, packets = None, f"traffic from {machine.name} to {prefix}"
        if isinstance(entry, Push):
            walks = [walk(machine, entry.group, entry.traffic)]
            walks += [walk(machine, (entry.copy,))] if entry.copy else []
            for walked in walks:
                arrived = arrived or walked.arrived
                for router, label in walked.looked_up:
                    self._watchers[router].setdefault(label, set()).add(start)
                self._check_walk(walked, traffic, self._owners.get(prefix), packets)
        promised = arrived is None and self._promised.get((machine, prefix), 0) & traffic
        if promised and table in kernel.steering.tables.values():
            self._fault("drops", f"{packets} is dropped")

    def _check_repair(self, repair: _Repair) -> None:
        """Whether or not its link is diverted, since it may be at any moment."""
        machine, (link, traffic) = repair
        if member := machine.kernel.repairs.get((link, traffic)):
            walked, far = walk(machine, (member,)), far_end(machine, link).machine
            packets = f"the repair from {machine.name} to {far.name}"
            for router, label in walked.looked_up:
                self._on_repairs[router].setdefault(label, set()).add(repair)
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


def link_policy(end: End) -> int:
    link = end.machine.settings.links.get(end.interface.name)
    return EVERYTHING if link is None else link.policy

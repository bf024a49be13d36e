"""Walks packets through the model kernels after every change, and counts what must never happen."""

from collections import Counter
from itertools import product
from typing import NamedTuple

from bestqosd.protocol.fib import Action, Changes, Group, Push, Route, Swap, UdpPeer, only_member
from bestqosd.routing.traffic import EVERYTHING
from bestqosd.routing.weights import Weight
from bestqosd.sim.model import End, Machine

_Start = tuple[Machine, tuple[int, str]]
"""Where a packet enters, its table and its prefix."""
_MAX_EXAMPLES = 10


class Walk(NamedTuple):
    crossed: list[End]
    """The near end of each link, in order."""
    arrived: Machine | None
    """Where the last label was popped, if every cable on the way is whole."""
    looped: bool
    looked_up: set[tuple[Machine, int]]


class Invariants:
    def __init__(self, machines: dict[str, Machine]):
        self.faults: Counter[str] = Counter()
        """Of "loops", "leaks", "misdeliveries" and "drops"."""
        self.examples: list[str] = []
        self._machines = machines
        self._owners = {machine.prefix: machine for machine in machines.values()}
        self._watchers: dict[Machine, dict[int, set[_Start]]] = {machine: {} for machine in machines.values()}
        self._promised: dict[tuple[Machine, str], int] = {}

    def promise_delivery(self) -> None:
        """From now on, count a drop of any traffic that every class can deliver today."""
        delivered, failing = Counter[tuple[Machine, str]](), Counter[tuple[Machine, str]]()
        for machine in self._machines.values():
            for table, prefix in product(machine.kernel.traffic, machine.kernel.routes):
                entry = machine.kernel.entry(table, prefix)
                arrives = isinstance(entry, Push) and walk(machine, entry.group).arrived
                outcome = delivered if arrives else failing
                if arrives or table != machine.kernel.steering.unmarked:  # type: ignore[union-attr]
                    outcome[machine, prefix] |= machine.kernel.traffic.get(table, 0)
        self._promised = {key: traffic & ~failing[key] for key, traffic in delivered.items()}

    def withdraw_promise(self) -> None:
        self._promised = {}

    def check(self, machine: Machine, changes: Changes, everything: bool = False) -> None:
        """Call it once the machine's kernel holds the changes."""
        kernel, watchers = machine.kernel, self._watchers[machine]
        for label, entry in changes.labels.items():
            if isinstance(entry, Swap) and walk(machine, entry.group).looped:
                self._fault("loops", f"label {label} of {machine.name} leads into a loop")
        starts: set[_Start] = set()
        admission = changes.inputs is not None or changes.udp_peers is not None or changes.sweep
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
            crossed, arrived, _, looked_up = walk(machine, entry.group)
            for router, label in looked_up:
                self._watchers[router].setdefault(label, set()).add(start)
            for end in crossed:
                policy = link_policy(end)
                if policy != EVERYTHING and traffic & ~policy:
                    where = f"{end.machine.name} {end.interface.name}"
                    self._fault("leaks", f"{packets} crosses {where}")
            if arrived is not None and arrived is not self._owners.get(prefix, arrived):
                self._fault("misdeliveries", f"{packets} ends at {arrived.name}")
        promised = arrived is None and self._promised.get((machine, prefix), 0) & traffic
        if promised and table in kernel.steering.tables.values():
            self._fault("drops", f"{packets} is dropped")

    def _fault(self, kind: str, example: str) -> None:
        self.faults[kind] += 1
        if len(self.examples) < _MAX_EXAMPLES:
            self.examples.append(example)


def link_policy(end: End) -> int:
    link = end.machine.settings.links.get(end.interface.name)
    return EVERYTHING if link is None else link.policy


def link_weight(end: End) -> Weight:
    link = end.machine.settings.links[end.interface.name]
    delay_us = link.delay_us or round(end.delay_s * 1e6)
    return Weight(delay_us, link.speed_kbps(end.interface), link.cost, link.jitter_us, link.loss)


def walk(machine: Machine, group: Group) -> Walk:
    """Follow a frame. It goes on across a broken cable, which may be whole again at any moment."""
    crossed: list[End] = []
    whole, stack = True, list[int]()
    seen: set[tuple[Machine, int]] = set()
    while True:
        via, labels = only_member(group)
        stack += reversed(labels)
        near = machine.ends[via.ifindex]
        far = near.peers[via.address]
        crossed.append(near)
        whole &= near.cable.state == "up"
        machine, index = far.machine, far.interface.index
        accepted = index in machine.kernel.inputs
        if via.source:
            accepted = UdpPeer(index, via.source, via.address) in machine.kernel.udp_peers
        while True:
            label = stack.pop()
            if (machine, label) in seen:
                return Walk(crossed, None, True, seen)
            seen.add((machine, label))
            entry = machine.kernel.labels.get(label) if accepted else None
            if entry is not Action.POP:
                break
            if not stack:
                return Walk(crossed, machine if whole else None, False, seen)
        if not isinstance(entry, Swap):
            return Walk(crossed, None, False, seen)
        group = entry.group

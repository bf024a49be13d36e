"""What every router should hold at rest, worked out from the true topology and the kernels alone."""

from collections.abc import Iterator, Sequence

from bestqosd.protocol.fib import LABEL_BYTES, Push
from bestqosd.protocol.snapshot import Claim, Snapshot, TableKey
from bestqosd.routing.traffic import EVERYTHING, partition, widen
from bestqosd.routing.weights import Metric
from bestqosd.sim.courses import Courses, seen_weight
from bestqosd.sim.fronts import Packing
from bestqosd.sim.model import End, Machine
from bestqosd.sim.walks import link_policy, walk


def working_links(machine: Machine) -> Iterator[tuple[End, End]]:
    for near in machine.ends.values():
        for far in near.peers.values():
            if near.cable.state == "up" and all(_speaks(end) for end in (near, far)):
                yield near, far


def inexact(machines: Sequence[Machine]) -> Iterator[str]:
    """Every way in which a running router's routes differ from the best sets of the whole topology.

    Where a budget or relay tables thin the sets, the best value of each single metric must remain.
    """
    links = [pair for machine in machines for pair in working_links(machine)]
    admits = {near: _admits(near) for near, _ in links}
    kinds = partition(widen(EVERYTHING, 0), sorted(set(admits.values())))
    choices = {machine.settings.metrics for machine in machines}
    shared = [metric for metric in Metric if all(metric in choice for choice in choices)]
    snapshots = {machine: machine.router.snapshot() for machine in machines if machine.router}
    budgeted = any(one.settings.relay_tables or one.totals().thinned for one in snapshots.values())
    thin = budgeted or len(choices) > 1
    packing, numbers = Packing(shared), {machine: number for number, machine in enumerate(machines)}

    def arcs_from(machine: Machine, kind: int, viewer: Machine | None) -> list[tuple[int, int]]:
        pairs = ((near, far) for near, far in working_links(machine) if admits[near] & kind)
        return [(numbers[far.machine], packing.pack(seen_weight(near, viewer))) for near, far in pairs]

    for kind in kinds:
        arcs = [arcs_from(machine, kind, None) for machine in machines]
        for source, snapshot in snapshots.items():
            seen = arcs.copy()
            seen[numbers[source]] = arcs_from(source, kind, source)
            for machine, front in zip(machines, packing.best_sets(seen, numbers[source]), strict=True):
                weights = snapshot.weights(machine.name)
                held = packing.unbeaten([packing.pack(one) for one, its in weights if its & kind == kind])
                same = packing.extremes(held) == packing.extremes(front) if thin else held == front
                if not same and machine is not source:
                    has, wanted = (list(map(packing.unpack, some)) for some in (held, front))
                    yield f"{source.name} to {machine.name}: has {has}, should have {wanted}"
    yield from _unbacked(snapshots, machines, packing)


def _unbacked(
    snapshots: dict[Machine, Snapshot], machines: Sequence[Machine], packing: Packing
) -> Iterator[str]:
    """One destination at a time, since all routes to it share their labels and no others do."""
    common = Courses(None)
    sources = [
        _Source(machine, snapshot, Courses(machine) if machine.drained else common, packing)
        for machine, snapshot in snapshots.items()
    ]
    for destination in machines:
        for source in sources:
            for fault in source.faults(destination):
                yield f"{source.machine.name} to {destination.name}: {fault}"
        for source in sources:
            source.courses.forget_labels()
    names = {machine.name for machine in machines}
    for machine, snapshot in snapshots.items():
        for name in sorted(set(snapshot.destinations()) - names):
            yield f"{machine.name} to {name}: there is no such router"


class _Source:
    def __init__(self, machine: Machine, snapshot: Snapshot, courses: Courses, packing: Packing):
        self.machine = machine
        self.courses = courses
        self._snapshot = snapshot
        self._tables = snapshot.tables()
        self._pack = packing.pack

    def faults(self, destination: Machine) -> Iterator[str]:
        """Each route must be what the kernels do, and each edge table must hold its class's choice."""
        routes = self._snapshot.claims(destination.name)
        for route in routes:
            if not self._real(route, destination):
                yield f"label {route.push.group[0].labels[0]} does not do what it claims"
        for key, number in self._tables.items() if routes else ():
            if fault := self._table_fault(key, number, routes, destination):
                yield f"table {number} {fault}"

    def _table_fault(self, key: TableKey, number: int, routes: list[Claim], destination: Machine) -> str:
        requirement, traffic = key.aggregate.requirement, key.aggregate.traffic
        choice = self._snapshot.chosen_claim(key, destination.name)
        entry = self.machine.kernel.entry(number, destination.prefix)
        wanted = choice and (
            choice.push if choice.push.traffic == traffic else choice.push._replace(traffic=traffic)
        )
        if (entry if isinstance(entry, Push) else None) != wanted:
            return "is out of date"
        if choice and len(choice.weights) > 1 and not self._real(choice, destination):
            return "has a member that does not do what it claims"
        orders = [requirement.order(one.weights[0]) for one in routes if one.policy & traffic == traffic]
        plain = not (key.slot or requirement.refuse or (choice and choice.relayed))
        if plain and orders and (choice is None or requirement.order(choice.weights[0]) != min(orders)):
            return "does not take its best route"
        return ""

    def _real(self, route: Claim, destination: Machine) -> bool:
        """The first path has the route's weight, and every other ties with its own member's."""
        group, arrives = route.push.group, True
        mtus: list[int] = []
        for member, claimed in zip(group, route.weights, strict=True):
            course = self.courses.of_member(self.machine, member)
            if course is None or (not mtus and course.paths[0][0] != claimed):
                return False
            arrives = arrives and course.end is destination
            for weight, mtu in course.paths:
                mtus.append(mtu)
                if weight != claimed and self._pack(weight) != self._pack(claimed):
                    return False
        arrives = arrives or walk(self.machine, group).arrived is destination
        return arrives and min(mtus) == route.push.mtu + LABEL_BYTES


def _speaks(end: End) -> bool:
    return end.machine.router is not None and end.interface.name in end.machine.settings.links


def _admits(end: End) -> int:
    router = end.machine.router
    return widen(link_policy(end), router.snapshot().level(end.interface.index) if router else 0)

"""What failures do to a user's topology: run them one after another and report on each."""

import gc
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from random import Random

from bestqosd.errors import BestqosError
from bestqosd.protocol.settings import DEFAULT_CLASS, ClassSettings, Settings
from bestqosd.protocol.snapshot import Miss
from bestqosd.routing.choice import Requirement
from bestqosd.routing.traffic import lost_traffic
from bestqosd.routing.weights import Metric
from bestqosd.sim.model import Cable, Machine
from bestqosd.sim.network import Network, Weather
from bestqosd.sim.oracle import inexact
from bestqosd.topology.model import Topology
from bestqosd.units import quoted

Json = dict[str, object]
_Delays = dict[str, dict[str, int]]
"""The least delay from each running router to each that it reaches."""

MAX_ROUTERS = 760
"""Every router's tables are in one process, so memory grows with the square of this."""
LARGE = 500
"""With more routers than this, they start in step, and a second run is made only on request."""


@dataclass(frozen=True)
class Plan:
    topology: Topology
    metrics: tuple[Metric, ...]
    seed: int
    events: int
    """Random events, after the named failures."""
    failures: tuple[tuple[str, ...], ...] = ()
    """Each is a router, or the two ends of a link."""
    loss: float = 0.0
    policy: Settings | None = None
    """A router's settings, of which every router takes the classes, the kind of tables and the tags."""
    each: bool = False
    """Whether every link, and then every router, fails alone. That replaces the events."""


@dataclass(frozen=True)
class Impact:
    event: str
    converged_ms: float
    """From the event to the last label or route that was written."""
    unreachable_pairs: int
    slower_pairs: int
    worst: Json | None
    """The pair whose least delay grew most."""
    misses: list[Json]
    """Those that were not so before any event."""


@dataclass
class Outcome:
    exact: bool = True
    loops: int = 0
    leaks: int = 0
    messages: int = 0
    bytes: int = 0
    link_reports: int = 0
    unprotected: list[dict[str, str | None]] = field(default_factory=list)
    """The directions of links that lack a way round for some traffic, before any event."""
    misses: list[Json] = field(default_factory=list)
    """Where a class misses its bounds or is refused, before any event."""
    events: list[Impact] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


def check(plan: Plan) -> None:
    topology = plan.topology
    if len(topology.routers) > MAX_ROUTERS:
        raise BestqosError(
            f"the simulator takes at most {MAX_ROUTERS} routers, not {len(topology.routers):,}"
        )
    for failure in plan.failures:
        if len(failure) == 2 and not any({link.a, link.b} == set(failure) for link in topology.links):
            raise BestqosError(f"no link joins {' and '.join(map(quoted, failure))}")


def simulate(
    plan: Plan, full_topology: bool, progress: Callable[[float, str], None] = lambda *_: None
) -> Outcome:
    """`progress` gets the share that is done and what is being done."""
    network = Network(plan.topology, _template(plan, full_topology), plan.seed, Weather(plan.loss))
    machines = list(network.machines.values())
    outcome = Outcome()
    settled = _start(network, progress)
    outcome.unprotected = _unprotected(machines)
    delays, expected = _least_delays(machines), _Expected(machines, plan)
    outcome.misses = expected.at_first
    total = len(network.cables) + len(machines) if plan.each else len(plan.failures) + plan.events
    events = _each_failure(network, outcome) if plan.each else islice(_events(network, plan, outcome), total)
    for done, event in enumerate(events):
        progress(0.5 + 0.35 * done / total, event)
        network.forwarding_changed_at = started_at = network.now
        settled &= network.settle()
        took_s, after = network.forwarding_changed_at - started_at, _least_delays(machines)
        outcome.events.append(_impact(event, took_s, delays, after, expected.new_misses()))
        delays = delays if plan.each else after
    progress(0.85, "checking every route")
    wrong = list(islice(inexact(machines), 10)) if settled else ["the network never came to rest"]
    outcome.exact = not wrong
    outcome.problems += [*network.invariants.examples, *wrong]
    outcome.loops, outcome.leaks = network.invariants.faults["loops"], network.invariants.faults["leaks"]
    outcome.messages, outcome.bytes = network.messages, network.bytes
    outcome.link_reports += sum(map(_reports, machines))
    return outcome


def _start(network: Network, progress: Callable[[float, str], None]) -> bool:
    """Returns whether the routers came to rest."""
    machines = network.machines.values()

    def learning() -> None:
        known = sum(len(machine.router.snapshot().destinations()) for machine in machines if machine.router)
        progress(0.5 * known / max(1, len(machines) * (len(machines) - 1)), "starting the routers")

    # Millions of long-lived objects and next to no garbage: collections would take a third of the time.
    gc.disable()
    try:
        if len(machines) > LARGE:
            return network.start_in_step(learning)
        network.start_all()
        return network.settle(progress=learning)
    finally:
        gc.freeze()
        gc.enable()


def _template(plan: Plan, full_topology: bool) -> Settings:
    """Without a policy there is one class, and traffic may have any tag."""
    default = ClassSettings(DEFAULT_CLASS, Requirement(prefer=plan.metrics[0]))
    policy, tags = plan.policy or Settings("", classes=(default,)), plan.topology.tags
    matched = {name.casefold() for name, number in policy.tags.items() if policy.matched_tags >> number & 1}
    return Settings(
        "",
        classes=policy.classes,
        tags=tags,
        matched_tags=sum(1 << n for name, n in tags.items() if not plan.policy or name.casefold() in matched),
        metrics=plan.metrics,
        max_routes=0,
        full_topology=full_topology,
        relay_tables=policy.relay_tables,
    )


class _Expected:
    """How the classes fare with nothing broken."""

    def __init__(self, machines: Sequence[Machine], plan: Plan):
        routers = ((one, one.router) for one in machines if plan.policy)
        self._admitted = {machine: router.snapshot().admitted() for machine, router in routers if router}
        self._first = dict.fromkeys(self._misses())
        self.at_first = [_miss_json(*found) for found in self._first]

    def new_misses(self) -> list[Json]:
        return [_miss_json(*found) for found in self._misses() if found not in self._first]

    def _misses(self) -> Iterator[tuple[Machine, Miss]]:
        """A router that has failed is no destination: of course nothing reaches it."""
        off = {machine.name for machine in self._admitted if not machine.router}
        for machine, had in self._admitted.items():
            if snapshot := machine.router and machine.router.snapshot():
                lost = lost_traffic(had, snapshot.admitted())
                yield from ((machine, one) for one in snapshot.misses(lost) if one.destination not in off)


def _miss_json(machine: Machine, miss: Miss) -> Json:
    return {"source": machine.name, **miss.json(machine.settings)}


def _each_failure(network: Network, outcome: Outcome) -> Iterator[str]:
    """Each is mended before the next, which waits until the network is as it was."""

    def recover() -> None:
        if not network.settle():
            outcome.problems.append("the network never came to rest after a repair")

    for cable in network.cables:
        network.set_cable(cable, "down")
        yield f"link {cable} fails"
        network.set_cable(cable, "up")
        recover()
    for machine in network.machines.values():
        yield _power_off(network, machine, outcome)
        network.start(machine)
        recover()


def _events(network: Network, plan: Plan, outcome: Outcome) -> Iterator[str]:
    """Make each event happen, and describe it. A random fault is mended by the event after it."""
    random = Random(plan.seed)
    for failure in plan.failures:
        if len(failure) == 1:
            yield _power_off(network, network.machines[failure[0]], outcome)
        else:
            for cable in network.cables:
                if {end.machine.name for end in cable.ends} == set(failure):
                    network.set_cable(cable, "down")
            yield f"link {' - '.join(failure)} fails"
    machines = [machine for machine in network.machines.values() if machine.router]
    cables: list[Cable] = [cable for cable in network.cables if cable.state == "up"]
    while machines:
        if cables and random.random() < 0.75:
            cable, silent = random.choice(cables), random.random() < 0.25
            network.set_cable(cable, "cut" if silent else "down")
            yield f"link {cable} {'goes silent' if silent else 'fails'}"
            network.set_cable(cable, "up")
            yield f"link {cable} returns"
        else:
            machine = random.choice(machines)
            yield _power_off(network, machine, outcome)
            network.start(machine)
            yield f"router {machine.name} returns"


def _power_off(network: Network, machine: Machine, outcome: Outcome) -> str:
    outcome.link_reports += _reports(machine)
    network.power_off(machine)
    return f"router {machine.name} fails"


def _reports(machine: Machine) -> int:
    return machine.router.snapshot().counters()["reports_received"] if machine.router else 0


def _unprotected(machines: Sequence[Machine]) -> list[dict[str, str | None]]:
    return [
        {
            "from": machine.name,
            "to": one.neighbor,
            "interface": one.interface,
            "state": one.state,
            "reason": one.reason,
        }
        for machine in machines
        if machine.router
        for one in sorted(machine.router.snapshot().repairs(), key=lambda one: (one.neighbor, one.interface))
        # The missing direction of a one-way link has no traffic to protect.
        if one.state != "ready" and machine.settings.links[one.interface].policy
    ]


def _least_delays(machines: Sequence[Machine]) -> _Delays:
    return {machine.name: machine.router.snapshot().least_delays() for machine in machines if machine.router}


def _impact(event: str, seconds: float, before: _Delays, after: _Delays, misses: list[Json]) -> Impact:
    slower, most_us = 0, 0
    worst: Json | None = None
    for source, delays in after.items():
        earlier = before.get(source, {})
        for target, delay_us in delays.items() if delays != earlier else ():
            growth_us = delay_us - earlier.get(target, delay_us)
            slower += growth_us > 0
            if growth_us > most_us:
                most_us = growth_us
                worst = {"from": source, "to": target, "before_us": earlier[target], "after_us": delay_us}
    unreachable = len(after) * (len(after) - 1) - sum(map(len, after.values()))
    return Impact(event, round(seconds * 1000, 1), unreachable, slower, worst, misses)

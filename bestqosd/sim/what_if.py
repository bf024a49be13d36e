"""What failures do to a user's topology: run them one after another and report on each."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from random import Random

from bestqosd.errors import BestqosError
from bestqosd.protocol.settings import DEFAULT_CLASS, ClassSettings, Settings
from bestqosd.routing.choice import Requirement
from bestqosd.routing.weights import Metric
from bestqosd.sim.model import Cable, Machine
from bestqosd.sim.network import Network, Weather
from bestqosd.sim.oracle import inexact
from bestqosd.topology.model import Topology
from bestqosd.units import quoted

MAX_ROUTERS = 500
"""Every router's tables are in one process, so memory grows with the square of this."""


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


@dataclass(frozen=True)
class Impact:
    event: str
    converged_ms: float
    """From the event to the last label or route that was written."""
    unreachable_pairs: int
    slower_pairs: int
    worst: dict[str, object] | None
    """The pair whose least delay grew most."""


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
    default = ClassSettings(DEFAULT_CLASS, Requirement(prefer=plan.metrics[0]))
    tags = sum(1 << number for number in plan.topology.tags.values())
    template = Settings(
        "",
        classes=(default,),
        matched_tags=tags,
        metrics=plan.metrics,
        max_routes=0,
        full_topology=full_topology,
    )
    network = Network(plan.topology, template, plan.seed, Weather(plan.loss))
    machines = list(network.machines.values())
    outcome = Outcome()

    def learning() -> None:
        known = sum(len(machine.router.snapshot().destinations()) for machine in machines if machine.router)
        progress(0.5 * known / max(1, len(machines) * (len(machines) - 1)), "starting the routers")

    network.start_all()
    settled = network.settle(progress=learning)
    outcome.unprotected = _unprotected(machines)
    delays = _least_delays(machines)
    total = len(plan.failures) + plan.events
    for done, event in enumerate(islice(_events(network, plan, outcome), total)):
        progress(0.5 + 0.35 * done / total, event)
        network.forwarding_changed_at = started_at = network.now
        settled &= network.settle()
        before, delays = delays, _least_delays(machines)
        outcome.events.append(
            _impact(event, network.forwarding_changed_at - started_at, before, delays, machines)
        )
    progress(0.85, "checking every route")
    wrong = list(islice(inexact(machines), 10)) if settled else ["the network never came to rest"]
    outcome.exact, outcome.problems = not wrong, [*network.invariants.examples, *wrong]
    outcome.loops, outcome.leaks = network.invariants.faults["loops"], network.invariants.faults["leaks"]
    outcome.messages, outcome.bytes = network.messages, network.bytes
    outcome.link_reports += sum(map(_reports, machines))
    return outcome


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


def _least_delays(machines: Sequence[Machine]) -> dict[tuple[str, str], int]:
    return {
        (snapshot.settings.id, name): min(weight.delay_us for weight, _ in snapshot.weights(name))
        for snapshot in (machine.router.snapshot() for machine in machines if machine.router)
        for name in snapshot.destinations()
    }


def _impact(
    event: str,
    seconds: float,
    before: dict[tuple[str, str], int],
    after: dict[tuple[str, str], int],
    machines: Sequence[Machine],
) -> Impact:
    running = sum(machine.router is not None for machine in machines)
    slower = [pair for pair, delay_us in after.items() if delay_us > before.get(pair, delay_us)]
    worst: dict[str, object] | None = None
    if slower:
        source, target = pair = max(slower, key=lambda pair: after[pair] - before[pair])
        worst = {"from": source, "to": target, "before_us": before[pair], "after_us": after[pair]}
    return Impact(event, round(seconds * 1000, 1), running * (running - 1) - len(after), len(slower), worst)

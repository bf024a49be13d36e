"""A whole random trial from one seed: topology, settings, weather and overlapping faults."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from random import Random

from bestqosd.protocol import settings
from bestqosd.protocol.router import Router
from bestqosd.protocol.settings import ClassSettings, CongestionSettings, LinkSettings, Settings
from bestqosd.routing.choice import Requirement
from bestqosd.routing.traffic import EVERYTHING, tagged
from bestqosd.routing.weights import DEFAULT_METRICS, Metric, Weight
from bestqosd.sim.model import End, Machine
from bestqosd.sim.network import Network, Weather
from bestqosd.sim.oracle import inexact
from bestqosd.sim.walks import walk
from bestqosd.topology.model import Direction, Link, Topology
from tests.protocol.updates import heard
from tests.support.protection import unprotected

_GRACE_S = 24.0


@dataclass(frozen=True)
class Trial:
    seed: int
    routers: int
    full_topology: bool
    events: list[str]
    problems: list[str]
    """Empty when the network ended exact, with no stale label and no fault at any step."""


def trial(seed: int, most_routers: int = 40, events: int = 10) -> Trial:
    chaos = Chaos(seed, most_routers)
    problems = chaos.run(events)
    return Trial(seed, len(chaos.network.machines), seed % 2 == 1, chaos.log, problems)


class Chaos:
    def __init__(self, seed: int, most_routers: int):
        self.log: list[str] = []
        self._doubles = 3 * (seed % 5 in (1, 2) and seed > 2)
        self._random = random = Random(seed)
        # Races show as well among few routers, and the work grows faster than the square of their number.
        size = 5 + int((most_routers - 4) * random.random() ** 5)
        self._tags = random.choice((0, 0, 1, 2, 3) if size <= 20 else (0, 0, 1))
        self._values = random.choice((1, 3, 50))
        """How many different values a metric takes; with few, most paths tie."""
        weather = Weather(*(random.choice((0, 0.02, 0.1)) for _ in range(3)))
        topology = self._topology(size)
        self.network = Network(
            topology, self._settings(seed % 2 == 1, seed % 4 < 2, seed % 8 > 5), seed, weather
        )
        self.network.write_s = random.choice((0, 0.002, 0.03))
        for _ in range(1 + size // 10 if seed % 5 == 1 else 0):
            names = random.sample(topology.routers, random.choice((3, 4)))
            self.network.connect(
                [(name, LinkSettings(*self._weight(), self._random_policy())) for name in names]
            )
        for cable in self.network.cables[seed % 3 :: 3]:
            cable.ends[0].interface = replace(cable.ends[0].interface, mpls=False)

    def run(self, events: int) -> list[str]:
        network, random = self.network, self._random
        for machine in network.machines.values():
            network.at(random.random() * random.choice((0, 2)), network.start, machine)
        network.run(2)
        harsh = (self._cable, self._cable, self._metric, self._policy, self._outage, self._drain, self._load)
        harsh += (self._two_cables,) * self._doubles
        gentle = (self._metric, self._drain, self._restart, self._restart_pair, self._mend, self._reload)
        for _ in range(events):
            if random.random() < 0.2:
                if problems := self._gently(random.choice(gentle)):
                    return problems
            else:
                random.choice((*harsh, self._reload))()
                network.run(random.choice((0, 0.002, 0.02, 0.3, 3)) * random.random())
        if problems := self._rest():
            return problems
        # A run of lost hellos would retire labels afresh, just as they are counted.
        network.weather = Weather()
        network.run(max(_GRACE_S, settings.RELAY_LEASE_S))
        return self._rest() or self._leftovers()

    def _gently(self, event: Callable[[], None]) -> list[str]:
        """From rest, make a change that must lose no packet."""
        if problems := self._rest():
            return problems
        if any(one.router and one.router._handover.stale for one in self.network.machines.values()):
            self.network.run(_GRACE_S)
            if problems := self._rest():
                return problems
        self.log.append("from here, nothing may be lost")
        self.network.invariants.promise_delivery()
        event()
        problems = self._rest()
        self.network.invariants.withdraw_promise()
        return problems

    def _rest(self) -> list[str]:
        network = self.network
        while not all(machine.router for machine in network.machines.values()):
            network.run(0.5)
        if not network.settle():
            busy = [name for name, machine in network.machines.items() if not network.at_rest(machine)]
            return [*network.invariants.examples, f"never at rest: {' '.join(busy)}"]
        return network.invariants.examples or [
            *inexact(list(network.machines.values())),
            *unprotected(network),
        ]

    def _leftovers(self) -> list[str]:
        machines = self.network.machines.values()
        routers = [(machine, machine.router) for machine in machines if machine.router]
        # A flow that has stepped aside holds its labels until its slot is idle, so make every slot idle.
        for machine, router in routers:
            router.set_active_slots(set(), self.network.now + 2 * settings.SLOT_IDLE_S)
            self.network.wake(machine)
        self.network.run(2 * len(machines) ** 0.5 + 10)
        by_name = {machine.name: router for machine, router in routers}
        return [problem for machine, _ in routers for problem in _left_over(machine, by_name)]

    def _topology(self, size: int) -> Topology:
        random = self._random
        names = tuple(f"r{number}" for number in range(size))
        pairs = [(names[random.randrange(max(0, n - 6), n)], names[n]) for n in range(1, size)]
        pairs += [tuple(random.sample(names, 2)) for _ in range(random.randint(1, size))]
        links = []
        for a, b in pairs:
            forward = Direction(self._weight(), policy=self._random_policy())
            backward = (
                forward if random.random() < 0.8 else Direction(self._weight(), policy=self._random_policy())
            )
            links.append(Link(a, b, forward, backward))
        return Topology("random", names, tuple(links))

    def _settings(self, full_topology: bool, spreads: bool, duplicates: bool) -> Settings:
        random = self._random
        metrics: tuple[Metric, ...] = DEFAULT_METRICS
        if random.random() < 0.3:
            metrics = tuple(sorted(random.sample(list(Metric), random.randint(1, 5))))
        relay = random.random() < 0.1
        if relay:
            metrics = (Metric.DELAY, Metric.COST)
        bounds = ((Metric.DELAY, 2000 * self._values),) if Metric.DELAY in metrics else ()
        return Settings(
            id="",
            classes=(
                ClassSettings(
                    "bounded", Requirement(bounds, metrics[-1]), spread=spreads, duplicate=duplicates
                ),
                ClassSettings(
                    "default", Requirement(prefer=random.choice(metrics)), deflect=random.random() < 0.3
                ),
            ),
            matched_tags=(1 << self._tags) - 1,
            keys={1: b"k" * 32} if random.random() < 0.2 else {},
            metrics=metrics,
            max_routes=random.choice((0, 0, 0, 0, 3)),
            full_topology=full_topology,
            relay_tables=relay,
            hello_s=2.0,
            dead_s=10.0,
            grace_s=_GRACE_S,
            congestion=CongestionSettings(smoothing=1, stability_s=0),
        )

    def _weight(self) -> Weight:
        delay, bandwidth, cost, jitter, loss = (self._random.randrange(self._values) for _ in Metric)
        return Weight(500 * (1 + delay), 10_000 * (1 + bandwidth % 4), cost, jitter, loss)

    def _random_policy(self) -> int:
        random = self._random
        if not self._tags or random.random() < 0.7:
            return EVERYTHING
        one, other = (tagged(random.randrange(self._tags)) ^ random.choice((0, EVERYTHING)) for _ in range(2))
        return random.choice((one, one | other, one & other))

    def _machine(self) -> Machine:
        return self._random.choice(list(self.network.machines.values()))

    def _end(self) -> End:
        return self._random.choice(list(self._machine().ends.values()))

    def _note(self, text: str) -> None:
        self.log.append(f"{self.network.now:.3f} {text}")

    def _cable(self) -> None:
        broken = [cable for cable in self.network.cables if cable.state != "up"]
        cable = self._random.choice(broken if broken and self._random.random() < 0.4 else self.network.cables)
        self.network.set_cable(cable, self._random.choice(("down", "cut")) if cable.state == "up" else "up")
        self._note(f"{cable} {cable.state}")

    def _two_cables(self) -> None:
        """A link fails together with one of its way round, or with any other."""
        near, random = self._end(), self._random
        ways = [
            way
            for (link, _), way in near.machine.kernel.repairs.items()
            if link.ifindex == near.interface.index
        ]
        on_way = (
            walk(near.machine, (random.choice(ways),)).crossed
            if ways and random.random() < 0.7
            else [self._end()]
        )
        for cable in (near.cable, random.choice(on_way).cable):
            self.network.set_cable(cable, random.choice(("down", "cut")))
            self._note(f"{cable} {cable.state}")

    def _mend(self) -> None:
        for cable in self.network.cables:
            if cable.state != "up":
                self.network.set_cable(cable, "up")
                self._note(f"{cable} up")

    def _metric(self) -> None:
        end = self._end()
        self._set_link(
            end, LinkSettings(*self._weight(), end.machine.settings.links[end.interface.name].policy)
        )

    def _policy(self) -> None:
        end = self._end()
        policy = self._random.choice((self._random_policy(), self._random_policy(), 0))
        self._set_link(end, replace(end.machine.settings.links[end.interface.name], policy=policy))

    def _set_link(self, end: End, link: LinkSettings) -> None:
        if end.machine.router:
            self._note(f"{end.machine.name} changes its link {end.cable}")
            self.network.set_link(end, link)

    def _reload(self) -> None:
        machine, random = self._machine(), self._random
        old = machine.settings
        default = ClassSettings(
            "default", Requirement(prefer=random.choice(old.metrics)), random.random() < 0.5
        )
        if machine.router:
            self._note(f"{machine.name} changes its default class and topology mode")
            classes = (*old.classes[:-1], default)
            self.network.configure(
                machine, replace(old, classes=classes, full_topology=not old.full_topology)
            )

    def _drain(self) -> None:
        machine = self._machine()
        self.network.set_drained(machine, not machine.drained)
        self._note(f"{machine.name} drained: {machine.drained}")

    def _load(self) -> None:
        end, load = self._end(), self._random.choice((0, 0.6, 0.9))
        self._note(f"{end.machine.name} loads {end.cable} to {load}")
        self.network.set_load(end, load, 0.2)

    def _restart(self) -> None:
        self._bring_back(self._machine(), self.network.kill, self._random.choice((0.3, 3, 10)))

    def _restart_pair(self) -> None:
        for end in self._random.choice(self.network.cables).ends:
            self._bring_back(end.machine, self.network.kill, self._random.choice((0.3, 3)))

    def _outage(self) -> None:
        network, machine = self.network, self._machine()
        how = self._random.choice((network.kill, network.kill, network.stop, network.power_off))
        if self._random.random() < 0.3:
            machine.saved = None
        self._bring_back(machine, how, self._random.choice((0.01, 0.3, 3, 10, 60)))

    def _bring_back(self, machine: Machine, how: Callable[[Machine], None], after_s: float) -> None:
        if machine.router:
            self._note(
                f"{how.__name__} {machine.name} for {after_s} s, saved state: {machine.saved is not None}"
            )
            how(machine)
            self.network.at(self.network.now + after_s, self.network.start, machine)


def _left_over(machine: Machine, routers: dict[str, Router]) -> Iterator[str]:
    name, router = machine.name, routers[machine.name]
    offers, snapshot = router._offers, router.snapshot()
    labels = router._labels.by_number.values()
    standbys = sum(bool(label.role.only_for) and not label.retired for label in labels)
    held, wanted = len(machine.kernel.labels), 1 + snapshot.totals().routes + standbys
    held -= len(snapshot.explicit_labels())
    if held != wanted:
        yield f"{name} has {held} labels for {wanted} routes"
    paths = router._protection.paths
    if any(not (leg.askers or leg.users) for leg in paths._legs.values()):
        yield f"{name} keeps an explicit path that nothing uses"
    if machine.kernel.links.keys() != {link.next_hop.link for link in router._links.links.values()}:
        yield f"{name} watches a link that it has lost"
    used = {label.offer for label in labels}
    used |= {tie for tied in offers.ties.values() for ties in tied.values() for tie in ties}
    for table in router._edge.tables.values():
        used.update(*(choice.members for choice in table.choices.values()))
    if not used.issuperset(one for one in offers._received._held.values() if one.link.up):
        yield f"{name} keeps an offer that nothing uses"
    for adjacency in router._neighbors.up:
        said = routers[adjacency.neighbor]._labels
        adverts = {number: label.advert for number, label in said.by_number.items()} | {
            said.egress.label: said.egress
        }
        if any(one != adverts.get(one.label) for one in heard(router, adjacency)):
            yield f"{name} has misheard a label of {adjacency.neighbor}"

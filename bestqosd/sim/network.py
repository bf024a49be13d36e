"""The event loop of the simulator: it steps each Router as the daemon does, in the same order of writes."""

import heapq
import itertools
import math
from collections.abc import Callable, Coroutine, Generator, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from random import Random
from types import coroutine

from bestqosd.protocol.fib import LAST_LABEL, Changes, LinkId, Push, Swap
from bestqosd.protocol.ordering import Ordering
from bestqosd.protocol.router import Router, SharedFacts
from bestqosd.protocol.settings import Interface, LinkSettings, Settings
from bestqosd.protocol.snapshot import Neighbor
from bestqosd.protocol.wire import GROUP, Datagram
from bestqosd.routing.weights import Weight
from bestqosd.sim.detection import Detection
from bestqosd.sim.invariants import Invariants
from bestqosd.sim.model import Cable, CableState, End, Kernel, Machine
from bestqosd.sim.oracle import working_links
from bestqosd.sim.walks import first_weight
from bestqosd.topology.model import Direction, Topology

_STEP_S = 0.0005
"""How long a router takes to get round to what has arrived."""
_BUSY_STEP_S = 0.005
_MEET_S = 0.3
"""Long enough, on links of a few milliseconds, to exchange egress labels and outlines."""
_POLL_S = 0.1
_MAX_DELAY_S = 1.0


@dataclass(frozen=True)
class Weather:
    """What happens to protocol datagrams: shares lost, sent twice and held back, and their jitter."""

    loss: float = 0.0
    duplication: float = 0.0
    reordering: float = 0.0
    jitter_s: float = 0.0


class Network:
    def __init__(self, topology: Topology, template: Settings, seed: int, weather: Weather | None = None):
        """Every router gets `template` with its own id and links. Nothing runs before `start_all`."""
        self.random = Random(seed)
        self.weather = weather or Weather()
        self.now = 0.0
        self.messages = self.bytes = 0
        self.forwarding_changed_at = 0.0
        self.last_label = LAST_LABEL
        self.write_s = 0.0
        """The longest that a kernel takes over one write. Its router goes on hearing meanwhile."""
        self.tap: Callable[[End, Datagram], bool] | None = None
        """Sees each datagram, and returns whether the cable is to carry it."""
        self.machines = {
            name: Machine(name, f"10.{n >> 8}.{n & 255}.0/24", replace(template, id=name, links={}))
            for n, name in enumerate(topology.routers)
        }
        self.cables: list[Cable] = []
        for link in topology.links:
            forward, backward = link.forward or link.backward, link.backward or link.forward
            assert forward is not None and backward is not None
            one, other = _link_settings(forward, link.forward), _link_settings(backward, link.backward)
            self.connect([(link.a, one), (link.b, other)])
        self.invariants = Invariants(self.machines)
        self._queue: list[tuple[float, int, Callable[..., None], tuple[object, ...]]] = []
        self._step_s = _STEP_S
        self._facts = SharedFacts()
        self._order = itertools.count()
        self._detection: dict[Machine, Detection] = {}

    def connect(self, ends: Sequence[tuple[str, LinkSettings]], mtu: int = 1500) -> Cable:
        cable = Cable()
        for position, (name, link) in enumerate(ends, 1):
            machine = self.machines[name]
            index = len(machine.ends) + 1
            interface = Interface(
                index, f"eth{index}", f"fe80::{position:x}", bytes([2, position]), mtu, 10**6, udp=True
            )
            delay_s = min(_MAX_DELAY_S, (link.delay_us or 1000) / 1e6)
            machine.ends[index] = End(machine, interface, cable, delay_s)
            machine.settings = replace(
                machine.settings, links={**machine.settings.links, interface.name: link}
            )
            cable.ends.append(machine.ends[index])
        for end in cable.ends:
            end.peers = {other.interface.address: other for other in cable.ends if other is not end}
        self.cables.append(cable)
        return cable

    def at(self, when: float, action: Callable[..., None], *arguments: object) -> None:
        heapq.heappush(self._queue, (when, next(self._order), action, arguments))

    def run(self, seconds: float) -> None:
        end, queue = self.now + seconds, self._queue
        while queue and queue[0][0] <= end:
            self.now, _, action, arguments = heapq.heappop(queue)
            action(*arguments)
        self.now = end

    def settle(self, limit_s: float = 300, progress: Callable[[], None] = lambda: None) -> bool:
        """Run until every router has its true neighbours and nothing to do. False if that never happens."""
        deadline = self.now + limit_s
        while self.now < deadline:
            self.run(_POLL_S)
            progress()
            if all(map(self.at_rest, self.machines.values())):
                return True
        return False

    def at_rest(self, machine: Machine) -> bool:
        router = machine.router
        if router is None:
            return True
        if machine.step or machine.ordering.deadline < math.inf or not router.converged:
            return False
        expected = {}
        for near, far in working_links(machine):
            theirs = _sessions(far.machine).get((far.interface.index, near.interface.address))
            expected[near.interface.index, far.interface.address] = theirs and theirs.cookie
        return {peer: one.echo for peer, one in _sessions(machine).items()} == expected

    def start_all(self) -> None:
        for machine in self.machines.values():
            self.start(machine)

    def start_in_step(self, progress: Callable[[], None] = lambda: None) -> bool:
        """Start all and `settle`, with less work for a large network.

        No router searches until it has met its neighbours. Otherwise news of each router would cross the
        network ahead of its labels and its outline, and every other would choose routes to it twice. And
        steps are longer, as a busy router's are, so that each takes in more news.
        """
        self._step_s = _BUSY_STEP_S
        self.start_all()
        routers = {machine: machine.router for machine in self.machines.values() if machine.router}
        for router in routers.values():
            router.hold_search(True)
        self.run(_MEET_S)
        for machine, router in routers.items():
            router.hold_search(False)
            self.wake(machine)
        settled = self.settle(progress=progress)
        self._step_s = _STEP_S
        return settled

    def start(self, machine: Machine) -> None:
        if not machine.powered:
            machine.powered = True
            self._tell_interfaces(machine.ends.values())
        entropy, earlier = Random(self.random.getrandbits(64)), (machine.kernel.inherit(), machine.saved)
        self.invariants.note_unwritten_change(machine)
        router = Router(
            machine.settings,
            entropy,
            self.now,
            *earlier,
            last_label=self.last_label,
            shared_facts=self._facts,
        )
        machine.router, machine.drained = router, False
        machine.ordering, self._detection[machine] = Ordering(), Detection(machine)
        router.set_interfaces(machine.interfaces, self.now)
        router.set_prefixes(frozenset([machine.prefix]), self.now)
        self.wake(machine)

    def kill(self, machine: Machine) -> None:
        """The daemon dies and its kernel goes on forwarding."""
        machine.router = machine.step = None
        self._detect([machine])

    def stop(self, machine: Machine) -> None:
        """The daemon says goodbye and clears its kernel."""
        if machine.router is not None:
            self._send(machine, machine.router.goodbyes())
        self.kill(machine)
        machine.kernel = Kernel()
        self.invariants.note_unwritten_change(machine)
        self._detect(_around(machine.ends.values()))

    def power_off(self, machine: Machine) -> None:
        self.kill(machine)
        machine.kernel, machine.saved, machine.powered = Kernel(), None, False
        self.invariants.note_unwritten_change(machine)
        self._tell_interfaces(machine.ends.values())

    def set_cable(self, cable: Cable, state: CableState) -> None:
        cable.state = state
        self._tell_interfaces(cable.ends)

    def configure(self, machine: Machine, settings: Settings) -> None:
        """As a reload does, this returns once the first step under the new settings is in the kernel."""
        if machine.step:
            self._resume(machine, machine.step, wait=False)
        machine.settings = settings
        if machine.router is not None:
            machine.router.configure(settings, self.now)
            self._begin_step(machine, machine.router, wait=False)
            self.invariants.check(machine, Changes(), everything=True)
        else:
            self.invariants.note_unwritten_change(machine)

    def set_link(self, end: End, link: LinkSettings) -> None:
        settings = end.machine.settings
        self.configure(end.machine, replace(settings, links={**settings.links, end.interface.name: link}))

    def set_drained(self, machine: Machine, drained: bool) -> None:
        if machine.router is not None:
            machine.drained = drained
            machine.router.set_drained(drained, self.now)
            self.wake(machine)

    def set_load(self, end: End, load: float, seconds: float) -> None:
        """Show the router byte counters for `seconds` of that load, while the network runs on."""
        machine = end.machine
        speed_kbps = machine.settings.links[end.interface.name].bandwidth_kbps or 0
        for _ in range(round(seconds / _POLL_S)):
            end.sent_bytes += round(load * speed_kbps * 125 * _POLL_S)
            if machine.router is not None:
                machine.router.set_sent_bytes({end.interface.index: end.sent_bytes}, self.now)
                self.wake(machine)
            self.run(_POLL_S)

    def deliver(self, end: End, source: str, data: bytes) -> None:
        if end.machine.router is not None and end.cable.state == "up":
            end.machine.router.receive(data, end.interface.index, source, self.now)
            self.wake(end.machine)

    def wake(self, machine: Machine, when: float = -math.inf) -> None:
        when = max(when, self.now + self._step_s)
        if when < machine.wake_at:
            machine.wake_at = when
            self.at(when, self._timer, machine)

    def _timer(self, machine: Machine) -> None:
        if machine.wake_at == self.now:
            machine.wake_at = math.inf
            if machine.router is not None and machine.step is None:
                self._begin_step(machine, machine.router, wait=True)

    def _begin_step(self, machine: Machine, router: Router, wait: bool) -> None:
        changes = router.think(self.now)
        machine.saved = router.saved
        if _reroutes(machine, changes):
            self.forwarding_changed_at = self.now
        transmit = lambda: self._send(machine, router.transmit(self.now))  # noqa: E731
        machine.step = machine.ordering.write(changes, partial(self._install, machine), transmit, self.now)
        self._resume(machine, machine.step, wait)

    def _resume(self, machine: Machine, step: Coroutine[float, None, None], wait: bool) -> None:
        """Run the step up to its next slow write, or without `wait` to its end."""
        if machine.router is None or machine.step != step:
            return
        try:
            while not ((write_s := step.send(None)) and wait):
                pass
            self.at(self.now + write_s, self._resume, machine, step, True)
        except StopIteration:
            machine.step = None
            machine.router.take_events()
            self.wake(machine, min(machine.router.deadline, machine.ordering.deadline))

    @coroutine
    def _install(self, machine: Machine, changes: Changes) -> Generator[float, None, None]:
        if changes:
            yield self.write_s and self.write_s * self.random.random()
            machine.kernel.apply(changes)
            self.invariants.check(machine, changes)
            if changes.links:
                self.at(self.now, self._detect, _around(machine.ends.values()))

    def _send(self, machine: Machine, datagrams: list[Datagram]) -> None:
        weather, chance = self.weather, self.random.random
        for datagram in datagrams:
            self.messages += 1
            self.bytes += len(datagram.data)
            near = machine.ends[datagram.ifindex]
            if near.cable.state != "up" or (self.tap and not self.tap(near, datagram)):
                continue
            for address, far in near.peers.items():
                if datagram.destination not in (address, GROUP) or chance() < weather.loss:
                    continue
                for _ in range(1 + (chance() < weather.duplication)):
                    held_s = 0.05 * chance() if chance() < weather.reordering else weather.jitter_s * chance()
                    arrives_at = self.now + near.delay_s + held_s
                    self.at(arrives_at, self.deliver, far, datagram.source, datagram.data)

    def _tell_interfaces(self, ends: Iterable[End]) -> None:
        for machine in (machines := _around(ends)):
            if machine.router is not None:
                machine.router.set_interfaces(machine.interfaces, self.now)
                self.wake(machine)
        self._detect(machines)

    def _detect(self, machines: Iterable[Machine]) -> None:
        """All divert before any is checked, since a cable's ends lose their carrier together."""
        changed = []
        for machine in machines:
            diverted: set[LinkId] = set()
            if machine.router is not None:
                detection = self._detection[machine]
                due_at, (readings, diverted) = detection.deadline, detection.review(self.now)
                if machine.router.set_readings(readings, self.now):
                    self.wake(machine)
                if due_at != detection.deadline < math.inf:
                    self.at(detection.deadline, self._detect, [machine])
            if diverted != machine.kernel.diverted:
                machine.kernel.diverted = diverted
                changed.append(machine)
        for machine in changed:
            self.invariants.check(machine, Changes(), everything=True)


def _around(ends: Iterable[End]) -> list[Machine]:
    """The machines on these ends' cables."""
    return list(dict.fromkeys(one.machine for end in ends for one in end.cable.ends))


def _reroutes(machine: Machine, changes: Changes) -> bool:
    """Sharing flows with a tie does not count, nor does a new label that nothing points at yet."""
    kernel = machine.kernel
    replaced = itertools.chain(
        ((kernel.pushes.get(key), entry) for key, entry in changes.pushes.items()),
        ((kernel.labels[label], entry) for label, entry in changes.labels.items() if label in kernel.labels),
    )
    return any(changes.routes.values()) or any(
        old.group[0] != new.group[0] and first_weight(machine, old.group) != first_weight(machine, new.group)
        if isinstance(old, Push | Swap) and isinstance(new, Push | Swap)
        else new
        for old, new in replaced
    )


def _sessions(machine: Machine) -> dict[tuple[int, str], Neighbor]:
    adjacencies = machine.router.snapshot().adjacencies() if machine.router else ()
    return {(one.interface.index, one.address): one for one in adjacencies}


def _link_settings(values: Direction, real: Direction | None) -> LinkSettings:
    """The missing direction of a one-way link carries the protocol and admits no traffic."""
    weight: Weight = values.weight
    return LinkSettings(
        *weight._replace(bandwidth_kbps=max(1, weight.bandwidth_kbps)), real.policy if real else 0
    )

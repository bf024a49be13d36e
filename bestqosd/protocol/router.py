"""The Router, which joins the parts.

A driver reports what happens through the `receive` and `set_` methods. Then, and whenever `deadline`
passes, it calls `think`, puts the changes into the data plane, and only then sends what `transmit`
returns. That order is what makes a label forward before anyone hears of it.
"""

import hashlib
import math
from collections.abc import Iterable, Mapping
from itertools import islice
from random import Random

from bestqosd.protocol import prefixes
from bestqosd.protocol.domain import Domain
from bestqosd.protocol.edge import Edge
from bestqosd.protocol.fib import LAST_LABEL, Changes, Inherited, Steering
from bestqosd.protocol.handover import Handover, Saved
from bestqosd.protocol.journal import Journal
from bestqosd.protocol.labels import Labels
from bestqosd.protocol.links import Links
from bestqosd.protocol.messages import Fact, Node, Prefixes, Report, Update
from bestqosd.protocol.neighbors import Neighbors
from bestqosd.protocol.offers import Offers
from bestqosd.protocol.pool import BLOCK, LabelPool
from bestqosd.protocol.port import Port
from bestqosd.protocol.relays import LEASE_S, Relays
from bestqosd.protocol.session import Ending, Session, stall_limit_s
from bestqosd.protocol.settings import MAX_PREFIXES, Interface, Settings
from bestqosd.protocol.standbys import Standbys
from bestqosd.protocol.traces import Traces
from bestqosd.protocol.vectors import Vectors
from bestqosd.protocol.wire import Datagram

_STEP_DESTINATIONS = 400
_STEP_PREFIXES = 1000
_ROUND_S = 0.02
_BURST_ROUNDS = 10
_FEW_ROUTES = 500
"""With no more than these, a repair takes about as long as passing the news on would."""


class Router:
    def __init__(
        self,
        settings: Settings,
        entropy: Random,
        now: float,
        inherited: Inherited | None = None,
        saved: Saved | None = None,
        last_label: int = LAST_LABEL,
    ):
        inherited = inherited or Inherited()
        self.settings = settings
        self.journal = Journal()
        self.revision = 0
        self._fingerprint = _fingerprint(settings)
        self.warm = bool(inherited.labels) and saved is not None and saved.fingerprint == self._fingerprint
        """Whether an earlier process's entries forward until ours are ready."""
        self._life = entropy.randrange(1, 2**32)
        blocks = {label // BLOCK for label in inherited.labels}.union(saved.blocks if saved else ())
        self._pool = LabelPool(blocks, now + settings.grace_s + LEASE_S, last_label)
        self.neighbors = Neighbors(settings, self._life, entropy, self.journal, self)
        self.vectors = Vectors(settings.id, self.journal)
        self.domain = Domain(settings, self.vectors, self.journal)
        self.offers = Offers(settings, self.domain)
        self.labels = Labels(settings.id, self.offers, self._pool, self.journal, now)
        self.standbys = Standbys(self.offers, self._pool)
        self.links = Links(settings, self._life, self.vectors, self.domain, self.offers, self.journal)
        adopted = inherited if self.warm else None
        self.handover = Handover(settings, self.offers, self.labels, adopted, saved, now)
        self.relays = Relays(settings.id, self.offers, self.labels, self.handover.live.values(), self.journal)
        self.traces = Traces(settings.id, self.labels, self.handover.live.values())
        self.edge = Edge(settings, self.domain, self.offers, self.relays, self.journal, inherited.tables, now)
        self._present: dict[int, Interface] = {}
        self._parts: dict[int, tuple[str, ...]] = {}
        self._steering: Steering | None = None
        self._inputs: frozenset[int] | None = None
        self._longest_dead_s = 0.0
        self._next_round_at = -math.inf
        self._changed_at = now
        self._stirred = self._urgent = True
        self._put_off = False
        self._must_sweep = not self.warm
        self._upkeep_at = now
        self.configure(settings, now)

    @property
    def saved(self) -> Saved:
        """To be stored whenever it changes, before the step's changes are applied."""
        return Saved(self._pool.blocks, self._fingerprint, self.handover.neighbors)

    @property
    def deadline(self) -> float:
        return min(self.neighbors.deadline, self._routing_deadline())

    @property
    def converged(self) -> bool:
        """Whether this router has nothing left to compute, to say or to wait for."""
        ports = self.handover.live
        waiting = self.offers.waiting or self.relays.waiting or self.handover.adopted
        busy = self._work or self._stirred or self.standbys.deadline < math.inf
        return not (busy or waiting) and all(
            port.heard_synced and port.mtu and not port.backlog and session.sender.idle
            for session, port in ports.items()
        )

    def configure(self, settings: Settings, now: float) -> None:
        """Apply new settings; whatever is the same is left alone. The id cannot change."""
        self.settings = self.offers.settings = self.links.settings = settings
        self.handover.settings = self.edge.settings = settings
        if self._fingerprint != _fingerprint(settings):
            self._fingerprint = _fingerprint(settings)
            if self.handover.adopted:
                self.handover.abandon()
                self._must_sweep = self._urgent = True
        self.domain.configure(settings, now)
        metrics = tuple(metric.word for metric in sorted(settings.metrics))
        tags = tuple(sorted(settings.tags.items()))
        self.vectors.originate(Node(settings.id, 0, self._life, metrics, tags, settings.relay_tables), now)
        self.set_interfaces(self._present.values(), now)
        self.links.restrict(self.handover.ended)

    def set_interfaces(self, interfaces: Iterable[Interface], now: float) -> None:
        """All the interfaces that can be used now, whether or not the settings name them."""
        self._present = {interface.index: interface for interface in interfaces}
        self.neighbors.configure(self.settings, self._present, now)
        self._refresh_links(now)

    def set_prefixes(self, own: frozenset[str], main: frozenset[str], now: float) -> None:
        """What this router originates, and what else its main table holds."""
        added, removed = self.edge.prefixes.set_local(own, main)
        for part in prefixes.resplit(self._parts, own, added, removed):
            self.vectors.originate(Prefixes(self.settings.id, 0, part, self._parts[part]), now)
        if sum(map(len, self._parts.values())) < len(own):
            self.journal.warn(
                f"too many prefixes to originate (the limit is {MAX_PREFIXES:,}); the rest are left out", now
            )
        self._stirred = True

    def set_drained(self, drained: bool, now: float) -> None:
        self.links.drained = drained
        self._refresh_links(now)

    def set_sent_bytes(self, sent_bytes: Mapping[int, int], now: float) -> bool:
        """Take the interfaces' byte counters, by index. Returns whether a congestion level changed."""
        changed = self.links.sample(sent_bytes, self.neighbors.interfaces, now)
        for session, port in self.handover.live.items():
            session.busy = self.links.occupancy[port.key[0]].busy
            if port.key[0] in changed:
                self.links.refresh(port, now)
                self._stirred = True
        return bool(changed)

    def set_active_slots(self, slots: set[int], now: float) -> None:
        """The slots whose flows have sent packets since the last call."""
        self.edge.slots.note_activity(slots, now)
        self._stirred = True

    def receive(
        self, data: bytes, ifindex: int, source: str, now: float, arrived: float | None = None
    ) -> None:
        self.neighbors.receive(data, (ifindex, source), now if arrived is None else arrived, now)

    def think(self, now: float) -> Changes:
        self.neighbors.expire(now)
        if now < self._routing_deadline():
            return Changes()
        if self.vectors.setbacks:
            self.relays.distrust(self.vectors.setbacks, now)
            self.vectors.setbacks.clear()
            # Bad news is passed on before a long search, so it crosses the domain at the speed of the links.
            large = self.domain.best is not None and self.domain.best.route_count > _FEW_ROUTES
            if large and not self._urgent and not self._put_off:
                self._put_off = True
                return Changes()
        self._stirred = self._put_off = False
        present = set(self._present)
        for session in self.handover.expire(present, now):
            self.neighbors.end(session, Ending.RESET, now)
        for port in self.vectors.worth_asking_again():
            self.neighbors.end(port.session, Ending.RESET, now)
        self.labels.rest_s = self.settings.grace_s + stall_limit_s(self._longest_dead_s)
        for part in (self.vectors, self.offers, self.labels, self.edge, self.relays, self.standbys):
            part.tick(now)
        if self._urgent or now >= self._next_round_at or self.domain.deadline <= now:
            self._round(now)
        self.offers.forget_unused()
        changes = self._collect(present, now)
        parts = (self.vectors, self.domain, self.offers, self.labels, self.handover, self.edge, self.relays)
        self._upkeep_at = min(part.deadline for part in (*parts, self.standbys))
        return changes

    def transmit(self, now: float) -> list[Datagram]:
        self.labels.announce()
        for port in self.handover.live.values():
            port.flush(now)
        return self.neighbors.transmit(now)

    def session_started(self, session: Session, now: float) -> None:
        port = self.handover.open(session)
        self.vectors.attach(port, now)
        self._note_hello(port, now)
        self.journal.event("neighbor_up", neighbor=port.neighbor, interface=session.interface.name)

    def session_ended(self, session: Session, ending: Ending, now: float) -> None:
        port = self.handover.close(session, ending, now)
        self.vectors.detach(port, now)
        self.links.fail(port, now)
        self._stirred, self._next_round_at = True, min(self._next_round_at, now)
        name = session.interface.name
        self.journal.event("neighbor_down", neighbor=port.neighbor, interface=name, reason=ending.value)

    def session_spoke(self, session: Session, updates: list[Update], now: float) -> None:
        port = self.handover.live[session]
        self._stirred = True
        if session.changed:
            self._note_hello(port, now)
        for update in updates:
            if update.forgotten:
                self.handover.heard_forgotten(port, now)
            reports: list[Report[Fact]] = [*update.nodes, *update.links, *update.prefixes]
            self.journal.counters["reports_received"] += len(reports)
            self.journal.counters["labels_received"] += len(update.labels) + len(update.revised)
            for report in reports:
                self.vectors.receive(port, report, now)
            self.standbys.note(self.offers.receive(port, update.labels, update.revised), now)
            self.offers.withdraw(port, update.gone)
            self.labels.release(port, update.released, now)
            for probe in update.probes:
                self.relays.receive(probe, now)
            for trace in update.traces:
                self.traces.receive(trace)
            port.heard_synced |= update.synced
            if update.clean:
                self.handover.heard_clean(port, now)

    @property
    def _work(self) -> bool:
        return bool(self.vectors.touched or self.offers.dirty or self.edge.prefixes.dirty)

    def _routing_deadline(self) -> float:
        if self._stirred:
            return -math.inf
        return min(self._upkeep_at, self._next_round_at) if self._work else self._upkeep_at

    def _note_hello(self, port: Port, now: float) -> None:
        self._longest_dead_s = max(self._longest_dead_s, port.session.hello.dead_ms / 1000)
        self.links.refresh(port, now)
        self._stirred = True

    def _refresh_links(self, now: float) -> None:
        """A stricter policy must reach the data plane in the very next step, however much work that is."""
        ports = (*self.handover.live.values(), *self.handover.ended)
        links = self.settings.links
        self._urgent |= any(
            port.policy & ~links[port.session.interface.name].policy
            for port in ports
            if port.session.interface.name in links
        )
        for port in self.handover.live.values():
            self.links.refresh(port, now)
        self._stirred, self._next_round_at = True, min(self._next_round_at, now)

    def _round(self, now: float) -> None:
        """Link state to best sets to labels to edge tables. Rounds come at once at first, then paced."""
        for fact in self.domain.absorb(now):
            self.edge.prefixes.learn(fact)
        busy = self.domain.needs_search or bool(self.offers.dirty)
        if self.domain.needs_search:
            changed = self.domain.search(now)
            self.offers.best_sets_changed(changed)
            if changed:
                self.journal.event("best_sets_changed", count=len(changed), destinations=changed[:20])
        dirty = self.offers.dirty
        batch = list(islice(dirty, None if self._urgent else _STEP_DESTINATIONS))
        for destination in batch:
            del dirty[destination]
            selected = self.offers.select(destination, now)
            self.labels.bind(destination, selected + self.standbys.beside(destination, selected), now)
        self.standbys.note(batch, now)
        for destination in self.relays.with_dependants(batch):
            self.edge.refresh(destination, now)
        self.edge.finish(_STEP_PREFIXES, now)
        self._urgent = False
        if busy:
            self.revision += 1
            self._changed_at = now
        if busy and len(batch) < _STEP_DESTINATIONS:
            self._next_round_at = max(self._next_round_at, now - _BURST_ROUNDS * _ROUND_S) + _ROUND_S

    def _collect(self, present: set[int], now: float) -> Changes:
        changes = Changes(self.labels.changes, self.edge.changes)
        self.labels.changes, self.edge.changes = {}, {}
        quiet_since = now if self._work or self.offers.waiting else self._changed_at
        caught_up = self.handover.caught_up(present, quiet_since, now)
        if self._steering is not None:
            changes.sweep = self.handover.sweep(now)
        if self.edge.steering != self._steering and (caught_up or self._steering is not None):
            changes.steering = self._steering = self.edge.steering
        if self._must_sweep and self._steering is not None:
            changes.sweep, self._must_sweep = True, False
        if changes.sweep:
            self.edge.reserved = frozenset()
        if not self.offers.dirty:
            self.handover.greet()
        inputs = self.handover.inputs
        if inputs != self._inputs:
            changes.inputs = self._inputs = inputs
        return changes


def _fingerprint(settings: Settings) -> str:
    """Inherited entries are safe only under the same id and link policies."""
    policies = sorted((name, link.policy) for name, link in settings.links.items())
    return hashlib.sha256(repr((settings.id, policies)).encode()).hexdigest()[:32]

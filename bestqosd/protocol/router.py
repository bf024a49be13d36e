"""The Router, which joins the parts and is all that a driver touches.

A driver reports what happens through `receive` and the `set_` methods. Then, and whenever `deadline` passes,
it takes a step: it calls `think`, puts the changes into the data plane, and only then sends what `transmit`
returns. That order is what makes a label forward before anyone hears of it.

Each part owns its state and returns what has changed. The Router hands that to the next part.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from random import Random

from bestqosd.protocol.adjacency.addressing import Endpoint
from bestqosd.protocol.adjacency.haste import Haste
from bestqosd.protocol.adjacency.neighbors import Heard, Neighbors, News, Up
from bestqosd.protocol.adjacency.restart import Restart
from bestqosd.protocol.adjacency.session import Ending, stall_limit_s
from bestqosd.protocol.adjacency.states import Adjacency, Marker
from bestqosd.protocol.diagnostics import Diagnostics
from bestqosd.protocol.edge.prefixes import resplit
from bestqosd.protocol.edge.relays import Relays
from bestqosd.protocol.edge.tables import Edge
from bestqosd.protocol.fib import (
    LAST_LABEL,
    Abilities,
    Changes,
    Inherited,
    LabelEntry,
    LinkId,
    Push,
    Reading,
    Saved,
)
from bestqosd.protocol.labels.handover import Handover
from bestqosd.protocol.labels.offers import Offers
from bestqosd.protocol.labels.own_labels import OwnLabels
from bestqosd.protocol.labels.pool import LabelPool
from bestqosd.protocol.labels.traces import Traces
from bestqosd.protocol.linkstate.domain import Domain
from bestqosd.protocol.linkstate.graph import DomainGraph
from bestqosd.protocol.linkstate.monitor import Monitor
from bestqosd.protocol.linkstate.own_links import OwnLinks
from bestqosd.protocol.linkstate.vectors import SharedFacts as SharedFacts
from bestqosd.protocol.linkstate.vectors import Vectors
from bestqosd.protocol.pace import Pace
from bestqosd.protocol.protection import Protection
from bestqosd.protocol.protection.outlines import Outlines
from bestqosd.protocol.protection.paths import ExplicitPaths
from bestqosd.protocol.settings import MAX_PREFIXES, RELAY_LEASE_S, Interface, Settings
from bestqosd.protocol.snapshot import Snapshot
from bestqosd.protocol.takeover import Takeover
from bestqosd.protocol.wire import Datagram
from bestqosd.protocol.wire.messages import Fact, Incoming, Node, Outline, Prefixes, Report

_STEP_DESTINATIONS = 400
_STEP_PREFIXES = 1000
_FEW_ROUTES = 500
"""Up to this many routes, search at once. With more, flood a failure first."""


class Router:
    def __init__(
        self,
        settings: Settings,
        entropy: Random,
        now: float,
        inherited: Inherited | None = None,
        saved: Saved | None = None,
        read_label: Callable[[int], LabelEntry | None] | None = None,
        last_label: int = LAST_LABEL,
        abilities: Abilities | None = None,
        shared_facts: SharedFacts | None = None,
    ):
        """With `read_label`, a trace shows what the data plane holds rather than what it should."""
        inherited, abilities, me = inherited or Inherited(), abilities or Abilities(), settings.id
        self._settings = settings
        self._life = entropy.randrange(1, 2**32)
        self._diagnostics = diagnostics = Diagnostics()
        self._neighbors = Neighbors(settings, self._life, entropy, diagnostics, abilities.repairs)
        self._restart = Restart(settings, inherited, saved, now)
        self._vectors = Vectors(me, diagnostics, shared_facts)
        self._graph = DomainGraph(me, diagnostics)
        self._domain = Domain(settings, self._vectors, self._graph)
        self._monitor = Monitor(abilities.repairs, diagnostics)
        self._links = OwnLinks(settings, self._life, self._domain, self._monitor, diagnostics)
        self._offers = Offers(settings, self._graph)
        blocks = inherited.blocks.union(saved.blocks if saved else ())
        self._pool = LabelPool(blocks, now + settings.grace_s + RELAY_LEASE_S, last_label)
        self._labels = OwnLabels(me, self._offers, self._pool, diagnostics, now)
        self._handover = Handover(self._neighbors.up, self._offers, self._labels, self._restart)
        self._traces = Traces(me, self._neighbors, read_label or self._labels.entry)
        self._relays = Relays(me, self._offers, self._labels, self._neighbors, diagnostics)
        outline = Outline(me, 0, self._life, (), False, abilities.copies)
        outlines = Outlines(outline, self._vectors, self._domain, now)
        paths = ExplicitPaths(self._life, self._labels, self._pool)
        self._protection = Protection(me, abilities, self._neighbors.up, self._links, outlines, paths)
        choosers = (self._offers, self._relays, self._protection.copies)
        self._edge = Edge(settings, self._domain, *choosers, diagnostics, inherited.tables)
        self._present: dict[int, Interface] = {}
        self._prefix_parts: dict[int, tuple[str, ...]] = {}
        self._takeover = Takeover(self._neighbors.up, self._restart, self._handover, self._edge, self._pool)
        self._pace = Pace(self._neighbors)
        self._longest_dead_s = 0.0
        self._revision = 0
        self._changed_at = now
        self._urgent = True
        """The next round must come at once and be complete, or traffic could cross a forbidden link."""
        self._search_put_off = self._search_held = self._reconfigured = False
        self.configure(settings, now)

    @property
    def deadline(self) -> float:
        return min(self._neighbors.deadline, self._routing_deadline())

    @property
    def next_hello_at(self) -> float:
        return min((one.session.keepalive_at for one in self._neighbors.up), default=math.inf)

    @property
    def drained(self) -> bool:
        return self._links.drained

    @property
    def revision(self) -> int:
        return self._revision

    @property
    def prefix_revision(self) -> int:
        """As in the snapshot, for a driver that asks after every step."""
        return self._edge.prefixes.revision

    @property
    def admitted_revision(self) -> int:
        """It changes with the answer of the snapshot's `admitted`."""
        return self._offers.admitted_revision

    @property
    def saved(self) -> Saved:
        """To be stored whenever it changes, before the step's changes are applied."""
        return self._takeover.saved(self._pace.steady)

    @property
    def converged(self) -> bool:
        """Whether this router has nothing left to compute, to say or to wait for."""
        busy = self._has_work or self._pace.whole_at == -math.inf or self._offers.deadline < math.inf
        waiting = self._relays.waiting or self._edge.gateways.waiting
        waiting |= not (self._protection.settled and self._monitor.settled)
        return not (busy or waiting or self._restart.in_progress) and all(
            Marker.SYNCED in one.heard
            and one in self._links.originated
            and one.outbox.haste <= Haste.TIDYING
            and one.session.sender.idle
            for one in self._neighbors.up
        )

    def overdue(self, now: float) -> bool:
        """Whether `think` would give a neighbour up. A driver then reads its sockets first."""
        return self._neighbors.has_expired(now)

    def only_transmits(self, now: float) -> bool:
        """Whether `think` has nothing to do, so that a step may be `transmit` alone."""
        return not (self._reconfigured or now >= self._routing_deadline() or self.overdue(now))

    def snapshot(self) -> Snapshot:
        parts = (self._diagnostics, self._neighbors, self._vectors, self._graph, self._domain, self._links,
                 self._offers, self._labels, self._handover, self._traces, self._edge, self._monitor,
                 self._protection)  # fmt: skip
        return Snapshot(self._settings, self._revision, self._restart.in_progress, *parts)

    def configure(self, settings: Settings, now: float) -> None:
        """Apply new settings; whatever is the same is left alone. The id cannot change."""
        self._settings, self._reconfigured = settings, True
        self._urgent |= self._restart.configure(settings)
        self._domain.configure(settings, now)
        self._links.configure(settings, self._links.drained)
        self._offers.configure(settings)
        self._edge.configure(settings)
        metrics = tuple(metric.word for metric in sorted(settings.metrics))
        tags = tuple(sorted(settings.tags.items()))
        self._vectors.originate(Node(settings.id, 0, self._life, metrics, tags, settings.relay_tables), now)
        self.set_interfaces(self._present.values(), now)

    def set_interfaces(self, interfaces: Iterable[Interface], now: float) -> None:
        """All the interfaces that can be used now, whether or not the settings name them."""
        self._present = {interface.index: interface for interface in interfaces}
        self._follow(self._neighbors.configure(self._settings, self._present, now), now)
        self._refresh_links((*self._neighbors.up, *self._handover.stale), now)
        self._pace.hurry_round(now)

    def set_prefixes(
        self,
        own: frozenset[str],
        now: float,
        loose: frozenset[str] = frozenset(),
        summaries: frozenset[str] = frozenset(),
    ) -> None:
        """What this router originates; what is left to the host's shorter routes; and what it refuses."""
        changed = resplit(self._prefix_parts, own, *self._edge.prefixes.set_local(own, loose, summaries))
        self._prefix_parts |= changed
        for part, prefixes in changed.items():
            self._vectors.originate(Prefixes(self._settings.id, 0, part, prefixes), now)
        if sum(map(len, self._prefix_parts.values())) < len(own):
            text = f"too many prefixes to originate (the limit is {MAX_PREFIXES:,}); the rest are left out"
            self._diagnostics.warn(text, now)
        self._pace.stir()

    def set_drained(self, drained: bool, now: float) -> None:
        self._links.configure(self._settings, drained)
        self._refresh_links(self._neighbors.up, now)
        self._pace.hurry_round(now)

    def hold_search(self, held: bool) -> None:
        """While held, a new router meets its neighbours, but finds no route and so passes no fact on."""
        self._search_held, self._urgent = held, True
        self._pace.stir()

    def set_sent_bytes(self, sent_bytes: Mapping[int, int], now: float) -> bool:
        """Take the interfaces' byte counters, by index. Returns whether a congestion level changed."""
        changed = self._links.sample(sent_bytes, self._neighbors.interfaces, now)
        if adjacencies := [one for one in self._neighbors.up if one.key.ifindex in changed]:
            self._refresh_links(adjacencies, now)
        return bool(changed)

    def set_readings(self, readings: Mapping[LinkId, Reading], now: float) -> bool:
        """Take what the echoes show. Returns whether that calls for a step."""
        due_at = self._monitor.deadline
        if adjacencies := self._monitor.read(readings, self._links.occupancy, now):
            self._refresh_links(adjacencies, now)
            self._pace.hurry_round(now)
        self._pace.whole_by(self._monitor.deadline)
        return bool(adjacencies) or self._monitor.deadline < due_at

    def set_active_slots(self, slots: set[int], now: float) -> None:
        """The slots whose flows have sent packets since the last call."""
        self._offers.reconsider(self._edge.slots.note_activity(slots, now))
        self._pace.stir()

    def receive(
        self, data: bytes, ifindex: int, source: str, now: float, arrived: float | None = None
    ) -> float:
        """Returns a time before which this has not brought `deadline`, which is slow to ask on a hub."""
        arrived, peer = now if arrived is None else arrived, Endpoint(ifindex, source)
        if not (news := self._neighbors.receive(data, peer, arrived, now)):
            return self._neighbors.deadline_for(peer)
        self._follow(news, now)
        return min(self._neighbors.deadline_for(peer), self._routing_deadline())

    def clear_neighbor(self, neighbor: str, now: float) -> None:
        self._follow(self._neighbors.clear(neighbor, now), now)

    def start_trace(self, push: Push) -> int:
        """Returns the serial under which the snapshot has its hops, until `end_trace`."""
        return self._traces.start(push)

    def end_trace(self, serial: int) -> None:
        self._traces.end(serial)

    def think(self, now: float) -> Changes:
        pace, up, offers, protection = self._pace, self._neighbors.up, self._offers, self._protection
        if ended := self._neighbors.expire(now):
            self._follow(ended, now)
        strict = self._reconfigured or not (pace.steady or all(Marker.CLEAN in one.sent for one in up))
        self._reconfigured = False
        if self._passes_news_on_first(now) or now < pace.deadline(self._has_work):
            return Changes(strict=strict)
        tidying, whole, gateways = pace.take_tidying(now), pace.take_whole(now), self._edge.gateways
        if whole and (recovered := self._monitor.take_due(now)):
            self._refresh_links(recovered, now)
        if protecting := whole or now >= protection.deadline:
            offers.reconsider(protection.tick(now))
        if whole:
            self._tick(now)
        elif tidying:
            self._tidy(now)
        if whole or now >= offers.deadline:
            offers.tick(self._restart.in_progress, now)
        if losing := now >= gateways.deadline:
            self._edge.tick_gateways(now)
        due = self._urgent or now >= pace.round_at or now >= self._domain.deadline
        routed = due and self._round(whole, now)
        offers.release_unused()
        changes = Changes(self._labels.take_changes(), strict=strict)
        if whole or routed or losing or changes.labels:
            self._collect(changes, whole, now)
        if protecting:
            protection.collect(changes, whole)
        pace.parts_at = min(offers.deadline, gateways.deadline, protection.review(now))
        pace.tidy_by(min(self._vectors.deadline, self._domain.deadline, self._labels.deadline))
        if self._vectors.has_changes:
            pace.tidy_by(now)
        return changes

    def transmit(self, now: float) -> list[Datagram]:
        self._labels.announce()
        return self._neighbors.transmit(now)

    def signs_of_life(self) -> list[Datagram]:
        """Keeps the sessions up. Alone of all methods, it may be called from another thread."""
        return self._neighbors.signs_of_life()

    def goodbyes(self) -> list[Datagram]:
        return self._neighbors.goodbyes()

    def take_events(self) -> list[dict[str, object]]:
        return self._diagnostics.take_events()

    @property
    def _has_work(self) -> bool:
        return self._vectors.pressing or self._offers.has_work or bool(self._edge.prefixes.dirty)

    def _routing_deadline(self) -> float:
        return -math.inf if self._vectors.alarming else self._pace.deadline(self._has_work)

    def _follow(self, news: Iterable[News], now: float) -> None:
        for item in news:
            adjacency = item.adjacency
            if isinstance(item, Heard):
                if item.link_changed:
                    self._refresh_links([adjacency], now)
                for update in item.updates:
                    self._read(adjacency, update, now)
                continue
            self._pace.stir()
            where = {"neighbor": adjacency.neighbor, "interface": adjacency.session.interface.name}
            if isinstance(item, Up):
                self._handover.open(adjacency)
                self._vectors.attach(adjacency, now)
                self._refresh_links([adjacency], now)
                self._diagnostics.event("neighbor_up", **where)
            else:
                self._handover.close(adjacency, item.ending, self._settings.grace_s, now)
                self._vectors.detach(adjacency, now)
                self._monitor.close(adjacency, item.ending is Ending.CARRIER)
                self._protection.paths.close(adjacency)
                self._protection.note_link_change()
                self._offers.set_link(adjacency, self._links.fail(adjacency, now), now)
                self._pace.hurry_round(now)
                self._diagnostics.event("neighbor_down", **where, reason=item.ending.value)

    def _read(self, adjacency: Adjacency, update: Incoming, now: float) -> None:
        """Most news is of links and labels that this router does not use, and that calls for no step."""
        pace, vectors, counters = self._pace, self._vectors, self._diagnostics.counters
        if not self._has_work:
            pace.note_first_news(now)
        reports: list[Report[Fact]] = [*update.nodes, *update.links, *update.prefixes, *update.outlines]
        if reports:
            counters["reports_received"] += len(reports)
            for report in reports:
                vectors.receive(adjacency, report, now)
            if vectors.has_changes and pace.steady and not self._has_work and self._learn(now):
                pace.stir()
        if update.labels or update.revised or update.gone:
            counters["labels_received"] += self._offers.receive(adjacency, update, now)
            pace.parts_by(self._offers.deadline)
        if update.released:
            self._labels.release(adjacency, update.released, now)
            pace.tidy_by(self._labels.deadline)
        if update.explicit:
            self._protection.paths.receive(adjacency, update.explicit)
            pace.parts_by(self._protection.paths.deadline)
        marked = update.forgotten or update.synced or update.clean
        if marked or update.probes or update.traces or vectors.troubled or not pace.steady:
            pace.stir()
            for probe in update.probes:
                self._offers.reconsider(self._relays.receive(probe, now))
            for trace in update.traces:
                self._traces.receive(trace)
            self._handover.receive(adjacency, update, now)

    def _refresh_links(self, adjacencies: Iterable[Adjacency], now: float) -> None:
        for adjacency in adjacencies:
            self._longest_dead_s = max(self._longest_dead_s, adjacency.session.hello.dead_ms / 1000)
            old = self._links.links.get(adjacency)
            if link := self._links.refresh(adjacency, now, self._restart.in_progress):
                self._offers.set_link(adjacency, link, now)
                self._urgent |= bool(old and old.policy & ~link.policy)
                self._protection.note_link_change()
        self._pace.stir()

    def _passes_news_on_first(self, now: float) -> bool:
        """Bad news is sent before a long search, so that it crosses the domain at the speed of the links."""
        if not (degraded := self._vectors.take_degraded()):
            self._search_put_off = False
            return False
        self._offers.reconsider(self._relays.distrust(degraded, now))
        large = self._graph.best is not None and self._graph.best.route_count > _FEW_ROUTES
        self._search_put_off = large and self._has_work and not (self._urgent or self._search_put_off)
        return self._search_put_off

    def _tick(self, now: float) -> None:
        """What only a whole step does."""
        over, unclean = self._handover.expire(self._present, self._protection.repairs.covers, now)
        for adjacency in over:
            for part in (self._neighbors, self._links, self._monitor, self._offers):
                part.forget(adjacency)
        self._follow([self._neighbors.end(one, Ending.RESET, now) for one in unclean], now)
        refused = self._vectors.worth_asking_again()
        self._follow([self._neighbors.end(one, Ending.RESET, now) for one in refused], now)
        self._tidy(now)
        self._offers.reconsider(self._edge.tick(now))

    def _tidy(self, now: float) -> None:
        self._vectors.tick(now)
        rest_s = self._settings.grace_s + stall_limit_s(self._longest_dead_s)
        self._offers.reconsider(self._labels.tick(rest_s, now))

    def _learn(self, now: float) -> bool:
        """Take in the facts that have changed. Returns whether they leave more to do."""
        protection, edge = self._protection, self._edge
        for fact in self._domain.update(now):
            if isinstance(fact, Outline):
                self._offers.reconsider(protection.learn(fact))
            else:
                edge.prefixes.learn(fact)
        self._pace.tidy_by(self._vectors.deadline)
        self._pace.parts_by(protection.review(now))
        outdated = edge.set_spare_policies(protection.outlines.policies)
        return outdated or self._domain.needs_search or self._has_work

    def _round(self, whole: bool, now: float) -> bool:
        """Link state to best sets to labels to edge tables. Returns whether it went beyond link state."""
        domain, offers, edge = self._domain, self._offers, self._edge
        learnt = self._learn(now)
        busy = domain.needs_search or offers.has_work
        if domain.needs_search and self._settings.spreads:
            offers.examine_all(now)
        if domain.needs_search and not self._search_held and (changed := domain.search(now)):
            offers.best_sets_changed(changed)
            self._diagnostics.event("best_sets_changed", count=len(changed), destinations=changed[:20])
        # Only the links of routers within reach count, and the search may have changed those.
        if not (edge.set_spare_policies(self._protection.outlines.policies) or learnt or busy or whole):
            return False
        chosen = offers.choose(None if self._urgent else _STEP_DESTINATIONS, now)
        self._labels.bind(chosen, not self._settings.relay_tables, now)
        edge.follow(offers.take_examined() | chosen, _STEP_PREFIXES, now)
        self._urgent = False
        if busy:
            self._revision += 1
            self._changed_at = now
        if busy and len(chosen) < _STEP_DESTINATIONS:
            self._pace.note_round(now)
        return True

    def _collect(self, changes: Changes, whole: bool, now: float) -> None:
        pace, offers, takeover = self._pace, self._offers, self._takeover
        changes.pushes = self._edge.take_changes()
        if whole or not takeover.complete:
            unsettled = self._has_work or len(self._links.originated) < len(self._neighbors.up)
            # A restart waits for its ties too, or flows would leave their paths and return.
            unsettled |= offers.deadline < math.inf
            takeover.steer(changes, self._present, 0 if unsettled else now - self._changed_at, now)
            if not offers.has_work:
                self._handover.advance()
            takeover.admit(changes)
            changes.links = self._monitor.take_changes()
            pace.note_steady(takeover.complete and self._handover.steady and not self._vectors.troubled)
            pace.whole_by(min(self._restart.deadline, self._handover.deadline, self._monitor.deadline))
        else:
            changes.gateways, changes.routes = self._edge.gateways.take_changes()
        self._protection.repairs.set_kinds(self._edge.kinds.union(self._labels.kinds))
        pace.whole_by(self._edge.deadline)

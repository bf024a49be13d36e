"""Runs one Router against the kernel and the network."""

import asyncio
import logging
import math
import random
import time
from collections.abc import Callable
from dataclasses import replace

from bestqosd.classifier import Classifier, with_interfaces
from bestqosd.config import Config
from bestqosd.daemon.chores import Chore, Chores
from bestqosd.daemon.floating import Floating
from bestqosd.daemon.heartbeat import Heartbeat
from bestqosd.daemon.host_checks import host_troubles
from bestqosd.daemon.kernel_watch import KernelWatch
from bestqosd.daemon.reporting.alarms import Alarms
from bestqosd.daemon.reporting.events import Events
from bestqosd.daemon.reporting.history import History
from bestqosd.daemon.sockets import Sockets
from bestqosd.daemon.sources import rank_sources
from bestqosd.daemon.state_file import StateFile
from bestqosd.errors import BestqosError
from bestqosd.forwarding import KERNEL_BY_DEFAULT, Dataplane
from bestqosd.netlink.interfaces import ETHERNET
from bestqosd.protocol.agreement import disagreements
from bestqosd.protocol.fib import Changes, Steering, UdpPeer
from bestqosd.protocol.ordering import Ordering
from bestqosd.protocol.router import Router
from bestqosd.protocol.settings import Interface

log = logging.getLogger(__name__)


class Driver:
    def __init__(self, config: Config, dataplane: Dataplane, classifier: Classifier):
        self.config = config
        self.dataplane = dataplane
        self.classifier = classifier
        self.events, self.alarms, self.history = Events(), Alarms(), History()
        self.routes_changed = asyncio.Event()
        self._revisions = 0, 0
        self.started_at = self.stirred_at = time.monotonic()
        """The second is when an interface, a neighbour or the host's prefixes last changed."""
        self.damaged = asyncio.Event()
        self.outgrown = asyncio.Event()
        """Set when a core interface needs `ebpf`, and `auto` took `kernel` only because none did."""
        self.classifier_trouble: str | None = None
        self.refusals_changed = asyncio.Event()
        callbacks = (self.follow_interfaces, self._follow_prefixes, self.damaged.set)
        self.watch = KernelWatch(config, *callbacks, dataplane.carriage, dataplane.takes_whole)
        self.state = StateFile(config.state)
        entropy, earlier = random.SystemRandom(), (dataplane.inherited, self.state.saved)
        self.router = Router(
            config.settings,
            entropy,
            self.started_at,
            *earlier,
            dataplane.entry,
            abilities=dataplane.abilities,
        )
        self.warm = self.router.snapshot().restarting
        if dataplane.inherited.labels and self.state.drained:
            # A crash or an upgrade amid maintenance must not bring the traffic back.
            self.router.set_drained(True, self.started_at)
        self._awake = asyncio.Event()
        self._stepping = asyncio.Lock()
        self.sockets = Sockets(config.port, self._receive)
        self._heartbeat = Heartbeat(
            lambda: self.sockets.send(self.router.signs_of_life()), lambda: self.config.settings.hello_s
        )
        self._steering: Steering | None = None
        self._classifying = config.classifier
        self._classified = False
        self._sources: tuple[str, ...] = ()
        self._sources_for: object = None
        self._host_changed = True
        self._unconfigured: list[Interface] = []
        self._wanted_inputs: frozenset[int] = frozenset()
        self._inputs = frozenset[int](), frozenset[int]()
        self._wanted_peers: frozenset[UdpPeer] = frozenset()
        self._peers: frozenset[UdpPeer] = frozenset()
        self._links_changed = False
        self._ordering = Ordering()
        self._floating = Floating(dataplane.inherits)
        self.chores = Chores()
        self.on_interfaces: Callable[[], None] = lambda: None
        """Called when the core interfaces or their settings may have changed."""
        self._timer: asyncio.TimerHandle | None = None
        self._due_at = math.inf

    @property
    def converged(self) -> bool:
        busy = self._stepping.locked() or self.refusals_changed.is_set() or self._floating.deadline < math.inf
        installed = not (busy or self.dataplane.failed or self.classifier_trouble)
        return installed and not self.rerouting and self._steering is not None and self.router.converged

    @property
    def rerouting(self) -> bool:
        """Whether paths were lost a moment ago, so that nothing else should wait for the routing lock."""
        return self._ordering.deadline < math.inf

    @property
    def mismatches(self) -> list[str]:
        """Where this router and its host or the other routers do not suit each other."""
        troubles = list(host_troubles(self.watch, self.config, self.router.snapshot()))
        if self.dataplane.unwatched and any(one.wants_echoes for one in self.config.settings.links.values()):
            troubles.append(self.dataplane.unwatched)
        return [*disagreements(self.router), *troubles]

    def wake(self) -> None:
        self._awake.set()

    def hurry_chore(self, chore: Chore, within_s: float) -> None:
        self.chores.hurry(chore, time.monotonic() + within_s)
        self.wake()

    def _receive(self, data: bytes, ifindex: int, source: str, now: float, arrived: float) -> None:
        """Most datagrams need no step, or none yet."""
        due_at = self.router.receive(data, ifindex, source, now, arrived)
        if due_at <= now or self._stepping.locked():
            self._awake.set()
        elif due_at < self._due_at:
            self._set_timer(due_at)

    def read_links(self) -> None:
        if self.dataplane.links and self.router.set_readings(
            self.dataplane.links.readings(), time.monotonic()
        ):
            self.wake()

    async def start(self) -> None:
        if links := self.dataplane.links:
            asyncio.get_running_loop().add_reader(links.detector.news, self.read_links)
        await self.watch.start()
        await self.dataplane.place(self.watch.placement)
        await self._shape()
        self.follow_interfaces()
        self._follow_prefixes()
        await self.step()
        self._heartbeat.start()

    async def finish(self) -> None:
        """Wait for the step in progress, and let no other begin."""
        await self._stepping.acquire()

    def close(self) -> None:
        if links := self.dataplane.links:
            asyncio.get_running_loop().remove_reader(links.detector.news)
        self.watch.close()
        self.sockets.follow(())

    async def run(self) -> None:
        try:
            while True:
                self._awake.clear()
                await self.step()
                self.chores.run(now := time.monotonic())
                if (due_at := self._deadline) <= now:
                    await asyncio.sleep(0)
                    continue
                self._set_timer(due_at)
                await self._awake.wait()
        finally:
            self._set_timer(math.inf)
            self._heartbeat.stop()

    @property
    def _deadline(self) -> float:
        own = min(self._ordering.deadline, self._floating.deadline, self.chores.deadline)
        return min(self.router.deadline, own)

    def _set_timer(self, due_at: float) -> None:
        if due_at != self._due_at:
            if self._timer:
                self._timer.cancel()
            loop, self._due_at = asyncio.get_running_loop(), due_at
            self._timer = loop.call_at(due_at, self._on_timer) if due_at < math.inf else None

    def _on_timer(self) -> None:
        """Hellos and chores need no step, and so are spared the turn of the event loop that starts one."""
        self._timer, self._due_at, now = None, math.inf, time.monotonic()
        waiting = min(self._ordering.deadline, self._floating.deadline) <= now
        if waiting or self._awake.is_set() or self._stepping.locked() or not self.router.only_transmits(now):
            self._awake.set()
            return
        try:
            self._transmit()
            self._note_hellos(now)
            self._publish_events()
            self.chores.run(now)
        except Exception:
            # The loop would only log it, and there would be no next timer.
            self._awake.set()
            raise
        self._set_timer(self._deadline)

    def _note_hellos(self, now: float) -> None:
        self._heartbeat.note(min(now, self.router.next_hello_at - self.config.settings.hello_s))

    async def step(self) -> None:
        async with self._stepping:
            router = self.router
            if router.overdue(time.monotonic()):
                self.sockets.read_all()
            changes = router.think(time.monotonic())
            self._narrow_inputs(changes)
            await self._ordering.write(changes, self._install, self._transmit, time.monotonic())
            now = time.monotonic()
            self._call_for_review(changes)
            if self.watch.floating and self._floating.review(self.watch.floating, router.snapshot(), now):
                self._follow_prefixes()
            self._note_hellos(now)
            # A step that only passed bad news on is followed at once by the repair, so the log waits.
            if changes or router.deadline > now:
                self._publish_events()

    def _publish_events(self) -> None:
        for event in self.router.take_events():
            self.events.publish(event)
            if event["event"] == "neighbor_down":
                self.watch.far_ends.note_change()

    def _call_for_review(self, changes: Changes) -> None:
        """Without bounds or a page, a new path is no news: only traffic that loses or gains one is."""
        before, self._revisions = self._revisions, (self.router.revision, self.router.admitted_revision)
        if self._steering and (changes or before != self._revisions):
            watched = self.config.http or self.config.settings.bounded or changes.steering
            if watched or before[1] != self._revisions[1]:
                self.routes_changed.set()

    async def configure(self, config: Config) -> None:
        """Returns once the first step under the new configuration is in the kernel."""
        async with self._stepping:
            self.config, self._classified, self._host_changed = config, False, True
            known = (*self._unconfigured, *self.watch.interfaces.values())
            self._unconfigured = [one for one in known if not config.settings.link(one.name)]
            self.router.configure(config.settings, time.monotonic())
            self.watch.configure(config)
            self.follow_interfaces()
            self._heartbeat.retime()
        await self._shape()
        await self.step()
        if self._steering:
            self.routes_changed.set()
        self.wake()

    async def repair_dataplane(self) -> int:
        await self._shape()
        repaired = await self.dataplane.repair()
        self._follow_classifying()  # The operator may have removed a qdisc that stood in the way of ours.
        return repaired

    async def _shape(self) -> None:
        """Outside any step, since each change of a qdisc takes the kernel milliseconds."""
        try:
            await self.dataplane.shape(self.watch.shapes)
        except OSError as error:
            log.warning("cannot read the interfaces' queues: %s", error.strerror)
        self._follow_classifying()

    async def repair_classifier(self) -> int:
        try:
            repaired = await self.classifier.repair()
        except BestqosError as error:
            self._note_classifier_trouble(error)
            return 0
        if repaired:
            self.classifier_trouble = None
        return repaired

    async def send_refusals(self) -> None:
        """Outside any step, since nft takes milliseconds and only ICMP errors wait for it."""
        revision = self.dataplane.refusals_revision
        try:
            await self.classifier.refuse(self.dataplane.refusals())
        except BestqosError as error:
            self._note_classifier_trouble(error)
        if revision == self.dataplane.refusals_revision:
            self.refusals_changed.clear()

    def follow_interfaces(self) -> None:
        # An interface that has only left the configuration still carries packets while routes leave it.
        links, usable, before = self.watch.links, self.watch.interfaces, self._unconfigured
        self._unconfigured = [one for one in before if one.name in links and links[one.name].carrier]
        self.router.set_interfaces([*self._unconfigured, *usable.values()], time.monotonic())
        self.sockets.follow(usable.values())
        self._links_changed = True
        if self.dataplane.reason == KERNEL_BY_DEFAULT and any(
            one.needs_ebpf for one in self.watch.unsupported.values()
        ):
            self.outgrown.set()
        if self.watch.shapes != self.dataplane.shaper.wanted:
            self.damaged.set()
        self._follow_classifying()
        self.on_interfaces()
        self.wake()

    def _follow_classifying(self) -> None:
        # Not those that only should be shaped: an operator's qdisc may go by the priority, which ours sets.
        classifying = replace(
            with_interfaces(self.config.classifier, self.watch.links),
            tunnels=self.watch.far_ends.sockets,
            shaped=self.dataplane.shaper.names,
        )
        if classifying != self._classifying:
            self._classifying, self._classified = classifying, False
            self.wake()

    def _note_classifier_trouble(self, error: BestqosError) -> None:
        if str(error) != self.classifier_trouble:
            log.error("%s", error)
        self.classifier_trouble = str(error)

    def _follow_prefixes(self) -> None:
        watch, self._host_changed = self.watch, True
        self.stirred_at = now = time.monotonic()
        self._floating.review(watch.floating, self.router.snapshot(), now)
        own = watch.advertised - self._floating.withheld if self._floating.withheld else watch.advertised
        self.router.set_prefixes(own, now, frozenset(watch.loose), watch.summaries)
        self.wake()

    def _narrow_inputs(self, changes: Changes) -> None:
        """The router takes a lost neighbour's frames for a while, but a deleted interface has no more."""
        if changes.inputs is None and changes.udp_peers is None and not self._links_changed:
            return
        self._links_changed, self.stirred_at = False, time.monotonic()
        # A new neighbour may be a peer that has only now called, and it is about to send its prefixes.
        self.watch.far_ends.note_change()
        self._wanted_inputs = self._wanted_inputs if changes.inputs is None else changes.inputs
        self._wanted_peers = self._wanted_peers if changes.udp_peers is None else changes.udp_peers
        existing = {link.index for link in self.watch.links.values()}
        # Only on an input is the reverse-path filter off, which could drop a tunnel's hellos.
        # That lets no labels in, since those in UDP are taken from `udp_peers` alone.
        tunnels = (
            one.index
            for one in self.watch.interfaces.values()
            if self.watch.links[one.name].hardware != ETHERNET and not one.mpls
        )
        inputs = self._wanted_inputs.union(tunnels) & existing
        sections = ((one.index, self.config.settings.link(one.name)) for one in self.watch.links.values())
        udp_only = frozenset(index for index, link in sections if link and link.asks_for_udp)
        if changes.inputs is not None or (inputs, udp_only) != self._inputs:
            changes.inputs, changes.udp_only = self._inputs = inputs, udp_only
        peers = frozenset(peer for peer in self._wanted_peers if peer.ifindex in existing)
        changes.udp_peers, self._peers = None if peers == self._peers else peers, peers

    def _transmit(self) -> None:
        self.sockets.send(self.router.transmit(time.monotonic()))

    async def _follow_host(self) -> None:
        """Give the data plane what its routes take from the configuration and from the host's own state."""
        changed, self._host_changed = self._host_changed, False
        if changed:
            await self.dataplane.place(self.watch.placement)
            await self.dataplane.follow_host(self.watch.loose)
        if changed or self.router.prefix_revision != self._sources_for:
            self._sources_for, snapshot = self.router.prefix_revision, self.router.snapshot()
            self.watch.far_ends.set_at_risk(snapshot.might_take(self.watch.far_ends.prefixes))
            sources = rank_sources(self.config.source, self.watch.sources, snapshot)
            if sources != self._sources:
                self._sources = sources
                await self.dataplane.set_sources(sources)

    async def _install(self, changes: Changes) -> None:
        await self._follow_host()
        saved, stored, drained = self.router.saved, self.state.saved, self.router.drained
        if changes:
            # Whenever we crash, the file must list every label in the kernel, and no policy not yet there.
            if saved is not stored:
                self.state.store(replace(saved, fingerprint=stored.fingerprint if stored else ""), drained)
            refusals = self.dataplane.refusals_revision
            await self.dataplane.apply(changes)
            if refusals != self.dataplane.refusals_revision:
                self.refusals_changed.set()
        self.state.store(saved, drained)
        self._steering = changes.steering or self._steering
        if changes.steering or not self._classified:
            self._classified = True
            try:
                if self._steering:
                    await self.classifier.apply(self._classifying, self._steering)
                else:
                    await self.classifier.stand_by(self._classifying)
                self.classifier_trouble = None
            except BestqosError as error:
                self._note_classifier_trouble(error)

"""This router's own links: what settings, measurement and load make of each adjacency."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from bestqosd.protocol.adjacency.states import Adjacency, LinkKey
from bestqosd.protocol.diagnostics import Diagnostics
from bestqosd.protocol.fib import NextHop
from bestqosd.protocol.linkstate.domain import Domain
from bestqosd.protocol.linkstate.health import Condition
from bestqosd.protocol.linkstate.monitor import Monitor
from bestqosd.protocol.linkstate.occupancy import Occupancy
from bestqosd.protocol.settings import CongestionSettings, Interface, LinkSettings, Settings
from bestqosd.protocol.wire.messages import Link, pack_policy
from bestqosd.routing.traffic import Level
from bestqosd.routing.weights import Metric, Weight, drained, undrained

_PROTOCOL_SHARE = 0.25
_LEAST_BYTES_PER_S = 8_000
_NO_WEIGHT = Weight()
_THRESHOLDS = CongestionSettings()


@dataclass(frozen=True, slots=True)
class OwnLink:
    """The defaults are those of a link that has yet to be measured, and admits nothing."""

    next_hop: NextHop
    weight: Weight = _NO_WEIGHT
    advertised_weight: Weight = _NO_WEIGHT
    policy: int = 0
    level: int = 0
    mtu: int = 0
    up: bool = True
    condition: Condition | None = None
    """What makes it a last resort, which both weights then show."""


class OwnLinks:
    def __init__(
        self, settings: Settings, life: int, domain: Domain, monitor: Monitor, diagnostics: Diagnostics
    ):
        self.links: dict[Adjacency, OwnLink] = {}
        self.originated: dict[Adjacency, Link] = {}
        """The link vectors of those that are up and have a weight."""
        self.occupancy: dict[int, Occupancy] = {}
        self.drained = False
        self._settings = settings
        self._life = life
        self._domain = domain
        self._monitor = monitor
        self._diagnostics = diagnostics

    def configure(self, settings: Settings, drained: bool) -> None:
        """Each link follows at its next `refresh`."""
        self._settings, self.drained = settings, drained

    def level(self, ifindex: int) -> Level:
        occupancy = self.occupancy.get(ifindex)
        return occupancy.level if occupancy and self._settings.congestion else Level.CALM

    def sample(
        self, sent_bytes: Mapping[int, int], interfaces: Mapping[int, Interface], now: float
    ) -> set[int]:
        """Take the interfaces' byte counters, and return the indexes whose level changed."""
        thresholds = self._settings.congestion or _THRESHOLDS
        if self.occupancy.keys() != interfaces.keys():
            self.occupancy = {index: self.occupancy.get(index) or Occupancy() for index in interfaces}
        changed = set()
        for index, interface in interfaces.items():
            if index in sent_bytes and (link := self._settings.link(interface.name)):
                occupancy = self.occupancy[index]
                before = occupancy.level
                occupancy.sample(sent_bytes[index], link.speed_kbps(interface), thresholds, now)
                if (level := occupancy.level) != before and self._settings.congestion:
                    changed.add(index)
                    self._diagnostics.event("congestion", interface=interface.name, level=level.name.lower())
        for adjacency in self.links:
            if sampled := self.occupancy.get(adjacency.key.ifindex):
                adjacency.session.set_load(sampled.loaded and adjacency in self.originated, sampled.busy)
        return changed

    def refresh(self, adjacency: Adjacency, now: float, restarting: bool = False) -> OwnLink | None:
        """Work the link out afresh and advertise it. Returns it if it has changed."""
        old, interface = self.links.get(adjacency), adjacency.session.interface
        settings = self._settings.link(interface.name)
        if settings is None:
            return None
        if old and not old.up:
            # A stricter policy binds the labels of a lost neighbour too.
            link = replace(old, policy=old.policy & settings.policy)
        else:
            link = self._work_out(adjacency, settings, old, now)
            # The adopted entries allow for the link's real MTU, and must serve until that is known again.
            if restarting and not (adjacency.session.sizer.known or (old and old.mtu)):
                link = OwnLink(link.next_hop)
        if link == old:
            return None
        self.links[adjacency] = link
        if link.up and link.mtu:
            identity = (self._settings.id, 0, self._life, interface.index, adjacency.neighbor, interface.name)
            fact = Link(*identity, True, *link.advertised_weight, pack_policy(link.policy), link.level)
            self.originated[adjacency] = fact
            self._state_best(adjacency.key, now)
        return link

    def fail(self, adjacency: Adjacency, now: float) -> OwnLink:
        fact = self.originated.pop(adjacency, None)
        if fact is not None and not self._state_best(adjacency.key, now):
            self._domain.fail_own_link(fact, now)
        # Advertise it as drained, so that pinned flows move away while its labels still forward.
        old = self.links[adjacency]
        self.links[adjacency] = replace(old, up=False, advertised_weight=drained(old.weight))
        return self.links[adjacency]

    def forget(self, stale: Adjacency) -> None:
        del self.links[stale]

    def _state_best(self, key: LinkKey, now: float) -> bool:
        """Advertise the best session with one neighbour on one interface. False if there is none.

        There are two if the neighbour has two interfaces on the segment, or has just changed its address.
        Of two that share a next hop, only the later is watched.
        """
        sessions = {self.links[one].next_hop.link: one for one in self.originated if one.key == key}
        if best := min(sessions.values(), key=lambda one: self.links[one].weight.delay_us, default=None):
            self._domain.set_own_link(self.originated[best], self.links[best].weight, now)
        return best is not None

    def _work_out(
        self, adjacency: Adjacency, settings: LinkSettings, old: OwnLink | None, now: float
    ) -> OwnLink:
        session, interface = adjacency.session, adjacency.session.interface
        speed = settings.speed_kbps(interface)
        session.set_link(settings.delay_us is None, max(_LEAST_BYTES_PER_S, speed * 125 * _PROTOCOL_SHARE))
        # A bridge or a queue between the two ends could not cut up a labelled packet, and would drop it.
        whole = session.hello.whole and session.hello.mac == interface.peer_mac
        next_hop = NextHop(interface.index, session.address, session.hello.mac, whole)
        if session.udp:
            next_hop = NextHop(interface.index, session.address, b"", source=session.source)
        condition = self._monitor.follow(adjacency, next_hop, settings, now)
        measured, metrics = session.meter and session.meter.published, self._settings.metrics
        delay_us, jitter_us, loss = settings.delay_us, settings.jitter_us, settings.loss
        if measured:
            delay_us = measured.delay_us
            jitter_us = measured.jitter_us if Metric.JITTER in metrics else jitter_us
            loss = measured.loss if Metric.LOSS in metrics else loss
        elif delay_us is None and not (old and old.mtu):
            return OwnLink(next_hop)
        # A link whose delay was configured until now keeps it while it is first measured.
        earlier_us = undrained(old.weight).delay_us if old else 0
        weight = Weight(delay_us or earlier_us or 1, speed, settings.cost, jitter_us, loss)
        if condition:
            # Any other last resort still carries something, and so must beat a silent link.
            weight = drained(drained(weight) if condition is Condition.SILENT else weight)
        advertised = drained(weight) if self.drained else weight
        level = self.level(interface.index)
        return OwnLink(next_hop, weight, advertised, settings.policy, level, session.mtu, True, condition)

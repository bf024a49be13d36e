"""This router's own links: what settings, measurement and load make of each adjacency."""

from collections.abc import Iterable, Mapping

from msgspec.structs import replace

from bestqosd.protocol.domain import Domain
from bestqosd.protocol.fib import NextHop
from bestqosd.protocol.journal import Journal
from bestqosd.protocol.measure import Meter
from bestqosd.protocol.messages import Link, pack_policy
from bestqosd.protocol.occupancy import Occupancy
from bestqosd.protocol.offers import Offers
from bestqosd.protocol.port import Port, drained
from bestqosd.protocol.settings import CongestionSettings, Interface, LinkSettings, Settings
from bestqosd.protocol.vectors import Vectors
from bestqosd.routing.traffic import Level
from bestqosd.routing.weights import LINK_LIMIT, Metric, Weight

UNKNOWN_SPEED_KBPS = 1_000_000
_PROTOCOL_SHARE = 0.25
_LEAST_BYTES_PER_S = 8_000


def bandwidth_kbps(link: LinkSettings, interface: Interface) -> int:
    return min(LINK_LIMIT, link.bandwidth_kbps or interface.speed_kbps or UNKNOWN_SPEED_KBPS)


class Links:
    def __init__(
        self,
        settings: Settings,
        life: int,
        vectors: Vectors,
        domain: Domain,
        offers: Offers,
        journal: Journal,
    ):
        self.settings = settings
        self.drained = False
        self.occupancy: dict[int, Occupancy] = {}
        self._life = life
        self._vectors = vectors
        self._domain = domain
        self._offers = offers
        self._journal = journal
        self._stated: dict[Port, Link] = {}

    def level(self, ifindex: int) -> Level:
        occupancy = self.occupancy.get(ifindex)
        return occupancy.level if occupancy and self.settings.congestion else Level.CALM

    def sample(
        self, sent_bytes: Mapping[int, int], interfaces: Mapping[int, Interface], now: float
    ) -> set[int]:
        """Take the interfaces' byte counters, and return the indexes whose level changed."""
        thresholds = self.settings.congestion or CongestionSettings()
        self.occupancy = {index: self.occupancy.get(index) or Occupancy() for index in interfaces}
        changed = set()
        for index, interface in interfaces.items():
            if index in sent_bytes:
                before = self.level(index)
                speed = bandwidth_kbps(self.settings.links[interface.name], interface)
                self.occupancy[index].sample(sent_bytes[index], speed, thresholds, now)
                if self.level(index) != before:
                    changed.add(index)
                    self._journal.event(
                        "congestion", interface=interface.name, level=self.level(index).name.lower()
                    )
        for port in self._stated:
            if port.session.meter and port.key[0] in self.occupancy:
                port.session.meter.loaded = self.occupancy[port.key[0]].loaded
        return changed

    def refresh(self, port: Port, now: float) -> None:
        """State the link to a live neighbour as it is now."""
        session = port.session
        interface, link = session.interface, self.settings.links[session.interface.name]
        session.changed = False
        session.meter = (session.meter or Meter()) if link.delay_us is None else None
        speed = bandwidth_kbps(link, interface)
        session.sender.bytes_per_s = max(_LEAST_BYTES_PER_S, speed * 125 * _PROTOCOL_SHARE)
        weight = self._weight(port, link, speed)
        if weight is None:
            return
        mtu = min(max(1280, interface.mtu), session.hello.mtu)
        next_hop = NextHop(interface.index, session.address, session.hello.mac)
        advertised = drained(weight) if self.drained else weight
        state = (weight, advertised, link.policy, self.level(interface.index), mtu, next_hop)
        if state == (port.weight, port.advertised_weight, port.policy, port.level, port.mtu, port.next_hop):
            return
        port.weight, port.advertised_weight, port.policy, port.level, port.mtu, port.next_hop = state
        self._offers.port_changed(port)
        identity = (self.settings.id, 0, self._life, interface.index, port.neighbor, interface.name)
        fact = self._stated[port] = Link(*identity, True, *advertised, pack_policy(link.policy), port.level)
        self._domain.own_weights[fact.key] = weight
        self._vectors.originate(fact, now)
        self._vectors.touched[self._vectors.records[fact.key]] = None

    def fail(self, port: Port, now: float) -> None:
        fact = self._stated.pop(port, None)
        # A neighbour that has changed its address has two sessions on one link for a moment.
        if fact is not None and all(other.key != fact.key for other in self._stated.values()):
            del self._domain.own_weights[fact.key]
            self._vectors.originate(replace(fact, up=False), now)

    def restrict(self, ended: Iterable[Port]) -> None:
        """A policy binds the labels of a lost neighbour too."""
        for port in ended:
            link = self.settings.links.get(port.session.interface.name)
            if link is not None and port.policy & ~link.policy:
                port.policy &= link.policy
                self._offers.port_changed(port)

    def _weight(self, port: Port, link: LinkSettings, speed: int) -> Weight | None:
        """None until a new link has been measured; one that was configured keeps its delay meanwhile."""
        configured = Weight(
            max(1, link.delay_us or port.weight.delay_us), speed, link.cost, link.jitter_us, link.loss
        )
        meter = port.session.meter
        if meter is None:
            return configured
        if meter.published is None:
            return configured if port in self._stated else None
        measured, metrics = meter.published, self.settings.metrics
        return configured._replace(
            delay_us=measured.delay_us,
            jitter_us=measured.jitter_us if Metric.JITTER in metrics else link.jitter_us,
            loss=measured.loss if Metric.LOSS in metrics else link.loss,
        )

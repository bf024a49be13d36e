"""What the operator decides about a router, and what the machine says about its interfaces."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from ipaddress import IPv4Network, IPv6Network
from typing import Literal, NamedTuple

from bestqosd.protocol.fib import Queue
from bestqosd.protocol.sections import Sections
from bestqosd.routing.choice import Requirement
from bestqosd.routing.traffic import EVERYTHING
from bestqosd.routing.weights import DEFAULT_METRICS, LINK_LIMIT, Metric

DEFAULT_CLASS = "default"

DEFAULT_PORT = 1021

MAX_ID_BYTES = 64
MAX_KEYS = 4
MAX_CLASSES = 64
MAX_NEIGHBORS = 256
MAX_ROUTERS = 20_000
MAX_LINKS = 200_000
MAX_PREFIXES = 100_000
"""In the whole domain."""
MIN_HELLO_S = 0.05
MAX_DEAD_S = 120.0
MAX_GRACE_S = 300.0
MIN_DETECT_S, MAX_DETECT_S = 0.01, 60.0
UNKNOWN_SPEED_KBPS = 1_000_000
LOST_S = 0.5
"""Routes outlast their last path by this much, since another is usually found, and BGP would see them go."""
RELAY_LEASE_S = 30.0
"""How long a relay's label may be used, from when the probe that found it was sent."""
SLOT_IDLE_S = 60.0
"""A slot whose flows have sent nothing for this long is freed."""

UNNUMBERED = {4: "192.0.0.8", 6: "fe80::62:6573:7471:6f73"}
"""Where a tunnel that has no address of that IP version sends from. The first is RFC 7600's dummy address."""

Encapsulation = Literal["auto", "mpls", "udp"]


def ip_version(address: str) -> int:
    return 6 if ":" in address else 4


def is_link_local(address: str) -> bool:
    """Whether it is in fe80::/10."""
    return address.startswith(("fe8", "fe9", "fea", "feb")) and address[4:5] == ":"


@dataclass(frozen=True)
class NamedNeighbors:
    """With either, an interface sends no multicast and answers no one else."""

    called: tuple[str, ...] = ()
    answered: tuple[IPv4Network | IPv6Network, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.called or self.answered)


@dataclass(frozen=True)
class LinkSettings:
    """A core interface. The values describe the outgoing direction."""

    delay_us: int | None = 1000
    """None measures delay, jitter and loss."""
    bandwidth_kbps: int | None = None
    """None takes the interface's speed."""
    cost: int = 10
    jitter_us: int = 0
    loss: int = 0
    policy: int = EVERYTHING
    neighbors: NamedNeighbors = NamedNeighbors()
    encapsulation: Encapsulation = "auto"
    detect_s: float = 0.3
    """The silence after which traffic is diverted; 0 is off."""
    lossy: float = 0.05
    """The share of lost packets from which the link is a last resort; 0 is off."""

    @property
    def asks_for_udp(self) -> bool:
        return self.encapsulation == "udp" or (self.encapsulation == "auto" and bool(self.neighbors))

    @property
    def wants_echoes(self) -> bool:
        return bool(self.detect_s or self.lossy or self.delay_us is None)

    def speed_kbps(self, interface: "Interface") -> int:
        return min(LINK_LIMIT, self.bandwidth_kbps or interface.speed_kbps or UNKNOWN_SPEED_KBPS)


@dataclass(frozen=True)
class ClassSettings:
    name: str
    requirement: Requirement = field(default_factory=Requirement)
    deflect: bool = False
    queue: Queue = Queue.NORMAL
    spread: bool = False
    duplicate: bool = False


@dataclass(frozen=True)
class CongestionSettings:
    """Thresholds are shares of a link's bandwidth."""

    deflection: float = 0.5
    critical: float = 0.8
    hysteresis: float = 0.1
    stability_s: float = 2.0
    """How long a link must stay under a threshold before its level falls."""
    interval_s: float = 0.1
    smoothing: float = 0.5
    """The weight of the newest sample in the moving average."""


@dataclass(frozen=True)
class Settings:
    id: str
    links: Mapping[str, LinkSettings] = field(default_factory=dict)
    """Core interfaces, by name or pattern."""
    classes: tuple[ClassSettings, ...] = (ClassSettings(DEFAULT_CLASS),)
    """Always includes the default class."""
    tags: Mapping[str, int] = field(default_factory=dict)
    matched_tags: int = 0
    """One bit for each tag id that this router's classifier can set."""
    keys: Mapping[int, bytes] = field(default_factory=dict, repr=False)
    """By id, 0 to 255. With none, datagrams are not authenticated."""
    metrics: tuple[Metric, ...] = DEFAULT_METRICS
    max_routes: int = 32
    """The route budget for each destination; 0 lifts it."""
    full_topology: bool = False
    relay_tables: bool = False
    hello_s: float = 1.0
    dead_s: float = 4.0
    grace_s: float = 60.0
    """How long a silent neighbour's labels remain a last resort, and ours remain for it."""
    congestion: CongestionSettings | None = None
    sections: Sections = field(default_factory=Sections)

    def link(self, interface: str) -> LinkSettings | None:
        return self.links.get(self.sections.find(interface))

    @cached_property
    def spreads(self) -> bool:
        return any(one.spread for one in self.classes)

    @cached_property
    def measures(self) -> bool:
        return any(link.delay_us is None for link in self.links.values())

    @cached_property
    def bounded(self) -> bool:
        return any(one.requirement.bounds for one in self.classes)

    @property
    def duplicates(self) -> bool:
        return any(one.duplicate for one in self.classes)

    def uses_relays(self, requirement: Requirement) -> bool:
        """Relays find cheap paths within a delay bound, which relay tables alone would miss."""
        return (
            self.relay_tables
            and requirement.prefer is Metric.COST
            and Metric.DELAY in dict(requirement.bounds)
        )


class OwnAddress(NamedTuple):
    text: str
    subnet: str


@dataclass(frozen=True)
class Interface:
    """An interface that is up, has a carrier and has an address to send from."""

    index: int
    name: str
    address: str
    """Its IPv6 link-local address, without a scope. With named neighbours it may have none."""
    mac: bytes
    mtu: int
    speed_kbps: int | None = None
    peer_mac: bytes = b""
    """That of a veth's other end, if our data plane can pass on packets that arrive unsegmented."""
    others: tuple[OwnAddress, ...] = ()
    """Its other addresses, if it is a tunnel or has named neighbours."""
    mpls: bool = True
    udp: bool = False
    """The ways in which labels may cross it."""

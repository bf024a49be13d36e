"""What a router wants its data plane to do.

A packet's route names a gateway, the classifier names a table, and the two together name a push.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, IntEnum
from typing import NamedTuple

LABEL_BYTES = 4
NUMBER_BYTES = 12
"""What a duplicated packet has under its labels, by which the egress tells a second copy."""
LABEL_PORT = 6635
"""Of MPLS in UDP, from RFC 7510."""
UDP_HEADER_BYTES = {4: 28, 6: 48}
"""With the IP header, by IP version."""
SMALLEST_IPV6_MTU = 1280
FIRST_LABEL = 16
LAST_LABEL = 2**20 - 2
"""Linux holds at most 2**20 - 1 labels, counted from 0."""

LABEL_BLOCK = 256
"""The saved state records labels in blocks of this many, so that it seldom changes."""

PUSH_INTERFACE = "bestqos0"
"""Every route into the domain leaves by it, and every packet out of the domain arrives on it."""
PUSH_PEER = "bestqos1"

TABLE_SHIFT = 16
CLASSIFIED = 0xD000
"""The classifier puts this, plus the number of a packet's table, in the upper half of its priority."""

MAX_TABLES = 4095
MAX_SLOTS = 7
MAX_MEMBERS = 8


class Queue(IntEnum):
    """Its value goes in a label's traffic-class bits, and is the class selector of labelled UDP's DSCP."""

    NORMAL = 0
    BULK = 1
    REALTIME = 5

    @property
    def word(self) -> str:
        """The name that users type."""
        return self.name.lower()


QUEUE_HANDLE = 0xB5000000
"""On a shaped interface, a priority of this plus a place names a queue. dataplane/queues.c has them too."""
QUEUE_PLACES = {Queue.BULK: 1, Queue.NORMAL: 2, Queue.REALTIME: 3}
CONTROL_PLACE = 4
CONTROL_PRIORITY = 7
"""That of the protocol's own datagrams."""


class LinkId(NamedTuple):
    """A link to one neighbour, as a data plane tells it from a frame."""

    ifindex: int
    peer: str | bytes
    """The neighbour's address with labels in UDP, or else its MAC address."""


class NextHop(NamedTuple):
    ifindex: int
    address: str
    """The neighbour's, without a scope."""
    mac: bytes
    whole: bool = False
    """Whether it takes packets that are not yet segmented or checksummed."""
    source: str = ""
    """If there is one, labels travel in UDP from this address of ours, and `mac` is empty."""

    @property
    def link(self) -> LinkId:
        return LinkId(self.ifindex, self.address if self.source else self.mac)


class UdpPeer(NamedTuple):
    """A neighbour whose labelled UDP is accepted."""

    ifindex: int
    address: str
    local: str


class Member(NamedTuple):
    via: NextHop
    labels: tuple[int, ...]
    """One label, or two for a relay path; outermost first."""
    weight: int = 1
    branch: str = ""
    """With `via`, it decides which flows the member gets. Labels must not, since they change under flows."""


Group = tuple[Member, ...]
"""A next-hop group of up to MAX_MEMBERS. Each flow keeps to one member, and they get flows by weight."""


def shares(group: Group) -> list[float]:
    total = sum(member.weight for member in group)
    return [member.weight / total for member in group]


class Swap(NamedTuple):
    group: Group
    traffic: int = 0
    """The tag assignments that it may carry, which choose its repairs. With 0 it is never repaired."""

    @staticmethod
    def to(via: NextHop, label: int) -> "Swap":
        return Swap((Member(via, (label,)),))


class Push(NamedTuple):
    group: Group
    mtu: int
    """The largest IP packet that fits the whole path of every member, under its labels."""
    queue: Queue = Queue.NORMAL
    traffic: int = 0
    """As in `Swap`."""
    copy: Member | None = None
    """Each packet is then numbered, and sent this way too. The copy is never repaired."""

    @staticmethod
    def to(via: NextHop, labels: tuple[int, ...], mtu: int) -> "Push":
        return Push((Member(via, labels),), mtu)


class Route(NamedTuple):
    gateway: int
    """A number of 32 bits, never 0, that stands for the routers that originate the prefix."""
    mtu: int
    """The least among the gateway's pushes, or 0 if it has had none."""


class Action(Enum):
    POP = "pop"
    """For a label: remove it, then switch on the next label or route the IP packet here."""
    REFUSE = "refuse"
    """For a prefix or a push: answer with an ICMP error."""
    HOST = "host"
    """For a prefix of our own or a tunnel's far end: follow the host's routes, though the domain's match."""


LabelEntry = Swap | Action
RouteEntry = Route | Action
PushEntry = Push | Action
PushKey = tuple[int, int]
"""A table, from 1 to MAX_TABLES, and a gateway. Packets for which there is no entry are dropped."""
RepairKey = tuple[LinkId, int]
"""A link, and the `traffic` of the entries that go round it by this repair while it is diverted."""


class Watch(NamedTuple):
    """How the data plane looks after a link. It diverts the link by itself, on silence or a lost carrier."""

    via: NextHop
    session: int = 0
    """Echoes are sent unless this is 0. Another value starts afresh."""
    detect_s: float = 0.0
    """0 never finds the link silent."""
    no_carrier: bool = False


class Reading(NamedTuple):
    """What echoes have shown of a link. The counts are totals that start anywhere, and wrap at 2**32."""

    answered: bool = False
    """Whether any echo has come back in this session. Until then, nothing else is known."""
    silent: bool = False
    silences: int = 0
    sent: int = 0
    lost: int = 0
    """Of our labelled packets, up to the last echo that came back."""
    sent_bytes: int = 0
    queued: bool = False
    """Whether an echo has waited in a queue on its way out, within the last second."""
    repaired: int = 0
    """Packets that have gone round the link."""


class Abilities(NamedTuple):
    """What a data plane can do beyond switching."""

    repairs: bool = True
    """It answers echoes and diverts links."""
    copies: bool = True


@dataclass(frozen=True)
class Steering:
    """Which table each kind of packet uses. Every table named here is filled before it is named."""

    tables: Mapping[tuple[str, int, int], int]
    """By class name, tag assignment and slot. Classes that never deflect have slot 0 alone."""
    unmarked: int
    """For packets that were not classified: its paths admit every assignment."""
    slot: int = 0
    """A flow of a deflecting class keeps the slot, 1 to MAX_SLOTS, that was current when it began.

    A flow whose slot is in neither `tables` nor `merged` takes the current one.
    """
    merged: Mapping[int, int] = field(default_factory=dict)
    """Flows in one of these slots move to its twin, whose paths are the same."""


@dataclass
class Changes:
    """A step's difference. In each of the dicts, None removes the entry."""

    labels: dict[int, LabelEntry | None] = field(default_factory=dict)
    pushes: dict[PushKey, PushEntry | None] = field(default_factory=dict)
    gateways: dict[int, int | None] = field(default_factory=dict)
    """Each with the MTU of its routes, or 0."""
    routes: dict[str, RouteEntry | None] = field(default_factory=dict)
    """By prefix, as `ipaddress` prints it."""
    links: dict[LinkId, Watch | None] = field(default_factory=dict)
    repairs: dict[RepairKey, Member | None] = field(default_factory=dict)
    """Each has one label, which goes on top and leads to the link's far end."""
    steering: Steering | None = None
    inputs: frozenset[int] | None = None
    """The interfaces that accept labelled frames from now on."""
    udp_only: frozenset[int] = frozenset()
    """With `inputs`: those among them that take labels from `udp_peers` alone."""
    udp_peers: frozenset[UdpPeer] | None = None
    sweep: bool = False
    """Remove whatever an earlier process left that this one has not asked for."""
    strict: bool = False
    """Write every push now: the step applies a new policy, or may report old labels as unused."""

    def __bool__(self) -> bool:
        entries = self.labels or self.pushes or self.gateways or self.routes or self.links or self.repairs
        return bool(entries or self.steering or self.sweep) or (self.inputs, self.udp_peers) != (None, None)


@dataclass(frozen=True)
class Inherited:
    """What an earlier process left forwarding in the kernel."""

    labels: frozenset[int] = frozenset()
    tables: frozenset[int] = frozenset()
    inputs: frozenset[int] = frozenset()

    @property
    def blocks(self) -> frozenset[int]:
        return frozenset(label // LABEL_BLOCK for label in self.labels)


@dataclass(frozen=True)
class Saved:
    """What one process leaves for the next, beside the kernel's own tables."""

    blocks: frozenset[int]
    """The blocks of labels that are in use or resting."""
    fingerprint: str
    """Stands for the settings under which the kernel's entries are safe to keep."""
    neighbors: frozenset[tuple[int, str]]
    """Those that may use the kernel's labels, each with the index of its interface."""

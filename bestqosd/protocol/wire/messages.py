"""Everything that routers say to each other. proto/README.md gives the meaning of each field.

Maps ignore unknown keys and arrays ignore extra items, so a later release may add either.
"""

from operator import attrgetter
from typing import Annotated, Any, Generic, TypeVar

from msgspec import UNSET, Meta, Raw, Struct, UnsetType

from bestqosd.protocol.fib import FIRST_LABEL, LAST_LABEL, MAX_MEMBERS, SMALLEST_IPV6_MTU
from bestqosd.protocol.settings import MAX_DEAD_S, MAX_GRACE_S, MAX_ID_BYTES, MAX_NEIGHBORS
from bestqosd.routing.traffic import ASSIGNMENTS, EVERYTHING, MAX_TAGS, Level
from bestqosd.routing.weights import LINK_LIMIT, Weight, extend

PREFIX_PARTS = 64
MAX_PART = 4096
"""Prefixes in one part, so that any part fits an update."""
MAX_HOPS = 1024
MAX_STEPS = 250
"""Of an explicit path, which a label's TTL must outlast."""
MAX_VIA = 2**16
CEILING = 2**61
"""Half the range of a `Sum`, so whatever a router adds to a value under it is still well formed."""

Number = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Sum = Annotated[int, Meta(ge=0, le=2**62)]
LowSum = Annotated[int, Meta(ge=0, lt=CEILING)]
LinkValue = Annotated[int, Meta(ge=0, le=LINK_LIMIT)]
LabelNumber = Annotated[int, Meta(ge=FIRST_LABEL, le=LAST_LABEL)]
Stack = Annotated[tuple[LabelNumber, ...], Meta(max_length=8)]
Name = Annotated[str, Meta(min_length=1, max_length=MAX_ID_BYTES)]
Path = Annotated[tuple[Name, ...], Meta(min_length=1, max_length=MAX_HOPS)]
PolicyBytes = Annotated[bytes, Meta(max_length=ASSIGNMENTS // 8)]
LevelNumber = Annotated[int, Meta(ge=0, le=int(Level.CRITICAL))]
Mtu = Annotated[int, Meta(ge=SMALLEST_IPV6_MTU, le=LINK_LIMIT)]


def pack_policy(policy: int) -> bytes:
    """The shortest pattern that repeats to the policy; nothing at all for "everything"."""
    if policy == EVERYTHING:
        return b""
    packed = policy.to_bytes(ASSIGNMENTS // 8, "little")
    while len(packed) > 1 and packed[: len(packed) // 2] == packed[len(packed) // 2 :]:
        packed = packed[: len(packed) // 2]
    return packed


def unpack_policy(packed: bytes) -> int:
    size = ASSIGNMENTS // 8
    return int.from_bytes((packed * size)[:size], "little") if packed else EVERYTHING


class Hello(Struct, frozen=True, omit_defaults=True):
    router: Name
    life: Number
    dead_ms: Annotated[int, Meta(ge=1, le=int(MAX_DEAD_S * 1000))]
    grace_ms: Annotated[int, Meta(ge=0, le=int(MAX_GRACE_S * 1000))]
    mtu: Mtu
    mac: Annotated[bytes, Meta(max_length=32)]
    whole: bool = False
    udp: bool = False
    no_mpls: bool = False
    sizing: bool = False
    echoes: bool = False
    explicit: bool = False


class Timing(Struct, frozen=True, array_like=True):
    """A request to time the link if `held_us` is None; otherwise the answer to the one stamped `stamp_us`."""

    stamp_us: Number
    held_us: Number | None = None
    probes_seen: Number = 0
    busy: bool = False


class Sizing(Struct, frozen=True, array_like=True):
    """It numbers a padded packet. In any other it asks whether that arrived, or with `arrived` answers."""

    serial: Number
    arrived: bool | None = None


class Packet(Struct, frozen=True, omit_defaults=True):
    cookie: Number = 0
    echo: Number = 0
    counter: Number = 0
    hello: Hello | None = None
    timing: Timing | None = None
    ack: Number = 0
    seq: Number = 0
    data: bytes = b""
    close: str = ""
    sizing: Sizing | None = None
    lazy: bool = False
    padding: bytes = b""


class Node(Struct, frozen=True, array_like=True, gc=False):
    router: Name
    seq: Sum
    life: Number
    metrics: Annotated[tuple[Name, ...], Meta(max_length=16)]
    tags: Annotated[tuple[tuple[Name, Number], ...], Meta(max_length=MAX_TAGS)]
    relay_tables: bool

    @property
    def key(self) -> tuple[str | int, ...]:
        return (self.router,)


class Prefixes(Struct, frozen=True, array_like=True, gc=False):
    router: Name
    seq: Sum
    part: Annotated[int, Meta(ge=0, lt=PREFIX_PARTS)]
    prefixes: Annotated[tuple[Annotated[str, Meta(max_length=49)], ...], Meta(max_length=MAX_PART)]

    @property
    def key(self) -> tuple[str | int, ...]:
        return (self.router, self.part)


class Link(Struct, frozen=True, array_like=True, gc=False):
    router: Name
    seq: Sum
    life: Number
    number: Number
    tail: Name
    interface: Name
    up: bool
    delay_us: Annotated[int, Meta(ge=1, le=LINK_LIMIT)]
    bandwidth_kbps: LinkValue
    cost: LinkValue
    jitter_us: LinkValue
    loss: LinkValue
    policy: PolicyBytes
    level: LevelNumber

    @property
    def key(self) -> tuple[str | int, ...]:
        return (self.router, self.life, self.number, self.tail)

    @property
    def weight(self) -> Weight:
        return Weight(self.delay_us, self.bandwidth_kbps, self.cost, self.jitter_us, self.loss)


class Arc(Struct, frozen=True, array_like=True, gc=False):
    number: Number
    tail: Name
    delay_us: LinkValue
    policy: PolicyBytes


class Outline(Struct, frozen=True, array_like=True, gc=False):
    """All of a router's links that can carry an explicit path, also those that no best set uses."""

    router: Name
    seq: Sum
    life: Number
    arcs: Annotated[tuple[Arc, ...], Meta(max_length=MAX_NEIGHBORS)]
    drained: bool
    merges: bool

    @property
    def key(self) -> tuple[str | int, ...]:
        return (self.router, "outline")


Fact = Node | Prefixes | Link | Outline
_Fact = TypeVar("_Fact", bound=Fact, covariant=True)


class Report(Struct, Generic[_Fact], frozen=True, array_like=True, gc=False):
    fact: _Fact
    used: bool
    flood_ms: Annotated[int, Meta(ge=0, le=600_000)] = 0


class Advert(Struct, array_like=True, gc=False):
    label: LabelNumber
    destination: Name
    via: Annotated[str, Meta(max_length=MAX_VIA)]
    """The routers on the way, each ended by a tab. One string decodes several times faster than a list."""
    delay_us: Sum
    bandwidth_kbps: LinkValue
    cost: Sum
    jitter_us: Sum
    loss: Sum
    policy: PolicyBytes
    level: LevelNumber
    rank: Sum
    mtu: Mtu
    retired: bool

    @property
    def weight(self) -> Weight:
        return Weight(self.delay_us, self.bandwidth_kbps, self.cost, self.jitter_us, self.loss)

    @property
    def path(self) -> tuple[str, ...]:
        return (*self.via.split("\t")[:-1], self.destination)

    def visits(self, router: str) -> bool:
        return router == self.destination or f"\t{router}\t" in "\t" + self.via

    def after(self, link: Weight) -> Weight:
        """The weight of a link followed by this label's path."""
        return extend(link, (self.delay_us, self.bandwidth_kbps, self.cost, self.jitter_us, self.loss))


class Revision(Struct, frozen=True, array_like=True, gc=False):
    """The part of an advert that changes most often, at a quarter of the size."""

    label: LabelNumber
    delay_us: LowSum
    bandwidth_kbps: LinkValue
    cost: LowSum
    jitter_us: LowSum
    loss: LowSum
    level: LevelNumber
    retired: bool


class Narrow(Struct, frozen=True, array_like=True):
    """Release 0.1.0 refuses an Advert with an MTU under 1,280, so such a value travels beside it."""

    label: LabelNumber
    mtu: Annotated[int, Meta(ge=1024, lt=SMALLEST_IPV6_MTU)]


_unrevisable = attrgetter("destination", "via", "policy", "rank", "mtu")


def briefest(old: Advert | None, new: Advert) -> Advert | Revision:
    """The shortest way to say `new` to a neighbour that has been told `old`."""
    if old is None or _unrevisable(old) != _unrevisable(new) or not (_is_low(old) and _is_low(new)):
        return new
    sums = new.cost, new.jitter_us, new.loss
    return Revision(new.label, new.delay_us, new.bandwidth_kbps, *sums, new.level, new.retired)


class Probe(Struct, frozen=True):
    """A search for a relay. It carries all of its own state, out along `trail` and back again."""

    serial: Number
    destination: Name
    policy: PolicyBytes
    bound_us: Sum
    along_delay: bool
    trail: Path
    delay_us: Sum
    cost: Sum
    best_cost: Sum
    relay: Advert | None = None
    returning: bool = False


class Way(Struct, frozen=True):
    """A member of a traced group."""

    interface: Annotated[str, Meta(max_length=MAX_ID_BYTES)]
    next_hop: Annotated[str, Meta(max_length=MAX_ID_BYTES)]
    labels: Stack
    weight: Annotated[int, Meta(ge=1, le=LINK_LIMIT)]


class Hop(Struct, frozen=True):
    """What one router's data plane does with a traced label stack."""

    router: Name
    action: Annotated[str, Meta(max_length=32)]
    labels: Stack = ()
    interface: Annotated[str, Meta(max_length=MAX_ID_BYTES)] = ""
    group: Annotated[tuple[Way, ...], Meta(max_length=MAX_MEMBERS)] | UnsetType = UNSET
    """All the members, where there are several. The trace follows the first."""


class Trace(Struct, frozen=True):
    """Outward it carries a label stack. Each router sends its `hop` back along `trail`."""

    serial: Number
    trail: Path
    labels: Stack = ()
    hop: Hop | None = None
    distance: Annotated[int, Meta(ge=0, le=MAX_HOPS)] = 0


class Step(Struct, frozen=True, array_like=True, gc=False):
    number: Number
    tail: Name


class Ask(Struct, frozen=True, array_like=True):
    """A request for a label that follows these links and no others."""

    serial: Number
    steps: Annotated[tuple[Step, ...], Meta(max_length=MAX_STEPS)]
    life: Number
    policy: PolicyBytes


class Grant(Struct, frozen=True, array_like=True):
    """The answer to an Ask, which a later one replaces."""

    serial: Number
    label: LabelNumber | None
    mtu: LinkValue


class Explicit(Struct, omit_defaults=True):
    asks: list[Ask] = []
    unasked: list[Number] = []
    grants: list[Grant] = []


class Update(Struct, omit_defaults=True):
    """One message of the reliable stream. Its fields are applied in this order.

    With a sixteenth field, msgspec would begin every one with other bytes than the golden packets have.
    """

    forgotten: bool = False
    nodes: list[Report[Node]] = []
    links: list[Report[Link]] = []
    prefixes: list[Report[Prefixes]] = []
    labels: list[Advert] = []
    narrow: list[Narrow] = []
    revised: list[Revision] = []
    gone: list[LabelNumber] = []
    released: list[LabelNumber] = []
    probes: list[Probe] = []
    traces: list[Trace] = []
    outlines: list[Report[Outline]] = []
    explicit: Explicit | None = None
    synced: bool = False
    clean: bool = False


class Incoming(Update):
    """An Update as it is received. Its labels stay msgpack, which `adverts` reads."""

    labels: Raw = Raw()  # type: ignore[assignment]
    narrow: Raw = Raw()  # type: ignore[assignment]
    revised: Raw = Raw()  # type: ignore[assignment]


def under_ceiling(update: Incoming) -> Incoming:
    """Leave out values so large that adding to them would make our own updates malformed."""
    facts: tuple[list[Any], ...] = (update.nodes, update.links, update.prefixes, update.outlines)
    for reports in filter(None, facts):
        reports[:] = [one for one in reports if one.fact.seq < CEILING]
    if update.probes:
        update.probes = [one for one in update.probes if max(one.delay_us, one.cost) < CEILING]
    return update


def _is_low(advert: Advert) -> bool:
    sums = advert.delay_us | advert.cost | advert.jitter_us | advert.loss | advert.rank
    return sums < CEILING and len(advert.via) + MAX_ID_BYTES < MAX_VIA

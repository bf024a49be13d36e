"""The machines and cables of a simulated network."""

import math
from collections.abc import Coroutine
from dataclasses import dataclass, field
from typing import Any, Literal

from bestqosd.protocol.fib import (
    Changes,
    Inherited,
    LabelEntry,
    LinkId,
    Member,
    PushEntry,
    PushKey,
    RepairKey,
    Route,
    RouteEntry,
    Saved,
    Steering,
    UdpPeer,
    Watch,
)
from bestqosd.protocol.ordering import Ordering
from bestqosd.protocol.router import Router
from bestqosd.protocol.settings import Interface, Settings

CableState = Literal["up", "down", "cut"]
_ENTRIES = ("labels", "pushes", "gateways", "routes", "links", "repairs")


class Kernel:
    """A data plane that does what `Changes` says, and outlives its daemon."""

    def __init__(self) -> None:
        self.labels: dict[int, LabelEntry] = {}
        self.pushes: dict[PushKey, PushEntry] = {}
        self.gateways: dict[int, int] = {}
        self.routes: dict[str, RouteEntry] = {}
        self.links: dict[LinkId, Watch] = {}
        self.repairs: dict[RepairKey, Member] = {}
        self.diverted: set[LinkId] = set()
        self.inputs: frozenset[int] = frozenset()
        self.udp_peers: frozenset[UdpPeer] = frozenset()
        self._left_peers: frozenset[UdpPeer] = frozenset()
        self.steering: Steering | None = None
        self.traffic: dict[int, int] = {}
        """For each table in use, the tag assignments that are steered into it."""
        self._left: dict[str, set[Any]] = {kind: set() for kind in _ENTRIES}

    def entry(self, table: int, prefix: str) -> PushEntry | None:
        """What becomes of a packet for this prefix, once it is classified."""
        route = self.routes.get(prefix)
        if not isinstance(route, Route):
            return route
        return self.pushes.get((table, route.gateway)) if route.gateway in self.gateways else None

    def repair(self, member: Member, traffic: int) -> Member | None:
        """The way round that the member's packets take now, if any."""
        diverted = self.diverted and member.via.link in self.diverted
        return self.repairs.get((member.via.link, traffic)) if diverted else None

    def inherit(self) -> Inherited:
        self.repairs, self.diverted = {}, set()
        self._left = {kind: set(getattr(self, kind)) for kind in _ENTRIES}
        self._left_peers = self.udp_peers
        tables = {table for table, _ in self.pushes}.union(self.traffic)
        return Inherited(frozenset(self.labels), frozenset(tables), self.inputs)

    def apply(self, changes: Changes) -> None:
        """What a sweep removes is added to `changes`."""
        for kind, left in self._left.items():
            held, changed = getattr(self, kind), getattr(changes, kind)
            left -= changed.keys() & left
            if changes.sweep:
                changed.update(dict.fromkeys(sorted(left, key=repr)))
                left.clear()
            for key, entry in changed.items():
                if entry is None:
                    held.pop(key, None)
                else:
                    held[key] = entry
        if changes.udp_peers is not None:
            self._left_peers -= changes.udp_peers
            self.udp_peers = changes.udp_peers | self._left_peers
        if changes.sweep:
            self.udp_peers, self._left_peers = self.udp_peers - self._left_peers, frozenset()
        if changes.inputs is not None:
            self.inputs = changes.inputs
        if steering := changes.steering:
            self.steering, self.traffic = steering, {}
            for (_, tags, _), table in steering.tables.items():
                self.traffic[table] = self.traffic.get(table, 0) | 1 << tags
                self.traffic[steering.unmarked] = self.traffic.get(steering.unmarked, 0) | 1 << tags


@dataclass(eq=False)
class Cable:
    """With more than two ends it is a shared segment."""

    ends: list["End"] = field(default_factory=list)
    state: CableState = "up"

    def __str__(self) -> str:
        return " - ".join(end.machine.name for end in self.ends)


@dataclass(eq=False)
class End:
    machine: "Machine"
    interface: Interface
    cable: Cable
    delay_s: float
    """What a frame sent from here really takes."""
    sent_bytes: int = 0
    peers: dict[str, "End"] = field(default_factory=dict)
    """The other ends, by address."""


@dataclass(eq=False)
class Machine:
    name: str
    prefix: str
    settings: Settings
    kernel: Kernel = field(default_factory=Kernel)
    ends: dict[int, End] = field(default_factory=dict)
    router: Router | None = None
    saved: Saved | None = None
    drained: bool = False
    powered: bool = True
    wake_at: float = math.inf
    step: Coroutine[float, None, None] | None = None
    """The step in progress. It yields how long the kernel takes over each write."""
    ordering: Ordering = field(init=False)

    @property
    def interfaces(self) -> list[Interface]:
        return [
            end.interface
            for end in self.ends.values()
            if end.cable.state != "down" and any(peer.machine.powered for peer in end.peers.values())
        ]

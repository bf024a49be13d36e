"""The machines and cables of a simulated network."""

import math
from collections.abc import Coroutine
from dataclasses import dataclass, field
from typing import Literal

from bestqosd.protocol.fib import Changes, Inherited, LabelEntry, RouteEntry, RouteKey, Saved, Steering
from bestqosd.protocol.ordering import Ordering
from bestqosd.protocol.router import Router
from bestqosd.protocol.settings import Interface, Settings

CableState = Literal["up", "down", "cut"]


class Kernel:
    """A data plane that does what `Changes` says, and outlives its daemon."""

    def __init__(self) -> None:
        self.labels: dict[int, LabelEntry] = {}
        self.routes: dict[RouteKey, RouteEntry] = {}
        self.inputs: frozenset[int] = frozenset()
        self.steering: Steering | None = None
        self.traffic: dict[int, int] = {}
        """For each table in use, the tag assignments that are steered into it."""
        self._left_labels: set[int] = set()
        self._left_routes: set[RouteKey] = set()

    def inherit(self) -> Inherited:
        self._left_labels, self._left_routes = set(self.labels), set(self.routes)
        tables = {table for table, _ in self.routes}.union(self.traffic)
        return Inherited(frozenset(self.labels), frozenset(tables), self.inputs)

    def apply(self, changes: Changes) -> None:
        """What a sweep removes is added to `changes`."""
        self._left_labels -= changes.labels.keys() & self._left_labels
        self._left_routes -= changes.routes.keys() & self._left_routes
        if changes.sweep:
            changes.labels.update(dict.fromkeys(sorted(self._left_labels)))
            changes.routes.update(dict.fromkeys(sorted(self._left_routes)))
            self._left_labels, self._left_routes = set(), set()
        for label, entry in changes.labels.items():
            if entry is None:
                self.labels.pop(label, None)
            else:
                self.labels[label] = entry
        for key, route in changes.routes.items():
            if route is None:
                self.routes.pop(key, None)
            else:
                self.routes[key] = route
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

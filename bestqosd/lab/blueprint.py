"""What a lab consists of. Labs that are up are saved by these field names, so the names must stay."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

Document = dict[str, Any]
"""A configuration, as `tomllib` reads it."""

CableState = Literal["up", "down", "cut"]

DEFAULT_MTU = 1500
MAX_ROUTERS = 1000
MAX_SLUG = 24


@dataclass(frozen=True)
class Mount:
    source: str
    target: str
    read_only: bool = False


@dataclass
class Node:
    name: str
    slug: str
    """The name in a form that is safe in paths, unique in the lab."""
    is_host: bool = False
    document: Document | None = None
    """A configuration that the lab writes for this router."""
    bound_config: str | None = None
    """Where a router finds the configuration that its containerlab file binds."""
    mounts: tuple[Mount, ...] = ()
    addressing: tuple[str, ...] = ()
    """Arguments to `ip`, one command a line."""
    commands: tuple[str, ...] = ()
    """A containerlab file's `exec` lines."""
    sysctls: dict[str, str] = field(default_factory=dict)
    environment: dict[str, str] = field(default_factory=dict)
    address: str | None = None
    address6: str | None = None


@dataclass
class End:
    """One end of a cable. The values are what is emulated for the frames that it sends."""

    node: str
    interface: str
    delay_us: int = 0
    bandwidth_kbps: int | None = None
    tunnel: str | None = None
    """The WireGuard device that runs over `interface`."""
    queue_us: int | None = None
    """The depth of the modem's queue, if it is not the default."""
    topology_delay_us: int | None = None
    """The delay to return to, while `delay_us` is another."""
    loss: float = 0.0
    """The share of frames that are dropped at random."""
    spared: bool = False
    """The cable is cut in the other direction only."""

    @property
    def core(self) -> str:
        """The interface that the router uses."""
        return self.tunnel or self.interface


@dataclass
class Cable:
    a: End
    b: End
    mtu: int = DEFAULT_MTU
    state: CableState = "up"

    @property
    def ends(self) -> tuple[End, End]:
        return self.a, self.b

    @property
    def directions(self) -> tuple[tuple[End, End], tuple[End, End]]:
        return (self.a, self.b), (self.b, self.a)

    def is_cut(self, sender: End) -> bool:
        return self.state == "cut" and not sender.spared

    def set_state(self, state: CableState, senders: Collection[End]) -> None:
        """A direction whose sender is not named stays cut if it was, unless the cable goes down."""
        cut = [state == "cut" if end in senders else self.is_cut(end) for end in self.ends]
        self.state = "cut" if any(cut) and state != "down" else state
        for end, is_cut in zip(self.ends, cut, strict=True):
            end.spared = self.state == "cut" and not is_cut


@dataclass
class Blueprint:
    name: str
    nodes: dict[str, Node]
    cables: list[Cable]
    """Between routers."""
    access: list[Cable]
    """With a host at one end or both. These are never impaired."""
    notes: list[str] = field(default_factory=list)
    """What was assumed or left out, in sentences for the user."""

    @property
    def routers(self) -> list[Node]:
        return [node for node in self.nodes.values() if not node.is_host]

    def ends_at(self, node: str) -> list[tuple[End, Cable]]:
        return [(end, cable) for cable in self.cables + self.access for end in cable.ends if end.node == node]

    def hosts_of(self, router: str) -> list[Node]:
        directions = (pair for cable in self.access for pair in cable.directions)
        return [self.nodes[far.node] for near, far in directions if near.node == router]

    def add_node(self, name: str, *, is_host: bool = False) -> Node:
        taken = {node.slug.lower() for node in self.nodes.values()}
        self.nodes[name] = Node(name, unique(slug(name), taken), is_host)
        return self.nodes[name]


def slug(name: str) -> str:
    """A form of the name that is safe for a file, a namespace and a containerlab node."""
    return re.sub(r"[^A-Za-z0-9_-]+", "-", name).lstrip("_-")[:MAX_SLUG].rstrip("-") or "node"


def unique(name: str, taken_in_lower_case: Collection[str]) -> str:
    candidate, number = name, 1
    while candidate.lower() in taken_in_lower_case:
        number += 1
        candidate = f"{name}-{number}"
    return candidate


def outside_path(mounts: Collection[Mount], inside: str) -> Path | None:
    """The machine's name for a file that a node sees through a bind."""
    holding = [mount for mount in mounts if Path(inside).is_relative_to(mount.target)]
    deepest = max(holding, key=lambda mount: len(Path(mount.target).parts), default=None)
    return Path(deepest.source) / Path(inside).relative_to(deepest.target) if deepest else None

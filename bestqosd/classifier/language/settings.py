"""Everything that the operator says about classifying: classes, tags, edges and guarded links."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from bestqosd.classifier.language.fields import FIELDS, LAYERS, suggestion
from bestqosd.classifier.language.rules import Rule
from bestqosd.errors import BestqosError
from bestqosd.protocol.fib import Queue
from bestqosd.protocol.sections import Sections
from bestqosd.protocol.settings import DEFAULT_CLASS, DEFAULT_PORT


@dataclass(frozen=True)
class TagRule:
    name: str
    id: int
    rule: Rule | None
    """None for a tag that this router knows by name and never sets."""

    def __post_init__(self) -> None:
        if self.rule and self.rule.needs_worker:
            name = self.rule.scapy_tests[0].name
            raise BestqosError(
                f"a tag can match only what the kernel sees in every packet, and {name} is not such a field: "
                "a flow's first packets would cross links before the worker's verdict arrived"
                + suggestion(name, [*FIELDS, *LAYERS])
            )


@dataclass(frozen=True)
class ClassRule:
    name: str
    rule: Rule | None = None
    """None for the default class."""
    deflect: bool = False
    queue: Queue = Queue.NORMAL


@dataclass(frozen=True)
class TunnelSockets:
    """What core WireGuard devices send must not enter the domain, which would lead it back into them."""

    ports: frozenset[int] = frozenset()
    exempt: frozenset[str] = frozenset()
    """The peers that are no routers, as host prefixes."""


@dataclass(frozen=True)
class ClassifierSettings:
    classes: tuple[ClassRule, ...] = (ClassRule(DEFAULT_CLASS),)
    """In order of matching, with the default class last."""
    tags: tuple[TagRule, ...] = ()
    edges: Mapping[str, bool] = field(default_factory=dict)
    """Whether each edge interface's DSCP is trusted."""
    guards: Mapping[str, int] = field(default_factory=dict)
    """The tag assignments that each core interface admits."""
    sections: Sections = field(default_factory=Sections)
    """Edges and guards may be named by patterns."""
    present: frozenset[str] = frozenset()
    """The interfaces that now fall under a pattern which nftables cannot match by itself."""
    port: int = DEFAULT_PORT
    tunnels: TunnelSockets = TunnelSockets()
    shaped: frozenset[str] = frozenset()
    """The interfaces that have our queues now."""

    @property
    def class_rules(self) -> dict[str, Rule]:
        return {entry.name: entry.rule for entry in self.classes if entry.rule}

    @property
    def tag_rules(self) -> dict[int, Rule]:
        return {tag.id: tag.rule for tag in self.tags if tag.rule}

    @property
    def needs_worker(self) -> bool:
        return any(rule.needs_worker for rule in self.class_rules.values())

    @property
    def needs_conntrack(self) -> bool:
        return self.needs_worker or any(entry.deflect for entry in self.classes)

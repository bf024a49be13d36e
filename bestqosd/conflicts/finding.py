"""What the checks are given, and what they answer."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from bestqosd.config import Config
from bestqosd.netlink.interfaces import ETHERNET, all_links
from bestqosd.protocol.settings import ip_version


@dataclass(frozen=True)
class Needs:
    """What a configuration needs of its host."""

    cores: tuple[str, ...]
    edges: tuple[str, ...]
    port: int
    uses_conntrack: bool
    versions: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    """The IP versions of the core interfaces on which the protocol does not keep to link-local addresses."""


def needs_of(config: Config) -> Needs:
    """A pattern stands for the interfaces that it matches now."""
    settings, present = config.settings, {link.name: link for link in all_links()}
    cores, versions = settings.sections.expand(settings.links, present), {}
    for name in cores:
        wanted, link = settings.link(name), present.get(name)
        if wanted and (named := wanted.neighbors):
            versions[name] = tuple({*map(ip_version, named.called), *(one.version for one in named.answered)})
        elif link and link.hardware != ETHERNET:
            versions[name] = (6,) if link.kind in ("sit", "ip6tnl") else (4,)
    edges = sorted(settings.sections.expand(config.edges, present))
    return Needs(tuple(cores), tuple(edges), config.port, config.classifier.needs_conntrack, versions)


@dataclass(frozen=True)
class Finding:
    kind: str
    problem: str
    remedy: str

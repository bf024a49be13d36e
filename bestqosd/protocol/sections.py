"""Which [interface] section an interface falls under: its full name, or else the first pattern that fits."""

from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property

from bestqosd.protocol.fib import PUSH_INTERFACE, PUSH_PEER

NEVER_MATCHED = ("lo", PUSH_INTERFACE, PUSH_PEER)


def is_pattern(section: str) -> bool:
    return "*" in section or "?" in section or "]" in section.partition("[")[2]


def _is_nameable(interface: str) -> bool:
    return interface.isprintable() and set(interface).isdisjoint('*?"\\')


@dataclass(frozen=True)
class Sections:
    names: tuple[str, ...] = ()
    """Of core and edge sections alike, in the order of the file."""

    @cached_property
    def patterns(self) -> tuple[str, ...]:
        return tuple(filter(is_pattern, self.names))

    @cached_property
    def _plain_names(self) -> frozenset[str]:
        return frozenset(name for name in self.names if _is_nameable(name))

    def find(self, interface: str) -> str:
        """The section's name, or "" for an interface that no section could name."""
        if interface in self._plain_names:
            return interface
        if not _is_nameable(interface):
            return ""
        if not self.patterns or interface in NEVER_MATCHED:
            return interface
        return next((pattern for pattern in self.patterns if fnmatchcase(interface, pattern)), interface)

    def expand(self, sections: Iterable[str], present: Iterable[str]) -> list[str]:
        """The interfaces under these sections: those named in full, and those present that a pattern fits."""
        chosen = dict.fromkeys(sections)
        matched = sorted(name for name in present if self.find(name) in chosen)
        return list(dict.fromkeys([*(name for name in chosen if not is_pattern(name)), *matched]))

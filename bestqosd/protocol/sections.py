"""Which [interface] section an interface falls under: its full name, or else the first pattern that fits."""

from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property

from bestqosd.protocol.fib import PUSH_INTERFACE, PUSH_PEER

NEVER_MATCHED = ("lo", PUSH_INTERFACE, PUSH_PEER)


def is_pattern(section: str) -> bool:
    return "*" in section or "?" in section or "]" in section.partition("[")[2]


@dataclass(frozen=True)
class Sections:
    names: tuple[str, ...] = ()
    """Of core and edge sections alike, in the order of the file."""

    @cached_property
    def patterns(self) -> tuple[str, ...]:
        return tuple(filter(is_pattern, self.names))

    def find(self, interface: str) -> str:
        """The section's name, or "" for an interface that no section could name."""
        if not interface.isprintable() or not set(interface).isdisjoint('*?"\\'):
            return ""
        if not self.patterns or interface in self.names or interface in NEVER_MATCHED:
            return interface
        return next((pattern for pattern in self.patterns if fnmatchcase(interface, pattern)), interface)

    def expand(self, sections: Iterable[str], present: Iterable[str]) -> list[str]:
        """The interfaces under these sections: those named in full, and those present that a pattern fits."""
        chosen = dict.fromkeys(sections)
        matched = sorted(name for name in present if self.find(name) in chosen)
        return list(dict.fromkeys([*(name for name in chosen if not is_pattern(name)), *matched]))

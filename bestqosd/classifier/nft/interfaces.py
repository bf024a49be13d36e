"""Matching the interfaces that fall under some [interface] sections.

nftables knows only a final `*`. Such a pattern is written as it is, so that it holds from a new interface's
first packet. Any other stands for the interfaces that it matches now.
"""

import re
from collections.abc import Collection, Iterable
from dataclasses import replace

from bestqosd.classifier.language.settings import ClassifierSettings
from bestqosd.errors import BestqosError
from bestqosd.protocol.sections import NEVER_MATCHED, is_pattern

_MAX_BYTES = 15


def with_interfaces(settings: ClassifierSettings, present: Iterable[str]) -> ClassifierSettings:
    """The settings for a host that has these interfaces."""
    spelt_out = {one for one in settings.sections.patterns if not _is_open_ended(one)}
    names = (name for name in present if settings.sections.find(name) in spelt_out) if spelt_out else ()
    return replace(settings, present=frozenset(names))


def matches(key: str, wanted: Collection[str], settings: ClassifierSettings) -> list[str]:
    """Conditions on `iifname` or `oifname`, of which one holds if the interface is under a wanted section."""
    sections = settings.sections
    known = {*settings.present, *(name for name in (*sections.names, *wanted) if _may_be_a_name(name))}
    names = [name for name in known if sections.find(name) in wanted or name in wanted]
    found = [f"{key} {_set_of(names)}"] if names else []
    earlier: list[str] = []
    for stem in (pattern[:-1] for pattern in sections.patterns if _is_open_ended(pattern)):
        if any(map(stem.startswith, earlier)):
            continue
        if f"{stem}*" in wanted:
            taken = [name for name in known.union(NEVER_MATCHED) if name.startswith(stem)]
            conditions = [f'{key} "{stem}*"'] if stem else []
            conditions += [f'{key} != "{other}*"' for other in earlier if other.startswith(stem)]
            found.append(" ".join([*conditions, f"{key} != {_set_of(taken)}"] if taken else conditions))
        earlier.append(stem)
    return found


def one_of(key: str, names: Collection[str]) -> str:
    """The condition that the interface has one of these very names."""
    return f"{key} {_set_of(names)}"


def _is_open_ended(pattern: str) -> bool:
    return pattern.endswith("*") and not is_pattern(pattern[:-1]) and len(pattern.encode()) <= _MAX_BYTES


def _may_be_a_name(section: str) -> bool:
    """An interface may have brackets in its name, and a full name beats a pattern."""
    fits = len(section.encode()) <= _MAX_BYTES
    return not is_pattern(section) or (fits and "*" not in section and "?" not in section)


def _set_of(names: Iterable[str]) -> str:
    quoted = []
    for name in sorted(names):
        if re.search(r'["\\*\s]', name) or not name.isprintable() or not 0 < len(name.encode()) <= _MAX_BYTES:
            raise BestqosError(f"nftables cannot match an interface named {name!r}; rename it")
        quoted.append(f'"{name}"')
    return quoted[0] if len(quoted) == 1 else f"{{ {', '.join(quoted)} }}"

"""The router that a user means."""

import difflib
import re
import unicodedata

from bestqosd.errors import BestqosError
from bestqosd.topology.draft import listed
from bestqosd.topology.model import Topology
from bestqosd.units import quoted

# What is left of "0_NL" and of "Oslo#12" without the number that makes them unique.
_NUMBERING = re.compile(r"^\d+_|#[^#]*$")


def find_router(topology: Topology, text: str) -> str:
    """The router with this name or node id or, if only one fits, this name in another case or unnumbered."""
    if text in topology.routers:
        return text
    if text in topology.aliases:
        return topology.aliases[text]
    wanted = _folded(text)
    folded = {name: _folded(name) for name in topology.routers}
    matches = [name for name, key in folded.items() if key == wanted] or [
        name for name, key in folded.items() if _NUMBERING.sub("", key) == wanted
    ]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise BestqosError(f"{quoted(text)} is ambiguous: it could be {listed(matches)}")
    close = set(difflib.get_close_matches(wanted[:80], folded.values(), n=1))
    similar = [name for name, key in folded.items() if key in close or (len(wanted) > 2 and wanted in key)]
    hint = f"did you mean {listed(similar)}?" if similar else f"there are {listed(list(topology.routers))}"
    raise BestqosError(f"no router is called {quoted(text)}; {hint}")


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold()

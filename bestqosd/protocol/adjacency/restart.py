"""This router's own graceful restart.

The kernel goes on forwarding by the entries that the last process left. We adopt them, relearn the domain,
move the traffic to our own tables, and sweep the adopted entries away once no neighbour can still use them.
"""

import hashlib
import math
from collections.abc import Collection
from fnmatch import fnmatchcase

from bestqosd.protocol.adjacency.states import Adjacency, Event, Marker
from bestqosd.protocol.fib import Inherited, Saved
from bestqosd.protocol.settings import Settings

_QUIET_S = 1.0
_RING_S = 5.0
"""Routers that restart in a ring each wait for the next one's "synced". This much quiet ends the wait."""


class Restart:
    def __init__(self, settings: Settings, inherited: Inherited, saved: Saved | None, now: float):
        self.fingerprint = _fingerprint(settings)
        self.in_progress = bool(inherited.labels and saved and saved.fingerprint == self.fingerprint)
        self.adopted_until = now + settings.grace_s
        self.inputs = inherited.inputs if self.in_progress else frozenset()
        """The interfaces on which the adopted labels may be used."""
        self.neighbors = saved.neighbors if saved and self.in_progress else frozenset()
        """Those that may use them."""
        self._must_sweep = not self.in_progress
        # Half the grace time, so that routers that restart together finish before their neighbours give up.
        self._sweep_by = now + settings.grace_s / 2
        self._check_at = now
        self._awaited: set[str] | None = None
        """Once our own tables steer the traffic, the neighbours that may still use the adopted labels."""

    @property
    def deadline(self) -> float:
        return self._check_at if self.in_progress else math.inf

    def configure(self, settings: Settings) -> bool:
        """Returns whether the adopted entries must go at once, since they may break a new link policy."""
        before, self.fingerprint = self.fingerprint, _fingerprint(settings)
        if before == self.fingerprint or not self.in_progress:
            return False
        self._finish()
        self._must_sweep = True
        return True

    def catch_up(
        self, up: Collection[Adjacency], present: Collection[int], quiet_s: float, now: float
    ) -> bool:
        """Let a neighbour be sent "synced" once all the others have sent it. True once all have."""
        self._check_at = now + _QUIET_S / 4
        if not self.in_progress or now >= self._sweep_by:
            return True
        missing = self.neighbors - {one.key for one in up}
        if not quiet_s or any(ifindex in present for ifindex, _ in missing):
            return False
        unheard = {one.neighbor for one in up if not one.heard & {Marker.SYNCED, Marker.FORGOTTEN}}
        for adjacency in up:
            # A neighbour that has restarted too takes "synced" to mean that it has all that we can give.
            if unheard <= {adjacency.neighbor} or quiet_s >= _RING_S:
                adjacency.handle(Event.ROUTES_KNOWN)
        return not unheard and quiet_s >= _QUIET_S

    def sweep(self, up: Collection[Adjacency], steered: bool, now: float) -> bool:
        """Whether the last process's entries go now. `steered`: our tables are already in the kernel."""
        if self.in_progress and steered:
            self._awaited = {one.neighbor for one in up if one.admitted and Marker.CLEAN not in one.heard}
            if not self._awaited or now >= self._sweep_by:
                self._finish()
                return True
        must_sweep, self._must_sweep = self._must_sweep, False
        return must_sweep

    def uses_labels_of(self, adjacency: Adjacency) -> bool:
        """Whether the adopted entries may still send traffic to this neighbour's earlier labels.

        False if only this neighbour still uses the adopted labels, since its traffic never returns to it.
        Without that exception, two neighbours that restart together would each wait for the other.
        """
        vouches = Marker.SYNCED in adjacency.heard and Marker.FORGOTTEN not in adjacency.heard
        return self.in_progress and not (vouches and self._awaited == {adjacency.neighbor})

    def _finish(self) -> None:
        self.in_progress, self.inputs, self.neighbors = False, frozenset(), frozenset()


def _fingerprint(settings: Settings) -> str:
    """Inherited entries are safe only under the same id and link policies."""
    policies = sorted((name, link.policy) for name, link in settings.links.items())
    # The patterns' order, and the names that escape them, count too. With none, this is 0.1.0's hash.
    patterns = settings.sections.patterns
    exempt = sorted(
        one for one in settings.sections.names if any(fnmatchcase(one, wide) for wide in patterns)
    )
    order = (patterns, exempt) if patterns else ()
    return hashlib.sha256(repr((settings.id, policies, *order)).encode()).hexdigest()[:32]

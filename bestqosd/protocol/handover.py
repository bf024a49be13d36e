"""Carries forwarding across the end of a session: a silence, a restart, an upgrade.

A silent neighbour may be a cut cable or a daemon that is restarting over a working kernel. So its labels
stay as a last resort for its grace time, and ours stay valid for it. Each end of the next session says
"clean" once nothing in its kernel uses the other's earlier labels. Where we cannot vouch for our earlier
labels, we say "forgotten" and take no labelled frame from that neighbour until it is clean.
"""

import math
from dataclasses import dataclass

from bestqosd.protocol.fib import Inherited
from bestqosd.protocol.labels import Labels
from bestqosd.protocol.messages import Update
from bestqosd.protocol.offers import Offers
from bestqosd.protocol.port import Port, drained
from bestqosd.protocol.session import Ending, Session
from bestqosd.protocol.settings import Settings

_UNCONFIGURED_S = 2.0
_QUIET_S = 1.0
_RING_S = 5.0
"""After this much quiet, the routers that have not said "synced" are taken to be waiting in a ring."""


@dataclass(frozen=True)
class Saved:
    """What one process leaves for the next, beside the kernel's own tables."""

    blocks: frozenset[int]
    """The blocks of labels that are in use or at rest."""
    fingerprint: str
    """Stands for the settings under which the kernel's entries are safe to keep."""
    neighbors: frozenset[tuple[int, str]]
    """Those that may use the kernel's labels, each with the index of its interface."""


class Handover:
    def __init__(
        self,
        settings: Settings,
        offers: Offers,
        labels: Labels,
        adopted: Inherited | None,
        saved: Saved | None,
        now: float,
    ):
        self.settings = settings
        self.live: dict[Session, Port] = {}
        self.ended: list[Port] = []
        self.adopted = adopted
        """An earlier process's forwarding state, until it is swept."""
        self._earlier_neighbors = saved.neighbors if saved else frozenset()
        self._offers = offers
        self._labels = labels
        self._honored: dict[tuple[int, str], float] = {}
        self._adopted_until = now + settings.grace_s
        # Half, so that a ring of routers that restarted together is clean before any gives up on another.
        self._sweep_by = now + settings.grace_s / 2
        self._check_at = now
        self._awaited: set[str] | None = None
        """Once our own tables steer the traffic, the neighbours that may still use the adopted labels."""

    @property
    def deadline(self) -> float:
        moments = [*self._honored.values(), *(port.usable_until for port in self.ended if port.table)]
        return min([*moments, self._check_at if self.adopted else math.inf])

    @property
    def neighbors(self) -> frozenset[tuple[int, str]]:
        """Those whose labelled frames we take. A lost one stays a while, so a failure saves nothing anew."""
        return frozenset([*self._trusted(), *(self._earlier_neighbors if self.adopted else ())])

    @property
    def inputs(self) -> frozenset[int]:
        inherited = self.adopted.inputs if self.adopted else ()
        return frozenset([*(index for index, _ in self._trusted()), *inherited])

    def open(self, session: Session) -> Port:
        taken = sum(port.bit for port in (*self.live.values(), *self.ended))
        port = self.live[session] = Port(session, (taken + 1) & ~taken)
        self._offers.ports.append(port)
        if self.adopted and port.key[0] in self.adopted.inputs:
            self._honored.setdefault(port.key, self._adopted_until)
        session.sender.write(Update(forgotten=port.key not in self._honored))
        return port

    def close(self, session: Session, ending: Ending, now: float) -> Port:
        port = self.live.pop(session)
        port.live = False
        self.ended.append(port)
        self._labels.detach(port)
        if port.heard_clean:
            self._honored[port.key] = now + self.settings.grace_s
        port.usable_until = now + session.hello.grace_ms / 1000
        if ending is Ending.UNCONFIGURED:
            port.usable_until = now + _UNCONFIGURED_S
            self._honored[port.key] = min(self._honored.get(port.key, now), port.usable_until)
        elif ending in (Ending.CARRIER, Ending.GOODBYE):
            port.usable_until = now
        if ending is Ending.CARRIER:
            self._labels.release_all(port, now)
        # Flows that are pinned to a path through here must leave it before the grace runs out.
        port.advertised_weight = drained(port.weight)
        self._offers.port_ended(port)
        return port

    def heard_forgotten(self, port: Port, now: float) -> None:
        port.heard_forgotten = True
        for old in self.ended:
            if old.key == port.key:
                old.usable_until = now

    def heard_clean(self, port: Port, now: float) -> None:
        port.heard_clean = True
        self._honored.pop(port.key, None)
        for old in self.ended:
            if old.key == port.key:
                self._labels.release_all(old, now)

    def expire(self, present: set[int], now: float) -> list[Session]:
        """Give up on what has outlived its grace. Returns the sessions that must start afresh."""
        lapsed = {key for key, until in self._honored.items() if until <= now}
        for key in lapsed:
            del self._honored[key]
        for port in list(self.ended):
            if port.usable_until <= now or port.key[0] not in present:
                self._offers.withdraw(port, port.table.labels())
            if not port.table and port.key not in self._honored:
                self._labels.release_all(port, now)
                self.ended.remove(port)
        return [session for session, port in self.live.items() if port.key in lapsed]

    def greet(self) -> None:
        """Admit the neighbours that are safe to admit, and say "clean" where it has become true."""
        for session, port in self.live.items():
            if not port.admitted and (port.heard_clean or port.key in self._honored):
                port.admitted = True
                self._labels.attach(port)
            if not self.adopted:
                port.may_say_synced = port.admitted
            if port.said_clean or (self.adopted and not self._last_awaited(port)):
                continue
            if not any(old.key == port.key and old.table for old in self.ended):
                port.said_clean = True
                session.sender.write(Update(clean=True))

    def abandon(self) -> None:
        """The link policies have changed, and nobody knows what traffic the adopted entries carry."""
        self.adopted = None

    def caught_up(self, present: set[int], quiet_since: float, now: float) -> bool:
        """Whether a restarted router knows enough to steer traffic by its own tables.

        It also decides which neighbours may be told "synced".
        """
        self._check_at = now + _QUIET_S / 4
        if self.adopted is None or now >= self._sweep_by:
            return True
        ports, quiet_s = self.live.values(), now - quiet_since
        missing = self._earlier_neighbors - {port.key for port in ports}
        if not quiet_s or any(index in present for index, _ in missing):
            return False
        # A port has an MTU only once its link has a weight, which may have to be measured.
        if not all(port.mtu for port in ports):
            return False
        unheard = {port.neighbor for port in ports if not (port.heard_synced or port.heard_forgotten)}
        for port in ports:
            # A neighbour that has restarted too would take "synced" to mean that we know all our routes.
            if unheard <= {port.neighbor} or quiet_s >= _RING_S:
                port.may_say_synced = port.admitted
        return not unheard and quiet_s >= _QUIET_S

    def sweep(self, now: float) -> bool:
        """Whether the earlier process's entries go now. Call it once our own steer the traffic."""
        if self.adopted is None:
            return False
        ports = self.live.values()
        self._awaited = {port.neighbor for port in ports if port.admitted and not port.heard_clean}
        if self._awaited and now < self._sweep_by:
            return False
        self.adopted = None
        return True

    def _trusted(self) -> list[tuple[int, str]]:
        return [*(port.key for port in self.live.values() if port.admitted), *self._honored]

    def _last_awaited(self, port: Port) -> bool:
        """Whether only this neighbour can still reach the adopted entries, and vouches for its old labels.

        It sends us nothing that goes back to it, so those labels carry no traffic of ours. If it has
        restarted too, each would otherwise wait for the other to sweep.
        """
        return self._awaited == {port.neighbor} and port.heard_synced and not port.heard_forgotten

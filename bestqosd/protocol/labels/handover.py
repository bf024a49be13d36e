"""Carries labels from one session with a neighbour to the next.

A silent neighbour may be a cut cable or a daemon that is restarting over a working kernel. So its labels
stay as a last resort for its grace time, and ours stay valid for it. Each end of the next session says
"clean" once nothing in its kernel uses the other's earlier labels. Where we cannot vouch for our earlier
labels, we say "forgotten" and take no labelled frame from that neighbour until it is clean.
"""

import math
from collections.abc import Callable, Collection

from bestqosd.protocol.adjacency.restart import Restart
from bestqosd.protocol.adjacency.session import Ending
from bestqosd.protocol.adjacency.states import Adjacency, Event, LinkKey, Marker, State
from bestqosd.protocol.fib import UdpPeer
from bestqosd.protocol.labels.offers import Offers
from bestqosd.protocol.labels.own_labels import OwnLabels
from bestqosd.protocol.wire.messages import Incoming

_UNCONFIGURED_S = 2.0
REPAIRED_S = 3.0
"""How long labels may still cross a lost link by its repairs, while routes leave it."""


class Handover:
    def __init__(self, up: Collection[Adjacency], offers: Offers, labels: OwnLabels, restart: Restart):
        self.stale: dict[Adjacency, float] = {}
        """Each with the time until which the neighbour's labels may be used."""
        self._vouched_until: dict[LinkKey, float] = {}
        self._carrierless: dict[Adjacency, float] = {}
        """Each with the time until which the neighbour may use our labels by a repair."""
        self._up = up
        self._offers = offers
        self._labels = labels
        self._restart = restart

    @property
    def deadline(self) -> float:
        usable = (until for adjacency, until in self.stale.items() if self._offers.count(adjacency))
        return min([math.inf, *self._vouched_until.values(), *self._carrierless.values(), *usable])

    @property
    def steady(self) -> bool:
        """Whether `expire` and `advance` have nothing to do before `deadline`, whatever becomes of routes."""
        in_use = any(map(self._offers.count, self.stale))
        return not in_use and all(one.state is State.FULL and one.clean for one in self._up)

    @property
    def trusted(self) -> list[LinkKey]:
        """The neighbours whose labelled frames we accept, lost ones in their grace time included."""
        return [*(adjacency.key for adjacency in self._up if adjacency.admitted), *self._vouched_until]

    @property
    def udp_peers(self) -> frozenset[UdpPeer]:
        """Those of the trusted whose labels come in UDP."""
        vouched = (one for one in (*self._up, *self.stale) if one.admitted or one.key in self._vouched_until)
        sessions = (one.session for one in vouched if one.session.udp)
        return frozenset(UdpPeer(one.interface.index, one.address, one.source) for one in sessions)

    def open(self, adjacency: Adjacency) -> None:
        for earlier in self._earlier(adjacency)[-1:]:
            adjacency.session.sizer.assume(earlier.session.sizer)
        if adjacency.key.ifindex in self._restart.inputs:
            self._vouched_until.setdefault(adjacency.key, self._restart.adopted_until)
        adjacency.send(*(() if adjacency.key in self._vouched_until else (Marker.FORGOTTEN,)))

    def close(self, adjacency: Adjacency, ending: Ending, grace_s: float, now: float) -> None:
        self._labels.detach(adjacency)
        if Marker.CLEAN in adjacency.heard:
            self._vouched_until[adjacency.key] = now + grace_s
        self.stale[adjacency] = now + adjacency.session.hello.grace_ms / 1000
        if ending is Ending.UNCONFIGURED:
            self.stale[adjacency] = until = now + _UNCONFIGURED_S
            self._vouched_until[adjacency.key] = min(self._vouched_until.get(adjacency.key, now), until)
        elif ending is Ending.GOODBYE:
            self.stale[adjacency] = now
        elif ending is Ending.CARRIER:
            self._carrierless[adjacency] = now + REPAIRED_S
            self.stale[adjacency] = min(self.stale[adjacency], now + REPAIRED_S)

    def receive(self, adjacency: Adjacency, update: Incoming, now: float) -> None:
        if update.forgotten:
            adjacency.hear(Marker.FORGOTTEN)
            self.stale.update(dict.fromkeys(self._earlier(adjacency), now))
        if update.synced:
            adjacency.hear(Marker.SYNCED)
            # An earlier label that is still in use now has no successor. Keeping it for the whole grace time
            # would put off our "clean" until the neighbour's patience ends, and it would reset the session.
            for earlier in self._earlier(adjacency):
                self.stale[earlier] = min(self.stale[earlier], (now + self.stale[earlier]) / 2)
        if update.clean:
            adjacency.hear(Marker.CLEAN)
            self._vouched_until.pop(adjacency.key, None)
            for earlier in self._earlier(adjacency):
                self._labels.release_all(earlier, now)

    def expire(
        self, present: Collection[int], repaired: Callable[[Adjacency], bool], now: float
    ) -> tuple[list[Adjacency], list[Adjacency]]:
        """Returns the stale adjacencies that are over, and those up that failed to say "clean" in time."""
        for adjacency in [one for one, until in self._carrierless.items() if until <= now]:
            del self._carrierless[adjacency]
            self._labels.release_all(adjacency, now)
        lapsed = {key for key, until in self._vouched_until.items() if until <= now}
        for key in lapsed:
            del self._vouched_until[key]
        over = []
        for adjacency, until in list(self.stale.items()):
            if until <= now or not (adjacency.key.ifindex in present or repaired(adjacency)):
                self._offers.withdraw_all(adjacency)
            if not self._offers.count(adjacency) and adjacency.key not in self._vouched_until:
                self._labels.release_all(adjacency, now)
                del self.stale[adjacency]
                self._carrierless.pop(adjacency, None)
                over.append(adjacency)
        return over, [adjacency for adjacency in self._up if adjacency.key in lapsed]

    def advance(self) -> None:
        """Give labels to the neighbours that may safely have them, and say "clean" where that is true."""
        for adjacency in self._up:
            if adjacency.state is State.FULL and Marker.CLEAN in adjacency.sent:
                continue
            safe = Marker.CLEAN in adjacency.heard or adjacency.key in self._vouched_until
            if safe and adjacency.handle(Event.OLD_LABELS_SAFE):
                self._labels.attach(adjacency)
            if not self._restart.in_progress:
                adjacency.handle(Event.ROUTES_KNOWN)
            if Marker.CLEAN in adjacency.sent or self._restart.uses_labels_of(adjacency):
                continue
            if not any(map(self._offers.count, self._earlier(adjacency))):
                adjacency.send(Marker.CLEAN)

    def _earlier(self, adjacency: Adjacency) -> list[Adjacency]:
        return [one for one in self.stale if one.key == adjacency.key]

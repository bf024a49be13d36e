"""What the data plane is to watch, and what follows from its readings."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from bestqosd.protocol.adjacency.states import Adjacency
from bestqosd.protocol.diagnostics import Diagnostics
from bestqosd.protocol.fib import LinkId, NextHop, Reading, Watch
from bestqosd.protocol.linkstate.health import Condition, Health
from bestqosd.protocol.linkstate.occupancy import BRIEF_QUEUE_LOAD, STANDING_QUEUE_LOAD, Occupancy
from bestqosd.protocol.settings import LinkSettings

_LIGHT_KBPS = 1000
"""Under this we take a queue for someone else's. The configured bandwidth may be far above the line's."""
_CAUSES = {Condition.SILENT: "silence", Condition.LOSSY: "loss"}


@dataclass
class _Watched:
    """One for each session, since a neighbour may have two interfaces on a segment, or a new address."""

    watch: Watch
    settings: LinkSettings
    up: bool = True
    health: Health = field(default_factory=Health)
    told: str | None = None

    @property
    def cause(self) -> str | None:
        condition = self.health.condition
        return "carrier" if self.watch.no_carrier else _CAUSES[condition] if condition else None


class Monitor:
    def __init__(self, has_echoes: bool, diagnostics: Diagnostics):
        self.deadline = math.inf
        self._has_echoes = has_echoes
        self._diagnostics = diagnostics
        self._watched: dict[Adjacency, _Watched] = {}
        self._latest: dict[LinkId, Adjacency] = {}
        self._changes: dict[LinkId, Watch | None] = {}

    @property
    def settled(self) -> bool:
        return not any(one.up and one.health.returning for one in self._watched.values())

    def health(self, adjacency: Adjacency) -> Health:
        return self._watched[adjacency].health

    def cause(self, adjacency: Adjacency) -> str | None:
        """Why traffic is diverted from its link."""
        return self._watched[adjacency].cause

    def take_changes(self) -> dict[LinkId, Watch | None]:
        changes, self._changes = self._changes, {}
        return changes

    def follow(
        self, adjacency: Adjacency, via: NextHop, settings: LinkSettings, now: float
    ) -> Condition | None:
        """Watch an adjacency that is up. Returns what makes its link a last resort."""
        echoes = settings.wants_echoes and self._has_echoes and adjacency.session.hello.echoes
        watch = Watch(via, adjacency.session.cookie, settings.detect_s) if echoes else Watch(via)
        if (one := self._watched.get(adjacency)) is None:
            one = self._watched[adjacency] = self._succeed(adjacency, _Watched(watch, settings))
            one.health.start_afresh(now)
            self._watch(adjacency, watch)
        elif watch != one.watch:
            if via.link != one.watch.via.link:
                one.health.start_afresh(now)
                self._unwatch(adjacency, one.watch.via.link)
            self._watch(adjacency, watch)
        one.settings = settings
        one.health.tick(echoes and bool(settings.detect_s), echoes and bool(settings.lossy), now)
        self._tell(adjacency)
        self.deadline = min(self.deadline, one.health.deadline)
        return one.health.condition

    def close(self, adjacency: Adjacency, no_carrier: bool) -> None:
        """The link stays as diverted as it is, and answers the neighbour's echoes, until `forget`."""
        one = self._watched[adjacency]
        one.up, closed = False, one.watch._replace(session=0, no_carrier=no_carrier)
        if self._latest.get(closed.via.link) is adjacency and closed != one.watch:
            self._watch(adjacency, closed)
            self._tell(adjacency)

    def forget(self, stale: Adjacency) -> None:
        self._unwatch(stale, self._watched.pop(stale).watch.via.link)

    def read(
        self, readings: Mapping[LinkId, Reading], occupancy: Mapping[int, Occupancy], now: float
    ) -> list[Adjacency]:
        """Returns the adjacencies whose condition or measured loss has changed."""
        # Until the data plane has heard of a new session, its reading is of the last one.
        known = ((self._latest.get(link), one) for link, one in readings.items() if link not in self._changes)
        counts = {
            one: self.health(one).read(reading, now)
            for one, reading in known
            if one and self._watched[one].up
        }
        offered_kbps = Counter[int]()
        for adjacency in counts:
            offered_kbps[adjacency.key.ifindex] += round(self.health(adjacency).kbps)
        changed = []
        for adjacency, count in counts.items():
            one, session = self._watched[adjacency], adjacency.session
            health, settings = one.health, one.settings
            speed_kbps, sampled = settings.speed_kbps(session.interface), occupancy.get(adjacency.key.ifindex)
            # The interface's own counter also has the traffic without labels, but is read less often.
            kbps = max(offered_kbps[adjacency.key.ifindex], sampled.load * speed_kbps if sampled else 0)
            measured = False
            if count and count.lost:
                session.note_loss(now)
            if count and not _is_our_doing(kbps, speed_kbps, health.reading.queued):
                if settings.lossy:
                    health.judge(count, settings.lossy, now)
                certain = health.confirm(count)
                measured = bool(certain and session.meter and session.meter.count(*certain))
            if measured or one.cause != one.told:
                changed.append(adjacency)
            self.deadline = min(self.deadline, health.deadline)
        return changed

    def take_due(self, now: float) -> list[Adjacency]:
        """The adjacencies to `follow` again, since their time as a last resort is over."""
        if now < self.deadline:
            return []
        deadlines = {adjacency: one.health.deadline for adjacency, one in self._watched.items() if one.up}
        self.deadline = min((at for at in deadlines.values() if at > now), default=math.inf)
        return [one for one, at in deadlines.items() if at <= now]

    def _succeed(self, adjacency: Adjacency, new: _Watched) -> _Watched:
        """A session takes over what is known of the link from the last one that it replaces."""
        for other, old in reversed(self._watched.items()):
            if other.key == adjacency.key and (not old.up or old.watch.via.link == new.watch.via.link):
                new.health, new.told, old.health, old.told = old.health, old.told, new.health, None
                break
        return new

    def _watch(self, adjacency: Adjacency, watch: Watch) -> None:
        self._watched[adjacency].watch = self._changes[watch.via.link] = watch
        self._latest[watch.via.link] = adjacency

    def _unwatch(self, adjacency: Adjacency, link: LinkId) -> None:
        if self._latest.get(link) is adjacency:
            del self._latest[link]
            self._changes[link] = None
            for other, one in self._watched.items():
                if other is not adjacency and one.watch.via.link == link:
                    self._watch(other, one.watch)

    def _tell(self, adjacency: Adjacency) -> None:
        one = self._watched[adjacency]
        before, one.told = one.told, one.cause
        if one.cause == before:
            return
        details: dict[str, object] = {
            "neighbor": adjacency.neighbor,
            "interface": adjacency.session.interface.name,
        }
        if one.cause is None:
            self._diagnostics.event("restored", **details)
            return
        self._diagnostics.count("links_diverted")
        if one.cause != "carrier":
            self._diagnostics.count(f"links_{one.health.condition}")
        loss = {"loss_ppm": round(one.health.loss * 1e6)} if one.cause == "loss" else {}
        self._diagnostics.event("diverted", **details, cause=one.cause, **loss)


def _is_our_doing(kbps: float, speed_kbps: int, queued: bool) -> bool:
    """Whether our own load explains any loss. Leaving the link would then only take the loss along."""
    heavy = kbps > min(_LIGHT_KBPS, BRIEF_QUEUE_LOAD * speed_kbps)
    return kbps > STANDING_QUEUE_LOAD * speed_kbps or (queued and heavy)

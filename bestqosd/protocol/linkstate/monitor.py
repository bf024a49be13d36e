"""What the data plane is to watch, and what follows from its readings."""

import math
from collections import Counter
from collections.abc import Mapping

from bestqosd.protocol.adjacency.states import Adjacency, LinkKey
from bestqosd.protocol.diagnostics import Diagnostics
from bestqosd.protocol.fib import LinkId, NextHop, Reading, Watch
from bestqosd.protocol.linkstate.health import Condition, Health
from bestqosd.protocol.linkstate.occupancy import BRIEF_QUEUE_LOAD, STANDING_QUEUE_LOAD, Occupancy
from bestqosd.protocol.settings import LinkSettings

_LIGHT_KBPS = 1000
"""Under this we take a queue for someone else's. The configured bandwidth may be far above the line's."""
_CAUSES = {Condition.SILENT: "silence", Condition.LOSSY: "loss"}


class Monitor:
    def __init__(self, has_echoes: bool, diagnostics: Diagnostics):
        self.deadline = math.inf
        self._has_echoes = has_echoes
        self._diagnostics = diagnostics
        self._health: dict[LinkKey, Health] = {}
        self._told: dict[LinkKey, str | None] = {}
        self._settings: dict[Adjacency, LinkSettings] = {}
        """Of the adjacencies that are up."""
        self._watches: dict[Adjacency, Watch] = {}
        self._latest: dict[LinkId, Adjacency] = {}
        self._changes: dict[LinkId, Watch | None] = {}

    @property
    def settled(self) -> bool:
        return not any(self._health[one.key].returning for one in self._settings)

    def health(self, adjacency: Adjacency) -> Health:
        return self._health[adjacency.key]

    def cause(self, adjacency: Adjacency) -> str | None:
        """Why traffic is diverted from its link."""
        condition = self.health(adjacency).condition
        return "carrier" if self._watches[adjacency].no_carrier else _CAUSES[condition] if condition else None

    def take_changes(self) -> dict[LinkId, Watch | None]:
        changes, self._changes = self._changes, {}
        return changes

    def follow(
        self, adjacency: Adjacency, via: NextHop, settings: LinkSettings, now: float
    ) -> Condition | None:
        """Watch an adjacency that is up. Returns what makes its link a last resort."""
        health = self._health.setdefault(adjacency.key, Health())
        if adjacency not in self._settings or self._watches[adjacency].via.link != via.link:
            health.start_afresh(now)
        self._settings[adjacency] = settings
        wanted = settings.detect_s or settings.lossy or settings.delay_us is None
        echoes = bool(wanted and self._has_echoes and adjacency.session.hello.echoes)
        health.tick(echoes and bool(settings.detect_s), echoes and bool(settings.lossy), now)
        self._watch(
            adjacency, Watch(via, adjacency.session.cookie, settings.detect_s) if echoes else Watch(via)
        )
        self._tell(adjacency)
        self.deadline = min(self.deadline, health.deadline)
        return health.condition

    def close(self, adjacency: Adjacency, no_carrier: bool) -> None:
        """The link stays as diverted as it is, and answers the neighbour's echoes, until `forget`."""
        self._settings.pop(adjacency, None)
        watch = self._watches[adjacency]
        if self._latest.get(watch.via.link) is adjacency:
            self._watch(adjacency, watch._replace(session=0, no_carrier=no_carrier))
            self._tell(adjacency)

    def forget(self, stale: Adjacency) -> None:
        self._unwatch(stale, self._watches.pop(stale).via.link)
        if all(other.key != stale.key for other in self._watches):
            del self._health[stale.key]
            self._told.pop(stale.key, None)

    def read(
        self, readings: Mapping[LinkId, Reading], occupancy: Mapping[int, Occupancy], now: float
    ) -> list[Adjacency]:
        """Returns the adjacencies whose condition or measured loss has changed."""
        # Until the data plane has heard of a new session, its reading is of the last one.
        known = ((self._latest.get(link), one) for link, one in readings.items() if link not in self._changes)
        counts = {
            one: self.health(one).read(reading, now)
            for one, reading in known
            if one and one in self._settings
        }
        offered_kbps = Counter[int]()
        for adjacency in counts:
            offered_kbps[adjacency.key.ifindex] += round(self.health(adjacency).kbps)
        changed = []
        for adjacency, count in counts.items():
            health, settings, session = self.health(adjacency), self._settings[adjacency], adjacency.session
            speed_kbps, sampled = settings.speed_kbps(session.interface), occupancy.get(adjacency.key.ifindex)
            # The interface's own counter also has the traffic without labels, but is read less often.
            kbps = max(offered_kbps[adjacency.key.ifindex], sampled.load * speed_kbps if sampled else 0)
            measured = False
            if count and not _is_our_doing(kbps, speed_kbps, health.reading.queued):
                if settings.lossy:
                    health.judge(count, settings.lossy, now)
                certain = health.confirm(count)
                measured = bool(certain and session.meter and session.meter.count(*certain))
            if measured or self.cause(adjacency) != self._told.get(adjacency.key):
                changed.append(adjacency)
            self.deadline = min(self.deadline, health.deadline)
        return changed

    def take_due(self, now: float) -> list[Adjacency]:
        """The adjacencies to `follow` again, since their time as a last resort is over."""
        if now < self.deadline:
            return []
        deadlines = {one: self.health(one).deadline for one in self._settings}
        self.deadline = min((at for at in deadlines.values() if at > now), default=math.inf)
        return [one for one, at in deadlines.items() if at <= now]

    def _watch(self, adjacency: Adjacency, watch: Watch) -> None:
        old, link = self._watches.get(adjacency), watch.via.link
        if watch != old:
            if old and old.via.link != link:
                self._unwatch(adjacency, old.via.link)
            self._watches[adjacency] = self._changes[link] = watch
            self._latest[link] = adjacency

    def _unwatch(self, adjacency: Adjacency, link: LinkId) -> None:
        if self._latest.get(link) is adjacency:
            del self._latest[link]
            self._changes[link] = None
            for other, watch in self._watches.items():
                if other is not adjacency and watch.via.link == link:
                    self._latest[link], self._changes[link] = other, watch

    def _tell(self, adjacency: Adjacency) -> None:
        cause, health = self.cause(adjacency), self.health(adjacency)
        before, self._told[adjacency.key] = self._told.get(adjacency.key), cause
        if cause == before:
            return
        details: dict[str, object] = {
            "neighbor": adjacency.neighbor,
            "interface": adjacency.session.interface.name,
        }
        if cause is None:
            self._diagnostics.event("restored", **details)
            return
        self._diagnostics.count("links_diverted")
        if cause != "carrier":
            self._diagnostics.count(f"links_{health.condition}")
        loss = {"loss_ppm": round(health.loss * 1e6)} if cause == "loss" else {}
        self._diagnostics.event("diverted", **details, cause=cause, **loss)


def _is_our_doing(kbps: float, speed_kbps: int, queued: bool) -> bool:
    """Whether our own load explains any loss. Leaving the link would then only take the loss along."""
    heavy = kbps > min(_LIGHT_KBPS, BRIEF_QUEUE_LOAD * speed_kbps)
    return kbps > STANDING_QUEUE_LOAD * speed_kbps or (queued and heavy)

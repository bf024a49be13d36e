"""The link-vector database: facts about routers, links and prefixes, and who reports each.

A router reports the facts that it uses and remembers which neighbours report each one. Only a fact's
own router raises its sequence number, and old news is answered with the newer.

Reports alone would let two routers keep each other's stale copy of a link alive after its head had
stopped using it. So a change for the worse, a failure included, is flooded to every router and kept for
a while. A stale copy can then only understate a link, and an understated link never displaces a true
best route.
"""

import math
from collections.abc import Iterable

import msgspec
from msgspec.structs import replace

from bestqosd.protocol.adjacency.haste import BEAT, SOON, TIDYING, URGENT
from bestqosd.protocol.adjacency.states import Adjacency
from bestqosd.protocol.diagnostics import Diagnostics
from bestqosd.protocol.settings import MAX_DEAD_S, MAX_GRACE_S, MAX_LINKS, MAX_PREFIXES, MAX_ROUTERS, Settings
from bestqosd.protocol.wire.messages import Fact, Link, Node, Outline, Prefixes, Report, unpack_policy
from bestqosd.routing.weights import Metric, covers

FLOOD_S = MAX_DEAD_S + 30
"""Longer than a partition can go unnoticed."""
KEEP_S = MAX_GRACE_S + 30
"""An unreachable router's prefixes outlast the labels that may still lead to it."""

_LIMITS = {Node: MAX_ROUTERS, Link: MAX_LINKS, Prefixes: MAX_PREFIXES, Outline: MAX_LINKS + MAX_ROUTERS}
_NOUNS = {Node: "routers", Link: "links", Prefixes: "prefixes", Outline: "routers and links"}
_METRICS = tuple(Metric)
_NEVER = -math.inf
_DUPLICATE_ID_S = 30.0
_DUPLICATE_ID_PAUSE_S = 5.0

Key = tuple[str | int, ...]


class SharedFacts(dict[Fact, tuple[Fact, Key]]):
    """One copy of each fact and of its key, for many routers in one process. It forgets none."""

    def __missing__(self, fact: Fact) -> tuple[Fact, Key]:
        shared = self[fact] = fact, fact.key
        return shared


class Record:
    __slots__ = ("fact", "flood_until", "key", "reported", "reporters")

    def __init__(self, fact: Fact, key: Key):
        self.fact = fact
        self.key = key
        self.reporters = 0
        """The bits of the adjacencies whose neighbours use this fact."""
        self.reported = False
        """Whether we use it."""
        self.flood_until = _NEVER

    def as_report(self, now: float) -> Report[Fact]:
        left_s = self.flood_until - now
        return Report(self.fact, self.reported, int(left_s * 1000) if left_s > 0 else 0)


def newer(one: Fact, other: Fact) -> bool:
    """A restarted router can reuse a sequence number for other contents; the bytes then decide."""
    if one.seq != other.seq:
        return one.seq > other.seq
    return one != other and msgspec.msgpack.encode(one) > msgspec.msgpack.encode(other)


def worse(new: Fact, old: Fact) -> bool:
    if isinstance(new, Node) and isinstance(old, Node):
        return new.life != old.life
    if not isinstance(new, Link) or not isinstance(old, Link) or not old.up:
        return False
    lost_traffic = unpack_policy(old.policy) & ~unpack_policy(new.policy)
    slower = not covers(new.weight, old.weight, _METRICS)
    return not new.up or new.level > old.level or bool(lost_traffic) or slower


def only_takes_away(new: Fact, old: Fact) -> bool:
    """Whether a router that does not use the old version would have no use for the new one either."""
    if isinstance(new, Outline) and isinstance(old, Outline):
        same = (new.life, new.drained, new.merges) == (old.life, old.drained, old.merges)
        return same and set(new.arcs).issubset(old.arcs)
    if not isinstance(new, Link) or not isinstance(old, Link):
        return False
    if not (new.up and old.up):
        return not new.up
    more_traffic = new.policy != old.policy and unpack_policy(new.policy) & ~unpack_policy(old.policy)
    return not more_traffic and new.level >= old.level and covers(old.weight, new.weight, _METRICS)


def _state(link: Fact) -> str:
    assert isinstance(link, Link)
    return "down" if not link.up else "drained" if link.weight.is_drained else "up"


class Vectors:
    def __init__(self, me: str, diagnostics: Diagnostics, shared: SharedFacts | None = None):
        self.records: dict[Key, Record] = {}
        self.by_router: dict[str, dict[Record, None]] = {}
        self._changed: dict[Record, None] = {}
        self.pressing = False
        """Whether some change may alter a route. The others can wait for the next round."""
        self._relaying = False
        self._degraded: set[str] = set()
        self._me = me
        self._diagnostics = diagnostics
        self._shared = shared
        self._adjacencies: list[Adjacency] = []
        self._seq = 0
        self._unused_until: dict[Record, float] = {}
        self._sizes = dict.fromkeys(_LIMITS, 0)
        self._refused: dict[tuple[Adjacency, type[Fact]], int] = {}
        self._conflicts: dict[Key, Fact] = {}
        self._conflict_times: list[float] = []
        self._answer_at = -math.inf

    @property
    def deadline(self) -> float:
        purge_at = next(iter(self._unused_until.values()), math.inf)
        return min(purge_at, self._answer_at) if self._conflicts else purge_at

    @property
    def troubled(self) -> bool:
        """Whether facts are being refused, or others state ours differently."""
        return bool(self._conflicts or self._refused)

    @property
    def alarming(self) -> bool:
        """Whether there is bad news that someone needs at once."""
        return self.pressing and bool(self._degraded)

    @property
    def has_changes(self) -> bool:
        return bool(self._changed)

    def take_changes(self) -> Iterable[Record]:
        """The records whose fact, users or existence has changed since the last call."""
        changed, self._changed, self.pressing = self._changed, {}, False
        return changed

    def take_degraded(self) -> set[str]:
        """The routers that have restarted, or whose links have become worse, since the last call."""
        degraded, self._degraded = self._degraded, set()
        return degraded

    def mark_changed(self, records: Iterable[Record]) -> None:
        self._changed.update(dict.fromkeys(records))
        self.pressing = bool(self._changed)

    def configure(self, settings: Settings) -> None:
        """Relay paths cross links that their ingress does not report, so then all bad news is pressing."""
        self._relaying = settings.relay_tables

    @property
    def exceeded(self) -> list[str]:
        """The limits at which facts are being refused, such as "20,000 routers"."""
        return sorted({f"{_LIMITS[kind]:,} {_NOUNS[kind]}" for _, kind in self._refused})

    def worth_asking_again(self) -> list[Adjacency]:
        """Neighbours whose refused facts would now fit, with a margin. Only a new session repeats them."""
        refused = self._refused.items()
        fitting = (one for (one, kind), size in refused if self._fits(kind, size + _LIMITS[kind] // 10))
        return list(dict.fromkeys(fitting))

    def attach(self, adjacency: Adjacency, now: float) -> None:
        self._adjacencies.append(adjacency)
        for record in self.records.values():
            if record.reported or record.flood_until > now:
                adjacency.outbox.report(record, URGENT)

    def detach(self, adjacency: Adjacency, now: float) -> None:
        self._adjacencies.remove(adjacency)
        self._refused = {(one, kind): size for (one, kind), size in self._refused.items() if one != adjacency}
        for record in self.records.values():
            if record.reporters & adjacency.bit:
                self._set_reporter(record, adjacency, False, now)

    def originate(self, fact: Fact, now: float) -> None:
        """State a fact of our own, if it is news. Its sequence number is set here."""
        record = self.records.get(fact.key)
        if record is None or replace(fact, seq=record.fact.seq) != record.fact:
            self._restate(fact, now)

    def receive(self, adjacency: Adjacency, report: Report[Fact], now: float) -> None:
        fact = report.fact
        record = self.records.get(key := fact.key)
        if record is not None and fact == record.fact:
            adjacency.outbox.note_known(record)
        elif record is not None and newer(record.fact, fact):
            if report.used:
                adjacency.outbox.report(record, URGENT)
        elif fact.router == self._me:
            # A link of an earlier life is ignored everywhere, as its life differs from our Node's.
            if not isinstance(fact, Link):
                self._conflicts[key] = fact
            return
        elif record is None and not report.used and not report.flood_ms:
            return
        elif not self._fits(type(fact), growth := _size(fact) - (_size(record.fact) if record else 0)):
            self._diagnostics.count("facts_over_limit")
            self._refused[adjacency, type(fact)] = growth
            return
        else:
            flood_until = now + report.flood_ms / 1000 if report.flood_ms else _NEVER
            record = self._store(fact, key, flood_until, adjacency, now)
        if report.used and record.reporters:
            record.reporters |= adjacency.bit
        else:
            self._set_reporter(record, adjacency, report.used, now)

    def report(self, record: Record, used: bool, now: float) -> None:
        if record.reported != used:
            record.reported = used
            # A neighbour that uses a link itself has it already, and its labels will bring us any bad news.
            hurried = 0 if not used else ~record.reporters if isinstance(record.fact, Link) else -1
            for adjacency in self._adjacencies:
                adjacency.outbox.report(record, SOON if hurried & adjacency.bit else TIDYING)
            if not record.reporters:
                self._users_changed(record, now)

    def tick(self, now: float) -> None:
        if self._conflicts and now >= self._answer_at:
            self._supersede_conflicts(now)
        while self._unused_until:
            record, until = next(iter(self._unused_until.items()))
            if until > now:
                break
            self._forget(record)

    def _restate(self, fact: Fact, now: float) -> None:
        self._seq += 1
        record = self.records.get(fact.key)
        flood = record is not None and worse(fact, record.fact)
        self._store(replace(fact, seq=self._seq), fact.key, now + FLOOD_S if flood else _NEVER, None, now)

    def _store(
        self, fact: Fact, key: Key, flood_until: float, source: Adjacency | None, now: float
    ) -> Record:
        if self._shared is not None:
            fact, key = self._shared[fact]
        record = self.records.get(key)
        if record is None:
            record = self.records[key] = Record(fact, key)
            self.by_router.setdefault(fact.router, {})[record] = None
            degraded = flood_until > now
            minor = isinstance(fact, Link) and not fact.up
        else:
            self._sizes[type(fact)] -= _size(record.fact)
            degraded, minor = worse(fact, record.fact), only_takes_away(fact, record.fact)
            if source and isinstance(fact, Link) and (state := _state(fact)) != _state(record.fact):
                ends = {"from": fact.router, "to": fact.tail, "interface": fact.interface}
                self._diagnostics.event("link_changed", **ends, state=state)
        self._sizes[type(fact)] += _size(fact)
        if degraded:
            self._degraded.add(fact.router)
        record.fact = fact
        if flood_until > record.flood_until:
            record.flood_until = flood_until
        everyone = record.reported or record.flood_until > now
        # All use an outline, but those whose paths it breaks hear of that by their grants.
        users = record.reporters if isinstance(fact, Link) else 0
        hurried = users if minor and not self._relaying else -1
        if everyone or record.reporters:
            for adjacency in self._adjacencies:
                if adjacency is not source and (everyone or record.reporters & adjacency.bit):
                    adjacency.outbox.report(record, SOON if hurried & adjacency.bit else BEAT)
        self._users_changed(record, now)
        others = hurried & ~source.bit if source else -1
        self.pressing |= bool(others) or (record.reported and isinstance(fact, Link))
        return record

    def _set_reporter(self, record: Record, adjacency: Adjacency, used: bool, now: float) -> None:
        before = record.reporters
        record.reporters = before | adjacency.bit if used else before & ~adjacency.bit
        if bool(before) != bool(record.reporters) and not record.reported:
            self._users_changed(record, now)
            self.pressing |= used

    def _users_changed(self, record: Record, now: float) -> None:
        self._changed[record] = None
        self._unused_until.pop(record, None)
        fact = record.fact
        own = fact.router == self._me and (not isinstance(fact, Link) or fact.up)
        if not (own or record.reported or record.reporters):
            self._unused_until[record] = now + KEEP_S

    def _forget(self, record: Record) -> None:
        fact = record.fact
        del self._unused_until[record], self.records[record.key], self.by_router[fact.router][record]
        if not self.by_router[fact.router]:
            del self.by_router[fact.router]
        self._sizes[type(fact)] -= _size(fact)
        self._changed[record] = None

    def _fits(self, kind: type[Fact], growth: int) -> bool:
        return growth <= 0 or self._sizes[kind] + growth <= _LIMITS[kind]

    def _supersede_conflicts(self, now: float) -> None:
        """Restate, with a higher sequence number, each fact of ours of which others hold a newer version.

        That happens once after a restart. If it goes on, another router has our id, so we warn and slow down.
        """
        conflicts, self._conflicts = self._conflicts, {}
        if (self._me,) in conflicts:
            self._conflict_times = [at for at in self._conflict_times if now - at < _DUPLICATE_ID_S] + [now]
        if len(self._conflict_times) > 3 and now - self._conflict_times[-1] < _DUPLICATE_ID_S:
            self._diagnostics.warn(f"another router in the domain has the id {self._me}", now)
            self._answer_at = now + _DUPLICATE_ID_PAUSE_S
        for key, theirs in conflicts.items():
            self._seq = max(self._seq, theirs.seq)
            if key in self.records:
                self._restate(self.records[key].fact, now)
            elif isinstance(theirs, Prefixes):
                self._restate(replace(theirs, prefixes=()), now)


def _size(fact: Fact) -> int:
    if isinstance(fact, Outline):
        return 1 + len(fact.arcs)
    return max(1, len(fact.prefixes)) if isinstance(fact, Prefixes) else 1

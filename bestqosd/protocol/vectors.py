"""The link-vector database: facts about routers, links and prefixes, and who reports each.

A router reports the facts that it uses and remembers which neighbours report each one. Only a fact's
own router raises its sequence number, and old news is answered with the newer.

Reports alone would let two routers keep each other's stale copy of a link alive after its head had
stopped using it. So a change for the worse, a failure included, is flooded to every router and kept for
a while. A stale copy can then only understate a link, and an understated link never displaces a true
best route.
"""

import math
from collections import Counter
from collections.abc import Iterator

import msgspec
from msgspec.structs import replace

from bestqosd.protocol.journal import Journal
from bestqosd.protocol.messages import Fact, Link, Node, Prefixes, Report, unpack_policy
from bestqosd.protocol.port import Port
from bestqosd.protocol.settings import MAX_DEAD_S, MAX_GRACE_S, MAX_LINKS, MAX_PREFIXES, MAX_ROUTERS
from bestqosd.routing.weights import Metric, covers

FLOOD_S = MAX_DEAD_S + 30
"""Longer than a partition can go unnoticed."""
KEEP_S = MAX_GRACE_S + 30
"""An unreachable router's prefixes outlast the labels that may still lead to it."""

_LIMITS = {Node: (MAX_ROUTERS, "routers"), Link: (MAX_LINKS, "links"), Prefixes: (MAX_PREFIXES, "prefixes")}
_METRICS = tuple(Metric)
_RIVALRY_S = 30.0
_RIVAL_PAUSE_S = 5.0

Key = tuple[str | int, ...]


class Record:
    __slots__ = ("fact", "flood_until", "reported", "reporters")

    def __init__(self, fact: Fact):
        self.fact = fact
        self.reporters = 0
        self.reported = False
        self.flood_until = -math.inf


def newer(one: Fact, other: Fact) -> bool:
    """Two lives of a router can use one number for different contents; the bytes then decide."""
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


class Vectors:
    def __init__(self, me: str, journal: Journal):
        self.records: dict[Key, Record] = {}
        self.by_router: dict[str, dict[Record, None]] = {}
        self.touched: dict[Record, None] = {}
        """Records whose fact, support or existence has changed, for the reader to take."""
        self.setbacks: set[str] = set()
        """Routers about which bad news has come, for the reader to take."""
        self._me = me
        self._journal = journal
        self._ports: list[Port] = []
        self._seq = 0
        self._idle: dict[Record, float] = {}
        self._sizes: Counter[type] = Counter()
        self._refused: dict[tuple[Port, type[Fact]], int] = {}
        self._contested: dict[Key, Fact] = {}
        self._contests: list[float] = []
        self._answer_at = -math.inf

    @property
    def deadline(self) -> float:
        purge_at = next(iter(self._idle.values()), math.inf)
        return min(purge_at, self._answer_at) if self._contested else purge_at

    def holds(self, record: Record) -> bool:
        return self.records.get(record.fact.key) is record

    @property
    def exceeded(self) -> list[str]:
        """The limits at which facts are being refused, such as "20,000 routers"."""
        return sorted({"{:,} {}".format(*_LIMITS[kind]) for _, kind in self._refused})

    def worth_asking_again(self) -> list[Port]:
        """Neighbours whose refused facts would now fit, with a margin. Only a new session repeats them."""
        refused = self._refused.items()
        fitting = (port for (port, kind), size in refused if self._fits(kind, size + _LIMITS[kind][0] // 10))
        return list(dict.fromkeys(fitting))

    def nodes(self) -> Iterator[Node]:
        return (record.fact for record in self.records.values() if isinstance(record.fact, Node))

    def attach(self, port: Port, now: float) -> None:
        self._ports.append(port)
        for record in self.records.values():
            if record.reported or record.flood_until > now:
                port.records_out[record] = None

    def detach(self, port: Port, now: float) -> None:
        self._ports.remove(port)
        port.records_out.clear()
        self._refused = {key: size for key, size in self._refused.items() if key[0] is not port}
        for record in self.records.values():
            if record.reporters & port.bit:
                self._support(record, record.reporters & ~port.bit, now)

    def originate(self, fact: Fact, now: float) -> None:
        """State a fact of our own, if it is news. Its sequence number is set here."""
        record = self.records.get(fact.key)
        if record is None or replace(fact, seq=record.fact.seq) != record.fact:
            self._restate(fact, now)

    def receive(self, port: Port, report: Report[Fact], now: float) -> None:
        fact = report.fact
        record = self.records.get(fact.key)
        if record is not None and newer(record.fact, fact):
            if report.used:
                port.records_out[record] = None
        elif record is not None and fact == record.fact:
            pass
        elif fact.router == self._me:
            # A link of an earlier life needs no answer: the new life's node disowns it.
            if not isinstance(fact, Link):
                self._contested[fact.key] = fact
            return
        elif record is None and not report.used and not report.flood_ms:
            return
        elif not self._fits(type(fact), growth := _size(fact) - (_size(record.fact) if record else 0)):
            self._journal.counters["facts_over_limit"] += 1
            self._refused[port, type(fact)] = growth
            return
        else:
            record = self._store(fact, now + report.flood_ms / 1000, port, now)
        self._support(
            record, record.reporters | port.bit if report.used else record.reporters & ~port.bit, now
        )

    def report(self, record: Record, used: bool, now: float) -> None:
        if record.reported != used:
            record.reported = used
            for port in self._ports:
                port.records_out[record] = None
            if not record.reporters:
                self._support_changed(record, now)

    def tick(self, now: float) -> None:
        if self._contested and now >= self._answer_at:
            self._answer_contests(now)
        while self._idle:
            record, until = next(iter(self._idle.items()))
            if until > now:
                break
            self._forget(record)

    def _restate(self, fact: Fact, now: float) -> None:
        self._seq += 1
        record = self.records.get(fact.key)
        flood = record is not None and worse(fact, record.fact)
        self._store(replace(fact, seq=self._seq), now + FLOOD_S if flood else -math.inf, None, now)

    def _store(self, fact: Fact, flood_until: float, source: Port | None, now: float) -> Record:
        record = self.records.get(fact.key)
        if record is None:
            record = self.records[fact.key] = Record(fact)
            self.by_router.setdefault(fact.router, {})[record] = None
            setback = flood_until > now
        else:
            self._sizes[type(fact)] -= _size(record.fact)
            setback = worse(fact, record.fact)
        self._sizes[type(fact)] += _size(fact)
        if setback:
            self.setbacks.add(fact.router)
        record.fact = fact
        record.flood_until = max(record.flood_until, flood_until)
        everyone = record.reported or record.flood_until > now
        if everyone or record.reporters:
            for port in self._ports:
                if port is not source and (everyone or record.reporters & port.bit):
                    port.records_out[record] = None
        self._support_changed(record, now)
        return record

    def _support(self, record: Record, reporters: int, now: float) -> None:
        changed = bool(reporters) != bool(record.reporters)
        record.reporters = reporters
        if changed and not record.reported:
            self._support_changed(record, now)

    def _support_changed(self, record: Record, now: float) -> None:
        self.touched[record] = None
        self._idle.pop(record, None)
        fact = record.fact
        own = fact.router == self._me and (not isinstance(fact, Link) or fact.up)
        if not (own or record.reported or record.reporters):
            self._idle[record] = now + KEEP_S

    def _forget(self, record: Record) -> None:
        fact = record.fact
        del self._idle[record], self.records[fact.key], self.by_router[fact.router][record]
        if not self.by_router[fact.router]:
            del self.by_router[fact.router]
        self._sizes[type(fact)] -= _size(fact)
        self.touched[record] = None

    def _fits(self, kind: type[Fact], growth: int) -> bool:
        return growth <= 0 or self._sizes[kind] + growth <= _LIMITS[kind][0]

    def _answer_contests(self, now: float) -> None:
        """Outbid facts that others hold in our name: once after a restart, for ever against a twin."""
        contested, self._contested = self._contested, {}
        if (self._me,) in contested:
            self._contests = [at for at in self._contests if now - at < _RIVALRY_S] + [now]
        if len(self._contests) > 3 and now - self._contests[-1] < _RIVALRY_S:
            self._journal.warn(f"another router in the domain has the id {self._me}", now)
            self._answer_at = now + _RIVAL_PAUSE_S
        for key, theirs in contested.items():
            self._seq = max(self._seq, theirs.seq)
            if key in self.records:
                self._restate(self.records[key].fact, now)
            elif isinstance(theirs, Prefixes):
                self._restate(replace(theirs, prefixes=()), now)


def _size(fact: Fact) -> int:
    return max(1, len(fact.prefixes)) if isinstance(fact, Prefixes) else 1

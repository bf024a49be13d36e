"""What a neighbour has yet to be told. Later news replaces earlier, so a slow link gets only the latest."""

from collections.abc import Iterator
from itertools import islice
from typing import Any, Protocol, TypeVar

from msgspec.structs import replace

from bestqosd.protocol.adjacency.haste import BEAT, NONE, SOON, TIDYING, URGENT, Haste
from bestqosd.protocol.fib import SMALLEST_IPV6_MTU
from bestqosd.protocol.wire.messages import (
    Advert,
    Ask,
    Explicit,
    Grant,
    Link,
    Narrow,
    Node,
    Outline,
    Probe,
    Report,
    Revision,
    Trace,
    Update,
)

_BATCH = 100
_RELEASE_BATCH = 1000
_MAX_QUERIES = 2000
_PREFIX_BATCH = 4000
_ARC_PREFIXES = 3
"""An arc can be as long as this many prefixes."""
_STEP_BATCH = 1000

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")


class Reportable(Protocol):
    def as_report(self, now: float) -> Report[Any]: ...


class Outbox:
    def __init__(self) -> None:
        self.haste = NONE
        """That of its most pressing news, which takes the rest along."""
        self._hurried = False
        self._records: dict[Reportable, bool] = {}
        """Each with whether the neighbour only lacks its version."""
        self._labels: dict[int, Advert | Revision | None] = {}
        self._releases: list[int] = []
        self._asks: dict[int, Ask | None] = {}
        self._grants: dict[int, Grant] = {}
        self._queries: list[Probe | Trace] = []

    @property
    def due(self) -> bool:
        return self.haste >= SOON or self._hurried

    def hurry(self) -> None:
        """The beat has come, so it is due until it is empty."""
        self._hurried = bool(self.haste)

    def report(self, record: Reportable, haste: Haste) -> None:
        """With `BEAT`, a new version is all the news, and not whether we use it."""
        self._records[record] = haste is BEAT and self._records.get(record, True)
        if haste > self.haste:
            self.haste = haste

    def note_known(self, record: Reportable) -> None:
        """The neighbour has sent us the version that we were going to send it."""
        if self._records.get(record):
            del self._records[record]
            self._note_if_empty()

    def advertise(self, advert: Advert, brief: Advert | Revision) -> None:
        """`brief` is the change alone, for a neighbour that has the label's previous advert."""
        unsent = isinstance(self._labels.get(advert.label), Advert)
        self._labels[advert.label] = advert if unsent else brief
        if self.haste < SOON:
            self.haste = SOON

    def withdraw(self, own_label: int) -> None:
        self._labels[own_label], self.haste = None, URGENT

    def release(self, their_labels: list[int]) -> None:
        self._releases += their_labels
        self.haste = self.haste or TIDYING

    def ask(self, serial: int, ask: Ask | None) -> None:
        """None takes it back."""
        self._asks[serial], self.haste = ask, max(self.haste, SOON if ask else TIDYING)

    def grant(self, grant: Grant) -> None:
        self._grants[grant.serial], self.haste = grant, max(self.haste, SOON if grant.label else URGENT)

    def query(self, query: Probe | Trace) -> None:
        """Whoever asks will ask again, so a full queue just drops it."""
        if len(self._queries) < _MAX_QUERIES:
            self._queries.append(query)
            self.haste = URGENT

    def take(self, now: float) -> Update:
        """Remove a batch of each kind of news, as one update."""
        update = Update()
        if self._queries:
            queries, self._queries = self._queries[:_BATCH], self._queries[_BATCH:]
            update.probes = [query for query in queries if isinstance(query, Probe)]
            update.traces = [query for query in queries if isinstance(query, Trace)]
        if self._releases:
            update.released, self._releases = self._releases[:_RELEASE_BATCH], self._releases[_RELEASE_BATCH:]
        if self._asks or self._grants:
            update.explicit = self._take_explicit()
        if self._labels:
            self._take_labels(update)
        if self._records:
            self._take_reports(update, now)
        self._note_if_empty()
        return update

    def _note_if_empty(self) -> None:
        if not (
            self._records or self._labels or self._releases or self._queries or self._asks or self._grants
        ):
            self.haste, self._hurried = NONE, False

    def _take_labels(self, update: Update) -> None:
        for number in list(islice(self._labels, _BATCH)):
            advert = self._labels.pop(number)
            if advert is None:
                update.gone.append(number)
            elif isinstance(advert, Revision):
                update.revised.append(advert)
            elif advert.mtu < SMALLEST_IPV6_MTU:
                update.narrow.append(Narrow(number, advert.mtu))
                update.labels.append(replace(advert, mtu=SMALLEST_IPV6_MTU))
            else:
                update.labels.append(advert)

    def _take_reports(self, update: Update, now: float) -> None:
        items = 0
        for record in list(islice(self._records, _BATCH)):
            del self._records[record]
            report = record.as_report(now)
            if isinstance(report.fact, Link):
                update.links.append(report)
            elif isinstance(report.fact, Node):
                update.nodes.append(report)
            elif isinstance(report.fact, Outline):
                update.outlines.append(report)
                items += _ARC_PREFIXES * len(report.fact.arcs)
            else:
                update.prefixes.append(report)
                items += len(report.fact.prefixes)
            if items > _PREFIX_BATCH:
                break

    def _take_explicit(self) -> Explicit:
        explicit, steps = Explicit(grants=[grant for _, grant in _take(self._grants)]), 0
        for serial, ask in _take(self._asks):
            if ask is None:
                explicit.unasked.append(serial)
            else:
                explicit.asks.append(ask)
                if (steps := steps + len(ask.steps)) > _STEP_BATCH:
                    break
        return explicit


def _take(backlog: dict[_Key, _Value]) -> Iterator[tuple[_Key, _Value]]:
    for key in list(islice(backlog, _BATCH)):
        yield key, backlog.pop(key)

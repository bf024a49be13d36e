"""What a neighbour has yet to be told. Later news replaces earlier, so a slow link gets only the latest."""

from collections.abc import Iterator
from itertools import islice
from typing import Any, Protocol, TypeVar

from bestqosd.protocol.wire.messages import (
    Advert,
    Ask,
    Explicit,
    Grant,
    Link,
    Node,
    Outline,
    Probe,
    Report,
    Revision,
    Trace,
    Update,
    set_narrow_apart,
)

_BATCH = 100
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
        self._records: dict[Reportable, None] = {}
        self._labels: dict[int, Advert | Revision | None] = {}
        self._releases: dict[int, None] = {}
        self._asks: dict[int, Ask | None] = {}
        self._grants: dict[int, Grant] = {}
        self._queries: list[Probe | Trace] = []

    @property
    def empty(self) -> bool:
        return not (
            self._records or self._labels or self._releases or self._queries or self._asks or self._grants
        )

    def report(self, record: Reportable) -> None:
        self._records[record] = None

    def advertise(self, advert: Advert, brief: Advert | Revision) -> None:
        """`brief` is the change alone, for a neighbour that has the label's previous advert."""
        unsent = isinstance(self._labels.get(advert.label), Advert)
        self._labels[advert.label] = advert if unsent else brief

    def withdraw(self, own_label: int) -> None:
        self._labels[own_label] = None

    def release(self, their_labels: list[int]) -> None:
        self._releases.update(dict.fromkeys(their_labels))

    def ask(self, serial: int, ask: Ask | None) -> None:
        """None takes it back."""
        self._asks[serial] = ask

    def grant(self, grant: Grant) -> None:
        self._grants[grant.serial] = grant

    def query(self, query: Probe | Trace) -> None:
        """Whoever asks will ask again, so a full queue just drops it."""
        if len(self._queries) < _MAX_QUERIES:
            self._queries.append(query)

    def take(self, now: float) -> Update:
        """Remove a batch of each kind of news, as one update."""
        queries, self._queries = self._queries[:_BATCH], self._queries[_BATCH:]
        update = Update(
            probes=[query for query in queries if isinstance(query, Probe)],
            traces=[query for query in queries if isinstance(query, Trace)],
            released=[number for number, _ in _take(self._releases)],
            explicit=self._take_explicit() if self._asks or self._grants else None,
        )
        for number, advert in _take(self._labels):
            if advert is None:
                update.gone.append(number)
            elif isinstance(advert, Revision):
                update.revised.append(advert)
            else:
                update.labels.append(advert)
        items = 0
        for record, _ in _take(self._records):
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
        return set_narrow_apart(update)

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

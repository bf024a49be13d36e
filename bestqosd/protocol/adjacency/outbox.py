"""What a neighbour has yet to be told. Later news replaces earlier, so a slow link gets only the latest."""

from collections.abc import Iterator
from itertools import islice
from typing import Any, Protocol, TypeVar

from bestqosd.protocol.wire.messages import (
    Advert,
    Link,
    Node,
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

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")


class Reportable(Protocol):
    def as_report(self, now: float) -> Report[Any]: ...


class Outbox:
    def __init__(self) -> None:
        self._records: dict[Reportable, None] = {}
        self._labels: dict[int, Advert | Revision | None] = {}
        self._releases: dict[int, None] = {}
        self._queries: list[Probe | Trace] = []

    @property
    def empty(self) -> bool:
        return not (self._records or self._labels or self._releases or self._queries)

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
        )
        for number, advert in _take(self._labels):
            if advert is None:
                update.gone.append(number)
            elif isinstance(advert, Revision):
                update.revised.append(advert)
            else:
                update.labels.append(advert)
        prefixes = 0
        for record, _ in _take(self._records):
            report = record.as_report(now)
            if isinstance(report.fact, Link):
                update.links.append(report)
            elif isinstance(report.fact, Node):
                update.nodes.append(report)
            else:
                update.prefixes.append(report)
                if (prefixes := prefixes + len(report.fact.prefixes)) > _PREFIX_BATCH:
                    break
        return set_narrow_apart(update)


def _take(backlog: dict[_Key, _Value]) -> Iterator[tuple[_Key, _Value]]:
    for key in list(islice(backlog, _BATCH)):
        yield key, backlog.pop(key)

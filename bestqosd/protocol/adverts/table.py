"""The typed calls into csrc/."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, cast

import msgspec

from bestqosd.protocol.adverts._table import ffi, lib
from bestqosd.protocol.wire.messages import Advert, Incoming
from bestqosd.routing.bestset import PackedPoints, PackedSets
from bestqosd.routing.weights import Metric, Weight

if TYPE_CHECKING:
    from bestqosd.protocol.adverts._table import Table

LABELS = lib.BQ_LABELS
"""A source's number times this, plus one of its labels, is a handle."""
MAX_SOURCES = lib.BQ_SOURCES


class _Advert(Advert):
    mtu: int
    """It may be a Narrow's."""


class News(msgspec.Struct, array_like=True, gc=False):
    """What an Update has done."""

    gone: list[int]
    """Labels that were held, and now mean something else or nothing."""
    changed: list[_Advert]
    """Of labels that are held."""
    unused: list[int]
    """Retired labels that were not held. They are discarded."""
    noted: list[str]
    """The destinations at which a label that is not held has become of interest."""


class Match(msgspec.Struct, array_like=True, gc=False):
    """How the labels that equal a destination's points differ from those that did the last time."""

    one_each: bool
    """Whether each point has exactly one."""
    steady: int
    """A bit for each metric on which one label is better than all the others, and was so the last time."""
    joined: list[int]
    """Handles."""
    left: list[int]
    """Places among the last."""
    order: list[int] | None
    """All of them in the points' order, as places among the last and then `joined`. None is just those."""


_encode = msgspec.msgpack.Encoder().encode
_matches = msgspec.msgpack.Decoder(tuple[list[tuple[int, _Advert]], list[Match]]).decode
_news = msgspec.msgpack.Decoder(News).decode
_advert = msgspec.msgpack.Decoder(_Advert).decode
_names = msgspec.msgpack.Decoder(list[str]).decode
_unpack = ffi.unpack


def well_formed(update: Incoming) -> bool:
    adverts, narrows, revisions = bytes(update.labels), bytes(update.narrow), bytes(update.revised)
    return lib.bq_well_formed(adverts, len(adverts), narrows, len(narrows), revisions, len(revisions))


class LabelTable:
    """A label is *usable* if it is not retired, does not lead through `me`, and its source is up."""

    def __init__(self, me: str):
        name = me.encode()
        if not (table := lib.bq_open(name, len(name))):
            raise MemoryError
        self._table = cast("Table", ffi.gc(table, lib.bq_close))
        self._metric_count = 0

    @property
    def records_read(self) -> int:
        """The Adverts and Revisions of the last `receive`."""
        return self._table.records_read

    def configure(self, metrics: Iterable[Metric], curious: bool) -> None:
        """With `curious`, every change is of interest. Other metrics undo what was wanted."""
        bits = sum(1 << metric for metric in set(metrics))
        self._metric_count = bits.bit_count()
        lib.bq_configure(self._table, bits, curious)

    def set_source(self, source: int, link: Weight, up: bool, unrestricted: bool = False) -> None:
        """Call it before any other method names the source."""
        _checked(lib.bq_set_source(self._table, source, link, up, unrestricted))

    def count(self, source: int) -> int:
        return lib.bq_count(self._table, source)

    def handles(self, source: int) -> list[int]:
        return self._handles(lib.bq_handles(self._table, source))

    def destinations(self, source: int) -> list[str]:
        return _names(self._answer(lib.bq_destinations(self._table, source)))

    def receive(self, source: int, update: Incoming) -> News:
        adverts, narrows, revisions = bytes(update.labels), bytes(update.narrow), bytes(update.revised)
        size = lib.bq_receive(
            self._table, source, adverts, len(adverts), narrows, len(narrows), revisions, len(revisions)
        )
        return _news(self._answer(size))

    def hold(self, handle: int) -> Advert:
        """Until `let_go`, `receive` tells of its changes, and keeps it if it is retired."""
        return _advert(self._answer(lib.bq_hold(self._table, handle)))

    def let_go(self, handle: int) -> None:
        lib.bq_let_go(self._table, handle)

    def discard(self, handle: int) -> None:
        lib.bq_discard(self._table, handle)

    def discard_idle(self, source: int) -> None:
        """All of its labels that are not held."""
        lib.bq_discard_idle(self._table, source)

    def usable(self, destination: str) -> list[int]:
        name = destination.encode()
        return self._handles(lib.bq_usable(self._table, name, len(name)))

    def unbeaten(self, destination: str) -> list[int]:
        """The usable labels, without those that a better one beats which is unrestricted, as its link is."""
        name = destination.encode()
        return self._handles(lib.bq_unbeaten(self._table, name, len(name)))

    def equal(self, destination: str, points: PackedPoints) -> tuple[list[int], bool]:
        """The usable labels whose weight, after their link's, is one of the points, in the points' order.

        Also whether each point has exactly one.
        """
        name, table, (words, count, stride) = destination.encode(), self._table, points
        if count and stride < self._metric_count:
            raise ValueError("the points lack a metric")
        return self._handles(lib.bq_equal(table, name, len(name), words, count, stride)), table.one_each

    def match(
        self, destinations: list[str], afresh: bytes, sets: PackedSets
    ) -> tuple[Sequence[tuple[int, Advert]], list[Match]]:
        """As `equal` for each, but as a difference: from its last match, or with `afresh` from nothing.

        It holds the labels, and returns first those that were not held, by handle. Any other that comes to
        equal a point is of interest.
        """
        names, (words, word_count, stride) = _encode(destinations), sets
        if len(afresh) != len(destinations):
            raise ValueError("each destination needs a byte of `afresh`")
        if not stride or (word_count > len(destinations) and stride < self._metric_count):
            raise ValueError("the points lack a metric")
        size = lib.bq_match(self._table, names, len(names), afresh, words, word_count, stride)
        return _matches(self._answer(size))

    def watch(self, destination: str) -> None:
        """Every change there is of interest, until it is next matched."""
        name = destination.encode()
        _checked(lib.bq_watch(self._table, name, len(name)))

    def _answer(self, size: int) -> bytes:
        return _unpack(self._table.answer, size if size > 0 else _checked(size))  # type: ignore[return-value]

    def _handles(self, size: int) -> list[int]:
        if size > 0:
            return _unpack(self._table.handles, size // 4)  # type: ignore[return-value]
        _checked(size)
        return []


def _checked(result: int) -> int:
    if result == lib.BQ_NO_MEMORY:
        raise MemoryError
    if result == lib.BQ_TOO_FEW:
        raise ValueError("a destination lacks its points")
    return result

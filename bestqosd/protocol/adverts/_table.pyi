"""The compiled label table; csrc/api.h documents it."""

from collections.abc import Sequence
from typing import Protocol

from cffi import FFI

class Table(Protocol):
    answer: FFI.CData
    handles: FFI.CData
    records_read: int
    one_each: bool

class _Library(Protocol):
    BQ_LABELS: int
    BQ_SOURCES: int
    BQ_NO_MEMORY: int
    BQ_TOO_FEW: int
    def bq_well_formed(
        self, a: bytes, a_size: int, n: bytes, n_size: int, r: bytes, r_size: int, /
    ) -> bool: ...
    def bq_open(self, me: bytes, size: int, /) -> FFI.CData: ...
    def bq_close(self, table: FFI.CData, /) -> None: ...
    def bq_configure(self, table: Table, metrics: int, curious: bool, /) -> None: ...
    def bq_set_source(
        self, table: Table, source: int, weight: Sequence[int], up: bool, open: bool, /
    ) -> int: ...
    def bq_count(self, table: Table, source: int, /) -> int: ...
    def bq_handles(self, table: Table, source: int, /) -> int: ...
    def bq_destinations(self, table: Table, source: int, /) -> int: ...
    def bq_receive(
        self,
        table: Table,
        source: int,
        a: bytes,
        a_size: int,
        n: bytes,
        n_size: int,
        r: bytes,
        r_size: int,
        /,
    ) -> int: ...
    def bq_hold(self, table: Table, handle: int, /) -> int: ...
    def bq_let_go(self, table: Table, handle: int, /) -> None: ...
    def bq_discard(self, table: Table, handle: int, /) -> None: ...
    def bq_discard_idle(self, table: Table, source: int, /) -> None: ...
    def bq_usable(self, table: Table, destination: bytes, size: int, /) -> int: ...
    def bq_unbeaten(self, table: Table, destination: bytes, size: int, /) -> int: ...
    def bq_equal(
        self,
        table: Table,
        destination: bytes,
        size: int,
        points: FFI.CData | bytes,
        count: int,
        stride: int,
        /,
    ) -> int: ...
    def bq_match(
        self,
        table: Table,
        destinations: bytes,
        size: int,
        afresh: bytes,
        words: FFI.CData | bytes,
        word_count: int,
        stride: int,
        /,
    ) -> int: ...
    def bq_watch(self, table: Table, destination: bytes, size: int, /) -> int: ...

ffi: FFI
lib: _Library

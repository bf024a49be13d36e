"""The compiled search; csrc/api.h documents it."""

from collections.abc import Sequence
from typing import Protocol

from cffi import FFI

class Sets(Protocol):
    compute_ms: float
    memory_bytes: int
    peak_bytes: int
    node_count: int
    link_count: int
    route_count: int
    thinned_count: int
    metric_count: int
    first: Sequence[int]
    thinned: Sequence[int]

class _Library(Protocol):
    BQ_OK: int
    BQ_OVER_LIMIT: int
    BQ_EXTREMES: int
    BQ_PORTABLE: int
    BQ_POLICY_WORDS: int
    def bq_search(
        self,
        links: bytes,
        link_count: int,
        admits: bytes,
        policy_count: int,
        kinds: int,
        source: int,
        metrics: int,
        max_routes: int,
        flags: int,
        memory_limit: int,
        found: FFI.CData,
        /,
    ) -> int: ...
    def bq_free(self, sets: FFI.CData, /) -> None: ...
    def bq_vectorized(self) -> bool: ...
    def bq_routes(self, sets: Sets, links: bytes, node: int, out: FFI.CData, /) -> None: ...
    def bq_points(self, sets: Sets, node: int, out: FFI.CData, /) -> None: ...
    def bq_point_sets(self, sets: Sets, nodes: FFI.CData, count: int, out: FFI.CData, /) -> int: ...
    def bq_paths(self, sets: Sets, node: int, out: FFI.CData, /) -> int: ...
    def bq_changed(
        self,
        now: Sets,
        atoms_now: bytes | FFI.CData,
        before: Sets | FFI.CData,
        atoms_before: bytes | FFI.CData,
        out: FFI.CData,
        /,
    ) -> int: ...
    def bq_used_only_by(self, one: Sets, other: Sets | FFI.CData, out: FFI.CData, /) -> int: ...

ffi: FFI
lib: _Library

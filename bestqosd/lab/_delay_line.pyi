from collections.abc import Sequence

from cffi import FFI

class _Library:
    def delay_line_run(
        self, count: int, sources: Sequence[int], sinks: Sequence[int], delays_ns: FFI.CData, stop: int
    ) -> int: ...

ffi: FFI
lib: _Library

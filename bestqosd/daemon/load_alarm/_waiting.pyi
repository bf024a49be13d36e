from cffi import FFI

class _Library:
    def wait_for_load(
        self,
        netlink: int,
        stop: int,
        counters: FFI.CData,
        count: int,
        interval_ms: int,
        sampled_at: FFI.CData,
    ) -> int: ...

ffi: FFI
lib: _Library

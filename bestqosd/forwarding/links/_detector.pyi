from cffi import FFI

class _Reading:
    answered: int
    silent: int
    queued: int
    silences: int
    sent: int
    lost: int
    sent_bytes: int
    repaired: int

class _Library:
    LINK_NUMBERS: int
    def detector_new(
        self, states: FFI.CData, packets: int, notifications: int, nudge: int, news: int
    ) -> FFI.CData: ...
    def detector_free(self, detector: FFI.CData) -> None: ...
    def detector_set(self, detector: FFI.CData, far: int, stopping: bool) -> None: ...
    def detector_watch(
        self, detector: FFI.CData, link: int, ifindex: int, cookie: int, detect_ns: int, no_carrier: bool
    ) -> None: ...
    def detector_read(self, detector: FFI.CData, link: int) -> _Reading: ...
    def detector_run(self, detector: FFI.CData) -> None: ...

ffi: FFI
lib: _Library

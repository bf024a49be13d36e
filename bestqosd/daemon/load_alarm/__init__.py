"""Watches idle interfaces from a thread in C, so that Python need not wake to find them still idle."""

import asyncio
import contextlib
import os
import threading
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from bestqosd.daemon.load_alarm._waiting import ffi, lib
from bestqosd.netlink.sockets import ROUTING, open_socket


class Sample(NamedTuple):
    sent_bytes: Mapping[int, int]
    at: float


class LoadAlarm:
    """It rings once, in the event loop, with the last sample in which every interface was idle."""

    def __init__(
        self,
        since: Sample,
        idle_bytes_per_s: Mapping[int, float],
        interval_s: float,
        ring: Callable[[Sample], None],
    ):
        self.idle_bytes_per_s = idle_bytes_per_s
        self._ring = ring
        self._loop = asyncio.get_running_loop()
        self._netlink = open_socket(ROUTING)
        stop, self._stopper = os.pipe()
        self._closed = False
        threading.Thread(target=self._run, args=(stop, since, interval_s), name="load", daemon=True).start()

    def close(self) -> None:
        """It does not wait for the thread, which may be waiting for the kernel's routing lock."""
        if not self._closed:
            self._closed = True
            os.close(self._stopper)

    def _run(self, stop: int, since: Sample, interval_s: float) -> None:
        rows = [
            (index, rate, since.sent_bytes.get(index, 0)) for index, rate in self.idle_bytes_per_s.items()
        ]
        counters: Any = ffi.new("struct counter[]", rows)
        at: Any = ffi.new("double *", since.at)
        with self._netlink:
            loaded = lib.wait_for_load(
                self._netlink.fileno(), stop, counters, len(rows), round(1000 * interval_s), at
            )
        os.close(stop)
        if loaded:
            last = Sample({one.ifindex: one.sent_bytes for one in counters}, at[0])
            with contextlib.suppress(RuntimeError):  # The loop has ended.
                self._loop.call_soon_threadsafe(self._tell, last)

    def _tell(self, last: Sample) -> None:
        if not self._closed:
            self.close()
            self._ring(last)

"""Keeps adjacencies alive from a thread of its own while the event loop is busy."""

import threading
import time
from collections.abc import Callable

_LATE = 1.2
_GIVE_UP_S = 15.0
"""A loop that is stuck for good must look dead, so that neighbours route around it."""


class Heartbeat:
    def __init__(self, send: Callable[[], None], hello_s: Callable[[], float]):
        self._send = send
        self._hello_s = hello_s
        self._alive_at = time.monotonic()
        self._stopping = False
        self._nudge = threading.Event()
        self._thread = threading.Thread(target=self._run, name="heartbeat", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping = True
        self.retime()
        self._thread.join()

    def retime(self) -> None:
        """The hello interval may have changed."""
        self._nudge.set()

    def note(self, oldest_hello_at: float) -> None:
        """The loop is running, and has said hello to every neighbour since this moment."""
        self._alive_at = oldest_hello_at

    def _run(self) -> None:
        sent_at = self._alive_at
        while not self._stopping:
            now = time.monotonic()
            due = max(self._alive_at, sent_at) + _LATE * self._hello_s()
            if now < due:
                self._nudge.wait(due - now)
                self._nudge.clear()
                continue
            sent_at = now
            if now - self._alive_at < _GIVE_UP_S + self._hello_s():
                self._send()

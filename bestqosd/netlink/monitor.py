"""Listening to the kernel's notifications without holding up the event loop."""

import asyncio
import logging
import socket
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from typing import TypeVar

from bestqosd.netlink.messages import Message
from bestqosd.netlink.sockets import ROUTING, open_socket, queued

T = TypeVar("T")

SLICE_S = 0.004
QUEUE_BYTES = 16 << 20
"""Room for some 30,000 notifications. It is a ceiling, not an allocation."""

_RELOAD_DELAY_S = 0.05

log = logging.getLogger(__name__)


async def in_slices(items: Iterable[T]) -> AsyncIterator[T]:
    """The items, with a turn for the event loop whenever working through them has taken SLICE_S."""
    until = time.monotonic() + SLICE_S
    for item in items:
        yield item
        if time.monotonic() > until:
            await asyncio.sleep(0)
            until = time.monotonic() + SLICE_S


class Monitor:
    """Notifications from some multicast groups, preceded by `load()` at first and after any gap."""

    def __init__(
        self,
        groups: Sequence[int],
        handle: Callable[[Message], None],
        load: Callable[[], Awaitable[None]],
        rules: Sequence[bytes] = (),
    ) -> None:
        self.overflows = 0
        self._groups, self._handle, self._load, self._rules = groups, handle, load, rules
        self._socket: socket.socket | None = None
        self._stale = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    async def start(self) -> None:
        await self._synchronize()
        self._task = asyncio.create_task(self._keep_current())

    def reload(self) -> None:
        self._stale.set()

    def close(self) -> None:
        if self._task:
            self._task.cancel()
        self._unsubscribe()

    async def _keep_current(self) -> None:
        while True:
            await self._stale.wait()
            if self._socket:  # not an overflow: rerouting round a failed link comes first
                await asyncio.sleep(_RELOAD_DELAY_S)
            self._stale.clear()
            began = time.monotonic()
            try:
                await self._synchronize()
            except OSError as error:
                log.warning("cannot read the kernel's state, and will try again: %s", error.strerror)
                self._stale.set()
                await asyncio.sleep(1)
            # However often a large table is invalidated, reading it takes half the time at most.
            await asyncio.sleep(time.monotonic() - began)

    async def _synchronize(self) -> None:
        """What changes during the load queues up and is handled after it, so nothing falls between."""
        self._unsubscribe()
        sock = self._socket = open_socket(ROUTING, self._groups, self._rules, QUEUE_BYTES)
        await self._load()
        asyncio.get_running_loop().add_reader(sock, self._read, sock)

    def _unsubscribe(self) -> None:
        if self._socket:
            asyncio.get_running_loop().remove_reader(self._socket)
            self._socket.close()
            self._socket = None

    def _read(self, sock: socket.socket) -> None:
        until = time.monotonic() + SLICE_S
        for messages in queued(sock):
            if messages is None:
                self.overflows += 1
                self._unsubscribe()
                self.reload()
                return
            for message in messages:
                self._handle(message)
            if time.monotonic() > until or not self._socket:
                return

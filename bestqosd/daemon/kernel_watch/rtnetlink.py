"""Listening to rtnetlink without holding up the event loop."""

import asyncio
import errno
import logging
import os
import socket
import struct
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator

from bestqosd.daemon.kernel_watch import socket_filter
from bestqosd.forwarding import netlink
from bestqosd.forwarding.netlink import HEADER

NEWLINK, DELLINK, GETLINK = 16, 17, 18
NEWADDR, DELADDR, GETADDR = 20, 21, 22
NEWROUTE, DELROUTE, GETROUTE = 24, 25, 26
DELRULE = 33
DELQDISC = 37
NEWTFILTER, DELTFILTER = 44, 45
NEWSTATS, GETSTATS = 92, 94
DELNEXTHOP = 105
ERROR, DONE = 2, 3

REQUEST, INTERRUPTED, REPLACE, DUMP = 0x1, 0x10, 0x100, 0x300

READ_BYTES = 1 << 16
SLICE_S = 0.004
QUEUE_BYTES = 16 << 20
"""Room for some 30,000 notifications. It is a ceiling, not an allocation."""

_RELOAD_DELAY_S = 0.05
_SOL_NETLINK, _ADD_MEMBERSHIP, _SO_RCVBUFFORCE = 270, 1, 33

Handler = Callable[[int, int, bytes], None]
"""Takes a message's type, flags and body."""

log = logging.getLogger(__name__)


def open_socket() -> socket.socket:
    sock = netlink.open_socket()
    sock.setblocking(False)
    return sock


def message(kind: int, flags: int, body: bytes) -> bytes:
    return HEADER.pack(HEADER.size + len(body), kind, REQUEST | flags, 0, 0) + body


def messages(data: bytes) -> Iterator[tuple[int, int, bytes]]:
    offset = 0
    while offset + HEADER.size <= len(data):
        length, kind, flags, _, _ = HEADER.unpack_from(data, offset)
        yield kind, flags, data[offset + HEADER.size : offset + length]
        offset += (length + 3) & ~3


def dump(kind: int, body: bytes) -> Iterator[tuple[int, int, bytes]]:
    """The kernel writes each part of a dump when the one before is read, so this never waits.

    A mirror is read once and trusted from then on, so a dump that may have skipped something is an error.
    """
    with open_socket() as sock:
        sock.send(message(kind, DUMP, body))
        while True:
            for reply in messages(sock.recv(READ_BYTES)):
                if reply[1] & INTERRUPTED:
                    raise InterruptedError(errno.EINTR, "the kernel's state changed during a dump")
                if reply[0] in (ERROR, DONE):
                    code = -struct.unpack_from("=i", reply[2])[0]
                    if code not in (0, errno.ENOENT):  # a table does not exist before its first route
                        raise OSError(code, os.strerror(code))
                    return
                yield reply


class Pace:
    """Lets long work give way: `if pace.spent(): await pace.rest()`."""

    def __init__(self) -> None:
        self._until = time.monotonic() + SLICE_S

    def spent(self) -> bool:
        return time.monotonic() > self._until

    async def rest(self) -> None:
        await asyncio.sleep(0)
        self._until = time.monotonic() + SLICE_S


class Feed:
    """Notifications from some multicast groups, preceded by `load()` at first and after any gap."""

    def __init__(
        self,
        groups: Iterable[int],
        handle: Handler,
        load: Callable[[], Awaitable[None]],
        program: socket_filter.Program = (),
    ) -> None:
        self.overflows = 0
        self._groups, self._handle, self._load, self._program = tuple(groups), handle, load, program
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
        while True:
            sock = self._subscribe()
            try:
                await self._load()
            except InterruptedError:
                await asyncio.sleep(SLICE_S)
            else:
                asyncio.get_running_loop().add_reader(sock, self._read, sock)
                return

    def _subscribe(self) -> socket.socket:
        self._unsubscribe()
        sock = self._socket = open_socket()
        if self._program:
            socket_filter.attach(sock, self._program)
        try:
            sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, QUEUE_BYTES)
        except PermissionError:  # in a user namespace
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, QUEUE_BYTES)
        for group in self._groups:
            try:
                sock.setsockopt(_SOL_NETLINK, _ADD_MEMBERSHIP, group)
            except OSError as error:
                if error.errno != errno.EINVAL:  # a group that this kernel predates
                    raise
        return sock

    def _unsubscribe(self) -> None:
        if self._socket:
            asyncio.get_running_loop().remove_reader(self._socket)
            self._socket.close()
            self._socket = None

    def _read(self, sock: socket.socket) -> None:
        pace = Pace()
        while sock is self._socket and not pace.spent():
            try:
                data = sock.recv(READ_BYTES)
            except BlockingIOError:
                return
            except OSError:
                self.overflows += 1
                self._unsubscribe()
                self.reload()
                return
            for kind, flags, body in messages(data):
                self._handle(kind, flags, body)

"""The protocol's UDP sockets. There is one for each core interface and none for any other.

So the kernel itself turns away protocol packets from edge interfaces, and a flood on one link fills
only that link's queue. They are plain sockets under `add_reader`, as measuring a link needs the kernel's
arrival time from `recvmsg`.
"""

import asyncio
import contextlib
import errno
import logging
import socket
import struct
import time
from collections import Counter
from collections.abc import Callable, Iterable

from bestqosd.protocol.settings import Interface
from bestqosd.protocol.wire import GROUP, PORT, Datagram

log = logging.getLogger(__name__)

_SO_RCVBUFFORCE, _SO_TIMESTAMPNS, _SO_BINDTOIFINDEX = 33, 35, 62
_CONTROL_PRIORITY = 7
_CS6 = 48 << 2
_RECEIVE_BUFFER = 2 << 20
_CLOSE_S = 0.1
_AT_ONCE = 128
_TIMESPEC = struct.Struct("@ll")
_LINK_LOCAL = ("fe8", "fe9", "fea", "feb")

Deliver = Callable[[bytes, int, str, float, float], None]
"""Takes the data, the interface index, the source address, now, and when the datagram arrived."""


class Sockets:
    def __init__(self, deliver: Deliver, wake: Callable[[], None]):
        self.counters: Counter[str] = Counter()
        self.trouble: dict[str, str] = {}
        """Why an interface has no socket, by its name."""
        self._deliver = deliver
        self._wake = wake
        self._open: dict[int, socket.socket] = {}
        self._closing: dict[int, socket.socket] = {}
        self._empty_at: dict[int, float] = {}

    def follow(self, interfaces: Iterable[Interface]) -> None:
        wanted = {interface.index: interface.name for interface in interfaces}
        loop = asyncio.get_running_loop()
        self._closing = {index: old for index, old in self._closing.items() if old.fileno() >= 0}
        for index in self._open.keys() - wanted.keys():
            loop.remove_reader(self._open[index])
            # Leaving the group can wait for the routing lock, and rerouting comes first.
            self._closing[index] = self._open.pop(index)
            loop.call_later(_CLOSE_S, self._closing[index].close)
            del self._empty_at[index]
        before, self.trouble = self.trouble, {}
        for index in wanted.keys() - self._open.keys():
            name = wanted[index]
            if old := self._closing.pop(index, None):
                old.close()
            try:
                self._open[index], self._empty_at[index] = _open_socket(index), time.monotonic()
            except OSError as error:
                self.trouble[name] = f"cannot open UDP port {PORT} on {name}: {_cause(error)}"
                if name not in before:
                    log.warning("%s", self.trouble[name])
            else:
                loop.add_reader(self._open[index], self._readable, index)

    def read_all(self) -> None:
        for index in self._open:
            for _ in range(32):
                if self._read(index):
                    break

    def send(self, datagrams: Iterable[Datagram]) -> None:
        """Safe from any thread. What cannot be sent is only counted: the protocol expects loss."""
        for index, source, destination, data in datagrams:
            info = socket.inet_pton(socket.AF_INET6, source) + struct.pack("@I", index)
            try:
                ancillary = [(socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, info)]
                self._open[index].sendmsg([data], ancillary, 0, (destination, PORT, 0, index))
            except (OSError, KeyError):
                self.counters["send_errors"] += 1

    def _readable(self, index: int) -> None:
        self._read(index)
        self._wake()

    def _read(self, index: int) -> bool:
        """Deliver a bounded number of datagrams, and return whether that emptied the socket."""
        for _ in range(_AT_ONCE):
            try:
                data, ancillary, _, (source, *_) = self._open[index].recvmsg(2048, 64)
            except OSError:
                self._empty_at[index] = time.monotonic()
                return True
            if source.startswith(_LINK_LOCAL) and source[4:5] == ":":
                address, now = source.partition("%")[0], time.monotonic()
                self._deliver(data, index, address, now, self._arrival(index, ancillary, now))
            else:
                self.counters["dropped_not_link_local"] += 1
        return False

    def _arrival(self, index: int, ancillary: list[tuple[int, int, bytes]], now: float) -> float:
        """The kernel stamps with the wall clock, which can step; an impossible age is ignored."""
        for _, kind, value in ancillary:
            if kind == _SO_TIMESTAMPNS and len(value) == _TIMESPEC.size:
                seconds, nanoseconds = _TIMESPEC.unpack(value)
                arrived: float = now - (time.time_ns() - seconds * 10**9 - nanoseconds) / 1e9
                if self._empty_at[index] - 0.01 <= arrived <= now:
                    return arrived
        return now


def _cause(error: OSError) -> str | None:
    return "it needs root, or CAP_NET_BIND_SERVICE" if error.errno == errno.EACCES else error.strerror


def _open_socket(index: int) -> socket.socket:
    made = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    try:
        made.setsockopt(socket.SOL_SOCKET, _SO_BINDTOIFINDEX, index)
        made.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        for option, value in (
            (socket.IPV6_V6ONLY, 1),
            (socket.IPV6_MULTICAST_LOOP, 0),
            (socket.IPV6_UNICAST_HOPS, 1),
            (socket.IPV6_TCLASS, _CS6),
        ):
            made.setsockopt(socket.IPPROTO_IPV6, option, value)
        made.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, _CONTROL_PRIORITY)
        made.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
        with contextlib.suppress(PermissionError):
            made.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _RECEIVE_BUFFER)
        made.bind(("::", PORT))
        membership = socket.inet_pton(socket.AF_INET6, GROUP) + struct.pack("@I", index)
        made.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, membership)
    except OSError:
        made.close()
        raise
    return made

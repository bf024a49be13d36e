"""The protocol's UDP sockets: one for each IP version that a core interface uses, and none for any other.

So the kernel itself turns away protocol packets from edge interfaces, and a flood on one link fills
only that link's queue. They are plain sockets under `add_reader`, as measuring a link needs the kernel's
arrival time from `recvmsg`.

Datagrams leave with a TTL of 255. One that a router has forwarded arrives with less, and is dropped. That is
not asked of link-local ones, which no router forwards and which release 0.1.0 sends with a TTL of 1.
"""

import asyncio
import contextlib
import errno
import logging
import socket
import struct
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable
from functools import lru_cache

from bestqosd.protocol.fib import CONTROL_PRIORITY
from bestqosd.protocol.settings import Interface, ip_version, is_link_local
from bestqosd.protocol.wire import GROUPS, MAX_PADDED, Datagram

log = logging.getLogger(__name__)

_SO_SNDBUFFORCE, _SO_RCVBUFFORCE, _SO_TIMESTAMPNS, _SO_BINDTOIFINDEX = 32, 33, 35, 62
_IP_PKTINFO, _IP_MTU_DISCOVER, _IP_RECVTTL, _IPV6_MTU_DISCOVER, _IPV6_FREEBIND = 8, 10, 12, 23, 78
_WHOLE_UP_TO_THE_INTERFACES_MTU = 3
_CS6 = 48 << 2
_TTL = 255
_OPTIONS = {
    4: {
        socket.IP_MULTICAST_LOOP: 0,
        socket.IP_TTL: _TTL,
        socket.IP_MULTICAST_TTL: _TTL,
        socket.IP_TOS: _CS6,
        socket.IP_TRANSPARENT: 1,  # A tunnel without an address sends from one that the host lacks.
        _IP_RECVTTL: 1,
        _IP_MTU_DISCOVER: _WHOLE_UP_TO_THE_INTERFACES_MTU,
    },
    6: {
        socket.IPV6_V6ONLY: 1,
        socket.IPV6_MULTICAST_LOOP: 0,
        socket.IPV6_UNICAST_HOPS: _TTL,
        socket.IPV6_MULTICAST_HOPS: _TTL,
        socket.IPV6_TCLASS: _CS6,
        _IPV6_FREEBIND: 1,
        socket.IPV6_RECVHOPLIMIT: 1,
        socket.IPV6_DONTFRAG: 1,
        _IPV6_MTU_DISCOVER: _WHOLE_UP_TO_THE_INTERFACES_MTU,
    },
}
_UNFORWARDED = [
    (level, kind, _TTL.to_bytes(4, sys.byteorder))
    for level, kind in ((socket.IPPROTO_IP, socket.IP_TTL), (socket.IPPROTO_IPV6, socket.IPV6_HOPLIMIT))
]
_BUFFER_BYTES = 2 << 20
_CLOSE_S = 0.1
_AT_ONCE, _LEAST_AT_ONCE = 256, 4
_CATCHING_UP = 4096
_TIMESPEC = struct.Struct("@ll")

Deliver = Callable[[bytes, int, str, float, float], None]
"""Takes the data, the interface index, the source address, now, and when the datagram arrived."""
_Place = tuple[int, int]
"""An interface's index and an IP version."""


class Sockets:
    def __init__(self, port: int, deliver: Deliver):
        self.counters: Counter[str] = Counter()
        self.trouble: dict[str, str] = {}
        """Why an interface lacks a socket, by its name."""
        self._port = port
        self._deliver = deliver
        self._open: dict[_Place, socket.socket] = {}
        self._closing: dict[_Place, socket.socket] = {}
        self._empty_at: dict[_Place, float] = {}
        self._interfaces: dict[int, Interface] = {}

    def follow(self, interfaces: Iterable[Interface]) -> None:
        self._interfaces = {interface.index: interface for interface in interfaces}
        wanted = {
            (index, ip_version(address))
            for index, interface in self._interfaces.items()
            for address in (interface.address, *(one.text for one in interface.others))
            if address
        }
        loop = asyncio.get_running_loop()
        self._closing = {place: old for place, old in self._closing.items() if old.fileno() >= 0}
        for place in self._open.keys() - wanted:
            loop.remove_reader(self._open[place])
            # Leaving the group can wait for the routing lock, and rerouting comes first.
            self._closing[place] = self._open.pop(place)
            loop.call_later(_CLOSE_S, self._closing[place].close)
            del self._empty_at[place]
        before, self.trouble = self.trouble, {}
        for place in sorted(wanted - self._open.keys()):
            name = self._interfaces[place[0]].name
            if old := self._closing.pop(place, None):
                old.close()
            try:
                self._open[place], self._empty_at[place] = _open_socket(*place, self._port), time.monotonic()
            except OSError as error:
                self.trouble[name] = f"cannot open UDP port {self._port} on {name}: {_cause(error)}"
                if name not in before:
                    log.warning("%s", self.trouble[name])
            else:
                loop.add_reader(self._open[place], self._read, place)

    def read_all(self) -> None:
        for place in self._open:
            self._read(place, _CATCHING_UP)

    def send(self, datagrams: Iterable[Datagram]) -> None:
        """Safe from any thread. What cannot be sent is only counted: the protocol expects loss."""
        for index, source, destination, data in datagrams:
            try:
                place, ancillary, address = _envelope(index, source, destination, self._port)
                self._open[place].sendmsg([data], ancillary, 0, address)
            except (OSError, KeyError):
                self.counters["send_errors"] += 1

    def _read(self, place: _Place, most: int = 0) -> None:
        """A turn of the event loop reads every socket, and nothing is acknowledged until it ends."""
        (index, version), receive = place, self._open[place].recvmsg
        for _ in range(most or max(_LEAST_AT_ONCE, _AT_ONCE // len(self._open))):
            try:
                data, ancillary, _, sender = receive(MAX_PADDED + 1, 96)
            except OSError:
                self._empty_at[place] = time.monotonic()
                return
            now = arrived = time.monotonic()
            address, link_local = _sender(sender[0])
            for _, kind, value in ancillary:
                if kind == _SO_TIMESTAMPNS and len(value) == _TIMESPEC.size:
                    seconds, nanoseconds = _TIMESPEC.unpack(value)
                    # The kernel stamps with the wall clock, which can step; an impossible age is ignored.
                    stamp = now - (time.time_ns() - seconds * 10**9 - nanoseconds) / 1e9
                    if self._empty_at[place] - 0.01 <= stamp <= now:
                        arrived = stamp
            if not (link_local or self._interfaces[index].others):
                self.counters["dropped_not_link_local"] += 1
            elif not (link_local or _UNFORWARDED[version == 6] in ancillary):
                self.counters["dropped_forwarded"] += 1
            else:
                self._deliver(data, index, address, now, arrived)


@lru_cache(maxsize=1024)
def _sender(scoped: str) -> tuple[str, bool]:
    address = scoped.partition("%")[0]
    return address, is_link_local(address)


@lru_cache(maxsize=2048)
def _envelope(
    index: int, source: str, destination: str, port: int
) -> tuple[_Place, list[tuple[int, int, bytes]], tuple[str | int, ...]]:
    if ":" in source:
        info = socket.inet_pton(socket.AF_INET6, source) + struct.pack("@I", index)
        return (index, 6), [(socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, info)], (destination, port, 0, index)
    info = struct.pack("@I4s4x", index, socket.inet_aton(source))
    return (index, 4), [(socket.IPPROTO_IP, _IP_PKTINFO, info)], (destination, port)


def _cause(error: OSError) -> str | None:
    return "it needs root, or CAP_NET_BIND_SERVICE" if error.errno == errno.EACCES else error.strerror


def _open_socket(index: int, version: int, port: int) -> socket.socket:
    family, level = (
        (socket.AF_INET, socket.IPPROTO_IP) if version == 4 else (socket.AF_INET6, socket.IPPROTO_IPV6)
    )
    made = socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    try:
        made.setsockopt(socket.SOL_SOCKET, _SO_BINDTOIFINDEX, index)
        made.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        for option, value in _OPTIONS[version].items():
            made.setsockopt(level, option, value)
        made.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, CONTROL_PRIORITY)
        # A hub says hello to all its neighbours at once, and they answer at once.
        for usual, forced in ((socket.SO_RCVBUF, _SO_RCVBUFFORCE), (socket.SO_SNDBUF, _SO_SNDBUFFORCE)):
            made.setsockopt(socket.SOL_SOCKET, usual, _BUFFER_BYTES)
            with contextlib.suppress(PermissionError):
                made.setsockopt(socket.SOL_SOCKET, forced, _BUFFER_BYTES)
        made.bind(("", port))
        group = socket.inet_pton(family, GROUPS[version])
        if version == 4:
            made.setsockopt(level, socket.IP_ADD_MEMBERSHIP, struct.pack("@4s4xI", group, index))
        else:
            made.setsockopt(level, socket.IPV6_JOIN_GROUP, group + struct.pack("@I", index))
    except OSError:
        made.close()
        raise
    return made

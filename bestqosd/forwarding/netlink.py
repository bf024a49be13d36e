"""Routing netlink in batches.

The kernel carries out a routing request inside the call that sends it, so a whole batch is installed
when `send` returns and only the refusals need reading. pyroute2 encodes and decodes the messages that
are rare or intricate; those that come by the ten thousand are joined from parts encoded beforehand.
"""

import errno
import os
import socket
import struct
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

from pyroute2.netlink import (
    NLM_F_CREATE,
    NLM_F_DUMP,
    NLM_F_EXCL,
    NLM_F_REPLACE,
    NLM_F_REQUEST,
    NLMSG_DONE,
    NLMSG_ERROR,
)

from bestqosd.forwarding.names import NETLINK_PORTS

Request = tuple[int, int, bytes]
"""A message's type, flags and body."""

CREATE: int = NLM_F_CREATE | NLM_F_EXCL
REPLACE: int = NLM_F_CREATE | NLM_F_REPLACE

BATCH = 128
"""As many refusals as are sure to fit in a socket's default receive buffer."""

HEADER = struct.Struct("=IHHII")
U32 = struct.Struct("=I")
_ATTRIBUTE = struct.Struct("=HH")
_ERROR = struct.Struct("=i")
_SOL_NETLINK, _CAP_ACK, _EXT_ACK, _STRICT_CHECK = 270, 10, 11, 12
_EXPLANATION = 1
_RECEIVE_BYTES = 32768


def attribute(kind: int, payload: bytes) -> bytes:
    return _ATTRIBUTE.pack(len(payload) + 4, kind) + payload + bytes(-len(payload) % 4)


def number(kind: int, value: int) -> bytes:
    return attribute(kind, U32.pack(value))


def attributes(data: bytes, offset: int = 0) -> dict[int, bytes]:
    found = {}
    while offset + 4 <= len(data):
        length, kind = _ATTRIBUTE.unpack_from(data, offset)
        found[kind & 0x3FFF] = data[offset + 4 : offset + length]
        offset += max(4, length + 3 & ~3)
    return found


def number_in(found: dict[int, bytes], kind: int) -> int:
    """An attribute's value. The kernel leaves out most of those that are 0."""
    return U32.unpack(found[kind])[0] if kind in found else 0


def encode(message_class: Any, **fields: object) -> bytes:
    """The body of a pyroute2 message."""
    message = message_class()
    message.update(fields)
    message.encode()
    return bytes(message.data[HEADER.size :])


def decode(message_class: Any, body: bytes) -> Any:
    message = message_class(HEADER.pack(HEADER.size + len(body), 0, 0, 0, 0) + body)
    message.decode()
    return message


def split(datagram: bytes) -> Iterator[tuple[int, int, bytes]]:
    """Each message's type, sequence number and body."""
    offset = 0
    while offset < len(datagram):
        length, kind, _, sequence, _ = HEADER.unpack_from(datagram, offset)
        yield kind, sequence, datagram[offset + HEADER.size : offset + length]
        offset += length + 3 & ~3


def open_socket(groups: int = 0, ports: Iterable[int] = ()) -> socket.socket:
    channel = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
    for option in (_CAP_ACK, _EXT_ACK, _STRICT_CHECK):
        channel.setsockopt(_SOL_NETLINK, option, 1)
    for port in ports:
        with suppress(OSError):
            channel.bind((port, groups))
            return channel
    channel.bind((0, groups))
    return channel


def dump(kind: int, body: bytes) -> Iterator[list[bytes]]:
    """The bodies in a dump, a datagram's worth at a time. Other requests may be made meanwhile."""
    with open_socket() as channel:
        channel.send(HEADER.pack(HEADER.size + len(body), kind, NLM_F_REQUEST | NLM_F_DUMP, 0, 0) + body)
        while True:
            bodies: list[bytes] = []
            for reply_kind, _, reply in split(channel.recv(_RECEIVE_BYTES)):
                if reply_kind in (NLMSG_DONE, NLMSG_ERROR):
                    if -_ERROR.unpack_from(reply)[0] not in (0, errno.ENOENT):
                        raise _refusal(reply, _ERROR.size + HEADER.size * (reply_kind == NLMSG_ERROR))
                    yield bodies
                    return
                bodies.append(reply)
            yield bodies


def dump_all(kind: int, body: bytes) -> list[bytes]:
    return [reply for replies in dump(kind, body) for reply in replies]


def _refusal(body: bytes, offset: int = _ERROR.size + HEADER.size) -> OSError:
    code = -_ERROR.unpack_from(body)[0]
    explanation = attributes(body, offset).get(_EXPLANATION, b"").rstrip(b"\0")
    return OSError(code, explanation.decode(errors="replace") or os.strerror(code))


class Netlink:
    def __init__(self) -> None:
        self._socket = open_socket(ports=NETLINK_PORTS)
        self._socket.setblocking(False)
        self.port: int = self._socket.getsockname()[0]

    def send(self, requests: Sequence[Request]) -> dict[int, OSError]:
        """Carry out the requests in order. Returns the refusals, by position."""
        refusals = {}
        for start in range(0, len(requests), BATCH):
            for kind, position, body in self._exchange(requests[start : start + BATCH], start):
                if kind == NLMSG_ERROR:
                    refusals[position] = _refusal(body)
        return refusals

    def call(self, kind: int, flags: int, body: bytes) -> bytes:
        """Carry out one request and return the reply, if it has one. A refusal is raised."""
        for reply_kind, _, reply in self._exchange([(kind, flags, body)], 0):
            if reply_kind == NLMSG_ERROR:
                raise _refusal(reply)
            return reply
        return b""

    def close(self) -> None:
        self._socket.close()

    def _exchange(self, requests: Sequence[Request], start: int) -> list[tuple[int, int, bytes]]:
        pack = HEADER.pack
        parts = [
            pack(16 + len(body), kind, flags | NLM_F_REQUEST, position, 0) + body
            for position, (kind, flags, body) in enumerate(requests, start)
        ]
        self._socket.send(b"".join(parts))
        replies: list[tuple[int, int, bytes]] = []
        while True:
            try:
                replies += split(self._socket.recv(_RECEIVE_BYTES))
            except BlockingIOError:
                return replies
            except OSError as error:
                # Refusals were lost. The next full comparison finds the entries they were about.
                if error.errno != errno.ENOBUFS:
                    raise

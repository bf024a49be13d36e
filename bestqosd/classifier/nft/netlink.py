"""Netfilter's netlink messages, for the few requests that are made too often to be worth a process.

The kernel answers within the call that asks, so requests block only for as long as their work takes.
"""

import os
import socket
import struct
from collections.abc import Iterator

NFTABLES, CONNTRACK, LOG = 10 << 8, 1 << 8, 4 << 8
NESTED = 0x8000
SOL_NETLINK = 270
RECEIVE_BYTES = 1 << 17

_NETLINK_NETFILTER = 12
_SO_RCVBUFFORCE = 33
_REQUEST, _ACK, _DUMP = 1, 4, 0x300
_ERROR, _DONE = 2, 3
_HEADER = struct.Struct("=IHHII")
_ATTRIBUTE = struct.Struct("=HH")
_BODY = _HEADER.size + 4


def open_socket(buffer_bytes: int = 0) -> socket.socket:
    sock = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_NETFILTER)
    sock.bind((0, 0))
    if buffer_bytes:
        try:
            sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, buffer_bytes)
        except PermissionError:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer_bytes)
    return sock


def attribute(kind: int, value: bytes) -> bytes:
    return _ATTRIBUTE.pack(len(value) + 4, kind) + value + bytes(-len(value) % 4)


def attributes(data: bytes) -> dict[int, bytes]:
    found = {}
    offset = 0
    while offset + 4 <= len(data):
        length, kind = _ATTRIBUTE.unpack_from(data, offset)
        found[kind & 0x3FFF] = data[offset + 4 : offset + length]
        offset += max(4, length + 3 & ~3)
    return found


def messages(datagram: bytes) -> Iterator[tuple[int, int, bytes]]:
    """Each message's type, address family and attributes. An acknowledgement has type 0; an error raises."""
    offset = 0
    while offset + _BODY <= len(datagram):
        length, kind, _, _, _ = _HEADER.unpack_from(datagram, offset)
        if kind in (_ERROR, _DONE):
            (code,) = struct.unpack_from("=i", datagram, offset + _HEADER.size)
            if code:
                raise OSError(-code, os.strerror(-code))
            yield 0, 0, b""
        else:
            yield kind, datagram[offset + _HEADER.size], datagram[offset + _BODY : offset + length]
        offset += max(_BODY, length + 3 & ~3)


def exchange(
    sock: socket.socket, kind: int, family: int, body: bytes = b"", *, dump: bool = False, resource: int = 0
) -> Iterator[dict[int, bytes]]:
    """Send a request and yield the replies. A socket whose replies were not all read cannot be used again."""
    header = _HEADER.pack(_BODY + len(body), kind, _REQUEST | (_DUMP if dump else _ACK), 0, 0)
    sock.send(header + struct.pack("!BBH", family, 0, resource) + body)
    while True:
        for reply, _, data in messages(sock.recv(RECEIVE_BYTES)):
            if not reply:
                return
            yield attributes(data)


def text(value: bytes) -> str:
    return value.rstrip(b"\0").decode(errors="replace")

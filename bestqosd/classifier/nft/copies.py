"""The nflog socket on which the kernel delivers copies of packets.

The daemon opens it, which takes privilege, and the worker reads it, which takes none. So no packet passes
through the daemon, and copies wait in the socket's bounded buffer while a worker starts.
"""

import socket
import struct
from collections.abc import Iterator

from bestqosd.classifier.nft import netlink
from bestqosd.classifier.nft.ruleset import FIRST_COPY, LOG_GROUP

COPY_BYTES = 20_000
"""Enough for the largest TLS record, which offloads may deliver as one packet."""

_BUFFER_BYTES = 1 << 20
_PACKET, _CONFIGURE = netlink.LOG | 0, netlink.LOG | 1
_COMMAND, _MODE = 1, 2
_BIND, _COPY_PACKET = 1, 2
_PAYLOAD, _PREFIX = 9, 10
_NO_ENOBUFS = 5
_SO_MEMINFO = 55
_MEMINFO = struct.Struct("=9I")


def open_copies() -> socket.socket:
    sock = netlink.open_socket(_BUFFER_BYTES)
    try:
        sock.setsockopt(netlink.SOL_NETLINK, _NO_ENOBUFS, 1)
        body = netlink.attribute(_COMMAND, bytes([_BIND]))
        body += netlink.attribute(_MODE, struct.pack("!IBx", COPY_BYTES, _COPY_PACKET))
        list(netlink.exchange(sock, _CONFIGURE, socket.AF_UNSPEC, body, resource=LOG_GROUP))
    except OSError:
        sock.close()
        raise
    return sock


def read_copies(sock: socket.socket) -> Iterator[tuple[bytes, bool]]:
    """The packets in one datagram, each with whether it is the first from its connection."""
    for kind, _, data in netlink.messages(sock.recv(netlink.RECEIVE_BYTES)):
        if kind == _PACKET:
            found = netlink.attributes(data)
            yield found.get(_PAYLOAD, b""), netlink.text(found.get(_PREFIX, b"")) == FIRST_COPY


def dropped_copies(sock: socket.socket) -> int:
    """How many found the buffer full."""
    return int(_MEMINFO.unpack(sock.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size))[-1])

"""Netlink sockets, and requests in batches: a whole batch is carried out when the call returns."""

import errno
import socket
from collections.abc import Iterator, Sequence
from contextlib import suppress

from bestqosd.netlink import socket_filter
from bestqosd.netlink.messages import ERROR, Message, Request, frame, split

ROUTING, NETFILTER, GENERIC = 0, 12, 16
SOL_NETLINK = 270
RECEIVE_BYTES = 1 << 17

NLM_F_REPLACE, _NLM_F_EXCL, _NLM_F_CREATE = 0x100, 0x200, 0x400
CREATE, REPLACE = _NLM_F_CREATE | _NLM_F_EXCL, _NLM_F_CREATE | NLM_F_REPLACE

BATCH = 128
"""As many replies as are sure to fit in a socket's default receive buffer."""

SENDER_IDS = range(0x55D50000, 0x55D60000)
"""We write from one of these addresses. Notifications carry the writer's, so a filter can drop our own."""

_CAP_ACK, _EXT_ACK, _STRICT_CHECK = 10, 11, 12
_SO_RCVBUFFORCE = 33


def open_socket(
    protocol: int, groups: Sequence[int] = (), rules: Sequence[bytes] = (), buffer_bytes: int = 0
) -> socket.socket:
    """The notifications of the multicast `groups` queue up on it, if the socket filter's `rules` let them."""
    sock = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol)
    for option in (_CAP_ACK, _EXT_ACK, _STRICT_CHECK):
        sock.setsockopt(SOL_NETLINK, option, 1)
    if buffer_bytes:
        try:
            sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, buffer_bytes)
        except PermissionError:  # in a user namespace
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer_bytes)
    if rules:
        socket_filter.attach(sock, rules)
    if groups:
        sock.bind((0, sum(1 << group - 1 for group in groups)))
    return sock


def queued(sock: socket.socket) -> Iterator[Iterator[Message] | None]:
    """The messages of each datagram that is waiting, or None where an overflow lost some."""
    while True:
        try:
            yield split(sock.recv(RECEIVE_BYTES, socket.MSG_DONTWAIT))
        except BlockingIOError:
            return
        except OSError as error:
            if error.errno != errno.ENOBUFS:
                raise
            yield None


class Netlink:
    def __init__(self, protocol: int = ROUTING, buffer_bytes: int = 0) -> None:
        self.socket = open_socket(protocol, buffer_bytes=buffer_bytes)
        for sender_id in SENDER_IDS:
            with suppress(OSError):
                self.socket.bind((sender_id, 0))
                break

    def exchange(self, requests: Sequence[Request]) -> list[Message]:
        """Carry out the requests in order. A reply's sequence number is its request's position."""
        replies = []
        for start in range(0, len(requests), BATCH):
            replies += self._exchange(requests[start : start + BATCH], start)
        return replies

    def send(self, requests: Sequence[Request]) -> dict[int, OSError]:
        """`exchange`, for changes. Returns the refusals, by position."""
        return {reply.sequence: reply.error() for reply in self.exchange(requests) if reply.kind == ERROR}

    def call(self, kind: int, flags: int, body: bytes) -> bytes:
        """Carry out one request and return the reply, if it has one. A refusal is raised."""
        for reply in self.exchange([(kind, flags, body)]):
            if reply.kind == ERROR:
                raise reply.error()
            return reply.body
        return b""

    def close(self) -> None:
        self.socket.close()

    def _exchange(self, batch: Sequence[Request], start: int) -> list[Message]:
        self.socket.send(frame(batch, start))
        # If refusals were lost, the next full comparison finds the entries they were about.
        return [reply for replies in queued(self.socket) for reply in replies or ()]

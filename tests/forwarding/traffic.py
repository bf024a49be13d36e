"""Real packets through a Triangle, and what they looked like on the wire."""

import hashlib
import os
import socket
import struct
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import NamedTuple

from tests.forwarding.triangle import V4, V6
from tests.support.waiting import eventually

FAMILIES = {"ipv4": V4, "ipv6": V6}
HEADERS = {V4: 28, V6: 48}
MPLS = b"\x88\x47"
PATIENCE_S = 10
_SO_RCVBUFFORCE = 33
_IP_OPTIONS = {V4: (socket.IPPROTO_IP, 10, 11, 14), V6: (socket.IPPROTO_IPV6, 23, 25, 24)}
"""The level, and the options for path MTU discovery, for ICMP errors and for the path MTU."""
_NEVER_FRAGMENT = 2
_OPENING_BYTES = 10_000


class Flow:
    """UDP from one node to another."""

    def __init__(self, network, source, destination, family, *, priority=0, dscp=0):
        self.family = family
        self.token = os.urandom(8)
        self.receiver = network.nodes[destination].socket(family, socket.SOCK_DGRAM)
        self.receiver.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 1 << 26)
        self.receiver.bind((network.addresses[destination][family], 0))
        self.sender = network.nodes[source].socket(family, socket.SOCK_DGRAM)
        level, discovery, errors, _ = _IP_OPTIONS[family]
        self.sender.setsockopt(level, discovery, _NEVER_FRAGMENT)
        self.sender.setsockopt(level, errors, 1)
        self.sender.setsockopt(level, socket.IP_TOS if family == V4 else socket.IPV6_TCLASS, dscp << 2)
        self.sender.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, struct.pack("=I", priority))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.sender.close()
        self.receiver.close()

    def send(self, size=100):
        """One IP packet of this size."""
        self.sender.sendto(self.token.ljust(size - HEADERS[self.family]), self.receiver.getsockname())

    def deliver(self, size=100, timeout_s=PATIENCE_S):
        """Send a packet and return the address that it arrived from, or None."""
        self.send(size)
        self.receiver.settimeout(timeout_s)
        with suppress(TimeoutError):
            data, source = self.receiver.recvfrom(65536)
            assert len(data) == size - HEADERS[self.family]
            return source[0]
        return None

    def is_lost(self):
        return self.deliver(timeout_s=0.3) is None

    def error(self, size=100):
        """Send a packet and return the error that it brings, at once or by ICMP."""
        try:
            self.send(size)
        except OSError as error:
            return error.errno
        return eventually(lambda: self.sender.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR), PATIENCE_S)

    def path_mtu(self):
        level, _, _, option = _IP_OPTIONS[self.family]
        self.sender.connect(self.receiver.getsockname())
        return self.sender.getsockopt(level, option)

    @contextmanager
    def losing_nothing(self, rate=1000):
        """Send `rate` packets a second meanwhile, and require every one to arrive."""
        assert self.deliver()
        done = threading.Event()

        def send_all():
            sent = 0
            while not done.wait(1 / rate) and sent < 30_000:
                self.send()
                sent += 1
            return sent

        with ThreadPoolExecutor(1) as pool:
            sending = pool.submit(send_all)
            try:
                yield
            finally:
                done.set()
        sent, received = sending.result(), 0
        self.receiver.settimeout(2)
        with suppress(TimeoutError):
            while received < sent:
                self.receiver.recv(2048)
                received += 1
        assert received == sent > 0


class Label(NamedTuple):
    value: int
    ttl: int
    queue: int = 0


class Tap:
    """Every frame that passes an interface, either way."""

    def __init__(self, node, interface):
        self.socket = node.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        self.socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 1 << 24)
        self.socket.bind((interface, 3))
        self.socket.setblocking(False)
        self._frames = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def frames(self, token=b""):
        with suppress(BlockingIOError):
            while True:
                self._frames.append(self.socket.recv(70000))
        return [frame for frame in self._frames if token in frame]

    def stacks(self, token):
        """The labels on each frame that holds the token: () for a plain IP packet."""
        return [tuple(label.value for label in labels_of(frame)) for frame in self.frames(token)]


def labels_of(frame):
    labels = []
    bottom = frame[12:14] != MPLS
    while not bottom:
        (word,) = struct.unpack_from(">I", frame, 14 + 4 * len(labels))
        labels.append(Label(word >> 12, word & 0xFF, word >> 9 & 7))
        bottom = word & 0x100
    return labels


@contextmanager
def _on_one_processor():
    """Each processor has its own queue of veth frames, so a sender that moves reorders them."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def _lost_segments(connection):
    info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 220)
    # On a busy machine segments are also sent again for being late, which the receiver reports.
    retransmitted, needless = struct.unpack_from("=100xI112xI", info)
    return retransmitted - needless


def transfer(network, source, destination, family, size=2_000_000, dscp=0):
    """Send random bytes over TCP and check them. Returns the share of segments that were lost.

    An opening finds the path's MTU first and does not count. It may be lost whole, and how many segments
    then replace it depends on timing.
    """
    with (
        _on_one_processor(),
        network.nodes[destination].socket(family, socket.SOCK_STREAM) as listener,
        network.nodes[source].socket(family, socket.SOCK_STREAM) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        listener.bind((network.addresses[destination][family], 0))
        listener.listen()
        client.settimeout(30)
        client.setsockopt(
            _IP_OPTIONS[family][0], socket.IP_TOS if family == V4 else socket.IPV6_TCLASS, dscp << 2
        )
        client.connect(listener.getsockname())
        with listener.accept()[0] as server, server.makefile("rb") as stream:
            server.settimeout(30)
            for data in (os.urandom(_OPENING_BYTES), os.urandom(size)):
                before, reading = _lost_segments(client), pool.submit(stream.read, len(data))
                client.sendall(data)
                assert hashlib.sha256(reading.result()).digest() == hashlib.sha256(data).digest()
        return (_lost_segments(client) - before) / (size / 1400)

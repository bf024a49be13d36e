"""Real traffic through a lab: numbered streams, and which links carried what."""

import itertools
import os
import secrets
import select
import socket
import struct
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from bestqosd.lab.system.namespaces import entered
from bestqosd.lab.wiring.closet import FIRST_JACK_INDEX
from bestqosd.lab.wiring.delay_line import jack_name
from bestqosd.netlink import socket_filter

_SO_RCVBUFFORCE, _SO_TIMESTAMPNS = 33, 35
_HEADER = struct.Struct("!8sIq")
_MPLS = b"\x88\x47"
_IN_FLIGHT_S = 4
"""How long a datagram may be on its way: a busy machine can hold up the cable emulator for seconds."""
_OVERTAKEN_S = 0.7
_JACKS_ONLY = b"".join(
    struct.pack("=HBBi", *instruction)
    for instruction in ((0x20, 0, 0, -0x1000 + 8), (0x35, 0, 1, FIRST_JACK_INDEX), (0x06, 0, 0, -1))
)
"""Classic BPF that keeps a frame if its ifindex is a jack's. Copies from the modems would fill the buffer."""


class Crossing(NamedTuple):
    time_ns: int
    head: str
    tail: str
    frame: bytes

    @property
    def labels(self):
        """Outermost first; empty for an unlabelled frame."""
        labels = []
        for (entry,) in struct.iter_unpack("!I", self.frame[14:46]) if self.frame[12:14] == _MPLS else ():
            labels.append(entry >> 12)
            if entry & 0x100:
                break
        return labels


@dataclass(frozen=True)
class StreamResult:
    sent: int
    missing: list[int]
    """The numbers of the datagrams that never arrived, counted from 0."""
    duplicates: int
    longest_gap_s: float
    """The longest run of losses, by the sender's clock, from the datagram before to the one after."""
    loss_span_s: float
    """From the first lost datagram to the last, by the sender's clock."""
    longest_silence_s: float
    """The longest time between arrivals. It includes any stall of the sender."""
    span_s: float
    """From the first arrival to the last."""
    delays_ms: list[float]
    """One way, in order of arrival."""

    @property
    def lost(self):
        return len(self.missing)

    @property
    def received(self):
        return self.sent - self.lost


def _stamping(receiver, buffer_bytes):
    receiver.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, buffer_bytes)
    receiver.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    receiver.setblocking(False)
    return receiver


def _drain(receiver, length):
    """Yields (the kernel's arrival time in ns, data, address) for all that waits."""
    with suppress(BlockingIOError):
        while True:
            data, ancillary, _, address = receiver.recvmsg(length, 64)
            seconds, nanoseconds = struct.unpack("ll", ancillary[0][2])
            yield seconds * 10**9 + nanoseconds, data, address


def _readable(receiver, timeout_s):
    poller = select.poll()
    poller.register(receiver, select.POLLIN)
    return bool(poller.poll(timeout_s * 1000))


class Stream:
    """One UDP flow, sent by a thread from entering the context until leaving it or for `limit_s`.

    Entering returns once a datagram has arrived, unless `await_first` is off. `result` is set on leaving.
    Every datagram starts with `marker`.
    """

    def __init__(
        self,
        lab,
        source,
        target,
        *,
        rate=1000,
        size=64,
        dscp=0,
        family=4,
        port=0,
        limit_s=120,
        await_first=True,
    ):
        self.marker = secrets.token_bytes(8)
        self.result = None
        self._rate, self._size, self._limit, self._await_first = rate, size, rate * limit_s, await_first
        self._sender = lab.socket(source, family, dscp=dscp)
        self._receiver = _stamping(lab.socket(target, family), 32 << 20)
        self._receiver.bind((lab.address(target, family), port))
        self._sent_ns, self._arrivals = [], []
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._send, daemon=True)

    def __enter__(self):
        self._thread.start()
        try:
            self.wait(1 if self._await_first else 0)
        except AssertionError:
            self.__exit__()
            raise
        return self

    def wait(self, count, timeout_s=30):
        """Until `count` of the datagrams sent from now on have arrived."""
        first, seen, deadline = len(self._sent_ns), len(self._arrivals), time.monotonic() + timeout_s
        while sum(number >= first for number, _ in self._arrivals[seen:]) < count:
            assert time.monotonic() < deadline, f"fewer than {count} datagrams arrived in {timeout_s} s"
            time.sleep(0.01)

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        self._await_stragglers()
        self._sender.close()
        self._receiver.close()
        arrived, sent_ns = dict(self._arrivals), self._sent_ns
        edges = [-1, *sorted(arrived), len(sent_ns)]
        gaps = [
            sent_ns[min(after, len(sent_ns) - 1)] - sent_ns[max(before, 0)]
            for before, after in itertools.pairwise(edges)
            if after - before > 1
        ]
        silences = [after - before for before, after in itertools.pairwise(sorted(arrived.values()))]
        missing = [number for number in range(len(sent_ns)) if number not in arrived]
        self.result = StreamResult(
            sent=len(sent_ns),
            missing=missing,
            duplicates=len(self._arrivals) - len(arrived),
            longest_gap_s=max(gaps, default=0) / 1e9,
            loss_span_s=(sent_ns[missing[-1]] - sent_ns[missing[0]]) / 1e9 if missing else 0,
            longest_silence_s=max(silences, default=0) / 1e9,
            span_s=sum(silences) / 1e9,
            delays_ms=[(time_ns - sent_ns[number]) / 1e6 for number, time_ns in arrived.items()],
        )

    def assert_lossless(self):
        """A failure says when the lost datagrams were sent, by the clock of the daemons' logs."""
        sent = [datetime.fromtimestamp(self._sent_ns[number] / 1e9) for number in self.result.missing]
        assert not sent, f"{len(sent)} {self._sender.family.name} datagrams lost, {sent[0]} to {sent[-1]}"
        assert not self.result.duplicates, f"{self.result.duplicates} datagrams came twice"

    def _await_stragglers(self):
        while len(arrived := dict(self._arrivals)) < len(self._sent_ns):
            last_is_here = len(self._sent_ns) - 1 in arrived
            if not _readable(self._receiver, _OVERTAKEN_S if last_is_here else _IN_FLIGHT_S):
                return
            self._receive()

    def _send(self):
        # On a busy machine an ordinary thread would send in bursts, and could sleep through an outage.
        with suppress(PermissionError):
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
        address, due = self._receiver.getsockname(), time.monotonic()
        while not self._stop.is_set() and len(self._sent_ns) < self._limit:
            self._sent_ns.append(time.time_ns())
            header = _HEADER.pack(self.marker, len(self._sent_ns) - 1, self._sent_ns[-1])
            with suppress(OSError):
                self._sender.sendto(header.ljust(self._size, b"\0"), address)
            self._receive()
            due = max(due + 1 / self._rate, time.monotonic() - 0.02)
            time.sleep(max(0, due - time.monotonic()))

    def _receive(self):
        for time_ns, data, _ in _drain(self._receiver, _HEADER.size):
            if data.startswith(self.marker):
                self._arrivals.append((_HEADER.unpack(data)[1], time_ns))


class Capture:
    """The first 256 bytes of every frame that a router puts on a core link, lost later or not."""

    def __init__(self, lab):
        pairs = (pair for cable in lab.running.blueprint.cables for pair in cable.directions)
        self._ports = {jack_name(port): (near.node, far.node) for port, (near, far) in enumerate(pairs)}
        self._crossings = []
        with entered(lab.running.places.closet):
            self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3))
        self._socket.setsockopt(263, 23, 1)  # SOL_PACKET, PACKET_IGNORE_OUTGOING
        socket_filter.attach(self._socket, [_JACKS_ONLY])
        _stamping(self._socket, 256 << 20)
        self._take_dropped()  # The socket has been filling a small buffer since it was made.

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.crossings()
        dropped = self._take_dropped()
        self._socket.close()
        assert not dropped, "the capture overflowed; call crossings() now and then"

    def crossings(self, marker=b""):
        """Those so far whose frame holds `marker`, in order of time."""
        if self._socket.fileno() >= 0:
            for time_ns, frame, (port, _, kind, *_) in _drain(self._socket, 256):
                if port in self._ports and kind != socket.PACKET_OUTGOING:
                    self._crossings.append(Crossing(time_ns, *self._ports[port], frame))
        return sorted(crossing for crossing in self._crossings if marker in crossing.frame)

    def links(self, marker):
        """The (head, tail) of each link that carried `marker`."""
        return {(crossing.head, crossing.tail) for crossing in self.crossings(marker)}

    def _take_dropped(self):
        return struct.unpack("II", self._socket.getsockopt(263, 6, 8))[1]  # PACKET_STATISTICS


def trace_datagram(lab, source, target, dscp, family, port):
    marker = secrets.token_bytes(16)
    with (
        Capture(lab) as capture,
        lab.socket(source, family, dscp=dscp) as sender,
        lab.socket(target, family) as receiver,
    ):
        receiver.bind((lab.address(target, family), port))
        with suppress(OSError):
            sender.sendto(marker, receiver.getsockname())
        return _readable(receiver, _IN_FLIGHT_S), capture.crossings(marker)

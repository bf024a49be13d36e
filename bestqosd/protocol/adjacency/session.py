"""One established conversation with a neighbour: liveness, replay protection, the stream and timing."""

import itertools
import math
from enum import Enum

from bestqosd.protocol.adjacency.addressing import destination, source_for
from bestqosd.protocol.adjacency.haste import next_hello_at
from bestqosd.protocol.adjacency.measure import Meter
from bestqosd.protocol.adjacency.sizing import Sizer
from bestqosd.protocol.adjacency.stream import Receiver, Sender
from bestqosd.protocol.fib import SMALLEST_IPV6_MTU, UDP_HEADER_BYTES
from bestqosd.protocol.settings import Interface, ip_version
from bestqosd.protocol.wire import SEGMENT, Dropped
from bestqosd.protocol.wire.messages import (
    Hello,
    Incoming,
    Packet,
    Sizing,
    Timing,
    under_ceiling,
)


class Ending(Enum):
    CARRIER = "interface down"
    GOODBYE = "goodbye"
    SILENCE = "silence"
    RESTART = "restart"
    RESET = "reset"
    CLEARED = "cleared"
    REPLACED = "replaced by a session between other addresses"
    STALLED = "updates not acknowledged"
    UNCONFIGURED = "no longer a core interface"


def encapsulation(interface: Interface, hello: Hello) -> str | None:
    """How labels cross a link: in UDP only if either end rules out the shorter way."""
    if interface.mpls and not hello.no_mpls:
        return "mpls"
    return "udp" if interface.udp and hello.udp else None


def stall_limit_s(dead_s: float) -> float:
    """How long an update may go unacknowledged by a neighbour that still says hello."""
    return max(10.0, 4 * dead_s)


_FIRST_TRUST_S, _TRUST_AGAIN_S = 15.0, 300.0
_HELLO_BYTES = 256
"""No Hello takes more of a packet."""


def _explains_a_gap(packet: Packet) -> bool:
    """A trial of the MTU may be too large, and a sign of life can overtake another thread's packets."""
    if packet.sizing:
        return packet.sizing.arrived is None and not packet.padding
    return not (packet.ack or packet.seq or packet.hello or packet.timing)


class Session:
    """Both cookies are fresh random numbers, so no packet of an earlier session fits this one."""

    def __init__(self, interface: Interface, address: str, cookie: int, echo: int, hello: Hello, now: float):
        self.interface = interface
        self.address = address
        self.source = source_for(interface, address)
        self.destination = destination(self.source, address)
        self.cookie = cookie
        self.echo = echo
        self.hello = hello
        self.started_at = self._heard_at = now
        self.dead_at = now + hello.dead_ms / 1000
        self.keepalive_at = self.due_at = now
        """The second is when `packets` next has one of its own. The stream has its own deadline."""
        self._doubt_s = _FIRST_TRUST_S
        self.trusted_at = now + self._doubt_s
        """From when the link counts as one that loses nothing."""
        self.sender = Sender()
        self.meter: Meter | None = None
        self.sizer = Sizer(self._nominal_mtu, now if hello.sizing else math.inf, cookie)
        self._padded_seen = 0
        self._sizing_asked: Sizing | None = None
        self._loaded = self._busy = False
        self._receiver = Receiver()
        self._counter = itertools.count(1)
        self._highest = 0
        self._owes_ack = False
        self.may_ack = False
        """Whether an acknowledgement waits for the beat."""
        self._requests_seen = 0
        self._request: tuple[int, float] | None = None

    @property
    def udp(self) -> bool:
        return encapsulation(self.interface, self.hello) == "udp"

    @property
    def mtu(self) -> int:
        """For a packet with its labels."""
        return self.sizer.mtu - (UDP_HEADER_BYTES[ip_version(self.address)] if self.udp else 0)

    @property
    def _nominal_mtu(self) -> int:
        return min(max(SMALLEST_IPV6_MTU, self.interface.mtu), self.hello.mtu)

    def is_overdue(self, now: float) -> bool:
        """Whether the neighbour is dead, or has acknowledged nothing for too long."""
        waited_s = now - self.sender.waiting_since
        return now >= self.dead_at or (waited_s > 0 and waited_s >= stall_limit_s(self.hello.dead_ms / 1000))

    def set_interface(self, interface: Interface, now: float) -> None:
        """Our hello may have changed, so it is sent at once."""
        self.interface, self.keepalive_at, self.due_at = interface, now, -math.inf
        self._follow_mtu(now)

    def set_link(self, measured: bool, bytes_per_s: float) -> None:
        self.meter = (self.meter or Meter()) if measured else None
        if self.meter:
            self.due_at = min(self.due_at, self.meter.next_request_at)
        self.sender.pace(bytes_per_s)

    def note_loss(self, now: float) -> None:
        """A start is often lossy, so only a link that has been trusted is doubted for long."""
        if now >= self.trusted_at:
            self._doubt_s = _TRUST_AGAIN_S
        self.trusted_at = now + self._doubt_s

    def set_load(self, loaded: bool, busy: bool) -> None:
        self._loaded, self._busy = loaded, busy

    def receive(self, packet: Packet, arrived: float) -> tuple[list[Incoming], bool]:
        """Returns the completed updates, and whether the neighbour's hello or a measurement changed.

        Only the newest packet so far shows life; an older one can at most fill a hole in the stream.
        """
        wanted, changed = packet.seq and self._receiver.wants(packet.seq), False
        if packet.counter > self._highest:
            if not self._highest:
                self.sender.note_first_packet(arrived)
            elif packet.counter - 1 > self._highest and not _explains_a_gap(packet):
                self.note_loss(arrived)
            self._highest = packet.counter
            if arrived > self._heard_at:
                self._heard_at = arrived
            if self.sender.waiting_since < math.inf:
                self.sender.acknowledge(packet.ack, arrived)
            if packet.hello is not None and packet.hello != self.hello:
                if (packet.hello.router, packet.hello.life) != (self.hello.router, self.hello.life):
                    raise Dropped("malformed")
                self.hello, changed = packet.hello, True
                self._follow_mtu(arrived)
            self.dead_at = self._heard_at + self.hello.dead_ms / 1000
            if packet.timing is not None:
                changed |= self._time(packet.timing, arrived)
            if packet.sizing is not None:
                changed |= self._size(packet.sizing, bool(packet.padding), arrived)
            if changed or packet.timing or packet.sizing:
                self._plan()
        elif not wanted:
            raise Dropped("replayed")
        if not packet.seq:
            return [], changed
        updates = self._receiver.read(packet.seq, packet.data) if wanted else ()
        if packet.lazy and wanted and packet.seq == self._receiver.ack:
            self.may_ack = True
        else:
            self._owes_ack, self.due_at = True, -math.inf
        return list(map(under_ceiling, updates)), changed

    def packets(self, hello: Hello, hello_s: float, beat: bool, now: float) -> list[Packet]:
        segments, packets, own = [], [], now >= self.due_at
        if now >= self.sender.deadline:
            # A short timeout proves no loss: the neighbour may only be busy.
            if self.sender.has_waited_a_beat(now):
                self.note_loss(now)
            segments = self.sender.segments(now)
        if own:
            packets = self._own_packets(hello, hello_s, segments, now)
        for segment in segments:
            packets.append(self._packet(*segment))
        if self._owes_ack or (beat and self.may_ack):
            packets.append(self._packet())
        if own:
            self._plan()
        return packets

    def sign_of_life(self) -> Packet:
        """Safe to call from another thread while the router is busy."""
        return Packet(self.cookie, self.echo, next(self._counter))

    def _plan(self) -> None:
        if self._owes_ack or self._request or self._sizing_asked:
            self.due_at = -math.inf
        else:
            measure_at = self.meter.next_request_at if self.meter else math.inf
            self.due_at = min(self.keepalive_at, self.sizer.next_trial_at, measure_at)

    def _own_packets(
        self, hello: Hello, hello_s: float, segments: list[tuple[int, bytes, bool]], now: float
    ) -> list[Packet]:
        """A hello takes the first of the segments along, if that fits."""
        packets = []
        if self._request is not None:
            stamp_us, arrived = self._request
            self._request = None
            held_us = max(0, round((now - arrived) * 1e6))
            packets.append(self._packet(timing=Timing(stamp_us, held_us, self._requests_seen, self._busy)))
        if now >= self.keepalive_at:
            self.keepalive_at = next_hello_at(hello.life, hello_s, now)
            fits = segments and len(segments[0][1]) <= SEGMENT - _HELLO_BYTES
            packets.append(self._packet(*(segments.pop(0) if fits else ()), hello=hello))
        if self.meter and now >= self.meter.next_request_at:
            packets.append(self._packet(timing=Timing(self.meter.request(now))))
        if self._sizing_asked:
            packets.append(self._packet(sizing=self._sizing_asked))
            self._sizing_asked = None
        if now >= self.sizer.next_trial_at:
            serial, size = self.sizer.trial(now)
            trial, padding = Sizing(serial), bytes(size - UDP_HEADER_BYTES[ip_version(self.address)])
            packets.append(Packet(self.cookie, self.echo, next(self._counter), sizing=trial, padding=padding))
            packets.append(self._packet(sizing=trial))
        return packets

    def _packet(
        self,
        seq: int = 0,
        data: bytes = b"",
        lazy: bool = False,
        *,
        hello: Hello | None = None,
        timing: Timing | None = None,
        sizing: Sizing | None = None,
    ) -> Packet:
        ack, counter = self._receiver.ack, next(self._counter)
        self._owes_ack = self.may_ack = False
        return Packet(self.cookie, self.echo, counter, hello, timing, ack, seq, data, "", sizing, lazy)

    def _follow_mtu(self, now: float) -> None:
        self.sizer.set_limit(self._nominal_mtu, now if self.hello.sizing else math.inf)

    def _size(self, sizing: Sizing, padded: bool, arrived: float) -> bool:
        if padded:
            self._padded_seen = sizing.serial
        elif sizing.arrived is None:
            self._sizing_asked = Sizing(sizing.serial, sizing.serial == self._padded_seen)
        else:
            return self.sizer.answer(sizing.serial, sizing.arrived, arrived)
        return False

    def _time(self, timing: Timing, arrived: float) -> bool:
        if timing.held_us is None:
            self._requests_seen += 1
            self._request = (timing.stamp_us, arrived)
        elif self.meter:
            seen, busy = timing.probes_seen, self._busy or timing.busy
            return self.meter.answer(timing.stamp_us, timing.held_us, seen, busy, arrived, self._loaded)
        return False

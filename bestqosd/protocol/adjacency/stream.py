"""One reliable, ordered, paced stream of updates to a neighbour, over numbered segments."""

import math
from collections import deque

import msgpack
import msgspec

from bestqosd.protocol.adjacency.haste import BEAT_S, NONE, TIDYING, URGENT, Haste
from bestqosd.protocol.adverts import well_formed
from bestqosd.protocol.wire import SEGMENT, Dropped
from bestqosd.protocol.wire.messages import Incoming, Update

WINDOW = 32
MAX_MESSAGE = 1 << 20
_MIN_TIMEOUT_S = 0.05
_FIRST_TIMEOUT_S = 0.2
_MAX_TIMEOUT_S = 2.0
_BURST = 8
_MOST_LAZY = _BURST
"""No more than that, or a full queue could leave without asking for the acknowledgement that refills it."""
_LONG_ARRAY = 0xDD

_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Incoming).decode


class _Segment(msgspec.Struct, gc=False):
    seq: int
    data: bytes
    sent_at: float
    haste: Haste


class Sender:
    def __init__(self) -> None:
        self.deadline = math.inf
        self._bytes_per_s = math.inf
        self.waiting_since = math.inf
        """Since when segments have been in flight with no new acknowledgement. It detects a stalled link."""
        self.retransmissions = 0
        self._unsent = bytearray()
        self._haste = NONE
        """That of the unsent bytes."""
        self._flight: deque[_Segment] = deque()
        self._next_seq = 1
        self._recovering_to = 0
        self._round_trip_s = 0.05
        self._timeout_s = _FIRST_TIMEOUT_S
        self._resend_at = math.inf
        self._paced_until = -math.inf

    @property
    def has_room(self) -> bool:
        """Little is queued here, so that the rest waits in the outbox, where later news can replace it."""
        return len(self._unsent) <= _BURST * SEGMENT

    @property
    def idle(self) -> bool:
        """Whether all that anyone waits for has been acknowledged."""
        return self._haste <= TIDYING and all(one.haste <= TIDYING for one in self._flight)

    def has_waited_a_beat(self, now: float) -> bool:
        return now >= self._resend_at and now > self.waiting_since + BEAT_S

    def pace(self, bytes_per_s: float) -> None:
        self._bytes_per_s = bytes_per_s

    def write(self, update: Update, haste: Haste = URGENT) -> None:
        data = _encode(update)
        if haste > self._haste:
            self._haste = haste
        if len(self._flight) < WINDOW and self._paced_until < self.deadline:
            self.deadline = self._paced_until
        if len(data) <= MAX_MESSAGE:
            self._unsent += data
            return
        # Fields and their items apply in order, so one at a time they mean the same.
        for name, value in msgspec.structs.asdict(update).items():
            for piece in ([item] for item in value) if isinstance(value, list) else filter(None, [value]):
                self._unsent += _encode({name: piece})

    def note_first_packet(self, now: float) -> None:
        """Until now the neighbour may have had no session, so the timeouts so far say nothing of the link."""
        if self._flight:
            self._timeout_s = _FIRST_TIMEOUT_S
            self._resend_at = min(self._resend_at, now + self._timeout_s)
            self.deadline = min(self.deadline, self._resend_at)

    def acknowledge(self, ack: int, now: float) -> None:
        flight = self._flight
        if not flight or not flight[0].seq <= ack < self._next_seq:
            return
        recovering = flight[0].seq <= self._recovering_to
        while flight and flight[0].seq <= ack:
            last = flight.popleft()
        if not recovering:
            if last.haste is URGENT:
                self._round_trip_s += (now - last.sent_at - self._round_trip_s) / 4
        elif last.seq >= self._recovering_to:
            # The timeout may have been too short for this link, so let the estimate grow, though not fast.
            self._round_trip_s = min(2 * self._round_trip_s, now - last.sent_at)
        self._timeout_s = min(_MAX_TIMEOUT_S, _MIN_TIMEOUT_S + 2 * self._round_trip_s)
        if not flight:
            self._resend_at = self.waiting_since = math.inf
        elif ack < self._recovering_to:
            # This acknowledges only part of what was in flight at the timeout, so the next one is lost too.
            self._resend_at = self.waiting_since = now
        else:
            urgent = any(one.haste is URGENT for one in flight)
            self._resend_at, self.waiting_since = now + self._timeout_s + (0 if urgent else BEAT_S), now
        self.deadline = min(self._resend_at, self._paced_until) if self._unsent else self._resend_at

    def segments(self, now: float) -> list[tuple[int, bytes, bool]]:
        """What may go out now: sequence numbers, data, and whether the acknowledgement may wait."""
        flight, unsent, segments = self._flight, self._unsent, []
        if now >= self._resend_at:
            if flight[0].seq > self._recovering_to:
                self._recovering_to = self._next_seq - 1
            self.retransmissions += 1
            self._resend_at = now + self._timeout_s
            self._timeout_s = min(_MAX_TIMEOUT_S, 2 * self._timeout_s)
            segments.append((flight[0].seq, flight[0].data, False))
        earliest = now - _BURST * SEGMENT / self._bytes_per_s
        while unsent and len(flight) < WINDOW and now >= self._paced_until:
            data, seq = bytes(unsent[:SEGMENT]), self._next_seq
            del unsent[:SEGMENT]
            if not flight:
                self.waiting_since = now
            # A long stream needs acknowledgements to keep its window open.
            lazy = self._haste < URGENT and len(flight) < _MOST_LAZY
            self._resend_at = min(self._resend_at, now + self._timeout_s + (BEAT_S if lazy else 0))
            flight.append(_Segment(seq, data, now, self._haste if lazy else URGENT))
            segments.append((seq, data, lazy))
            self._next_seq = seq + 1
            self._paced_until = max(self._paced_until, earliest) + len(data) / self._bytes_per_s
        if not unsent:
            self._haste = NONE
        held = not unsent or len(flight) >= WINDOW
        self.deadline = self._resend_at if held else min(self._resend_at, self._paced_until)
        return segments


class Receiver:
    def __init__(self) -> None:
        self.ack = 0
        self._early: dict[int, bytes] = {}
        self._unpacker: msgpack.Unpacker | None = None
        self._partial = bytearray()
        self._boundary = 0

    def wants(self, seq: int) -> bool:
        return self.ack < seq <= self.ack + WINDOW and seq not in self._early

    def read(self, seq: int, data: bytes) -> list[Incoming]:
        """Take a wanted segment and return the updates that it completes."""
        self._early[seq] = data
        updates = []
        while self.ack + 1 in self._early:
            self.ack += 1
            updates += self._unpack(self._early.pop(self.ack))
        for update in updates:
            if (update.labels or update.revised or update.narrow) and not well_formed(update):
                raise Dropped("malformed_update")
        return updates

    def _unpack(self, data: bytes) -> list[Incoming]:
        if not self._partial and len(data) < SEGMENT and _LONG_ARRAY not in data:
            # Most such segments are one whole update, and can claim no great length.
            try:
                return [_decode(data)]
            except (ValueError, RecursionError, msgspec.DecodeError):
                pass
        # The unpacker only finds where messages end; decoding, it would allocate any length that it read.
        # It is tens of kilobytes, so one is kept only while a message is incomplete.
        if self._unpacker is None:
            self._unpacker = msgpack.Unpacker(max_buffer_size=2 * MAX_MESSAGE, read_size=4 * SEGMENT)
            self._boundary = 0
        self._partial += data
        updates = []
        try:
            self._unpacker.feed(data)
            while self._partial:
                self._unpacker.skip()
                size = self._unpacker.tell() - self._boundary
                if size > MAX_MESSAGE:
                    raise Dropped("malformed_update")
                updates.append(_decode(self._partial[:size]))
                del self._partial[:size]
                self._boundary += size
            self._unpacker = None
        except msgpack.OutOfData:
            if len(self._partial) > MAX_MESSAGE:
                raise Dropped("malformed_update") from None
        except (ValueError, RecursionError, msgpack.UnpackException, msgspec.DecodeError):
            raise Dropped("malformed_update") from None
        return updates

"""Joins fragments, as connection tracking does before any rule sees them."""

from dataclasses import dataclass, field

from bestqosd.classifier.language.headers import Headers, read_headers

_TIMEOUT_S = 30.0
_MAX_BYTES = 0xFFFF
_MAX_FRAGMENTS = 1024


@dataclass
class _Datagram:
    started_s: float
    pieces: dict[int, Headers] = field(default_factory=dict)
    positions: list[int] = field(default_factory=list)


class Reassembler:
    def __init__(self) -> None:
        self._waiting: dict[bytes, _Datagram] = {}

    def add(self, position: int, time_s: float, packet: Headers) -> tuple[Headers, list[int]] | None:
        """If this fragment completes a packet: the packet, and the positions of all its fragments."""
        assert packet.fragment
        key = packet.source + packet.destination + packet.fragment.identity
        datagram = self._waiting.get(key)
        if not datagram or time_s - datagram.started_s > _TIMEOUT_S or len(datagram.pieces) > _MAX_FRAGMENTS:
            datagram = self._waiting[key] = _Datagram(time_s)
        datagram.pieces[packet.fragment.offset] = packet
        datagram.positions.append(position)
        whole = _joined(datagram.pieces)
        return (whole, self._waiting.pop(key).positions) if whole else None


def _joined(pieces: dict[int, Headers]) -> Headers | None:
    payload, more = b"", True
    while more:
        piece = pieces.get(len(payload))
        if not piece or not piece.fragment or len(piece.data) <= piece.fragment.payload_at:
            return None
        payload, more = payload + piece.data[piece.fragment.payload_at :], piece.fragment.more
    first = pieces[0]
    assert first.fragment
    header = bytearray(first.data[: first.fragment.payload_at - (0 if first.version == 4 else 8)])
    if len(header) + len(payload) > _MAX_BYTES:
        return None
    header[first.fragment.next_header_at] = first.fragment.next_header
    if first.version == 4:
        header[2:4], header[6:8] = (len(header) + len(payload)).to_bytes(2), bytes(2)
    else:
        header[4:6] = (len(header) - 40 + len(payload)).to_bytes(2)
    return read_headers(bytes(header) + payload)

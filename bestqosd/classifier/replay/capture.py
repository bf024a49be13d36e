"""Reads the IP packets of a pcap or pcapng file.

Scapy's readers are not used: on a truncated file they stop silently, and pass on the last, partial packet
as if it were whole.
"""

import gzip
import io
import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from bestqosd.errors import BestqosError

MAX_RECORD_BYTES = 16 << 20

_PCAP = {
    b"\xd4\xc3\xb2\xa1": ("<", 1e-6),
    b"\xa1\xb2\xc3\xd4": (">", 1e-6),
    b"\x4d\x3c\xb2\xa1": ("<", 1e-9),
    b"\xa1\xb2\x3c\x4d": (">", 1e-9),
}
_SECTION = b"\n\r\r\n"
_BYTE_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6
_TIME_RESOLUTION = 9

_BARE_LINKS = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0}
"""Where the IP header starts, by link type."""
_TYPED_LINKS = {1: (12, 14), 104: (2, 4), 113: (14, 16), 276: (0, 20)}
"""Where the ethertype is, and where what it names starts."""
_IP, _VLAN, _MPLS, _PPPOE = (0x0800, 0x86DD), (0x8100, 0x88A8, 0x9100), 0x8847, 0x8864
_PPP_IP = (b"\x00\x21", b"\x00\x57")


class Frame(NamedTuple):
    time_s: float
    packet: bytes
    """From the IP header on; empty if the frame holds something else."""


class _Damage(Exception):
    pass


_Record = tuple[float, int, bytes]
"""A frame's time in seconds, its link type and its bytes."""
_CUT = "is cut short"


def read_capture(path: Path, warn: Callable[[str], None]) -> Iterator[Frame]:
    """Every frame. A damaged file is read as far as the damage, with a warning."""
    count, unknown = 0, set()
    try:
        with path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            magic = stream.read(4)
            if magic != _SECTION and magic not in _PCAP:
                raise BestqosError(
                    f"{path}: {'not a pcap or pcapng capture' if magic else 'the file is empty'}"
                )
            for time_s, link, data in _pcapng(stream) if magic == _SECTION else _pcap(stream, *_PCAP[magic]):
                if link not in _BARE_LINKS and link not in _TYPED_LINKS and link not in unknown:
                    unknown.add(link)
                    warn(
                        f"{path}: frames of link type {link} cannot be read; capture on Ethernet or on 'any'"
                    )
                count += 1
                yield Frame(time_s, _ip_packet(link, data))
    except (_Damage, EOFError, struct.error, zlib.error, gzip.BadGzipFile) as error:
        cause = error if isinstance(error, _Damage) else _CUT if isinstance(error, EOFError) else "is damaged"
        warn(f"warning: {path} {cause}; the truncated capture was read as far as packet {count}")
    except OSError as error:
        raise BestqosError(f"{path}: {error.strerror}") from None


def _exactly(stream: io.BufferedIOBase, size: int) -> bytes:
    if not 0 <= size <= MAX_RECORD_BYTES:
        raise _Damage("has a record of impossible length")
    data = stream.read(size)
    if len(data) < size:
        raise _Damage(_CUT)
    return data


def _pcap(stream: io.BufferedIOBase, order: str, tick_s: float) -> Iterator[_Record]:
    (link,) = struct.unpack(f"{order}16xI", _exactly(stream, 20))
    while start := stream.read(1):
        seconds, ticks, size = struct.unpack(f"{order}III4x", start + _exactly(stream, 15))
        yield seconds + ticks * tick_s, link & 0xFFFF, _exactly(stream, size)


def _pcapng(stream: io.BufferedIOBase) -> Iterator[_Record]:
    interfaces: list[tuple[int, float]] = []
    order, kind, time_s = "<", _SECTION, 0.0
    while kind:
        head = _exactly(stream, 8)
        if kind == _SECTION:
            order, interfaces = _BYTE_ORDERS.get(head[4:], order), []
        block, size = struct.unpack(f"{order}II", kind + head[:4])
        body = head[4:] + _exactly(stream, size - 12)
        if body[-4:] != head[:4]:
            raise _Damage("has a block whose two lengths differ")
        if block == _INTERFACE:
            interfaces.append((struct.unpack_from(f"{order}H", body)[0], _tick_s(body[8:-4], order)))
        elif block in (_PACKET, _OLD_PACKET, _SIMPLE_PACKET):
            index, ticks, data = 0, None, body[4:-4]
            if block != _SIMPLE_PACKET:
                index, high, low, size = struct.unpack_from(
                    order + ("IIII" if block == _PACKET else "HxxIII"), body
                )
                ticks, data = high << 32 | low, body[20:-4][:size]
            if index >= len(interfaces):
                raise _Damage("has a packet from an interface that it never describes")
            link, tick_s = interfaces[index]
            time_s = time_s if ticks is None else ticks * tick_s
            yield time_s, link, data
        kind = stream.read(4)


def _tick_s(options: bytes, order: str) -> float:
    offset = 0
    while offset + 4 < len(options):
        code, size = struct.unpack_from(f"{order}HH", options, offset)
        if code == _TIME_RESOLUTION:
            is_binary, power = divmod(options[offset + 4], 128)
            return (2.0 if is_binary else 10.0) ** -power
        offset += 4 + (size + 3 & ~3)
    return 1e-6


def _ip_packet(link: int, frame: bytes) -> bytes:
    if link not in _TYPED_LINKS:
        return frame[_BARE_LINKS[link] :] if link in _BARE_LINKS else b""
    type_at, start = _TYPED_LINKS[link]
    while (ethertype := int.from_bytes(frame[type_at : type_at + 2])) in _VLAN:
        type_at, start = start + 2, start + 4
    if ethertype == _MPLS:
        while start + 4 < len(frame) and not frame[start + 2] & 1:
            start += 4
        return frame[start + 4 :]
    if ethertype == _PPPOE and frame[start + 6 : start + 8] in _PPP_IP:
        return frame[start + 8 :]
    return frame[start:] if ethertype in _IP else b""

"""Puts a TLS hello together from TCP segments. With post-quantum keys, most no longer fit in one."""

from collections.abc import Mapping

_HANDSHAKE = b"\x16\x03"
_CLIENT_HELLO, _SERVER_HELLO = b"\x01", b"\x02"
_RECORD_HEADER_BYTES = 5
_MAX_RECORD_BYTES = 1 << 14
_SEQUENCE_SPACE = 1 << 32


def from_start(segments: Mapping[int, bytes]) -> bytes | None:
    """The unbroken bytes from the start of a hello, if these segments, by sequence number, hold one."""
    for start, first in segments.items():
        if first[:2] == _HANDSHAKE[: len(first)] and first[5:6] in (b"", _CLIENT_HELLO, _SERVER_HELLO):
            stream = b""
            for offset, data in sorted(
                ((at - start) % _SEQUENCE_SPACE, data) for at, data in segments.items()
            ):
                if offset <= len(stream):
                    stream += data[len(stream) - offset :]
            return stream
    return None


def whole_hello(stream: bytes) -> bytes | None:
    """The hello as a single record, however many it came in; None until all of it is there."""
    message, offset = b"", 0
    while stream[offset : offset + 2] == _HANDSHAKE:
        start = offset + _RECORD_HEADER_BYTES
        offset = start + int.from_bytes(stream[start - 2 : start])
        message += stream[start:offset]
        length = 4 + int.from_bytes(message[1:4])
        if length <= min(len(message), _MAX_RECORD_BYTES):
            return stream[:3] + length.to_bytes(2) + message[:length]
    return None

"""The framing of netlink messages, and of the attributes in them."""

import os
import struct
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

NOOP, ERROR, DONE = 1, 2, 3
NESTED = 0x8000

Request = tuple[int, int, bytes]
"""A message's type, flags and body."""

HEADER = struct.Struct("=IHHII")
NETFILTER_HEADER = struct.Struct("!BxH")
"""The start of every netfilter body: an address family, and for nflog a group."""

_ATTRIBUTE = struct.Struct("=HH")
_U32, _ERROR_CODE = struct.Struct("=I"), struct.Struct("=i")
_REQUEST, _EXPLANATION = 1, 1


class Message(NamedTuple):
    kind: int
    flags: int
    sequence: int
    body: bytes

    def error(self) -> OSError:
        """What an ERROR or a DONE reports, in the kernel's words if it gave any. Success has errno 0."""
        code = -_ERROR_CODE.unpack_from(self.body)[0]
        found = attributes(self.body, _ERROR_CODE.size + (HEADER.size if self.kind == ERROR else 0))
        return OSError(code, text_in(found, _EXPLANATION) or os.strerror(code))


def frame(requests: Iterable[Request], start: int = 0) -> bytes:
    """One datagram, with sequence numbers from `start`."""
    pack, numbered = HEADER.pack, enumerate(requests, start)
    parts = [pack(16 + len(body), kind, flags | _REQUEST, n, 0) + body for n, (kind, flags, body) in numbered]
    return b"".join(parts)


def split(datagram: bytes) -> Iterator[Message]:
    offset = 0
    while offset < len(datagram):
        length, kind, flags, sequence, _ = HEADER.unpack_from(datagram, offset)
        # Calling Message() instead would double the time that this loop takes.
        yield tuple.__new__(Message, (kind, flags, sequence, datagram[offset + 16 : offset + length]))
        offset += length + 3 & ~3


def attribute(kind: int, payload: bytes) -> bytes:
    return _ATTRIBUTE.pack(len(payload) + 4, kind) + payload + bytes(-len(payload) % 4)


def number(kind: int, value: int) -> bytes:
    return attribute(kind, _U32.pack(value))


def attributes(data: bytes, offset: int = 0) -> dict[int, bytes]:
    found = {}
    end, unpack = len(data) - 4, _ATTRIBUTE.unpack_from
    while offset <= end:
        length, kind = unpack(data, offset)
        found[kind & 0x3FFF] = data[offset + 4 : offset + length]
        offset += length + 3 & ~3 or 4
    return found


def listed(data: bytes) -> Iterator[bytes]:
    """The items of an attribute that is a list. They may all have one type."""
    offset = 0
    while offset + 4 <= len(data):
        length, _ = _ATTRIBUTE.unpack_from(data, offset)
        yield data[offset + 4 : offset + length]
        offset += length + 3 & ~3 or 4


def number_in(found: dict[int, bytes], kind: int) -> int:
    """An attribute's value. The kernel leaves out most of those that are 0."""
    return _U32.unpack(found[kind])[0] if kind in found else 0


def text_in(found: dict[int, bytes], kind: int) -> str:
    return found.get(kind, b"").rstrip(b"\0").decode(errors="replace")


def encode(message_class: Any, **values: object) -> bytes:
    """The body of a pyroute2 message. Names in capitals are attributes, and the others are fields."""
    message = message_class()
    message.update({name: value for name, value in values.items() if name.islower()})
    message.update(nested(**{name: value for name, value in values.items() if name.isupper()}))
    message.encode()
    return bytes(message.data[HEADER.size :])


def nested(**values: object) -> dict[str, object]:
    """For `encode`: the value of an attribute that holds others."""
    return {"attrs": list(values.items())}


def decode(message_class: Any, body: bytes) -> Any:
    message = message_class(frame([(0, 0, body)]))
    message.decode()
    return message

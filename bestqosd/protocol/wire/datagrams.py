"""A packet as bytes: the version, one signature for each key, and the msgpack body."""

import hmac
from collections.abc import Mapping
from functools import lru_cache
from hashlib import sha256
from ipaddress import IPv6Address
from typing import TYPE_CHECKING, NamedTuple

import msgspec

from bestqosd.protocol.settings import MAX_KEYS
from bestqosd.protocol.wire.messages import Packet

if TYPE_CHECKING:
    from _hashlib import HASH

GROUP = "ff02::114"
GROUPS = {4: "224.0.0.254", 6: GROUP}
"""By IP version. RFC 4727 sets both aside for experiments."""
VERSION = 1
MAX_DATAGRAM = 1232
"""What fits IPv6's smallest MTU, so the protocol never depends on the two ends agreeing."""
MAX_PADDED = 10_000
"""A datagram that tests a link's MTU may go on beyond MAX_DATAGRAM, with zeros."""

_BLOCK = 64
_SIGNATURE = 1 + 32
SEGMENT = MAX_DATAGRAM - 2 - MAX_KEYS * _SIGNATURE - 90
"""Room for stream data. It allows for every key, as one may be added before a retransmission."""

_encode = msgspec.msgpack.encode
_decode = msgspec.msgpack.Decoder(Packet).decode


class Datagram(NamedTuple):
    ifindex: int
    source: str
    destination: str
    data: bytes


class Dropped(Exception):
    """Input that is not acted on. The argument names its counter."""


def seal(packet: Packet, source: str, keys: Mapping[int, bytes]) -> bytes:
    body = _encode(packet)
    head = b"%c%c" % (VERSION, len(keys))
    for key_id in sorted(keys):
        head += b"%c%b" % (key_id, _sign(keys[key_id], source, body))
    return head + body


def fitted(packet: Packet, keys: Mapping[int, bytes]) -> Packet:
    """Shorten the padding, so that the whole datagram is as long as the padding was."""
    rest = 2 + len(keys) * _SIGNATURE + len(msgspec.msgpack.encode(packet)) - len(packet.padding)
    return msgspec.structs.replace(packet, padding=packet.padding[rest:])


def unseal(data: bytes, source: str, keys: Mapping[int, bytes]) -> Packet:
    """With keys, nothing is decoded until a signature has verified."""
    beyond = len(data) - MAX_DATAGRAM
    if beyond > 0 and (len(data) > MAX_PADDED or data.count(0, MAX_DATAGRAM) < beyond):
        raise Dropped("oversized")
    if len(data) < 3:
        raise Dropped("malformed")
    if data[0] != VERSION:
        raise Dropped("unknown_version")
    start = 2 + data[1] * _SIGNATURE
    if data[1] > MAX_KEYS or start >= len(data):
        raise Dropped("malformed")
    body = data[start:]
    if keys:
        reason = "unknown_key" if data[1] else "unsigned"
        for at in range(2, start, _SIGNATURE):
            if data[at] in keys:
                if hmac.compare_digest(data[at + 1 : at + _SIGNATURE], _sign(keys[data[at]], source, body)):
                    break
                reason = "bad_signature"
        else:
            raise Dropped(reason)
    try:
        packet = _decode(body)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        raise Dropped("malformed") from None
    if beyond > len(packet.padding):
        raise Dropped("oversized")
    return packet


def _sign(key: bytes, source: str, body: bytes) -> bytes:
    """HMAC, on hashes that are copied in C. The `hmac` module's own copy costs more than a short packet."""
    inner, outer = _primed(key, source)
    inner, outer = inner.copy(), outer.copy()
    inner.update(body)
    outer.update(inner.digest())
    return outer.digest()


@lru_cache(maxsize=4096)
def _primed(key: bytes, source: str) -> "tuple[HASH, HASH]":
    """RFC 2104's two hashes, up to where the body begins."""
    block = (key if len(key) <= _BLOCK else sha256(key).digest()).ljust(_BLOCK, b"\0")
    address = IPv6Address(source if ":" in source else f"::ffff:{source}")
    inner, outer = (bytes(byte ^ pad for byte in block) for pad in (0x36, 0x5C))
    return sha256(inner + bytes([VERSION]) + address.packed), sha256(outer)

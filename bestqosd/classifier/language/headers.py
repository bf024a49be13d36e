"""Reads an IP packet's headers as the kernel does, and answers header tests without Scapy."""

from dataclasses import dataclass
from ipaddress import ip_address
from typing import NamedTuple

from bestqosd.classifier.language.rules import Case, HeaderTest, Test

TCP, UDP = 6, 17
PORTED = frozenset({TCP, UDP, 33, 132, 136})
"""The protocols whose header starts with two ports."""
ECHO_REPLIES = {1: {8: 0}, 58: {128: 129}}
"""By protocol, the type that answers each type of request."""
OPAQUE_HEADERS = (0, 43, 44, 51, 60)
"""An IPv6 fragment that starts with one of these does not say what its protocol is."""

_FRAGMENT = 44
_EXTENSIONS = (0, 43, _FRAGMENT, 60)
_PROTOCOL_NAMES = {1: "icmp", 6: "tcp", 17: "udp", 47: "gre", 50: "esp", 58: "icmpv6", 132: "sctp"}


def protocol_name(protocol: int) -> str:
    return _PROTOCOL_NAMES.get(protocol, str(protocol))


class Flow(NamedTuple):
    """One direction of a connection. For ICMP, the "ports" are the identifier, and the type and code."""

    protocol: int
    source: bytes
    destination: bytes
    source_port: int
    destination_port: int

    def reverse(self) -> "Flow":
        ports = self.destination_port, self.source_port
        for request, reply in ECHO_REPLIES.get(self.protocol, {}).items():
            kind, code = divmod(self.destination_port, 256)
            ports = self.source_port, {request: reply, reply: request}.get(kind, kind) << 8 | code
        return Flow(self.protocol, self.destination, self.source, *ports)

    def describe(self) -> list[str]:
        """The protocol, the source and the destination, as people write them."""
        words = [protocol_name(self.protocol)]
        for packed, port in ((self.source, self.source_port), (self.destination, self.destination_port)):
            address = ip_address(packed)
            host = f"[{address}]" if address.version == 6 else str(address)
            words.append(f"{host}:{port}" if self.protocol in PORTED and port else str(address))
        return words


class Fragment(NamedTuple):
    identity: bytes
    offset: int
    more: bool
    next_header: int
    payload_at: int
    next_header_at: int
    """The offset of the byte that reassembly sets to `next_header`."""


@dataclass(frozen=True)
class Headers:
    data: bytes
    version: int
    length: int
    """As the packet states it; a capture may hold less."""
    protocol: int | None
    """After any extension headers. None where they do not say."""
    transport_at: int | None
    """None in a fragment after the first."""
    fragment: Fragment | None = None

    @property
    def source(self) -> bytes:
        return self.data[12:16] if self.version == 4 else self.data[8:24]

    @property
    def destination(self) -> bytes:
        return self.data[16:20] if self.version == 4 else self.data[24:40]

    @property
    def transport(self) -> bytes:
        return b"" if self.transport_at is None else self.data[self.transport_at :]

    @property
    def payload(self) -> bytes:
        """What TCP or UDP carries; for other protocols, everything after IP."""
        segment = self.transport
        if self.protocol == TCP:
            return segment[max(20, (segment[12] >> 4) * 4) :] if len(segment) >= 20 else b""
        return segment[8:] if self.protocol == UDP else segment

    @property
    def flow(self) -> Flow:
        segment, ports = self.transport, (0, 0)
        if self.protocol in PORTED:
            ports = int.from_bytes(segment[:2]), int.from_bytes(segment[2:4])
        elif self.protocol in ECHO_REPLIES:
            ports = int.from_bytes(segment[4:6]), int.from_bytes(segment[:2])
        return Flow(self.protocol or 0, self.source, self.destination, *ports)

    def passes(self, test: Test) -> bool | None:
        """None for a Scapy test, which the headers cannot answer."""
        return any(self._fits(case) for case in test.cases) if isinstance(test, HeaderTest) else None

    def _fits(self, case: Case) -> bool:
        if case.version not in (None, self.version) or case.protocol not in (None, self.protocol):
            return False
        if case.field is None:
            return True
        value = self.protocol
        if case.field.base != "protocol":
            header = self.data if case.field.base == "nh" else self.transport
            end = case.field.offset_bits + case.field.bits
            if len(header) * 8 < end:
                return False
            value = int.from_bytes(header[: (end + 7) // 8]) >> -end % 8 & (1 << case.field.bits) - 1
        return value is not None and any(first <= value <= last for first, last in case.ranges)


def read_headers(data: bytes) -> Headers | None:
    """None for what is not an IP packet."""
    if len(data) >= 20 and data[0] >> 4 == 4 and data[0] & 15 >= 5:
        return _ipv4(data)
    return _ipv6(data) if len(data) >= 40 and data[0] >> 4 == 6 else None


def _ipv4(data: bytes) -> Headers:
    # A capture taken before segmentation offload may have no length filled in.
    length = int.from_bytes(data[2:4]) or len(data)
    start, flags = (data[0] & 15) * 4, int.from_bytes(data[6:8])
    offset, more = (flags & 0x1FFF) * 8, bool(flags & 0x2000)
    fragment = Fragment(data[4:6] + data[9:10], offset, more, data[9], start, 9) if offset or more else None
    return Headers(data[: max(length, 20)], 4, length, data[9], None if offset else start, fragment)


def _ipv6(data: bytes) -> Headers:
    length = 40 + (int.from_bytes(data[4:6]) or len(data) - 40)
    data = data[:length]
    next_header_at, start, fragment = 6, 40, None
    while (kind := data[next_header_at]) in _EXTENSIONS:
        if len(data) < start + (8 if kind == _FRAGMENT else 2):
            return Headers(data, 6, length, None, None, fragment)
        size = (data[start + 1] + 1) * 8
        if kind == _FRAGMENT:
            size, flags, inner = 8, int.from_bytes(data[start + 2 : start + 4]), data[start]
            identity, offset, more = data[start + 4 : start + 8], flags & ~7, bool(flags & 1)
            fragment = fragment or Fragment(identity, offset, more, inner, start + 8, next_header_at)
            if offset:
                return Headers(data, 6, length, None if inner in OPAQUE_HEADERS else inner, None, fragment)
        next_header_at, start = start, start + size
    return Headers(data, 6, length, kind, start, fragment)

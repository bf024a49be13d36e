"""Turns the first packets of each connection into a verdict, in bounded memory.

A Scapy test is a fact about a connection: it holds from the first packet, in either direction, that passes
it. The worker and `bestqos classify` both use this, so they agree.
"""

import contextlib
import re
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, field

from scapy.packet import Packet, Raw

from bestqosd.classifier.language.headers import TCP, UDP, Flow, Headers
from bestqosd.classifier.language.rules import HeaderTest, Rule, Test, holds
from bestqosd.classifier.worker import hellos
from bestqosd.classifier.worker.layers import TLS_MODULES, base_layers, find_layer
from bestqosd.classifier.worker.scapy_tests import Matcher, every_layer

MAX_CONNECTIONS = 16_384
MAX_HELD_BYTES = 8 << 20
"""For all the segments that may yet turn out to be part of a TLS hello."""

_HTTP = re.compile(rb"[A-Z]{3,7} \S+ HTTP/1\.[01]\r\n|HTTP/1\.[01] \d{3}")
_RTP_HEADER_BYTES = 12
_RTCP_TYPES = range(192, 224)
_FIRST_USER_PORT = 1024


@dataclass(slots=True)
class _Connection:
    facts: int = 0
    """One bit for each Scapy test that some packet has passed."""
    has_data: bool = False
    """Until some data has been read, a test that has not passed is unknown rather than false."""
    verdicts: list[int | None] = field(default_factory=lambda: [None, None])
    """By direction, the position of the first rule that matches."""
    segments: list[dict[int, bytes] | None] = field(default_factory=lambda: [{}, {}])
    """By direction; None once the hello has been read."""


class Inspector:
    def __init__(self, rules: Sequence[tuple[int, Rule]]) -> None:
        """Take the number and the rule of each class that needs the worker, in order of matching."""
        self._numbers = [number for number, _ in rules]
        self._roots = [rule.root for _, rule in rules]
        tests = dict.fromkeys(test for _, rule in rules for test in rule.scapy_tests)
        self._matchers = [Matcher(test) for test in tests]
        self._bits = {test: 1 << position for position, test in enumerate(tests)}
        modules = {matcher.layer.__module__ for matcher in self._matchers}
        self._tls = find_layer("TLS") if any(module.startswith(TLS_MODULES) for module in modules) else None
        self._rtp = find_layer("RTP") if "scapy.layers.rtp" in modules else None
        self._http = find_layer("HTTP") if "scapy.layers.http" in modules else None
        self._connections: OrderedDict[Flow, _Connection] = OrderedDict()
        self._held_bytes = 0

    def inspect(self, packet: Headers, first: bool) -> int | None:
        """The connection's class number if this packet changes it, 0 for no class, or else None."""
        flow = packet.flow
        key = min(flow, flow.reverse())
        if first and key in self._connections:
            self._forget(key)
        connection = self._connections.setdefault(key, _Connection())
        direction = int(flow != key)
        before = self._verdict(connection)
        self._learn(connection, direction, packet)
        connection.verdicts[direction] = self._first_match(connection, packet)
        while len(self._connections) > MAX_CONNECTIONS or self._held_bytes > MAX_HELD_BYTES:
            self._forget(next(iter(self._connections)))
        after = self._verdict(connection)
        return None if after == before else after

    def _forget(self, key: Flow) -> None:
        connection = self._connections.pop(key)
        for direction in (0, 1):
            self._release(connection, direction)

    def _release(self, connection: _Connection, direction: int) -> None:
        self._held_bytes -= sum(map(len, (connection.segments[direction] or {}).values()))
        connection.segments[direction] = None

    def _verdict(self, connection: _Connection) -> int:
        positions = [position for position in connection.verdicts if position is not None]
        return self._numbers[min(positions)] if positions else 0

    def _learn(self, connection: _Connection, direction: int, packet: Headers) -> None:
        hello = None
        segments = connection.segments[direction]
        if self._tls and packet.protocol == TCP and packet.payload and segments is not None:
            sequence = int.from_bytes(packet.transport[4:8])
            self._held_bytes += len(packet.payload) - len(segments.get(sequence, b""))
            segments[sequence] = packet.payload
            if stream := hellos.from_start(segments):
                if not (hello := hellos.whole_hello(stream)):
                    return
                self._release(connection, direction)
        connection.has_data |= bool(packet.payload) or packet.protocol != TCP
        layers: list[Packet] = []
        # Scapy raises all manner of errors on malformed packets. Those keep the layers read so far.
        with contextlib.suppress(Exception):
            if hello and self._tls:
                layers += every_layer(self._tls(hello))
        with contextlib.suppress(Exception):
            data = packet.data[: -len(packet.payload)] if hello else packet.data
            layers += every_layer(base_layers()[packet.version](data))
            if isinstance(layers[-1], Raw) and layers[-1].load == packet.payload:
                layers += every_layer(self._recognize(packet))
        for position, matcher in enumerate(self._matchers):
            connection.facts |= matcher.passes(layers) << position

    def _recognize(self, packet: Headers) -> object:
        """Recognise HTTP and RTP by content. Scapy goes by well-known ports, and these are found on any."""
        data, lowest_port = packet.payload, min(packet.flow.source_port, packet.flow.destination_port)
        if self._http and packet.protocol == TCP and _HTTP.match(data):
            return self._http(data)
        if self._rtp and packet.protocol == UDP and lowest_port >= _FIRST_USER_PORT:
            is_rtp = len(data) >= _RTP_HEADER_BYTES and data[0] >> 6 == 2 and data[1] not in _RTCP_TYPES
            return self._rtp(data) if is_rtp else None
        return None

    def _first_match(self, connection: _Connection, packet: Headers) -> int | None:
        def by_facts(test: Test) -> bool | None:
            if isinstance(test, HeaderTest):
                return packet.passes(test)
            return True if connection.facts & self._bits[test] else False if connection.has_data else None

        # A rule that the headers alone satisfy is not pinned, since the kernel tests it on every packet.
        for position, root in enumerate(self._roots):
            if holds(root, by_facts) and not holds(root, packet.passes):
                return position
        return None

"""The bytes of tc's matches and actions. pyroute2 knows neither flower nor most of these actions."""

import socket
import struct
import sys
from typing import NamedTuple

from bestqosd.forwarding.shared.filters import ETH_P_MPLS
from bestqosd.netlink.messages import NESTED, attribute, number

NETWORK, LINK = 0, 1
"""The headers from which an edit's offset may count."""

_NEXT_FILTER, _FIRST_FILTER, _NEXT_ACTION, _STOLEN, _GO_TO_CHAIN = -1, 1, 3, 4, 2 << 28
_EGRESS_REDIRECT, _INGRESS_REDIRECT = 1, 3
_KIND, _OPTIONS, _COOKIE = 1, 2, 6
_PARAMETERS = 2


class Action(NamedTuple):
    kind: str
    options: bytes


class Match(NamedTuple):
    kind: str
    options: bytes
    actions_at: int
    """The number of the attribute that holds the actions."""


def options(match: Match, actions: tuple[Action, ...], cookie: bytes) -> bytes:
    parts = (
        attribute(_KIND, kind.encode() + b"\0")
        + attribute(_OPTIONS | NESTED, values)
        + (attribute(_COOKIE, cookie) if order == 1 else b"")
        for order, (kind, values) in enumerate(actions, 1)
    )
    listed = b"".join(attribute(order | NESTED, part) for order, part in enumerate(parts, 1))
    return match.options + attribute(match.actions_at | NESTED, listed)


EVERY_PACKET = Match("basic", b"", 3)


def destined_for(mac: bytes) -> Match:
    """Frames whose destination starts with these bytes."""
    key, mask, flags, skip_hardware = 4, 5, 22, 1
    address = attribute(key, mac.ljust(6, b"\0")) + attribute(mask, (b"\xff" * len(mac)).ljust(6, b"\0"))
    return Match("flower", address + number(flags, skip_hardware), 3)


def in_bucket(match: Match, bucket: int, count: int) -> Match:
    """Those frames of a flower match whose flow's hash leaves this remainder. `count` is a power of two."""
    key, mask = 100, 101
    return match._replace(options=match.options + number(key, bucket) + number(mask, count - 1))


def priority_is(value: int, mask: int, negated: bool = False) -> Match:
    integer, priority, meta, invert = 1 << 12, 6, 4, 4
    comparison = attribute(1, struct.pack("=HBBHBB", integer | priority, 0, 0, integer, 0, 0))
    match = (
        struct.pack("=HHHH", 0, meta, invert * negated, 0) + comparison + number(2, mask) + number(3, value)
    )
    tree = attribute(1, struct.pack("=HH", 1, 0)) + attribute(2 | NESTED, attribute(1, match))
    return EVERY_PACKET._replace(options=attribute(2 | NESTED, tree))


def _parameters(then: int, more: bytes = b"", at: int = _PARAMETERS) -> bytes:
    return attribute(at, struct.pack("=8xi8x", then) + more)


def go_to_chain(chain: int) -> Action:
    return Action("gact", _parameters(_GO_TO_CHAIN | chain))


def start_again() -> Action:
    return Action("gact", _parameters(_FIRST_FILTER))


def redirect(ifindex: int, *, arriving: bool = False) -> Action:
    way = _INGRESS_REDIRECT if arriving else _EGRESS_REDIRECT
    return Action("mirred", _parameters(_STOLEN, struct.pack("=iI", way, ifindex)))


def set_priority(value: int) -> Action:
    return Action("skbedit", _parameters(_NEXT_ACTION) + number(3, value))


def push_label(label: int, queue: int = 0, *, last: bool = False) -> Action:
    push, protocol, label_at, queue_at, ttl_at = 2, 4, 5, 6, 7
    values = attribute(protocol, struct.pack("=H", socket.htons(ETH_P_MPLS))) + number(label_at, label)
    values += attribute(queue_at, bytes([queue])) if queue else b""
    then = _NEXT_FILTER if last else _NEXT_ACTION
    return Action("mpls", _parameters(then, struct.pack("=i", push)) + values + attribute(ttl_at, b"\xff"))


def sum_ipv4_header() -> Action:
    return Action("csum", _parameters(_NEXT_ACTION, struct.pack("=I", 1), at=1))


def relabel(word: int, kept: int, addresses: bytes) -> Action:
    """Write the first label's word, but for the `kept` bits, and the frame's addresses if there are any."""
    link = [(LINK, False, bytes(4), addresses[at : at + 4], at) for at in range(0, len(addresses), 4)]
    return _edit([(NETWORK, False, kept.to_bytes(4), word.to_bytes(4), 0), *link])


def increment(offset: int) -> Action:
    """Add one to a byte of the network header."""
    one = (1 << 8 * (offset % 4)).to_bytes(4, "little")
    kept = (~(int.from_bytes(one, sys.byteorder) * 0xFF) & 0xFFFFFFFF).to_bytes(4, sys.byteorder)
    return _edit([(NETWORK, True, kept, one, offset - offset % 4)])


def _edit(keys: list[tuple[int, bool, bytes, bytes, int]]) -> Action:
    """Each key is a header, whether to add, the bits to keep, the value and the offset."""
    selector = struct.pack("=B3x", len(keys)) + b"".join(struct.pack("=4s4sI12x", *key[2:]) for key in keys)
    extended = b"".join(
        attribute(6 | NESTED, attribute(1, struct.pack("=H", header)) + attribute(2, struct.pack("=H", add)))
        for header, add, *_ in keys
    )
    return Action("pedit", _parameters(_NEXT_ACTION, selector, at=4) + attribute(5 | NESTED, extended))

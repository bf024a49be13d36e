"""Connection marks: pinning the worker's verdicts, and listing the flows that were classified."""

import socket
from collections.abc import Iterator, Mapping
from contextlib import closing
from ipaddress import ip_address
from itertools import islice

from bestqosd.classifier.language.headers import PORTED, Flow, protocol_name
from bestqosd.classifier.nft import marks
from bestqosd.netlink.dumps import dump_each
from bestqosd.netlink.messages import NESTED, NETFILTER_HEADER, attribute, attributes
from bestqosd.netlink.sockets import NETFILTER, Netlink

_UPDATE, _GET = 0x100, 0x101
_ORIGINAL, _MARK, _MARK_MASK = 1, 8, 21
_ADDRESSES, _TRANSPORT = 1, 2
_PROTOCOL, _SOURCE_PORT, _DESTINATION_PORT = 1, 2, 3
_ICMP_ID = {1: 4, 58: 7}
"""By protocol. The type and the code are the next two attributes."""


def pin(netlink: Netlink, flow: Flow, class_number: int) -> None:
    """The kernel finds a connection by either direction, and raises FileNotFoundError if it has none."""
    family, first = (socket.AF_INET, 1) if len(flow.source) == 4 else (socket.AF_INET6, 3)
    addresses = attribute(first, flow.source) + attribute(first + 1, flow.destination)
    transport = attribute(_PROTOCOL, bytes([flow.protocol]))
    source, destination = flow.source_port.to_bytes(2), flow.destination_port.to_bytes(2)
    if flow.protocol in _ICMP_ID:
        kind = _ICMP_ID[flow.protocol]
        transport += attribute(kind, source) + attribute(kind + 1, destination[:1])
        transport += attribute(kind + 2, destination[1:])
    else:
        transport += attribute(_SOURCE_PORT, source) + attribute(_DESTINATION_PORT, destination)
    body = (
        attribute(
            NESTED | _ORIGINAL,
            attribute(NESTED | _ADDRESSES, addresses) + attribute(NESTED | _TRANSPORT, transport),
        )
        + attribute(_MARK, marks.VERDICT.pack(marks.verdict_for(class_number)).to_bytes(4))
        + attribute(_MARK_MASK, marks.VERDICT.mask.to_bytes(4))
    )
    netlink.call(_UPDATE, 0, NETFILTER_HEADER.pack(family, 0) + body)


def list_flows(names: Mapping[int, str], limit: int) -> list[dict[str, object]]:
    """Call it in a thread: a large table takes a while."""
    with closing(Netlink(NETFILTER)) as netlink:
        return list(islice(_classified(netlink, names), limit))


def _classified(netlink: Netlink, names: Mapping[int, str]) -> Iterator[dict[str, object]]:
    for body in dump_each(_GET, bytes(NETFILTER_HEADER.size), on=netlink):
        entry = attributes(body, NETFILTER_HEADER.size)
        mark = int.from_bytes(entry.get(_MARK, b""))
        if not marks.CONNECTION.unpack(mark):
            continue
        original = attributes(entry[_ORIGINAL])
        source, destination = attributes(original[_ADDRESSES]).values()
        transport = attributes(original[_TRANSPORT])
        protocol = transport[_PROTOCOL][0]
        ports = [
            int.from_bytes(transport[kind]) if protocol in PORTED and kind in transport else None
            for kind in (_SOURCE_PORT, _DESTINATION_PORT)
        ]
        yield {
            "protocol": protocol_name(protocol),
            "source": str(ip_address(source)),
            "source_port": ports[0],
            "destination": str(ip_address(destination)),
            "destination_port": ports[1],
            "class": names.get(marks.CLASS.unpack(mark)),
            "by_worker": bool(marks.PINNED.unpack(mark)),
            "slot": marks.SLOTS["original"].unpack(mark),
            "reply_slot": marks.SLOTS["reply"].unpack(mark),
        }

"""Where the peers of a WireGuard device are now. No notification says when one moves."""

import socket
import struct
import sys
from typing import NamedTuple

from bestqosd.netlink.dumps import dump_each
from bestqosd.netlink.messages import attribute, attributes, listed, number
from bestqosd.netlink.sockets import Netlink

# A hub is asked every second, and pyroute2 would decode every key and counter of every peer.
_GENERIC = struct.Struct("=BB2x")
_CONTROLLER, _GET_FAMILY, _FAMILY_ID, _FAMILY_NAME = 16, 3, 1, 2
_GET_DEVICE, _DEVICE_INDEX, _DEVICE_PORT, _DEVICE_PEERS, _PEER_ENDPOINT = 0, 1, 6, 8, 4
_PEER_ALLOWED, _ALLOWED_ADDRESS, _ALLOWED_LENGTH = 9, 2, 3
_ADDRESS_IN: dict[int, slice] = {socket.AF_INET: slice(4, 8), socket.AF_INET6: slice(8, 24)}


class Peer(NamedTuple):
    """Addresses are packed, or text."""

    endpoint: bytes | str
    allowed: tuple[tuple[bytes | str, int], ...]


class Device(NamedTuple):
    port: int
    peers: list[Peer]
    """Those that have an endpoint."""


def read_device(generic: Netlink, ifindex: int) -> Device:
    """Raises OSError if it has gone."""
    request = _GENERIC.pack(_GET_FAMILY, 1) + attribute(_FAMILY_NAME, b"wireguard\0")
    family = _short(attributes(generic.call(_CONTROLLER, 0, request), _GENERIC.size)[_FAMILY_ID])
    request = _GENERIC.pack(_GET_DEVICE, 1) + number(_DEVICE_INDEX, ifindex)
    parts = [attributes(body, _GENERIC.size) for body in dump_each(family, request, on=generic)]
    peers = (attributes(peer) for part in parts for peer in listed(part.get(_DEVICE_PEERS, b"")))
    port = next((_short(part[_DEVICE_PORT]) for part in parts if _DEVICE_PORT in part), 0)
    return Device(port, [_peer(one) for one in peers if _PEER_ENDPOINT in one])


def _peer(found: dict[int, bytes]) -> Peer:
    endpoint, allowed = found[_PEER_ENDPOINT], map(attributes, listed(found.get(_PEER_ALLOWED, b"")))
    prefixes = tuple((one[_ALLOWED_ADDRESS], one[_ALLOWED_LENGTH][0]) for one in allowed)
    return Peer(endpoint[_ADDRESS_IN[_short(endpoint)]], prefixes)


def _short(data: bytes) -> int:
    return int.from_bytes(data[:2], sys.byteorder)

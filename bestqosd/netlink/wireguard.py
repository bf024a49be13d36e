"""Where the peers of a WireGuard device are now. No notification says when one moves."""

import socket
import struct
from collections.abc import Iterator
from typing import NamedTuple

from bestqosd.netlink.dumps import dump_each
from bestqosd.netlink.messages import attribute, attributes, listed, number
from bestqosd.netlink.sockets import Netlink

# A hub is asked every second, and pyroute2 would decode every key and counter of every peer.
_GENERIC = struct.Struct("=BB2x")
_CONTROLLER, _GET_FAMILY, _FAMILY_ID, _FAMILY_NAME = 16, 3, 1, 2
_GET_DEVICE, _DEVICE_INDEX, _DEVICE_PEERS, _PEER_ENDPOINT = 0, 1, 8, 4
_PEER_ALLOWED, _ALLOWED_ADDRESS, _ALLOWED_LENGTH = 9, 2, 3
_ADDRESS_IN = {socket.AF_INET: slice(4, 8), socket.AF_INET6: slice(8, 24)}


class Peer(NamedTuple):
    """Addresses are packed, or text."""

    endpoint: bytes | str
    allowed: tuple[tuple[bytes | str, int], ...]


def peers(generic: Netlink, ifindex: int) -> Iterator[Peer]:
    """Those that have an endpoint. Raises OSError if the device has gone."""
    request = _GENERIC.pack(_GET_FAMILY, 1) + attribute(_FAMILY_NAME, b"wireguard\0")
    (family,) = struct.unpack(
        "=H", attributes(generic.call(_CONTROLLER, 0, request), _GENERIC.size)[_FAMILY_ID]
    )
    for body in dump_each(family, _GENERIC.pack(_GET_DEVICE, 1) + number(_DEVICE_INDEX, ifindex), on=generic):
        for peer in listed(attributes(body, _GENERIC.size).get(_DEVICE_PEERS, b"")):
            found = attributes(peer)
            if endpoint := found.get(_PEER_ENDPOINT):
                allowed = map(attributes, listed(found.get(_PEER_ALLOWED, b"")))
                yield Peer(
                    endpoint[_ADDRESS_IN[struct.unpack_from("=H", endpoint)[0]]],
                    tuple((one[_ALLOWED_ADDRESS], one[_ALLOWED_LENGTH][0]) for one in allowed),
                )

"""The entries of the maps in dataplane/links.h."""

import struct

from bestqosd.forwarding.shared.entries import ENTRY, Entry, MapStore, pack_address, pack_pair, unpack_pair
from bestqosd.protocol.fib import LinkId, Member

_SENDER, _NUMBER = struct.Struct("=I16s"), struct.Struct("=I")
_MAC_BYTES = 6


def sender(link: LinkId) -> bytes:
    """How the kernel knows a frame from that neighbour. On GRE it has only the interface to go by."""
    peer = link.peer
    return _SENDER.pack(
        link.ifindex, pack_address(peer) if isinstance(peer, str) else peer * (len(peer) == _MAC_BYTES)
    )


class SenderStore(MapStore[bytes, int]):
    def describe(self, key: bytes) -> str:
        return f"a neighbour on interface {_SENDER.unpack(key)[0]}"

    def expected(self, key: bytes, value: int) -> bytes:
        return _NUMBER.pack(value)

    def numbers(self) -> dict[bytes, int]:
        return {key: _NUMBER.unpack(value)[0] for portion in self._map.portions() for key, value in portion}

    def _pack(self, key: bytes) -> bytes:
        return key

    def _unpack(self, key: bytes) -> bytes:
        return key


class ExitStore(MapStore[tuple[int, int], tuple[Member, int]]):
    """By the numbers of a link and of some traffic. Each value has the number of its own link."""

    def describe(self, key: tuple[int, int]) -> str:
        return f"the repair of link {key[0]}" if key[1] else f"link {key[0]}"

    def expected(self, key: tuple[int, int], value: tuple[Member, int]) -> bytes:
        (via, labels, *_), number = value
        return ENTRY.pack(
            *Entry.to(via, labels, self._link(via.ifindex), number)._replace(repairs=bool(labels))
        )

    def _pack(self, key: tuple[int, int]) -> bytes:
        return pack_pair(*key)

    def _unpack(self, key: bytes) -> tuple[int, int]:
        return unpack_pair(key)

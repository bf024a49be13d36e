"""Entries of eBPF maps that send a frame to a next hop, as dataplane/entries.h lays them out."""

import socket
import struct
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from bestqosd.forwarding.shared import libbpf
from bestqosd.forwarding.shared.backend import Namespace
from bestqosd.forwarding.shared.reconciler import K, Store, V, try_each
from bestqosd.netlink.interfaces import ETHERNET, Link
from bestqosd.netlink.routes import address_text
from bestqosd.protocol.fib import NextHop, Queue
from bestqosd.protocol.settings import ip_version, is_link_local

ENTRY = struct.Struct("=III6s6sIBBBxBBBB16s16sII")
_PAIR_KEY, _TWO_NUMBERS = struct.Struct("!4sII"), struct.pack("=I", 64)
"""The key of a trie starts with its length in bits."""
_MAPPED = bytes(10) + b"\xff\xff"


def pack_pair(first: int, second: int) -> bytes:
    return _PAIR_KEY.pack(_TWO_NUMBERS, first, second)


def unpack_pair(key: bytes) -> tuple[int, int]:
    _, first, second = _PAIR_KEY.unpack(key)
    return first, second


def pack_address(address: str) -> bytes:
    return socket.inet_pton(socket.AF_INET6, address if ":" in address else f"::ffff:{address}")


def unpack_address(address: bytes) -> str:
    return address_text(address.removeprefix(_MAPPED))


class Entry(NamedTuple):
    ifindex: int
    outer: int = 0
    inner: int = 0
    to_mac: bytes = b""
    from_mac: bytes = b""
    near: int = 0
    whole: int = False
    repairs: int = False
    copied: int = False
    udp: int = 0
    routed: int = False
    queue: int = Queue.NORMAL
    shared: int = False
    neighbor: bytes = b""
    source: bytes = b""
    link: int = 0
    traffic: int = 0

    @staticmethod
    def to(via: NextHop, labels: tuple[int, ...], interface: Link, link: int) -> "Entry":
        outer, inner = (*labels, 0, 0)[:2]
        return Entry(
            via.ifindex,
            outer,
            inner,
            to_mac=via.mac,
            from_mac=b"" if via.source else interface.mac,
            udp=ip_version(via.source) if via.source else 0,
            routed=bool(via.source) and interface.hardware == ETHERNET and not is_link_local(via.address),
            neighbor=pack_address(via.address),
            source=pack_address(via.source) if via.source else b"",
            link=link,
        )

    @property
    def next_hop(self) -> NextHop:
        if self.udp:
            return NextHop(
                self.ifindex, unpack_address(self.neighbor), b"", source=unpack_address(self.source)
            )
        return NextHop(self.ifindex, unpack_address(self.neighbor), self.to_mac, bool(self.whole))


class MapStore(Store[K, V]):
    def __init__(self, entries: libbpf.Map, namespace: Namespace) -> None:
        self._map = entries
        self._link = namespace.existing_link
        self._pair = namespace.pair

    def read(self) -> Iterator[list[tuple[K, object]]]:
        for portion in self._map.portions():
            yield [(self._unpack(key), value) for key, value in portion]

    def checks(self) -> Iterator[bool]:
        return self._map.checks()

    def write(self, entries: Sequence[tuple[K, V]]) -> dict[K, OSError]:
        _, refusals = try_each(entries, self._put)
        return refusals

    def erase(self, keys: Sequence[K]) -> None:
        self._map.delete_all(list(map(self._pack, keys)))

    def _put(self, key: K, value: V) -> None:
        self._map.put(self._pack(key), self.expected(key, value))

    @abstractmethod
    def expected(self, key: K, value: V) -> bytes: ...

    @abstractmethod
    def _pack(self, key: K) -> bytes: ...

    @abstractmethod
    def _unpack(self, key: bytes) -> K: ...

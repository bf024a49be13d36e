"""The entries of the label switch's maps, as dataplane/switch.h lays them out."""

import errno
import socket
import struct
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence

from bestqosd.forwarding.ebpf.program import LABEL_MAP, PUSH_MAP, TABLE_MAP
from bestqosd.forwarding.shared import libbpf
from bestqosd.forwarding.shared.backend import Namespace, Switch
from bestqosd.forwarding.shared.reconciler import K, Reconciler, Store, V, try_each
from bestqosd.netlink.interfaces import ETHERNET
from bestqosd.netlink.routes import address_text
from bestqosd.protocol.fib import (
    Action,
    Group,
    LabelEntry,
    NextHop,
    Push,
    PushKey,
    Swap,
    UdpPeer,
    only_member,
)
from bestqosd.protocol.settings import ip_version, is_link_local

_ONE_NUMBER, _TWO_NUMBERS = struct.pack("=I", 32), struct.pack("=I", 64)
"""Each key starts with its length in bits."""
_PUSH_KEY = struct.Struct("!4sII")
_ENTRY = struct.Struct("=III6s6sIIII16s16s")
_PEER_KEY, _PEER = struct.Struct("=II16s16s"), struct.Struct("=III")
_MAPPED = bytes(10) + b"\xff\xff"


def _packed(address: str) -> bytes:
    return socket.inet_pton(socket.AF_INET6, address if ":" in address else f"::ffff:{address}")


def _text(address: bytes) -> str:
    return address_text(address.removeprefix(_MAPPED))


class _MapStore(Store[K, V]):
    def __init__(self, entries: libbpf.Map, namespace: Namespace) -> None:
        self._map = entries
        self._link = namespace.existing_link
        self._pair = namespace.pair

    def read(self) -> Iterator[list[tuple[K, object]]]:
        for portion in self._map.portions():
            yield [(self._unpack(key), value) for key, value in portion]

    def write(self, entries: Sequence[tuple[K, V]]) -> dict[K, OSError]:
        _, refusals = try_each(
            entries, lambda key, one: self._map.put(self._pack(key), self.expected(key, one))
        )
        return refusals

    def erase(self, keys: Sequence[K]) -> None:
        for key in keys:
            self._map.delete(self._pack(key))

    @abstractmethod
    def expected(self, key: K, value: V) -> bytes: ...

    @abstractmethod
    def _pack(self, key: K) -> bytes: ...

    @abstractmethod
    def _unpack(self, key: bytes) -> K: ...

    def _sending(self, group: Group) -> bytes:
        via, labels = only_member(group)
        outer, inner = (*labels, 0)[:2]
        link, near = self._link(via.ifindex), self._pair.near
        if via.source:
            routed = link.hardware == ETHERNET and not is_link_local(via.address)
            udp = ip_version(via.source), routed, _packed(via.address), _packed(via.source)
            return _ENTRY.pack(via.ifindex, outer, inner, b"", b"", near, False, *udp)
        if link.hardware != ETHERNET:
            cause = f"interface {via.ifindex} is not Ethernet, so the ebpf data plane needs UDP there"
            raise OSError(errno.EINVAL, cause)
        frame = via.mac, link.mac, near, via.whole
        return _ENTRY.pack(via.ifindex, outer, inner, *frame, 0, False, _packed(via.address), b"")


class _NumberedStore(_MapStore[int, V]):
    def _pack(self, key: int) -> bytes:
        return _ONE_NUMBER + key.to_bytes(4)

    def _unpack(self, key: bytes) -> int:
        return int.from_bytes(key[4:])


class LabelStore(_NumberedStore[LabelEntry]):
    def describe(self, key: int) -> str:
        return f"label {key}"

    def expected(self, key: int, value: LabelEntry) -> bytes:
        if isinstance(value, Action):
            return _ENTRY.pack(
                self._pair.far, 0, 0, self._pair.near_mac, b"", self._pair.near, False, 0, False, b"", b""
            )
        return self._sending(value.group)

    def entry(self, label: int) -> LabelEntry | None:
        value = self._map.get(self._pack(label))
        if value is None:
            return None
        ifindex, out_label, _, mac, _, _, whole, udp, _, address, source = _ENTRY.unpack(value)
        if not out_label:
            return Action.POP
        if udp:
            return Swap.to(NextHop(ifindex, _text(address), b"", source=_text(source)), out_label)
        return Swap.to(NextHop(ifindex, _text(address), mac, bool(whole)), out_label)


class TableStore(_NumberedStore[int]):
    def describe(self, key: int) -> str:
        return f"table {key}"

    def expected(self, key: int, value: int) -> bytes:
        return value.to_bytes(4)


class PushStore(_MapStore[PushKey, Push]):
    def describe(self, key: PushKey) -> str:
        return "the push of table {} for gateway {}".format(*key)

    def expected(self, key: PushKey, value: Push) -> bytes:
        return self._sending(value.group)

    def _pack(self, key: PushKey) -> bytes:
        return _PUSH_KEY.pack(_TWO_NUMBERS, *key)

    def _unpack(self, key: bytes) -> PushKey:
        _, table, gateway = _PUSH_KEY.unpack(key)
        return table, gateway


class PeerStore(_MapStore[UdpPeer, bool]):
    def describe(self, key: UdpPeer) -> str:
        return f"the neighbour {key.address} on interface {key.ifindex}"

    def expected(self, key: UdpPeer, value: bool) -> bytes:
        link = self._link(key.ifindex)
        return _PEER.pack(self._pair.far, link.hardware == ETHERNET, link.kind == "tun")

    def _pack(self, key: UdpPeer) -> bytes:
        return _PEER_KEY.pack(8 * (_PEER_KEY.size - 4), key.ifindex, _packed(key.address), _packed(key.local))

    def _unpack(self, key: bytes) -> UdpPeer:
        _, ifindex, address, local = _PEER_KEY.unpack(key)
        return UdpPeer(ifindex, _text(address), _text(local))


def earlier_switch(maps: Mapping[str, libbpf.Map], namespace: Namespace) -> Switch:
    """Only keys are read from it. Release 0.1.0 had no tables, and pushes under keys of another kind."""
    by_name, refusals = {name.rpartition("_")[0]: found for name, found in maps.items()}, namespace.refusals
    labels = Reconciler(LabelStore(by_name[LABEL_MAP], namespace), refusals) if LABEL_MAP in by_name else None
    if TABLE_MAP not in by_name:
        return Switch(labels)
    pushes, tables = PushStore(by_name[PUSH_MAP], namespace), TableStore(by_name[TABLE_MAP], namespace)
    return Switch(labels, Reconciler(pushes, refusals), Reconciler(tables, refusals))

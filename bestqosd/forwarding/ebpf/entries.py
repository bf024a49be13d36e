"""The entries of the label switch's maps, as dataplane/switch.h lays them out."""

import errno
import socket
import struct
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from bestqosd.forwarding.ebpf.program import LABEL_MAP, PUSH_MAP, TABLE_MAP
from bestqosd.forwarding.shared import libbpf
from bestqosd.forwarding.shared.backend import Namespace, Switch
from bestqosd.forwarding.shared.buckets import buckets
from bestqosd.forwarding.shared.reconciler import K, Reconciler, Store, V, try_each
from bestqosd.netlink.interfaces import ETHERNET
from bestqosd.netlink.routes import address_text
from bestqosd.protocol.fib import (
    MAX_MEMBERS,
    Action,
    Group,
    LabelEntry,
    Member,
    NextHop,
    Push,
    PushKey,
    Queue,
    Swap,
    UdpPeer,
)
from bestqosd.protocol.settings import ip_version, is_link_local

_ONE_NUMBER, _TWO_NUMBERS = struct.pack("=I", 32), struct.pack("=I", 64)
"""Each key starts with its length in bits."""
_PUSH_KEY = struct.Struct("!4sII")
_ENTRY = struct.Struct("=III6s6sIIBBBB16s16s")
_SHARED_AT = 35
_BUCKETS = 256
_PEER_KEY, _PEER = struct.Struct("=II16s16s"), struct.Struct("=III")
_MAPPED = bytes(10) + b"\xff\xff"


def _packed(address: str) -> bytes:
    return socket.inet_pton(socket.AF_INET6, address if ":" in address else f"::ffff:{address}")


def _text(address: bytes) -> str:
    return address_text(address.removeprefix(_MAPPED))


class _Entry(NamedTuple):
    ifindex: int
    outer: int = 0
    inner: int = 0
    to_mac: bytes = b""
    from_mac: bytes = b""
    near: int = 0
    whole: int = False
    udp: int = 0
    routed: int = False
    queue: int = Queue.NORMAL
    shared: int = False
    neighbor: bytes = b""
    source: bytes = b""

    @property
    def next_hop(self) -> NextHop:
        if self.udp:
            return NextHop(self.ifindex, _text(self.neighbor), b"", source=_text(self.source))
        return NextHop(self.ifindex, _text(self.neighbor), self.to_mac, bool(self.whole))


class _MapStore(Store[K, V]):
    def __init__(self, entries: libbpf.Map, namespace: Namespace) -> None:
        self._map = entries
        self._link = namespace.existing_link
        self._pair = namespace.pair

    def read(self) -> Iterator[list[tuple[K, object]]]:
        for portion in self._map.portions():
            yield [(self._unpack(key), value) for key, value in portion]

    def write(self, entries: Sequence[tuple[K, V]]) -> dict[K, OSError]:
        _, refusals = try_each(entries, self._put)
        return refusals

    def erase(self, keys: Sequence[K]) -> None:
        for key in keys:
            self._map.delete(self._pack(key))

    def _put(self, key: K, value: V) -> None:
        self._map.put(self._pack(key), self.expected(key, value))

    @abstractmethod
    def expected(self, key: K, value: V) -> bytes: ...

    @abstractmethod
    def _pack(self, key: K) -> bytes: ...

    @abstractmethod
    def _unpack(self, key: bytes) -> K: ...


class _NumberedStore(_MapStore[int, V]):
    def _pack(self, key: int) -> bytes:
        return _ONE_NUMBER + key.to_bytes(4)

    def _unpack(self, key: bytes) -> int:
        return int.from_bytes(key[4:])


class _SendingStore(_MapStore[K, V]):
    """An entry holds its first member. If it has more, another map holds them all, and the buckets.

    Each write is atomic, and the group is there before the entry refers to it and until it no longer does.
    """

    def __init__(self, entries: libbpf.Map, groups: libbpf.Map | None, namespace: Namespace) -> None:
        super().__init__(entries, namespace)
        self._groups = groups
        self._grouped: set[K] = set()

    def read(self) -> Iterator[list[tuple[K, object]]]:
        for portion in self._map.portions():
            yield [
                (key, entry + self._group_of(key, entry))
                for at, entry in portion
                for key in (self._unpack(at),)
            ]

    def erase(self, keys: Sequence[K]) -> None:
        super().erase(keys)
        for key in keys:
            self._erase_group(key)

    def _put(self, key: K, value: V) -> None:
        packed = self.expected(key, value)
        entry, group = packed[: _ENTRY.size], packed[_ENTRY.size :]
        if group and self._groups:
            self._grouped.add(key)
            self._groups.put(self._group_key(key), group)
        self._map.put(self._pack(key), entry)
        if not group:
            self._erase_group(key)

    def _group_of(self, key: K, entry: bytes) -> bytes:
        if not (self._groups and entry[_SHARED_AT]):
            return b""
        self._grouped.add(key)
        return self._groups.get(self._group_key(key)) or b""

    def _erase_group(self, key: K) -> None:
        if key in self._grouped and self._groups:
            self._grouped.remove(key)
            self._groups.delete(self._group_key(key))

    @abstractmethod
    def _group_key(self, key: K) -> bytes: ...

    def _sending(self, group: Group, queue: Queue = Queue.NORMAL) -> bytes:
        """The entry, and then the group if there is one."""
        if len(group) == 1:
            return self._member(group[0], queue, shared=False)
        members = [self._member(one, queue, shared=True) for one in group]
        return (
            members[0] + buckets(group, _BUCKETS) + b"".join(members).ljust(MAX_MEMBERS * _ENTRY.size, b"\0")
        )

    def _member(self, member: Member, queue: Queue, shared: bool) -> bytes:
        via, (outer, inner) = member.via, (*member.labels, 0)[:2]
        link = self._link(via.ifindex)
        if not via.source and link.hardware != ETHERNET:
            cause = f"interface {via.ifindex} is not Ethernet, so the ebpf data plane needs UDP there"
            raise OSError(errno.EINVAL, cause)
        entry = _Entry(
            via.ifindex,
            outer,
            inner,
            to_mac=via.mac,
            from_mac=b"" if via.source else link.mac,
            near=self._pair.near,
            whole=via.whole,
            udp=ip_version(via.source) if via.source else 0,
            routed=bool(via.source) and link.hardware == ETHERNET and not is_link_local(via.address),
            queue=queue,
            shared=shared,
            neighbor=_packed(via.address),
            source=_packed(via.source) if via.source else b"",
        )
        return _ENTRY.pack(*entry)


class LabelStore(_SendingStore[int, LabelEntry], _NumberedStore[LabelEntry]):
    def describe(self, key: int) -> str:
        return f"label {key}"

    def expected(self, key: int, value: LabelEntry) -> bytes:
        if isinstance(value, Action):
            return _ENTRY.pack(*_Entry(self._pair.far, to_mac=self._pair.near_mac, near=self._pair.near))
        return self._sending(value.group)

    def entry(self, label: int) -> LabelEntry | None:
        first = self._map.get(self._pack(label))
        if first is None:
            return None
        entries = map(_Entry._make, _ENTRY.iter_unpack(self._group_of(label, first)[_BUCKETS:] or first))
        group = tuple(Member(one.next_hop, (one.outer,)) for one in entries if one.outer)
        return Swap(group) if group else Action.POP

    def _group_key(self, key: int) -> bytes:
        return _PUSH_KEY.pack(_TWO_NUMBERS, 0, key)


class TableStore(_NumberedStore[int]):
    def describe(self, key: int) -> str:
        return f"table {key}"

    def expected(self, key: int, value: int) -> bytes:
        return value.to_bytes(4)


class PushStore(_SendingStore[PushKey, Push]):
    def describe(self, key: PushKey) -> str:
        return "the push of table {} for gateway {}".format(*key)

    def expected(self, key: PushKey, value: Push) -> bytes:
        return self._sending(value.group, value.queue)

    def _pack(self, key: PushKey) -> bytes:
        return _PUSH_KEY.pack(_TWO_NUMBERS, *key)

    def _unpack(self, key: bytes) -> PushKey:
        _, table, gateway = _PUSH_KEY.unpack(key)
        return table, gateway

    def _group_key(self, key: PushKey) -> bytes:
        return self._pack(key)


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
    labels = (
        Reconciler(LabelStore(by_name[LABEL_MAP], None, namespace), refusals)
        if LABEL_MAP in by_name
        else None
    )
    if TABLE_MAP not in by_name:
        return Switch(labels)
    pushes, tables = PushStore(by_name[PUSH_MAP], None, namespace), TableStore(by_name[TABLE_MAP], namespace)
    return Switch(labels, Reconciler(pushes, refusals), Reconciler(tables, refusals))

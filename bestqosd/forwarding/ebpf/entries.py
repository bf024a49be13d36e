"""The entries of the label switch's maps, as dataplane/switch.h lays them out."""

import errno
import struct
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache

from bestqosd.forwarding.ebpf.program import LABEL_MAP, PUSH_MAP, TABLE_MAP
from bestqosd.forwarding.shared import libbpf
from bestqosd.forwarding.shared.backend import Namespace, Switch
from bestqosd.forwarding.shared.buckets import buckets
from bestqosd.forwarding.shared.entries import (
    ENTRY,
    Entry,
    MapStore,
    pack_address,
    pack_pair,
    unpack_address,
    unpack_pair,
)
from bestqosd.forwarding.shared.reconciler import K, Reconciler, V
from bestqosd.netlink.interfaces import ETHERNET, Link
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

_ONE_NUMBER = struct.pack("=I", 32)
"""Each key starts with its length in bits."""
_LABELS, _LABELS_AT = struct.Struct("=II"), 4
_SHARED_AT = 35
_BUCKETS = 256
_SENDS = Swap, Push
_MEMBERS_BYTES = MAX_MEMBERS * ENTRY.size
_PEER_KEY, _PEER = struct.Struct("=II16s16s"), struct.Struct("=III")


class _NumberedStore(MapStore[int, V]):
    def _pack(self, key: int) -> bytes:
        return _ONE_NUMBER + key.to_bytes(4)

    def _unpack(self, key: bytes) -> int:
        return int.from_bytes(key[4:])


class _SendingStore(MapStore[K, V]):
    """An entry holds its first member. If it has more, another map holds them all, and the buckets.

    Each write is atomic, and the group is there before the entry refers to it and until it no longer does.
    """

    def __init__(self, entries: libbpf.Map, groups: libbpf.Map | None, namespace: Namespace) -> None:
        super().__init__(entries, namespace)
        self._groups = groups
        self._numbers = namespace.numbers
        self._grouped: set[K] = set()

    def read(self) -> Iterator[list[tuple[K, object]]]:
        for portion in self._map.portions():
            yield [
                (key, entry + self._group_of(key, entry))
                for at, entry in portion
                for key in (self._unpack(at),)
            ]

    def write(self, entries: Sequence[tuple[K, V]]) -> dict[K, OSError]:
        """Most entries have one member, and differ from one another only in their labels.

        Those go in one system call. If it fails, writing them singly tells which the kernel refuses, and why.
        """
        around: dict[object, tuple[bytes, bytes]] = {}
        keys, values, others = [], [], []
        for key, value in entries:
            if not isinstance(value, _SENDS) or len(value.group) > 1 or key in self._grouped:
                others.append((key, value))
                continue
            via, labels, _, _ = value.group[0]
            if parts := around.get(alike := (via, value[1:])):
                packed = _LABELS.pack(labels[0], labels[1] if len(labels) > 1 else 0).join(parts)
            else:
                try:
                    packed = self.expected(key, value)
                except OSError:
                    return super().write(entries)
                if len(packed) > ENTRY.size:
                    others.append((key, value))
                    continue
                around[alike] = packed[:_LABELS_AT], packed[_LABELS_AT + _LABELS.size :]
            keys.append(self._pack(key))
            values.append(packed)
        if keys and not self._map.put_all(keys, values):
            return super().write(entries)
        return super().write(others) if others else {}

    def checks(self) -> Iterator[bool]:
        yield from super().checks()
        yield from self._groups.checks() if self._groups else ()

    def erase(self, keys: Sequence[K]) -> None:
        super().erase(keys)
        for key in self._grouped.intersection(keys):
            self._erase_group(key)

    def _put(self, key: K, value: V) -> None:
        packed = self.expected(key, value)
        entry, group = packed[: ENTRY.size], packed[ENTRY.size :]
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

    def _sending(
        self, group: Group, traffic: int, queue: Queue = Queue.NORMAL, copy: Member | None = None
    ) -> bytes:
        """The entry, and then the group if there is one."""
        if len(group) == 1 and copy is None:
            return self._member(group[0], traffic, queue, False, False)
        members = [self._member(one, traffic, queue, True, copy is not None) for one in group]
        second = self._member(copy, 0, queue, False, False) if copy else bytes(ENTRY.size)
        return members[0] + buckets(group, _BUCKETS) + b"".join(members).ljust(_MEMBERS_BYTES, b"\0") + second

    def _member(self, member: Member, traffic: int, queue: Queue, shared: bool, copied: bool) -> bytes:
        via, numbers = member.via, self._numbers
        interface = self._link(via.ifindex)
        if not via.source and interface.hardware != ETHERNET:
            cause = f"interface {via.ifindex} is not Ethernet, so the ebpf data plane needs UDP there"
            raise OSError(errno.EINVAL, cause)
        numbered = self._pair.near, numbers.link(via), numbers.traffic(traffic)
        before, after = _around_labels(via, interface, *numbered, queue, shared, copied)
        return before + _LABELS.pack(*(*member.labels, 0)[:2]) + after


@lru_cache(maxsize=1024)
def _around_labels(
    via: NextHop,
    interface: Link,
    near: int,
    link: int,
    traffic: int,
    queue: Queue,
    shared: bool,
    copied: bool,
) -> tuple[bytes, bytes]:
    """Most of an entry is the same for every label of a neighbour."""
    entry = Entry.to(via, (), interface, link)._replace(
        near=near, whole=via.whole, copied=copied, queue=queue, shared=shared, traffic=traffic
    )
    packed = ENTRY.pack(*entry)
    return packed[:_LABELS_AT], packed[_LABELS_AT + _LABELS.size :]


class LabelStore(_SendingStore[int, LabelEntry], _NumberedStore[LabelEntry]):
    def describe(self, key: int) -> str:
        return f"label {key}"

    def expected(self, key: int, value: LabelEntry) -> bytes:
        if isinstance(value, Action):
            return ENTRY.pack(*Entry(self._pair.far, to_mac=self._pair.near_mac, near=self._pair.near))
        return self._sending(value.group, value.traffic)

    def entry(self, label: int) -> LabelEntry | None:
        first = self._map.get(self._pack(label))
        if first is None:
            return None
        entries = map(Entry._make, ENTRY.iter_unpack(self._group_of(label, first)[_BUCKETS:] or first))
        group = tuple(Member(one.next_hop, (one.outer,)) for one in entries if one.outer)
        return Swap(group) if group else Action.POP

    def _group_key(self, key: int) -> bytes:
        return pack_pair(0, key)


class TableStore(_NumberedStore[int]):
    def describe(self, key: int) -> str:
        return f"table {key}"

    def expected(self, key: int, value: int) -> bytes:
        return value.to_bytes(4)


class PushStore(_SendingStore[PushKey, Push]):
    def __init__(
        self, entries: libbpf.Map, groups: libbpf.Map | None, streams: libbpf.Map | None, namespace: Namespace
    ) -> None:
        super().__init__(entries, groups, namespace)
        self._streams = streams

    def _erase_group(self, key: PushKey) -> None:
        if key in self._grouped and self._streams:
            self._streams.delete(struct.pack("!II", *key))
        super()._erase_group(key)

    def describe(self, key: PushKey) -> str:
        return "the push of table {} for gateway {}".format(*key)

    def expected(self, key: PushKey, value: Push) -> bytes:
        return self._sending(value.group, value.traffic, value.queue, value.copy)

    def _pack(self, key: PushKey) -> bytes:
        return pack_pair(*key)

    def _unpack(self, key: bytes) -> PushKey:
        return unpack_pair(key)

    def _group_key(self, key: PushKey) -> bytes:
        return self._pack(key)


class PeerStore(MapStore[UdpPeer, bool]):
    def describe(self, key: UdpPeer) -> str:
        return f"the neighbour {key.address} on interface {key.ifindex}"

    def expected(self, key: UdpPeer, value: bool) -> bytes:
        link = self._link(key.ifindex)
        return _PEER.pack(self._pair.far, link.hardware == ETHERNET, link.kind == "tun")

    def _pack(self, key: UdpPeer) -> bytes:
        return _PEER_KEY.pack(
            8 * (_PEER_KEY.size - 4), key.ifindex, pack_address(key.address), pack_address(key.local)
        )

    def _unpack(self, key: bytes) -> UdpPeer:
        _, ifindex, address, local = _PEER_KEY.unpack(key)
        return UdpPeer(ifindex, unpack_address(address), unpack_address(local))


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
    pushes, tables = (
        PushStore(by_name[PUSH_MAP], None, None, namespace),
        TableStore(by_name[TABLE_MAP], namespace),
    )
    return Switch(labels, Reconciler(pushes, refusals), Reconciler(tables, refusals))

"""The filters that send a frame to a next hop: every push, and the swaps that have several members.

Linux's own multipath labels hash no ports, take no weights, and move every flow when a member goes. So an
entry with several members leads to a chain instead, where each bucket has a filter on the flow's hash.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

from bestqosd.forwarding.kernel import actions
from bestqosd.forwarding.kernel.filters import (
    BUCKET_CHAINS,
    BUCKET_PRIORITIES,
    BUCKETS,
    LABELLED,
    UNSTAMPED,
    Filter,
    Place,
    SignedStore,
)
from bestqosd.forwarding.kernel.labels import diverted_mac
from bestqosd.forwarding.shared.backend import Namespace
from bestqosd.forwarding.shared.buckets import buckets
from bestqosd.forwarding.shared.filters import EGRESS
from bestqosd.forwarding.shared.gateways import gateway_mac
from bestqosd.forwarding.shared.reconciler import K, Store, V
from bestqosd.netlink.interfaces import ETHERNET
from bestqosd.protocol.fib import LabelEntry, Member, NextHop, Push, PushKey, Queue, Swap

_LABEL_SHIFT, _QUEUE_SHIFT = 12, 9
_BOTTOM_WITH_FULL_TTL = 0x1FF
_NUMBERED_HASH = 0xD5D5D5D5
"""As in dataplane/flows.h. Such a packet takes a label's first member."""


class Bucket(NamedTuple):
    table: int
    """0 for a label."""
    number: int
    """The gateway, or the label."""
    position: int


Sending = tuple[Member, Queue, int]
"""With the entry's traffic."""


def _way_out(via: NextHop, traffic: int, namespace: Namespace) -> tuple[bytes, int]:
    """A frame's addresses and interface. A link with a number is left to dataplane/links.c."""
    link = namespace.existing_link(via.ifindex)
    if address := namespace.numbers.address(via, traffic):
        return address + bytes(6), namespace.pair.far
    return via.mac + link.mac if link.hardware == ETHERNET else b"", via.ifindex


def _pushing(member: Member, queue: Queue, traffic: int, namespace: Namespace) -> tuple[actions.Action, ...]:
    addresses, ifindex = _way_out(member.via, traffic, namespace)
    *outer, inner = member.labels
    word = inner << _LABEL_SHIFT | queue << _QUEUE_SHIFT | _BOTTOM_WITH_FULL_TTL
    return (
        actions.relabel(word, 0, addresses),
        *(actions.push_label(label, queue) for label in outer),
        actions.set_priority(UNSTAMPED),
        actions.redirect(ifindex),
    )


class PushStore(SignedStore[PushKey, Push]):
    def describe(self, key: PushKey) -> str:
        return "the push of table {} for gateway {}".format(*key)

    def _place(self, key: PushKey) -> Place:
        table, gateway = key
        return Place(self._namespace.pair.near, EGRESS, LABELLED, gateway, table)

    def _key(self, place: Place) -> PushKey | None:
        return (place.chain, place.handle) if 0 < place.chain < BUCKET_CHAINS else None

    def _filter(self, key: PushKey, value: Push) -> Filter:
        table, gateway = key
        match = actions.destined_for(gateway_mac(gateway))
        if len(value.group) > 1:
            return Filter(match, (actions.go_to_chain(BUCKET_CHAINS + table),))
        return Filter(match, _pushing(value.group[0], value.queue, value.traffic, self._namespace))


class BucketStore(SignedStore[Bucket, Sending]):
    """Those of pushes are on the near end. Those of labels are on the far end, whose MTU limits nothing."""

    def __init__(self, namespace: Namespace, of_labels: bool) -> None:
        super().__init__(namespace)
        self._of_labels = of_labels

    def describe(self, key: Bucket) -> str:
        return f"bucket {key.position} of {key.number}"

    def _end(self) -> int:
        return self._namespace.pair.far if self._of_labels else self._namespace.pair.near

    def _place(self, key: Bucket) -> Place:
        return Place(
            self._end(), EGRESS, BUCKET_PRIORITIES[key.position], key.number, BUCKET_CHAINS + key.table
        )

    def _key(self, place: Place) -> Bucket | None:
        if place.chain < BUCKET_CHAINS or place.priority not in BUCKET_PRIORITIES:
            return None
        return Bucket(place.chain - BUCKET_CHAINS, place.handle, BUCKET_PRIORITIES.index(place.priority))

    def _filter(self, key: Bucket, value: Sending) -> Filter:
        (member, queue, traffic), namespace = value, self._namespace
        mac = gateway_mac(key.number) if key.table else diverted_mac(key.number)
        hashes = (key.position, BUCKETS) if key.position < BUCKETS else (_NUMBERED_HASH, 2**32)
        match = actions.in_bucket(actions.destined_for(mac), *hashes)
        if key.table:
            return Filter(match, _pushing(member, queue, traffic, namespace))
        word, kept = member.labels[0] << _LABEL_SHIFT, (1 << _LABEL_SHIFT) - 1
        addresses, ifindex = _way_out(member.via, traffic, namespace)
        onward = actions.start_again() if ifindex == namespace.pair.far else actions.redirect(ifindex)
        return Filter(match, (actions.relabel(word, kept, addresses), onward))


class WithBuckets(Store[K, V]):
    """Entries with their buckets, which are there for as long as an entry leads to them."""

    def __init__(self, entries: Store[K, V], store: BucketStore) -> None:
        self._entries = entries
        self._store = store
        self._held: dict[tuple[int, int], dict[int, object]] = {}
        """The digest of each bucket that is in the kernel."""

    def describe(self, key: K) -> str:
        return self._entries.describe(key)

    def read(self) -> Iterator[list[tuple[K, object]]]:
        held: dict[tuple[int, int], dict[int, object]] = {}
        for found in self._store.read():
            for (table, number, position), digest in found:
                held.setdefault((table, number), {})[position] = digest
        self._held = held
        strays = set(held)
        for portion in self._entries.read():
            entries: list[tuple[K, object]] = [
                (key, (entry, held.get(_place(key), {}))) for key, entry in portion
            ]
            strays.difference_update(_place(key) for key, _ in entries)
            yield entries
        # A crash between the two writes leaves buckets that nothing leads to.
        yield [(cast(K, (table, number) if table else number), None) for table, number in strays]

    def expected(self, key: K, value: V) -> object:
        digests = {one.position: self._store.expected(one, to) for one, to in self._buckets(key, value)}
        return self._entries.expected(key, value), digests

    def holds(self, key: K, value: V) -> bool:
        return all(self._store.holds(*bucket) for bucket in self._buckets(key, value))

    def write(self, entries: Sequence[tuple[K, V]]) -> dict[K, OSError]:
        refusals: dict[K, OSError] = {}
        alone = []
        for key, value in entries:
            if wanted := self._buckets(key, value):
                self._held.setdefault(_place(key), {})
                for error in self._store.write(wanted).values():
                    refusals[key] = error
            else:
                alone.append(key)
        if ready := [entry for entry in entries if entry[0] not in refusals]:
            refusals |= self._entries.write(ready)
        self._erase_buckets(alone)
        return refusals

    def erase(self, keys: Sequence[K]) -> None:
        self._entries.erase(keys)
        self._erase_buckets(keys)

    def _erase_buckets(self, keys: Sequence[K]) -> None:
        for place in map(_place, keys) if self._held else ():
            if self._held.pop(place, None) is not None:
                self._store.erase([Bucket(*place, position) for position in range(len(BUCKET_PRIORITIES))])

    def _buckets(self, key: K, value: V) -> list[tuple[Bucket, Sending]]:
        if not isinstance(value, Push | Swap) or len(value.group) == 1:
            return []
        queue = value.queue if isinstance(value, Push) else Queue.NORMAL
        winners = enumerate([*buckets(value.group, BUCKETS), *([0] if isinstance(value, Swap) else [])])
        return [
            (Bucket(*_place(key), position), (value.group[at], queue, value.traffic))
            for position, at in winners
        ]


def _place(key: object) -> tuple[int, int]:
    """The table and the number of a label's or a push's buckets."""
    return (0, key) if isinstance(key, int) else cast(PushKey, key)


def push_store(namespace: Namespace) -> WithBuckets[PushKey, Push]:
    return WithBuckets(PushStore(namespace), BucketStore(namespace, of_labels=False))


def label_store(routes: Store[int, LabelEntry], namespace: Namespace) -> WithBuckets[int, LabelEntry]:
    return WithBuckets(routes, BucketStore(namespace, of_labels=True))

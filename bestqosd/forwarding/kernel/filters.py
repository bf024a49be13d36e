"""The tc filters with which the `kernel` backend chooses a packet's labels.

A route into the domain pushes a blank label. On the near end's egress, a filter for each table matches the
packet's priority and goes to that table's chain. There a filter for each gateway matches its MAC address,
writes the real labels and addresses, and sends the frame to the core link. None of this is in nftables, so
forwarding outlasts a flushed ruleset.
"""

import hashlib
import socket
import struct
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pyroute2.netlink import rtnl

from bestqosd.forwarding.kernel import actions
from bestqosd.forwarding.kernel.actions import EVERY_PACKET, Action, Match
from bestqosd.forwarding.kernel.labels import DIVERTED_PREFIX
from bestqosd.forwarding.names import FILTER_NAME, FILTER_PRIORITY
from bestqosd.forwarding.shared.backend import Namespace
from bestqosd.forwarding.shared.filters import EGRESS, ETH_P_IP, ETH_P_IPV6, ETH_P_MPLS, INGRESS
from bestqosd.forwarding.shared.gateways import MAC_PREFIX
from bestqosd.forwarding.shared.reconciler import K, NetlinkStore, V
from bestqosd.netlink.dumps import dump
from bestqosd.netlink.messages import NESTED, Request, attribute, attributes, number, number_in
from bestqosd.netlink.sockets import REPLACE
from bestqosd.protocol.fib import CLASSIFIED, LAST_LABEL, MAX_TABLES, TABLE_SHIFT

BLANK_LABEL = LAST_LABEL + 1
"""No router gives it out."""

_TCMSG = struct.Struct("=4xiIII")
_KIND, _OPTIONS, _CHAIN = 1, 2, 11
_IPV4, _IPV6, LABELLED, _UNCLASSIFIED = range(FILTER_PRIORITY + 1, FILTER_PRIORITY + 5)
_DIVERTED = FILTER_PRIORITY - 3
BUCKETS = 32
BUCKET_PRIORITIES = (*range(FILTER_PRIORITY + 7, FILTER_PRIORITY + 7 + BUCKETS), FILTER_PRIORITY + 6)
"""The last is that of numbered packets, and is tried first."""
_PROTOCOLS = {_IPV4: ETH_P_IP, _IPV6: ETH_P_IPV6} | dict.fromkeys(
    (LABELLED, _UNCLASSIFIED, _DIVERTED, *BUCKET_PRIORITIES), ETH_P_MPLS
)
BUCKET_CHAINS = MAX_TABLES + 1
"""The chain of the labels' buckets. Each table's is this much after its own chain."""
_SIGNATURE = FILTER_NAME.encode()
_DIGEST_BYTES = 8
_TTL_AT, _HOP_LIMIT_AT = 8, 7
_ANY_TABLE = MAX_TABLES << TABLE_SHIFT
UNSTAMPED = CLASSIFIED << TABLE_SHIFT
"""The priority of a labelled frame that is known to carry no time of arrival."""


class Place(NamedTuple):
    ifindex: int
    parent: int
    priority: int
    handle: int = 1
    chain: int = 0


TRIAL = Place(0, INGRESS, LABELLED)
"""A place on the far end that no filter has for long."""


class Filter(NamedTuple):
    match: Match
    actions: tuple[Action, ...]


class SignedStore(NetlinkStore[K, V]):
    """What the kernel gives back has counters in it, so a digest in a cookie stands for each filter."""

    def __init__(self, namespace: Namespace) -> None:
        super().__init__(namespace.netlink)
        self._namespace = namespace

    def read(self) -> Iterator[list[tuple[K, object]]]:
        for ifindex, parent in self._hooks():
            request = _TCMSG.pack(ifindex, 0, parent, 0)
            for bodies in dump(rtnl.RTM_GETTFILTER, request, [rtnl.RTNLGRP_TC]):
                yield [entry for body in bodies if (entry := self._parse(body, parent))]

    def expected(self, key: K, value: V) -> bytes:
        return _digest(self._filter(key, value))

    def erase(self, keys: Sequence[K]) -> None:
        self._netlink.send([(rtnl.RTM_DELTFILTER, 0, _header(self._place(key))) for key in keys])

    def holds(self, key: K, value: V) -> bool:
        try:
            body = self._netlink.call(rtnl.RTM_GETTFILTER, 0, _header(self._place(key)))
        except OSError:
            return False
        return _SIGNATURE + self.expected(key, value) in body

    def _request(self, key: K, value: V) -> Request:
        wanted = self._filter(key, value)
        options = actions.options(*wanted, _SIGNATURE + _digest(wanted))
        body = attribute(_KIND, wanted.match.kind.encode() + b"\0") + attribute(_OPTIONS | NESTED, options)
        return rtnl.RTM_NEWTFILTER, REPLACE, _header(self._place(key)) + body

    def _parse(self, body: bytes, parent: int) -> tuple[K, object] | None:
        _, signed, rest = body.partition(_SIGNATURE)
        ifindex, handle, _, info = _TCMSG.unpack_from(body)
        if not signed or info >> 16 not in _PROTOCOLS:
            return None
        key = self._key(
            Place(ifindex, parent, info >> 16, handle, number_in(attributes(body, _TCMSG.size), _CHAIN))
        )
        return None if key is None else (key, rest[:_DIGEST_BYTES])

    def _hooks(self) -> list[tuple[int, int]]:
        return [(self._end(), EGRESS)] if self._end() in self._namespace.filter_store.interfaces() else []

    def _end(self) -> int:
        return self._namespace.pair.near

    @abstractmethod
    def _place(self, key: K) -> Place: ...

    @abstractmethod
    def _key(self, place: Place) -> K | None:
        """None for a filter that another store holds."""

    @abstractmethod
    def _filter(self, key: K, value: V) -> Filter: ...


class TableStore(SignedStore[int, int]):
    def describe(self, key: int) -> str:
        return f"the tc filter of table {key}"

    def _place(self, key: int) -> Place:
        return Place(self._namespace.pair.near, EGRESS, LABELLED if key else _UNCLASSIFIED, key or 1)

    def _key(self, place: Place) -> int | None:
        return None if place.chain else {LABELLED: place.handle, _UNCLASSIFIED: 0}.get(place.priority)

    def _filter(self, key: int, value: int) -> Filter:
        upper_half = 0xFFFF << TABLE_SHIFT
        if key:
            match = actions.priority_is((CLASSIFIED | key) << TABLE_SHIFT, upper_half)
        else:
            match = actions.priority_is(CLASSIFIED << TABLE_SHIFT, upper_half & ~_ANY_TABLE, negated=True)
        return Filter(match, (actions.go_to_chain(value),))


class FittingStore(SignedStore[Place, Filter]):
    def describe(self, key: Place) -> str:
        return f"the tc filter of priority {key.priority} on interface {key.ifindex}"

    def write(self, entries: Sequence[tuple[Place, Filter]]) -> dict[Place, OSError]:
        for ifindex in {place.ifindex for place, _ in entries}:
            self._namespace.filter_store.add_qdisc(ifindex)
        return super().write(entries)

    def _hooks(self) -> list[tuple[int, int]]:
        return [
            (one, hook) for one in self._namespace.filter_store.interfaces() for hook in (INGRESS, EGRESS)
        ]

    def _place(self, key: Place) -> Place:
        return key

    def _key(self, place: Place) -> Place | None:
        on_near = place.ifindex == self._namespace.pair.near
        return None if place.chain or (on_near and place.priority >= LABELLED) else place

    def _filter(self, key: Place, value: Filter) -> Filter:
        return value


def pair_fittings(near: int, far: int) -> dict[Place, Filter]:
    # A daemon that copies our gateway may leave the label out.
    blank = Filter(actions.destined_for(MAC_PREFIX), (actions.push_label(BLANK_LABEL, last=True),))
    # Crossing the pair would drop what exceeds the near end's MTU. Linux's pop takes one off the TTL, and
    # the routing that follows takes another.
    arrive = actions.redirect(near, arriving=True)
    return {
        Place(near, EGRESS, _IPV4): blank,
        Place(near, EGRESS, _IPV6): blank,
        Place(far, EGRESS, _DIVERTED): Filter(
            actions.destined_for(DIVERTED_PREFIX), (actions.go_to_chain(BUCKET_CHAINS),)
        ),
        Place(far, EGRESS, _IPV4): Filter(
            EVERY_PACKET, (actions.increment(_TTL_AT), actions.sum_ipv4_header(), arrive)
        ),
        Place(far, EGRESS, _IPV6): Filter(EVERY_PACKET, (actions.increment(_HOP_LIMIT_AT), arrive)),
        Place(far, EGRESS, LABELLED): Filter(EVERY_PACKET, (arrive,)),
    }


def unstamping(ifindex: int) -> dict[Place, Filter]:
    """Takes the time of arrival off the frames that Linux switches onto this interface.

    Every frame has one while any socket on the machine asks for timestamps. MPLS forwarding keeps it, and
    the fq qdisc takes it for a time to send and drops the frame. A redirect from ingress to egress clears it.
    """
    back_in = actions.set_priority(UNSTAMPED), actions.redirect(ifindex, arriving=True)
    stamped, turned = (actions.priority_is(UNSTAMPED, 0xFFFFFFFF, negated) for negated in (True, False))
    return {
        Place(ifindex, EGRESS, LABELLED): Filter(stamped, back_in),
        Place(ifindex, INGRESS, LABELLED): Filter(turned, (actions.redirect(ifindex),)),
    }


def _header(place: Place) -> bytes:
    info = place.priority << 16 | socket.htons(_PROTOCOLS[place.priority])
    return _TCMSG.pack(place.ifindex, place.handle, place.parent, info) + number(_CHAIN, place.chain)


def _digest(wanted: Filter) -> bytes:
    return hashlib.blake2s(actions.options(*wanted, b""), digest_size=_DIGEST_BYTES).digest()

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
from bestqosd.forwarding.kernel.actions import ETH_P_IP, ETH_P_IPV6, ETH_P_MPLS, EVERY_PACKET, Action, Match
from bestqosd.forwarding.kernel.labels import label_stack
from bestqosd.forwarding.names import FILTER_NAME, FILTER_PRIORITY
from bestqosd.forwarding.shared.backend import Namespace, Switch
from bestqosd.forwarding.shared.filters import EGRESS, INGRESS
from bestqosd.forwarding.shared.gateways import MAC_PREFIX, gateway_mac
from bestqosd.forwarding.shared.reconciler import K, NetlinkStore, Reconciler, V
from bestqosd.netlink.dumps import dump
from bestqosd.netlink.interfaces import ETHERNET
from bestqosd.netlink.messages import NESTED, Request, attribute, attributes, number, number_in
from bestqosd.netlink.sockets import REPLACE
from bestqosd.protocol.fib import CLASSIFIED, LAST_LABEL, MAX_TABLES, TABLE_SHIFT, Push, PushKey, only_member

BLANK_LABEL = LAST_LABEL + 1
"""No router gives it out."""

_TCMSG = struct.Struct("=4xiIII")
_KIND, _OPTIONS, _CHAIN = 1, 2, 11
_IPV4, _IPV6, _LABELLED, _UNCLASSIFIED = range(FILTER_PRIORITY + 1, FILTER_PRIORITY + 5)
_PROTOCOLS = {_IPV4: ETH_P_IP, _IPV6: ETH_P_IPV6, _LABELLED: ETH_P_MPLS, _UNCLASSIFIED: ETH_P_MPLS}
_SIGNATURE = FILTER_NAME.encode()
_DIGEST_BYTES = 8
_TTL_AT, _HOP_LIMIT_AT = 8, 7
_ANY_TABLE = MAX_TABLES << TABLE_SHIFT
_UNSTAMPED = CLASSIFIED << TABLE_SHIFT
"""The priority of a labelled frame that is known to carry no time of arrival."""


class Place(NamedTuple):
    ifindex: int
    parent: int
    priority: int
    handle: int = 1
    chain: int = 0


TRIAL = Place(0, INGRESS, _LABELLED)
"""A place on the far end that no filter has for long."""


class Filter(NamedTuple):
    match: Match
    actions: tuple[Action, ...]


class _FilterStore(NetlinkStore[K, V]):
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
        near = self._namespace.pair.near
        return [(near, EGRESS)] if near in self._namespace.filter_store.interfaces() else []

    @abstractmethod
    def _place(self, key: K) -> Place: ...

    @abstractmethod
    def _key(self, place: Place) -> K | None:
        """None for a filter that another store holds."""

    @abstractmethod
    def _filter(self, key: K, value: V) -> Filter: ...


class PushStore(_FilterStore[PushKey, Push]):
    def describe(self, key: PushKey) -> str:
        return "the push of table {} for gateway {}".format(*key)

    def _place(self, key: PushKey) -> Place:
        table, gateway = key
        return Place(self._namespace.pair.near, EGRESS, _LABELLED, gateway, table)

    def _key(self, place: Place) -> PushKey | None:
        return (place.chain, place.handle) if place.chain else None

    def _filter(self, key: PushKey, value: Push) -> Filter:
        via, (*outer, inner) = only_member(value.group)
        link = self._namespace.existing_link(via.ifindex)
        edits = [(actions.NETWORK, label_stack(inner)[:3] + b"\xff")]
        if link.hardware == ETHERNET:
            edits.append((actions.LINK, via.mac + link.mac))
        steps = actions.overwrite(*edits), *map(actions.push_label, outer), actions.set_priority(_UNSTAMPED)
        return Filter(actions.destined_for(gateway_mac(key[1])), (*steps, actions.redirect(via.ifindex)))


class TableStore(_FilterStore[int, int]):
    def describe(self, key: int) -> str:
        return f"the tc filter of table {key}"

    def _place(self, key: int) -> Place:
        return Place(self._namespace.pair.near, EGRESS, _LABELLED if key else _UNCLASSIFIED, key or 1)

    def _key(self, place: Place) -> int | None:
        return None if place.chain else {_LABELLED: place.handle, _UNCLASSIFIED: 0}.get(place.priority)

    def _filter(self, key: int, value: int) -> Filter:
        upper_half = 0xFFFF << TABLE_SHIFT
        if key:
            match = actions.priority_is((CLASSIFIED | key) << TABLE_SHIFT, upper_half)
        else:
            match = actions.priority_is(CLASSIFIED << TABLE_SHIFT, upper_half & ~_ANY_TABLE, negated=True)
        return Filter(match, (actions.go_to_chain(value),))


class FittingStore(_FilterStore[Place, Filter]):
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
        return None if place.ifindex == self._namespace.pair.near and place.priority >= _LABELLED else place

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
        Place(far, EGRESS, _IPV4): Filter(
            EVERY_PACKET, (actions.increment(_TTL_AT), actions.sum_ipv4_header(), arrive)
        ),
        Place(far, EGRESS, _IPV6): Filter(EVERY_PACKET, (actions.increment(_HOP_LIMIT_AT), arrive)),
        Place(far, EGRESS, _LABELLED): Filter(EVERY_PACKET, (arrive,)),
    }


def unstamping(ifindex: int) -> dict[Place, Filter]:
    """Takes the time of arrival off the frames that Linux switches onto this interface.

    Every frame has one while any socket on the machine asks for timestamps. MPLS forwarding keeps it, and
    the fq qdisc takes it for a time to send and drops the frame. A redirect from ingress to egress clears it.
    """
    back_in = actions.set_priority(_UNSTAMPED), actions.redirect(ifindex, arriving=True)
    stamped, turned = (actions.priority_is(_UNSTAMPED, 0xFFFFFFFF, negated) for negated in (True, False))
    return {
        Place(ifindex, EGRESS, _LABELLED): Filter(stamped, back_in),
        Place(ifindex, INGRESS, _LABELLED): Filter(turned, (actions.redirect(ifindex),)),
    }


def filter_switch(namespace: Namespace) -> Switch:
    pushes, tables, fittings = PushStore(namespace), TableStore(namespace), FittingStore(namespace)
    refusals = namespace.refusals
    return Switch(
        None, Reconciler(pushes, refusals), Reconciler(tables, refusals), Reconciler(fittings, refusals)
    )


def _header(place: Place) -> bytes:
    info = place.priority << 16 | socket.htons(_PROTOCOLS[place.priority])
    return _TCMSG.pack(place.ifindex, place.handle, place.parent, info) + number(_CHAIN, place.chain)


def _digest(wanted: Filter) -> bytes:
    return hashlib.blake2s(actions.options(*wanted, b""), digest_size=_DIGEST_BYTES).digest()

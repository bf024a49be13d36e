"""What an edge table holds for a destination: the offers that its flows take, and the push that does so."""

from collections.abc import Mapping

from msgspec import Struct
from msgspec.structs import replace

from bestqosd.protocol.fib import LABEL_BYTES, NUMBER_BYTES, SMALLEST_IPV6_MTU, Push, Queue
from bestqosd.protocol.labels.offers import Offer
from bestqosd.protocol.protection.copies import Once, Second
from bestqosd.protocol.wire.messages import Advert
from bestqosd.routing.weights import Weight, extend

_new = tuple.__new__
"""A named tuple's own constructor is a Python function, and takes three times as long."""


class Choice(Struct, frozen=True):
    members: tuple[Offer, ...]
    """In the order of the push's group."""
    push: Push
    inner: Advert | None = None
    """For a relay path, the relay's label."""
    second: Second | Once | None = None
    """For a class that is duplicated."""

    @property
    def offer(self) -> Offer:
        return self.members[0]

    @property
    def weight(self) -> Weight:
        return extend(self.offer.weight, self.inner.weight) if self.inner else self.offer.weight

    @property
    def onward(self) -> tuple[str, ...]:
        """For a relay path, the routers from the relay on."""
        return self.inner.path if self.inner else ()

    @property
    def path(self) -> tuple[str, ...]:
        """The first member's, from the neighbour on."""
        return self.offer.path + self.onward[1:]


def direct(members: tuple[Offer, ...], queue: Queue = Queue.NORMAL, traffic: int = 0) -> Choice:
    """They share equally."""
    if len(members) == 1:
        group, mtu = members[0].group, members[0].mtu
    else:
        group, mtu = tuple([one.group[0] for one in members]), min([one.mtu for one in members])
    return Choice(members, _new(Push, (group, mtu - LABEL_BYTES, queue, traffic, None)))


def weighted(parts: Mapping[Offer, int], queue: Queue, traffic: int) -> Choice:
    """Several may lead through one neighbour, so their paths tell them apart."""
    equal = direct(tuple(parts), queue, traffic)
    group = tuple(one.group[0]._replace(weight=part, branch=one.advert.via) for one, part in parts.items())
    return Choice(equal.members, equal.push._replace(group=group))


def relayed(outer: Offer, inner: Advert, queue: Queue, traffic: int) -> Choice:
    mtu = min(outer.mtu - 2 * LABEL_BYTES, inner.mtu - LABEL_BYTES)
    push = Push.to(outer.link.next_hop, (outer.label, inner.label), mtu)
    return Choice((outer,), push._replace(queue=queue, traffic=traffic), inner)


def duplicated(first: Choice, second: Second | Once) -> Choice:
    if isinstance(second, Second):
        mtu = min(first.push.mtu, second.granted.mtu - LABEL_BYTES) - NUMBER_BYTES
        # A route has the least MTU of all its classes, so this would cost them all their large IPv6 packets.
        if mtu >= SMALLEST_IPV6_MTU or first.push.mtu < SMALLEST_IPV6_MTU:
            push = first.push._replace(mtu=mtu, copy=second.granted.member)
            return replace(first, push=push, second=second)
        second = Once.NARROW
    return replace(first, second=second)

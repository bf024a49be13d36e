"""One label of a neighbour as a route of ours, and the containers that keep it in use."""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from sys import intern
from typing import TypeVar

from msgspec import Struct

from bestqosd.protocol.adjacency.states import Adjacency
from bestqosd.protocol.fib import LABEL_BYTES, MAX_MEMBERS, SMALLEST_IPV6_MTU, Group, Member
from bestqosd.protocol.linkstate.own_links import OwnLink
from bestqosd.protocol.wire.messages import Advert, unpack_policy
from bestqosd.routing.traffic import EVERYTHING, Level, widen
from bestqosd.routing.weights import DRAIN_PENALTY, Weight

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")
_OPEN = EVERYTHING, widen(EVERYTHING, Level.CALM)
# A named tuple's own constructor is a Python function, and takes three times as long.
_new = tuple.__new__


class Offer:
    """A neighbour's label, with its weight and policy extended by our link. It starts out usable."""

    __slots__ = (
        "_group", "adjacency", "admits", "advert", "alive", "destination", "label", "level", "link", "mtu",
        "policy", "rank", "unrestricted", "usable", "users", "version", "weight",
    )  # fmt: skip

    def __init__(self, adjacency: Adjacency, link: OwnLink, advert: Advert):
        self.adjacency, self.link, self.advert = adjacency, link, advert
        self.label, self.rank = advert.label, advert.rank
        self.destination = advert.destination = intern(advert.destination)
        self._group: Group = ()
        self.alive = True
        """Whether packets sent to it may still arrive."""
        self.usable = True
        """Whether new routes may be built on it."""
        self.users = 0
        self.version = 0
        """It counts changes."""
        self._extend(link, advert)

    @property
    def path(self) -> tuple[str, ...]:
        return self.advert.path

    @property
    def group(self) -> Group:
        self._group = self._group or (_new(Member, (self.link.next_hop, (self.label,), 1, "")),)
        return self._group

    @property
    def advertised_weight(self) -> Weight:
        advertised = self.link.advertised_weight
        return self.weight if advertised is self.link.weight else self.advert.after(advertised)

    @property
    def working(self) -> bool:
        """Alive, and on a link that is known to work; it may be retired."""
        return self.alive and self.link.up

    @property
    def drained(self) -> bool:
        """Whether its path crosses a router or a link that is only a last resort."""
        return self.weight.delay_us >= DRAIN_PENALTY

    def may_share_with(self, other: "Offer") -> bool:
        """A group has its narrowest member's MTU, so one that cannot carry IPv6 would spoil the route."""
        return other.mtu >= min(self.mtu, SMALLEST_IPV6_MTU + LABEL_BYTES)

    def with_ties(self, ties: Iterable["Offer"], traffic: int) -> tuple["Offer", ...]:
        """The members of a group for this traffic: one for each adjacency, and this offer first."""
        members = {self.adjacency: self}
        for tie in ties:
            if (
                tie.working
                and tie.carries(traffic)
                and self.may_share_with(tie)
                and len(members) < MAX_MEMBERS
            ):
                members.setdefault(tie.adjacency, tie)
        return tuple(members.values())

    def update(self, advert: Advert, me: str) -> bool:
        """Returns whether it carries the same packets as before, whatever its weight and path."""
        old, self.advert, advert.destination = self.advert, advert, self.destination
        self.usable = not (
            advert.retired or ((me in advert.via or me == self.destination) and advert.visits(me))
        )
        self._extend(self.link, advert)
        return advert.policy == old.policy and advert.level == old.level and advert.mtu == old.mtu

    def set_link(self, link: OwnLink) -> None:
        self.link, self._group = link, ()
        self._extend(link, self.advert)

    def _extend(self, link: OwnLink, advert: Advert) -> None:
        self.version += 1
        # This is `advert.after`, which would cost two more calls for every label that changes.
        delay_us, kbps, cost, jitter_us, loss = link.weight
        kbps = kbps if kbps < advert.bandwidth_kbps else advert.bandwidth_kbps
        delay_us, cost = delay_us + advert.delay_us, cost + advert.cost
        self.weight = _new(Weight, (delay_us, kbps, cost, jitter_us + advert.jitter_us, loss + advert.loss))
        self.mtu = link.mtu if link.mtu < advert.mtu else advert.mtu
        self.level = level = link.level if link.level > advert.level else advert.level
        self.unrestricted = not (level or advert.policy) and link.policy == EVERYTHING
        self.policy, self.admits = (
            _OPEN if self.unrestricted else _policies(advert.policy, link.policy, level)
        )

    def withdraw(self) -> None:
        self.alive = self.usable = False

    def carries(self, traffic: int) -> bool:
        return self.alive and self.policy & traffic == traffic

    def same_path(self, other: "Offer") -> bool:
        return self.path == other.path and self.adjacency.key == other.adjacency.key


class Difference(Struct, gc=False):
    """All that has happened to a destination's offers since they were last chosen.

    There is one only for a plain destination: before and after, it has routes, and each has one offer, which
    is unrestricted and has no ties. For any other, whoever follows the offers must look at them all.
    """

    left: Sequence[Offer]
    joined: Sequence[Offer]
    restated: Sequence[Offer]
    """Those in use whose weight or path may have changed. They need not be selected."""
    steady: int
    """A bit for each metric on which one offer was better than all the others, and still is."""


class Holder(dict[_Key, _Value]):
    """A dict whose values keep offers in use. Write to it only with `put` and `shift`.

    It alone counts an offer's users. Without the count, each change would search every table for them.
    """

    def __init__(self, offers_in: Callable[[_Value], Iterable[Offer]], unused: Callable[[Offer], None]):
        self._offers_in = offers_in
        self._unused = unused

    def put(self, key: _Key, value: _Value | None) -> None:
        old = self.get(key)
        if value:
            self[key] = value
            for offer in self._offers_in(value):
                offer.users += 1
        elif old:
            del self[key]
        for offer in self._offers_in(old) if old else ():
            offer.users -= 1
            if not offer.users:
                self._unused(offer)

    def shift(self, key: _Key, value: _Value, left: Iterable[Offer], joined: Iterable[Offer]) -> None:
        """As `put`, for a caller that knows how the value differs from the old one."""
        self[key] = value
        for offer in joined:
            offer.users += 1
        for offer in left:
            offer.users -= 1
            if not offer.users:
                self._unused(offer)

    def empty(self) -> None:
        for key in list(self):
            self.put(key, None)


@lru_cache(maxsize=4096)
def _policies(packed: bytes, link_policy: int, level: int) -> tuple[int, int]:
    policy = unpack_policy(packed) & link_policy
    return policy, widen(policy, level)

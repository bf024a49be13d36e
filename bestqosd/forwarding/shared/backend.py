"""What the two backends have in common, and what each must provide."""

import errno
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache, partial
from typing import Any, NamedTuple

from bestqosd.forwarding.shared.filters import FilterStore
from bestqosd.forwarding.shared.kinds import carries_frames, carries_ip
from bestqosd.forwarding.shared.numbers import Numbers
from bestqosd.forwarding.shared.originals import Originals
from bestqosd.forwarding.shared.pair import InternalPair
from bestqosd.forwarding.shared.reconciler import Reconciler, Refusals
from bestqosd.forwarding.shared.route_store import Target
from bestqosd.forwarding.shared.sysctls import Sysctls
from bestqosd.netlink.interfaces import Link, find_link
from bestqosd.netlink.sockets import Netlink
from bestqosd.protocol.fib import LabelEntry, PushKey, UdpPeer
from bestqosd.protocol.settings import LinkSettings


class Namespace:
    """Handles on the kernel. Either backend may have to clear up after the other, so both get them all."""

    def __init__(self, netlink: Netlink) -> None:
        self.netlink = netlink
        self.refusals = Refusals()
        self.originals = Originals(netlink)
        self.sysctls = Sysctls(self.originals, self.refusals)
        self.pair = InternalPair(netlink)
        self.numbers = Numbers()
        self.link = cache(partial(find_link, netlink))
        """An interface by its index, as it was when first asked for since `link.cache_clear()`."""
        self.filter_store = FilterStore(netlink, self.originals)
        self.filters = Reconciler(self.filter_store, self.refusals)

    def existing_link(self, ifindex: int) -> Link:
        if (link := self.link(ifindex) or self.numbers.interfaces.get(ifindex)) is None:
            raise OSError(errno.ENODEV, f"interface {ifindex} has gone")
        return link


class Carriage(NamedTuple):
    """How labels may cross an interface."""

    mpls: bool
    udp: bool
    objection: str | None = None
    """Why they cannot at all, and what to do."""
    needs_ebpf: bool = False


class Switch(NamedTuple):
    """A backend's entries. Those of another backend or release stay in service until they are swept."""

    labels: Reconciler[int, Any] | None = None
    pushes: Reconciler[PushKey, Any] | None = None
    tables: Reconciler[int, Any] | None = None
    """Each table that the classifier may name leads to itself, and 0 to the one for unclassified packets."""
    fittings: Reconciler[Any, Any] | None = None
    """What else the backend needs, so that packets reach those."""
    notes: Reconciler[Any, Any] | None = None
    """What it needs only for queues and for telling flows apart."""


class Backend(ABC):
    name: str
    labels: Reconciler[int, Any]
    pushes: Reconciler[PushKey, Any]
    tables: Reconciler[int, Any]
    takes_whole = False
    """Whether it can pass on labelled packets that are not yet segmented, and joins TCP segments."""
    tunnels: Sequence[str] = ()
    """The drivers, other than those like Ethernet, that it can send bare labels through."""
    sends_udp = False
    copies = False
    """Whether it duplicates packets, and merges them."""

    @property
    def switch(self) -> Switch:
        return Switch(self.labels, self.pushes, self.tables)

    def carriage(self, link: Link, settings: LinkSettings) -> Carriage:
        mpls = (carries_frames(link) or link.kind in self.tunnels) and not settings.asks_for_udp
        udp = settings.encapsulation != "mpls" and (carries_ip(link) or settings.asks_for_udp)
        if mpls or (udp and self.sends_udp):
            return Carriage(mpls, udp and self.sends_udp)
        kind = f"a link of type {link.kind}" if link.kind else "this kind of link"
        if udp:
            remedy = 'restart the daemon with dataplane = "ebpf"'
        elif settings.encapsulation == "mpls":
            remedy = 'leave out encapsulation = "mpls"'
        else:
            remedy = 'if it carries IP, set encapsulation = "udp"'
        return Carriage(
            False,
            False,
            f"the {self.name} data plane is not known to get labels across {kind}; {remedy}",
            needs_ebpf=udp,
        )

    @abstractmethod
    async def connect(self) -> None:
        """Set up the internal pair, which is new or has been made anew."""

    @abstractmethod
    async def admit(self, ifindex: int) -> None:
        """Accept labelled frames on an interface."""

    @abstractmethod
    def target(self, bare: Target) -> Target:
        """What a route into the domain must be, given its gateway and the MTU of its paths."""

    @abstractmethod
    def interface_mtu(self, least: int) -> int:
        """What the near end's must be, for routes that have no MTU to fit the narrowest path."""

    @abstractmethod
    def entry(self, label: int) -> LabelEntry | None: ...

    async def admit_udp(self, peers: frozenset[UdpPeer]) -> None:
        """Accept labelled UDP from these too."""
        return

    async def keep_udp(self, peers: frozenset[UdpPeer]) -> None:
        """Accept it from no others, except those that an earlier process did."""
        return

    async def sweep(self) -> None:
        """Undo the settings that only the other backend has a use for."""
        return

    async def review(self, inputs: frozenset[int]) -> None:
        """Called when the inputs, or anything about the machine's interfaces, may have changed."""
        return

    def counters(self) -> dict[str, int]:
        return {}

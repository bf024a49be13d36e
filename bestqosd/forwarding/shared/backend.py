"""What the two backends have in common, and what each must provide."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cache, partial
from typing import Any

from bestqosd.forwarding.shared.filters import FilterStore
from bestqosd.forwarding.shared.originals import Originals
from bestqosd.forwarding.shared.pair import InternalPair
from bestqosd.forwarding.shared.reconciler import Reconciler, Refusals
from bestqosd.forwarding.shared.routes import Target
from bestqosd.forwarding.shared.sysctls import Sysctls
from bestqosd.netlink.interfaces import find_link
from bestqosd.netlink.sockets import Netlink
from bestqosd.protocol.fib import LabelEntry, Push


class Namespace:
    """Handles on the kernel. Either backend may have to clear up after the other, so both get them all."""

    def __init__(self, netlink: Netlink) -> None:
        self.netlink = netlink
        self.refusals = Refusals()
        self.originals = Originals(netlink)
        self.sysctls = Sysctls(self.originals, self.refusals)
        self.pair = InternalPair(netlink)
        self.link = cache(partial(find_link, netlink))
        """An interface by its index, as it was when first asked for since `link.cache_clear()`."""
        self.filter_store = FilterStore(netlink, self.originals)
        self.filters = Reconciler(self.filter_store, self.refusals)


class Backend(ABC):
    name: str
    labels: Reconciler[int, Any]
    tables: Sequence[Reconciler[int, Any]]
    """All that the backend keeps in the kernel, `labels` too, in the order of their repair."""
    coalescing = False
    """Whether the internal pair should join the TCP segments that this backend pops."""

    @abstractmethod
    async def connect(self) -> None:
        """Set up the internal pair, which is new or has been made anew."""

    @abstractmethod
    def carries_labels(self, hardware: int) -> bool:
        """Whether interfaces of this hardware type can be core links."""

    @abstractmethod
    async def admit(self, ifindex: int) -> None:
        """Accept labelled frames on an interface."""

    @abstractmethod
    def target(self, push: Push) -> Target:
        """Raises OSError if the push cannot be done."""

    @abstractmethod
    def entry(self, label: int) -> LabelEntry | None: ...

    @abstractmethod
    async def sweep(self) -> None:
        """Remove what only the other backend, or an earlier release of this one, has a use for."""

    async def prepare(self, pushes: Iterable[Push]) -> None:
        """Called before routes with these pushes are installed."""
        return

    async def divert(self, moves: Mapping[Push, Push]) -> Collection[Push]:
        """Make the routes with each old push do its new one, without writing them. Returns those that do."""
        return ()

    async def collect(self, pushes: Collection[Push]) -> None:
        """Free what was prepared for pushes other than these. Called twice after every change."""
        return

    def counters(self) -> dict[str, int]:
        return {}

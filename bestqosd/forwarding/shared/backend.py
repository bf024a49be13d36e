"""What the two backends have in common, and what each must provide."""

import errno
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from bestqosd.forwarding.netlink import Netlink
from bestqosd.forwarding.shared.filters import FilterStore
from bestqosd.forwarding.shared.links import InternalPair, MacAddresses
from bestqosd.forwarding.shared.originals import Notes
from bestqosd.forwarding.shared.reconciler import Ledger
from bestqosd.forwarding.shared.routes import Target
from bestqosd.forwarding.shared.sysctls import Sysctls
from bestqosd.protocol.fib import Group, LabelEntry, Member, Push


def only_member(group: Group) -> Member:
    """Neither backend can share flows among members, so a larger group is refused."""
    if len(group) != 1:
        raise OSError(errno.EOPNOTSUPP, f"its next-hop group has {len(group)} members, and one is supported")
    return group[0]


class Namespace:
    """Handles on the kernel. Either backend may have to clear up after the other, so both get them all."""

    def __init__(self, netlink: Netlink) -> None:
        self.netlink = netlink
        self.tally = Counter(refused=0, repaired=0)
        self.notes = Notes(netlink)
        self.sysctls = Sysctls(self.notes, self.tally)
        self.pair = InternalPair(netlink)
        self.macs = MacAddresses(netlink)
        self.filter_store = FilterStore(netlink, self.notes)
        self.filters = Ledger(self.filter_store, self.tally)


class Backend(ABC):
    name: str
    labels: Ledger[int, Any]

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
    async def repair(self, disturbed: bool) -> int: ...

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

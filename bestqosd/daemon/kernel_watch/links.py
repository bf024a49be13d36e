"""A mirror of the kernel's interfaces and their addresses."""

from collections.abc import Callable

from pyroute2.netlink import rtnl

from bestqosd.netlink import interfaces
from bestqosd.netlink.interfaces import INTERFACE_GROUPS, Address, Link, parse_address, parse_link
from bestqosd.netlink.messages import Message
from bestqosd.netlink.monitor import Monitor, in_slices


class Links:
    """Reports each change as it is read, so that even the briefest loss of carrier is seen."""

    def __init__(
        self,
        on_link: Callable[[Link | None, Link | None], None],
        on_address: Callable[[Address, bool], None],
        on_reload: Callable[[], None],
    ) -> None:
        self.by_index: dict[int, Link] = {}
        self.by_name: dict[str, Link] = {}
        self._addresses: dict[int, dict[Address, None]] = {}
        self._on_link, self._on_address, self._on_reload = on_link, on_address, on_reload
        self.monitor = Monitor(INTERFACE_GROUPS, self._handle, self._load)

    def addresses(self, index: int) -> list[Address]:
        """Those that have passed duplicate address detection, oldest first."""
        return list(self._addresses.get(index, ()))

    async def _load(self) -> None:
        links = {link.index: link async for link in in_slices(interfaces.all_links())}
        addresses: dict[int, dict[Address, None]] = {}
        async for address in in_slices(interfaces.usable_addresses()):
            addresses.setdefault(address.ifindex, {})[address] = None
        self.by_index, self._addresses = links, addresses
        self.by_name = {link.name: link for link in links.values()}
        self._on_reload()

    def _handle(self, message: Message) -> None:
        if message.kind in (rtnl.RTM_NEWLINK, rtnl.RTM_DELLINK):
            if link := parse_link(message.body):
                self._set_link(link.index, link if message.kind == rtnl.RTM_NEWLINK else None)
        elif message.kind in (rtnl.RTM_NEWADDR, rtnl.RTM_DELADDR):
            address, usable = parse_address(message.body)
            if address:
                self._set_address(address, usable and message.kind == rtnl.RTM_NEWADDR)

    def _set_link(self, index: int, new: Link | None) -> None:
        old = self.by_index.get(index)
        if old == new:
            return
        if old and self.by_name.get(old.name) == old:
            del self.by_name[old.name]
        if new:
            self.by_index[index] = self.by_name[new.name] = new
        else:
            del self.by_index[index]
            self._addresses.pop(index, None)
        self._on_link(old, new)

    def _set_address(self, address: Address, present: bool) -> None:
        if (address in self._addresses.get(address.ifindex, ())) == present:
            return
        if present:
            self._addresses.setdefault(address.ifindex, {})[address] = None
        else:
            del self._addresses[address.ifindex][address]
        self._on_address(address, present)

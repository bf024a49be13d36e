"""The daemon's view of the kernel, in the terms of its configuration."""

import asyncio
import time
from collections.abc import Callable, Iterator, Mapping

from bestqosd.config import Config
from bestqosd.daemon.kernel_watch import origination
from bestqosd.daemon.kernel_watch.cores import sending_addresses
from bestqosd.daemon.kernel_watch.far_ends import FarEnds
from bestqosd.daemon.kernel_watch.links import Links
from bestqosd.daemon.kernel_watch.listed import DEFAULT_ROUTES, Listed, best_target
from bestqosd.daemon.kernel_watch.main_table import MainTable, RouteHop
from bestqosd.errors import BestqosError
from bestqosd.forwarding import INTERNAL_INTERFACES, Carriage, Shape, Target, overhead_bytes
from bestqosd.forwarding.shared.damage import damage_monitor
from bestqosd.forwarding.shared.routes import FIRST_METRIC
from bestqosd.netlink import routes as rt
from bestqosd.netlink.ethtool import speed_kbps
from bestqosd.netlink.interfaces import ETHERNET, Address, Link, peer_mac, tx_bytes
from bestqosd.netlink.monitor import in_slices
from bestqosd.netlink.sockets import Netlink
from bestqosd.protocol.settings import Interface, LinkSettings

GATHER_S = 0.05
"""How long changes of prefixes, and damage, are gathered before one callback reports them."""
POLL_S = 10.0
"""A virtual interface can change speed, and a veth's peer its address, without a notification."""
UNSUPPORTED = "unsupported"
"""The state of a core interface that would carry hellos, and so attract traffic, but no labels."""


class KernelWatch:
    """Attributes are replaced, never changed in place. No callback fires before `start` returns."""

    def __init__(
        self,
        config: Config,
        on_interfaces: Callable[[], None] = lambda: None,
        on_prefixes: Callable[[], None] = lambda: None,
        on_damage: Callable[[], None] = lambda: None,
        carriage: Callable[[Link, LinkSettings], Carriage] = lambda link, settings: Carriage(True, False),
        takes_whole: bool = False,
    ) -> None:
        self.interfaces: dict[str, Interface] = {}
        """The core interfaces that are usable now. `on_interfaces` follows a change at once."""
        self.states: dict[str, str] = {}
        """Of each named or matched one: "absent", "down", "no carrier", "no address", "up" or UNSUPPORTED."""
        self.addressless_since: dict[str, float] = {}
        self.advertised: frozenset[str] = frozenset()
        self.floating: frozenset[str] = frozenset()
        """Those of them that are imported from a route that one of the domain's would beat."""
        self.summaries: frozenset[str] = frozenset()
        self.placement = config.placement
        self.loose: dict[str, Target] = {}
        """Listed prefixes and far ends with no route of their own, and what the host's shorter routes do."""
        self.sources: tuple[str, ...] = ()
        """Addresses for the router's own packets, best first. `on_prefixes` covers these six."""
        self._config = config
        self._carriage, self._takes_whole = carriage, takes_whole
        self._on_interfaces, self._on_prefixes, self._on_damage = on_interfaces, on_prefixes, on_damage
        self._links = Links(self._link_changed, self._address_changed, self._links_reloaded)
        self._table = MainTable(self._route_changed)
        self.far_ends = FarEnds(self._links, self._cores)
        self._select_routes()
        damage = damage_monitor(self._is_ours, self._is_shaped, self._damaged)
        self._monitors = (self._links.monitor, self._table.monitor, damage)
        self._netlink = Netlink()
        self._polled: dict[int, tuple[int | None, bytes]] = {}
        """Each core interface's speed, and its peer's address."""
        self._imported: set[str] = set()
        self._floating: set[str] = set()
        self._stale_imports: set[str] | None = None
        """Prefixes of the main table whose import must be decided again; None for all."""
        self._prefixes_stale = asyncio.Event()
        self._reported: object = None
        self._addresses_changed = self._damage_pending = False
        self._tasks: list[asyncio.Task[None]] = []

    @property
    def links(self) -> Mapping[str, Link]:
        """Every interface of the namespace, configured or not."""
        return self._links.by_name

    @property
    def unsupported(self) -> dict[str, Carriage]:
        cores = self._cores() if UNSUPPORTED in self.states.values() else ()
        return {
            link.name: self._carriage(link, one)
            for link, one in cores
            if self.states[link.name] == UNSUPPORTED
        }

    @property
    def shapes(self) -> dict[int, Shape]:
        """By index, for the interfaces that exist and should be shaped. `on_interfaces` covers these too."""
        links = (self.links[name] for name in self.states if name in self.links)
        over_ipv4 = self.far_ends.over_ipv4
        return {
            link.index: Shape(link.name, kbps, link.mtu, overhead_bytes(link, link.index in over_ipv4))
            for link in (links if self._config.rates else ())
            if (kbps := self._config.shaped_kbps(link.name))
        }

    @property
    def addresses(self) -> set[str]:
        return {address.text for index in self._links.by_index for address in self._links.addresses(index)}

    @property
    def defaults(self) -> dict[str, str]:
        """The host's own default routes that the domain's would rival, each with its interface's name."""
        if self.placement.table != rt.MAIN_TABLE:
            return {}
        targets = {one: best_target(self._table.routes.get(one, ()), self._links) for one in DEFAULT_ROUTES}
        return {
            one: self._links.by_index[to.ifindex].name for one, to in targets.items() if to and to.ifindex
        }

    @property
    def overflows(self) -> int:
        return sum(monitor.overflows for monitor in self._monitors)

    async def start(self) -> None:
        try:
            await self._links.monitor.start()
            await self.far_ends.update()
            self._select_routes()
            for monitor in self._monitors[1:]:
                await monitor.start()
        except OSError as error:
            self.close()
            raise BestqosError(f"cannot read interfaces and routes over netlink: {error.strerror}") from None
        await self._update_prefixes()
        jobs = (
            self._report_prefixes(),
            self.far_ends.follow(self._reselect_routes, self._on_interfaces),
        )
        self._tasks = [asyncio.create_task(job) for job in jobs]

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        self._tasks = []
        for monitor in self._monitors:
            monitor.close()
        self._netlink.close()
        self.far_ends.close()

    def configure(self, config: Config) -> None:
        old, self._config = self._config, config
        self._place()
        if (old.imports, old.prefixes, old.summaries) != (config.imports, config.prefixes, config.summaries):
            self._reselect_routes()
        self._route_changed(None)
        self.far_ends.note_change()
        names = config.settings.sections.expand([*config.settings.links, *config.edges], self.links)
        self._update_interfaces(set(names), afresh=True, anyway=bool(self.shapes))

    def tx_bytes(self) -> dict[int, int]:
        """What each usable core interface has sent, by index. Packets still queued do not count."""
        return tx_bytes(self._netlink, [interface.index for interface in self.interfaces.values()])

    def poll(self) -> float:
        """A chore, for what the kernel changes without a notification."""
        self._polled.clear()
        self._update_interfaces({name for name in self.interfaces if self.links[name].hardware == ETHERNET})
        return POLL_S

    def look_up(self, address: bytes) -> rt.Match | None:
        return rt.look_up(self._netlink, address)

    def _select_routes(self) -> None:
        self._listed = Listed(
            self.far_ends.prefixes.union(self._config.prefixes).difference(self._config.summaries)
        )
        self._table.select(self._config.imports, self._listed.concerns)

    def _reselect_routes(self) -> None:
        self._select_routes()
        self._table.monitor.reload()

    def _cores(self) -> Iterator[tuple[Link, LinkSettings]]:
        """Those that exist, in whatever state."""
        for name in self.states:
            if name in self.links and (settings := self._config.settings.link(name)):
                yield self.links[name], settings

    def _link_changed(self, old: Link | None, new: Link | None) -> None:
        names = {link.name for link in (old, new) if link}
        if old:
            self._polled.pop(old.index, None)
        self._update_interfaces(names, anyway=any(map(self._config.shaped_kbps, names)))
        self._route_changed(None)
        self.far_ends.note_change()
        if not old:
            return
        if old.up and not (new and new.carrier):  # IPv4 routes may have gone, which is never announced
            self._table.monitor.reload()
        came_back = new and new.up and not old.up and self._config.settings.link(new.name)
        # Neighbours know our echoes by their source address, which the data plane's entries hold.
        readdressed = new and new.mac != old.mac and self._config.settings.link(new.name)
        if came_back or readdressed or (old.carrier and old.name in INTERNAL_INTERFACES):
            self._damaged()

    def _address_changed(self, address: Address, present: bool) -> None:
        if link := self._links.by_index.get(address.ifindex):
            self._update_interfaces({link.name})
        self._addresses_changed = True
        self._prefixes_stale.set()
        if not present and not address.link_local:  # routes through it or from it go unannounced too
            self._table.monitor.reload()
            if address.text in self.sources:
                self._damaged()

    def _links_reloaded(self) -> None:
        self._polled.clear()
        self.configure(self._config)
        if self._tasks:
            self._table.monitor.reload()
            self._damaged()

    def _update_interfaces(self, names: set[str], afresh: bool = False, anyway: bool = False) -> None:
        """With `anyway`, report a change even if the states are the same, since a shape may not be."""
        interfaces, states = ({}, {}) if afresh else (dict(self.interfaces), dict(self.states))
        config = self._config
        for name in sorted(names):
            interface = None
            if name not in self.links and name != config.settings.sections.find(name):
                states.pop(name, None)
            elif settings := config.settings.link(name):
                states[name], interface = self._core_interface(name, settings)
            elif config.is_edge(name):
                states[name] = _link_state(self.links.get(name))
            if interface:
                interfaces[name] = interface
            else:
                interfaces.pop(name, None)
        changed = (interfaces, states) != (self.interfaces, self.states)
        self.interfaces, self.states = interfaces, states
        addressless = (name for name, state in states.items() if state == "no address")
        self.addressless_since = {
            one: self.addressless_since.get(one, time.monotonic()) for one in addressless
        }
        if (changed or anyway) and self._tasks:
            self._on_interfaces()

    def _core_interface(self, name: str, settings: LinkSettings) -> tuple[str, Interface | None]:
        link = self.links.get(name)
        carriage = link and self._carriage(link, settings)
        if carriage and carriage.objection:
            return UNSUPPORTED, None
        if not (link and carriage and link.carrier):
            return _link_state(link), None
        in_use = self.interfaces[name].address if name in self.interfaces else ""
        address, others = sending_addresses(
            link, self._links.addresses(link.index), settings, carriage, in_use
        )
        if not (address or others):
            return "no address", None
        if link.index not in self._polled:
            whole = self._takes_whole and link.kind == "veth"
            # A tun device claims 10 Mbit/s, or on later kernels 10 Gbit/s, whatever lies under it.
            speed = speed_kbps(name) if link.hardware == ETHERNET else None
            self._polled[link.index] = speed, peer_mac(self._netlink, link.index) if whole else b""
        physical = link.mac, link.mtu, *self._polled[link.index]
        return "up", Interface(link.index, name, address, *physical, others, carriage.mpls, carriage.udp)

    def _route_changed(self, prefix: str | None) -> None:
        if prefix is None:
            self._stale_imports = None
        elif self._stale_imports is not None:
            self._stale_imports.add(prefix)
        self._prefixes_stale.set()

    async def _report_prefixes(self) -> None:
        while True:
            await self._prefixes_stale.wait()
            # Each report copies the sets, so a larger table is reported less often.
            await asyncio.sleep(GATHER_S + len(self.advertised) * 5e-6)
            if await self._update_prefixes():
                asyncio.get_running_loop().call_soon(self._call, self._on_prefixes)

    async def _update_prefixes(self) -> bool:
        self._prefixes_stale.clear()
        stale, self._stale_imports = self._stale_imports, set()
        config = self._config
        await self._import(stale)
        # From a part of the routes, a far end might be sent the wrong way. The rest brings another call.
        if self._table.complete and (stale is None or self._addresses_changed):
            self._addresses_changed = False
            covering = {prefix: self._table.routes[prefix] for prefix in self._table.covering}
            refusal = RouteHop((config.placement.metric, 0), 0, rt.PROHIBIT, 0, b"", 0)
            for prefix in config.summaries:
                covering[prefix] = covering.get(prefix, frozenset()) | {refusal}
            loose = await self._listed.loose(covering, self._links)
            self.loose = self.loose if loose == self.loose else loose
        own = origination.own_prefixes(config, self._links)
        self.summaries = frozenset(config.summaries)
        self.advertised = _same_if_equal(self.advertised, frozenset(self._imported).union(own))
        self.floating = _same_if_equal(self.floating, frozenset(self._floating - own))
        self.sources = origination.source_addresses(config, self._links, own)
        self._place()
        now = (self.advertised, self.floating, self.summaries, self.placement, self.loose, self.sources)
        before, self._reported = self._reported, now
        return before != now

    async def _import(self, stale: set[str] | None) -> None:
        config, routes = self._config, self._table.routes
        if stale is None:
            self._imported, self._floating = set(), set()
        if any(rule.protocols for rule in config.imports):
            async for prefix in in_slices(list(routes) if stale is None else stale):
                self._imported.discard(prefix)
                self._floating.discard(prefix)
                metric = origination.import_metric(prefix, routes.get(prefix, ()), config, self._links)
                if metric is not None:
                    self._imported.add(prefix)
                    if metric > config.placement.metric and prefix not in DEFAULT_ROUTES:
                        self._floating.add(prefix)

    def _place(self) -> None:
        placement, routes = self._config.placement, self._table.routes
        rivals = DEFAULT_ROUTES if placement.table == rt.MAIN_TABLE else ()
        halved = (one for one in rivals for hop in routes.get(one, ()) if hop.priority[0] <= FIRST_METRIC)
        self.placement = placement._replace(halved=frozenset(halved))

    def _is_ours(self, index: int) -> bool:
        link = self._links.by_index.get(index)
        return link is not None and (link.name in self.states or link.name in INTERNAL_INTERFACES)

    def _is_shaped(self, index: int) -> bool:
        link = self._links.by_index.get(index)
        return link is not None and self._config.shaped_kbps(link.name) is not None

    def _damaged(self) -> None:
        if self._tasks and not self._damage_pending:
            self._damage_pending = True
            asyncio.get_running_loop().call_later(GATHER_S, self._report_damage)

    def _report_damage(self) -> None:
        self._damage_pending = False
        self._call(self._on_damage)

    def _call(self, callback: Callable[[], None]) -> None:
        """Scheduled on its own, so that an exception in a callback does not end the watching."""
        if self._tasks:
            callback()


def _link_state(link: Link | None) -> str:
    if link is None:
        return "absent"
    return "up" if link.carrier else "no carrier" if link.up else "down"


def _same_if_equal(old: frozenset[str], new: frozenset[str]) -> frozenset[str]:
    """The router holds the old set, and a second copy of a BGP table's would take tens of megabytes."""
    return old if old == new else new

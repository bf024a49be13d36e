"""Which prefixes this router advertises, and which of its addresses others can answer to."""

import functools
import ipaddress
from collections.abc import Iterable, Iterator

from bestqosd.config import Config
from bestqosd.daemon.kernel_watch.links import Links
from bestqosd.daemon.kernel_watch.listed import DEFAULT_ROUTES
from bestqosd.daemon.kernel_watch.main_table import RouteHop
from bestqosd.forwarding.names import INTERNAL_INTERFACES
from bestqosd.netlink.interfaces import Address, Link
from bestqosd.netlink.routes import BLACKHOLE, UNICAST

_NEVER_IMPORTED = ("127.", "169.254.", *(f"{octet}." for octet in range(224, 240)))


def own_prefixes(config: Config, links: Links) -> set[str]:
    """Everything that does not come from the main table."""
    prefixes = {*config.prefixes, *config.summaries}
    if config.originate_default:
        prefixes.update(DEFAULT_ROUTES)
    connected = [rule for rule in config.imports if not rule.protocols]
    for link, address in _routable(links):
        if config.is_edge(link.name) or any(rule.admits(address.subnet) for rule in connected):
            prefixes.add(address.subnet)
    return prefixes


def import_metric(prefix: str, hops: Iterable[RouteHop], config: Config, links: Links) -> int | None:
    """The lowest metric among the prefix's routes that are imported, if any is.

    A blackhole is how an aggregate is written; `unreachable` is how BIRD marks a lost next hop. A route that
    leads into the domain, as BGP's on top of it do, would draw traffic only to send it back.
    """
    if prefix.startswith(_NEVER_IMPORTED) or (prefix.startswith("ff") and prefix.find(":") == 4):
        return None
    for hop in sorted(hops):
        link = links.by_index.get(hop.index)
        if link and link.name in INTERNAL_INTERFACES:
            continue
        if hop.kind == BLACKHOLE or (hop.kind == UNICAST and (link.carrier if link else not hop.index)):
            for rule in config.imports:
                if hop.protocol in rule.protocols and rule.admits(prefix):
                    return hop.priority[0]
    return None


def source_addresses(config: Config, links: Links, own: set[str]) -> tuple[str, ...]:
    """Local addresses that others have a route to: those in `prefixes` first, then other advertised ones."""
    ranked = []
    for _, address in _routable(links):
        if (host_bits := _closest(address.text, config.prefixes)) is not None:
            ranked.append((0, host_bits, address.text))
        elif address.subnet in own or _closest(address.text, config.summaries) is not None:
            ranked.append((1, 0, address.text))
    return tuple(dict.fromkeys(text for _, _, text in sorted(ranked)))


@functools.lru_cache(maxsize=4096)
def _closest(text: str, prefixes: tuple[str, ...]) -> int | None:
    """The number of host bits in the longest of `prefixes`, default routes aside, that holds an address."""
    address, wanted = ipaddress.ip_address(text), set(prefixes)
    for host_bits in range(address.max_prefixlen):
        network = type(address)(int(address) >> host_bits << host_bits)
        if f"{network}/{address.max_prefixlen - host_bits}" in wanted:
            return host_bits
    return None


def _routable(links: Links) -> Iterator[tuple[Link, Address]]:
    for link in links.by_index.values():
        if link.carrier and link.name not in INTERNAL_INTERFACES:
            yield from ((link, address) for address in links.addresses(link.index) if address.routable)

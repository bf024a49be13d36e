"""What the operator must be told about this host: links that cannot carry all traffic, and rival routes."""

import time
from collections.abc import Iterator

from bestqosd.config import Config
from bestqosd.daemon.kernel_watch import KernelWatch, Link
from bestqosd.forwarding.shared import sysctls
from bestqosd.forwarding.shared.originals import Setting
from bestqosd.netlink.interfaces import ETHERNET
from bestqosd.protocol.fib import LABEL_BYTES, SMALLEST_IPV6_MTU, UDP_HEADER_BYTES
from bestqosd.protocol.settings import LinkSettings, ip_version, is_link_local
from bestqosd.protocol.snapshot import Snapshot

_DETECTION_S = 5.0
"""A new link-local address is unusable until duplicate address detection ends, which takes up to 2 s."""


def host_troubles(watch: KernelWatch, config: Config, snapshot: Snapshot) -> Iterator[str]:
    for name, carriage in watch.unsupported.items():
        yield f"{name} is not used: {carriage.objection}"
    if watch.far_ends.unknown and snapshot.might_take(frozenset()) and config.default_route != "main":
        for name in sorted(watch.far_ends.unknown - {one.interface.name for one in snapshot.adjacencies()}):
            yield f"the domain's default route may lead {name} into itself; give its far end a host route"
    for name, since in watch.addressless_since.items():
        link, settings = watch.links.get(name), config.settings.link(name)
        if link and settings and (cause := _why_no_address(link, settings, time.monotonic() - since)):
            yield f"{name} is not used: {cause}"
    for name, interface in watch.interfaces.items():
        versions = {ip_version(one.text) for one in interface.others}
        for address in settings.neighbors.called if (settings := config.settings.link(name)) else ():
            if not (interface.address if is_link_local(address) else ip_version(address) in versions):
                yield f"{address} cannot be called: {name} has no address of that kind"
    for prefix, interface_name in watch.defaults.items() if config.default_route is None else ():
        _, origins = snapshot.look_up(prefix)
        if (reachable := list(filter(snapshot.reachable, origins))) and config.settings.id not in origins:
            yield (
                f"the default route {prefix} from {reachable[0]} beats this host's own, by {interface_name}; "
                'set router.default_route to "main" to keep the host\'s, or to "domain" if that is meant'
            )
    for address in config.source:
        if address not in watch.addresses:
            yield f"router.source {address} is not an address of this host, and is passed over"
        elif config.settings.id not in snapshot.look_up(address)[1]:
            yield f"router.source {address} gets no replies from the domain; add it to router.prefixes"


def _why_no_address(link: Link, settings: LinkSettings, for_s: float) -> str | None:
    if link.mtu < SMALLEST_IPV6_MTU:
        udp = settings.asks_for_udp or link.hardware != ETHERNET
        needed = SMALLEST_IPV6_MTU + LABEL_BYTES + (UDP_HEADER_BYTES[6] if udp else 0)
        return f"its MTU of {link.mtu} is too small for the protocol and for IPv6; raise it to {needed}"
    if settings.neighbors:
        return "it has no address for its neighbors to call" if for_s >= _DETECTION_S else None
    cause = _why_no_link_local(link, for_s)
    return cause and f"neighbours meet by IPv6 link-local addresses, and {cause}"


def _why_no_link_local(link: Link, for_s: float) -> str | None:
    try:
        if sysctls.read(Setting.DISABLE_IPV6, link.index):
            return f"IPv6 is off on it; run `sysctl -w net/ipv6/conf/{link.name}/disable_ipv6=0`"
    except OSError:
        return None
    if for_s < _DETECTION_S:
        return None
    return f"it has none that is usable; see `ip -6 address show dev {link.name}`, and add one from fe80::/64"

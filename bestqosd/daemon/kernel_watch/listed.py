"""Configured prefixes and tunnels' far ends, and where the host's shorter routes would send them."""

from bisect import bisect_left
from collections.abc import Iterable, Mapping

from bestqosd.daemon.kernel_watch.links import Links
from bestqosd.daemon.kernel_watch.main_table import RouteHop
from bestqosd.forwarding import INTERNAL_INTERFACES, Target
from bestqosd.netlink.monitor import in_slices
from bestqosd.netlink.routes import UNICAST, UNREACHABLE, packed_prefix

DEFAULT_ROUTES = ("0.0.0.0/0", "::/0")


class Listed:
    def __init__(self, prefixes: Iterable[str]) -> None:
        ordered = sorted(
            (_span(*packed_prefix(prefix))[0], prefix) for prefix in prefixes if prefix not in DEFAULT_ROUTES
        )
        self._starts = [start for start, _ in ordered]
        self._prefixes = [prefix for _, prefix in ordered]

    def concerns(self, address: bytes, length: int) -> bool:
        """Whether a route holds one of these prefixes, or is a default route."""
        inside = self._inside(length, address)
        return not length or inside.start < inside.stop

    async def loose(self, routes: Mapping[str, Iterable[RouteHop]], links: Links) -> dict[str, Target]:
        """Those with no route of their own length, each with the longest of `routes` that holds it."""
        found = dict.fromkeys(self._prefixes, Target(UNREACHABLE))
        async for prefix in in_slices(sorted(routes, key=lambda one: int(one.rpartition("/")[2]))):
            if target := best_target(routes[prefix], links):
                found.update(dict.fromkeys(self._prefixes[self._inside(*packed_prefix(prefix))], target))
                found.pop(prefix, None)
        for index in links.by_index:
            for address in links.addresses(index):
                found.pop(f"{address.text}/{128 if ':' in address.text else 32}", None)
        return found

    def _inside(self, length: int, address: bytes) -> slice:
        start, stop = _span(length, address)
        return slice(bisect_left(self._starts, start), bisect_left(self._starts, stop))


def best_target(hops: Iterable[RouteHop], links: Links) -> Target | None:
    """What the kernel would choose among one prefix's routes, leaving out those that lead into the domain."""
    for hop in sorted(hop for hop in hops if not hop.priority[1]):
        link = links.by_index.get(hop.index)
        if hop.kind != UNICAST:
            return Target(hop.kind)
        if link and link.carrier and link.name not in INTERNAL_INTERFACES:
            return Target(UNICAST, hop.index, hop.gateway)
    return None


def _span(length: int, address: bytes) -> tuple[int, int]:
    """Numbers that sort a prefix just before those inside it: its own, and the first beyond them."""
    first = len(address) << 128 | int.from_bytes(address)
    return first << 8 | length, first + (1 << 8 * len(address) - length) << 8

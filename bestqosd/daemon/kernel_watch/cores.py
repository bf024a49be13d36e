"""What a core interface can send from."""

from collections.abc import Sequence

from bestqosd.forwarding import Carriage
from bestqosd.netlink.interfaces import ETHERNET, Address, Link
from bestqosd.protocol.fib import SMALLEST_IPV6_MTU
from bestqosd.protocol.settings import UNNUMBERED, LinkSettings, OwnAddress, ip_version


def sending_addresses(
    link: Link, addresses: Sequence[Address], settings: LinkSettings, carriage: Carriage, in_use: str
) -> tuple[str, tuple[OwnAddress, ...]]:
    """Its link-local address, which stays the one `in_use` while it can, and the others that count."""
    if link.mtu < SMALLEST_IPV6_MTU:
        return "", ()
    local = [address.text for address in addresses if address.link_local]
    chosen = in_use if in_use in local else next(iter(local), "")
    others = tuple(OwnAddress(one.text, one.subnet) for one in addresses if not one.link_local)
    if settings.neighbors:
        return chosen, others
    if link.hardware == ETHERNET or carriage.mpls:
        return chosen, ()
    # Nothing says which IP versions a tunnel passes, so it tries both, with or without an address.
    if all(ip_version(one.text) == 6 for one in others):
        others += (OwnAddress(UNNUMBERED[4], f"{UNNUMBERED[4]}/32"),)
    return chosen or UNNUMBERED[6], others

"""Whom an interface calls and answers, and between which addresses."""

from functools import lru_cache
from ipaddress import ip_address, ip_network

from msgspec import Struct

from bestqosd.protocol.settings import (
    UNNUMBERED,
    Interface,
    NamedNeighbors,
    OwnAddress,
    ip_version,
    is_link_local,
)
from bestqosd.protocol.wire import GROUPS


class Endpoint(Struct, frozen=True):
    ifindex: int
    address: str


def source_for(interface: Interface, peer: str) -> str:
    """Our address towards a peer or a group: on its subnet if there is one. Empty if we have none."""
    if is_link_local(peer) or peer == GROUPS[6]:
        return interface.address
    return _closest(interface.others, peer)


def destination(source: str, peer: str) -> str:
    """An end with no address has no route to its peer and takes no unicast, so the group serves for both."""
    version = ip_version(peer)
    return GROUPS[version] if UNNUMBERED[version] in (source, peer) else peer


def called(interface: Interface, named: NamedNeighbors) -> list[str]:
    """Where hellos go. A list may name this router too, so that all the routers of a mesh can share it."""
    own = {interface.address, *(one.text for one in interface.others)}
    targets = named.called if named else GROUPS.values()
    return [target for target in targets if target not in own and source_for(interface, target)]


def answers(named: NamedNeighbors, peer: str) -> bool:
    return not named or peer in named.called or any(ip_address(peer) in prefix for prefix in named.answered)


def preference(interface: Interface, peer: str) -> tuple[int, list[str]]:
    """Both ends put two ways between them in the same order. IPv4 is first, since its header is smaller."""
    return ip_version(peer), sorted((source_for(interface, peer), peer))


@lru_cache(maxsize=2048)
def _closest(addresses: tuple[OwnAddress, ...], peer: str) -> str:
    family = [one for one in addresses if ip_version(one.text) == ip_version(peer)]
    near = (one for one in family if ip_address(peer) in ip_network(one.subnet))
    return next(near, family[0]).text if family else ""

"""The packets that a router must be able to pass."""

import socket
from collections.abc import Iterator
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Literal

from bestqosd.conflicts.finding import Needs
from bestqosd.conflicts.matching import ADVERTISEMENT, ICMPV6, SOLICITATION, TCP, UDP, Packet
from bestqosd.netlink.interfaces import usable_addresses
from bestqosd.protocol.wire import GROUP

Network = IPv4Network | IPv6Network

_LINK_LOCAL, _SOLICITED_NODE = ip_network("fe80::/64"), ip_network("ff02::1:ff00:0/104")
_PLAIN: Packet = {"mark": 0, "status": "", "ipsec": False, "bridged": False, "way back": True}


@dataclass(frozen=True)
class Traffic:
    """What one rule of a remedy admits. An interface that does not matter is empty."""

    kind: Literal["any", "protocol", "discovery"]
    iif: str = ""
    oif: str = ""
    link_local: bool = True
    """Whether the protocol comes only from such addresses."""


def new_flows(version: int, **known: object) -> list[Packet]:
    """TCP and UDP stand for all traffic, since firewalls that pass nothing else often pass ICMP."""
    first = {**_PLAIN, "version": version, "state": "new", "pkttype": "host", **known}
    return [first | {"l4proto": protocol} for protocol in (TCP, UDP)]


def on_core_link(core: str, side: str, needs: Needs) -> Iterator[tuple[Traffic, list[Packet]]]:
    """Each packet that an adjacency needs, in every connection state that it may have."""
    interfaces = {"iif": "", "oif": "", side: core}
    iif, oif = interfaces["iif"], interfaces["oif"]

    def packet(destination: Network, state: str, **fields: int) -> Packet:
        made = {**_PLAIN, **interfaces, **fields, "version": 6, "saddr": _LINK_LOCAL, "daddr": destination}
        if destination.is_multicast:
            made |= {"pkttype": "multicast", "daddr type": "multicast"}
        else:
            made |= {"pkttype": "host", "daddr type": "local" if side == "iif" else "unicast"}
        if side == "oif":
            del made["pkttype"]
        if state == "established":
            del made["status"]
        return made | {"state": state}

    udp = {"l4proto": UDP, "sport": needs.port, "dport": needs.port, "hoplimit": 255}
    for version in needs.versions.get(core, ()):
        way = {"pkttype": "host", "daddr type": "local"} if side == "iif" else {"daddr type": "unicast"}
        # Either end may be the first to call.
        state = "untracked" if needs.uses_conntrack else "new"
        call = {**_PLAIN, **interfaces, **udp, **way, "version": version, "state": state}
        yield Traffic("protocol", iif, oif, link_local=False), [call]
    if core in needs.versions:
        return
    # Nothing answers from the group's address, so a multicast flow stays new.
    for destination, states in ((ip_network(GROUP), ["new"]), (_LINK_LOCAL, ["new", "established"])):
        possible = ["untracked"] if needs.uses_conntrack else states
        yield Traffic("protocol", iif, oif), [packet(destination, state, **udp) for state in possible]
    for destination, kind in ((_SOLICITED_NODE, SOLICITATION), (_LINK_LOCAL, ADVERTISEMENT)):
        discovery = packet(destination, "untracked", l4proto=ICMPV6, type=kind, code=0, hoplimit=255)
        yield Traffic("discovery", iif, oif), [discovery]


def subnets() -> dict[str, list[Network]]:
    """The subnets of each interface, without the link-local ones."""
    interfaces = dict(socket.if_nameindex())
    found: dict[str, list[Network]] = {}
    for address in usable_addresses():
        if address.routable and address.ifindex in interfaces:
            found.setdefault(interfaces[address.ifindex], []).append(ip_network(address.subnet))
    return found

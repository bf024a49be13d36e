"""Notices when someone else changes what the data plane installed.

The daemon listens, so as to repair at once. The data plane polls, so that an idle repair is cheap.
"""

import struct
from collections.abc import Callable
from itertools import islice

from pyroute2.common import AF_MPLS
from pyroute2.netlink import rtnl

from bestqosd.forwarding.names import ROUTE_PROTOCOL
from bestqosd.forwarding.shared.filters import TC_PLACE, qdisc_kind
from bestqosd.netlink.interfaces import INTERFACE_GROUPS, parse_address, parse_link
from bestqosd.netlink.messages import Message
from bestqosd.netlink.monitor import Monitor
from bestqosd.netlink.routes import ROUTE_GROUPS, RTMSG
from bestqosd.netlink.socket_filter import accept, drop
from bestqosd.netlink.sockets import NLM_F_REPLACE, ROUTING, SENDER_IDS, open_socket, queued

_GROUPS = (*ROUTE_GROUPS.values(), rtnl.RTNLGRP_MPLS_ROUTE, rtnl.RTNLGRP_TC)
_TC_TYPES = (rtnl.RTM_NEWQDISC, rtnl.RTM_DELQDISC, rtnl.RTM_NEWTFILTER, rtnl.RTM_DELTFILTER)
_CLASS_TYPES = (rtnl.RTM_NEWTCLASS, rtnl.RTM_DELTCLASS)
_CLSACT_MAJOR = 0xFFFF0000
_FILTER = (
    drop(sender_block=SENDER_IDS.start >> 16),  # The echoes of our own writes would overflow the socket.
    accept(kind=rtnl.RTM_DELROUTE, protocol=ROUTE_PROTOCOL),
    accept(kind=rtnl.RTM_NEWROUTE, protocol=ROUTE_PROTOCOL),
    accept(kind=rtnl.RTM_NEWROUTE, family=AF_MPLS),
    *(accept(kind=kind) for kind in _TC_TYPES),
)

_INTERFACE_TYPES = (rtnl.RTM_NEWLINK, rtnl.RTM_DELLINK, rtnl.RTM_NEWADDR, rtnl.RTM_DELADDR)
_SYSCTL_GROUPS = (rtnl.RTNLGRP_IPV4_NETCONF, rtnl.RTNLGRP_IPV6_NETCONF, rtnl.RTNLGRP_MPLS_NETCONF)
_MOST_DATAGRAMS = 1000


def _is_damage(message: Message, is_our_interface: Callable[[int], bool]) -> bool:
    if message.kind == rtnl.RTM_NEWQDISC and qdisc_kind(message.body) == "fq":
        return True  # The `kernel` backend has to add filters for it.
    if message.kind in _TC_TYPES:
        ifindex, parent = TC_PLACE.unpack_from(message.body)
        return _CLSACT_MAJOR <= parent < rtnl.TC_H_ROOT and is_our_interface(ifindex)
    family, _, protocol, _, _ = RTMSG.unpack_from(message.body)
    return protocol == ROUTE_PROTOCOL or (family == AF_MPLS and bool(message.flags & NLM_F_REPLACE))


def _may_harm(message: Message, internal_ifindex: int) -> bool:
    """Another interface that goes down takes along only what leads out of it, which waits for its return.

    So a failure, when there is most to do, costs no comparison.
    """
    if message.kind == rtnl.RTM_NEWLINK and (link := parse_link(message.body)):
        return link.carrier or link.index == internal_ifindex
    if message.kind == rtnl.RTM_DELADDR and (address := parse_address(message.body)[0]):
        return not address.link_local or address.ifindex == internal_ifindex
    return True


def damage_monitor(
    is_our_interface: Callable[[int], bool], is_shaped: Callable[[int], bool], on_damage: Callable[[], None]
) -> Monitor:
    def handle(message: Message) -> None:
        queues = message.kind in (*_TC_TYPES, *_CLASS_TYPES) and is_shaped(
            TC_PLACE.unpack_from(message.body)[0]
        )
        if queues or (message.kind not in _CLASS_TYPES and _is_damage(message, is_our_interface)):
            on_damage()

    async def after_gap() -> None:
        on_damage()

    return Monitor(_GROUPS, handle, after_gap, (*_FILTER, *(accept(kind=kind) for kind in _CLASS_TYPES)))


class DamagePoll:
    """Also counts changes to links and addresses, after which the kernel drops routes unannounced."""

    def __init__(self) -> None:
        # RTM_DELNEIGH has no sender id to tell ours from others', but an RTM_NEWNEIGH that has precedes it.
        kinds = (*_INTERFACE_TYPES, rtnl.RTM_NEWNEIGH, rtnl.RTM_NEWNETCONF)
        groups = (*_GROUPS, *INTERFACE_GROUPS, rtnl.RTNLGRP_NEIGH, *_SYSCTL_GROUPS)
        self._socket = open_socket(ROUTING, groups, (*_FILTER, *(accept(kind=kind) for kind in kinds)))
        self._disturbed = self._sysctl_written = False

    def disturbed(self, internal_ifindex: int) -> bool:
        """Whether anything may have been damaged since the last call. Lost notifications count."""
        self.peek(internal_ifindex)
        disturbed, self._disturbed, self._sysctl_written = self._disturbed, False, False
        return disturbed

    def peek(self, internal_ifindex: int) -> bool:
        """Whether `disturbed` will say so, or a sysctl has been written since it was last called."""

        def matters(message: Message) -> bool:
            if message.kind == rtnl.RTM_NEWNETCONF:
                self._sysctl_written = True
                return False
            if message.kind == rtnl.RTM_NEWNEIGH:
                # A busy LAN floods us with these, and pyroute2 takes 40 µs to find the interface in one.
                return message.body[4:8] == struct.pack("=i", internal_ifindex)
            if message.kind in _INTERFACE_TYPES:
                return _may_harm(message, internal_ifindex)
            return _is_damage(message, lambda ifindex: True)

        datagrams = list(islice(queued(self._socket), _MOST_DATAGRAMS))
        flooded = None in datagrams or len(datagrams) == _MOST_DATAGRAMS
        self._disturbed |= flooded or any(matters(one) for messages in datagrams for one in messages or ())
        return self._disturbed or self._sysctl_written

    def close(self) -> None:
        self._socket.close()

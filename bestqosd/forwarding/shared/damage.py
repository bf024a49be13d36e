"""Tells whether anyone else has touched what the data plane depends on, so that idle repair is cheap."""

import socket
import struct
from array import array

from pyroute2.netlink import rtnl

from bestqosd.forwarding.names import KERNEL_TABLES
from bestqosd.forwarding.netlink import attributes, number_in, open_socket, split
from bestqosd.forwarding.shared.routes import RTA_TABLE, RTMSG

_GROUPS = (
    rtnl.RTMGRP_LINK
    | rtnl.RTMGRP_NEIGH
    | rtnl.RTMGRP_TC
    | rtnl.RTMGRP_IPV4_IFADDR
    | rtnl.RTMGRP_IPV6_IFADDR
    | rtnl.RTMGRP_IPV4_ROUTE
    | rtnl.RTMGRP_IPV6_ROUTE
    | rtnl.RTMGRP_MPLS_ROUTE
    | rtnl.RTMGRP_IPV4_RULE
    | rtnl.RTMGRP_IPV6_RULE
)
_SO_ATTACH_FILTER = 26
_LOAD_WORD, _JUMP_IF_EQUAL, _RETURN = 0x20, 0x15, 0x06
_PORT_OFFSET = 12
_MOST_EVENTS = 1000


class Watch:
    def __init__(self, own_port: int) -> None:
        self._socket = open_socket(_GROUPS)
        self._socket.setblocking(False)
        # The kernel discards the echoes of our own requests, which would overflow the socket.
        instructions = [
            (_LOAD_WORD, 0, 0, _PORT_OFFSET),
            (_JUMP_IF_EQUAL, 0, 1, socket.htonl(own_port)),
            (_RETURN, 0, 0, 0),
            (_RETURN, 0, 0, 0xFFFFFFFF),
        ]
        code = array("B", b"".join(struct.pack("=HBBI", *instruction) for instruction in instructions))
        program = struct.pack("HP", len(instructions), code.buffer_info()[0])
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, program)

    def disturbed(self, internal_ifindex: int) -> bool:
        """Whether there was news since the last call. Lost news counts."""
        found = False
        for _ in range(_MOST_EVENTS):
            try:
                datagram = self._socket.recv(32768)
            except BlockingIOError:
                return found
            except OSError:
                found = True
            else:
                found = found or any(
                    _matters(kind, body, internal_ifindex) for kind, _, body in split(datagram)
                )
        return True

    def close(self) -> None:
        self._socket.close()


def _matters(kind: int, body: bytes, internal_ifindex: int) -> bool:
    if kind in (rtnl.RTM_DELNEIGH, rtnl.RTM_GETNEIGH):
        # A deletion names no sender, but comes after a change to the failed state that does.
        return False
    if kind == rtnl.RTM_NEWNEIGH:
        return bool(struct.unpack_from("=4xi", body)[0] == internal_ifindex)
    if kind in (rtnl.RTM_NEWROUTE, rtnl.RTM_DELROUTE) and body[0] in (socket.AF_INET, socket.AF_INET6):
        return number_in(attributes(body, RTMSG.size), RTA_TABLE) in KERNEL_TABLES
    return True

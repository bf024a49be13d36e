"""Reading and writing the qdiscs, classes and filters on an interface's way out.

Options stay bytes, since an operator's must go back as they came, and pyroute2 knows only some kinds.
"""

import struct
from collections import defaultdict
from typing import NamedTuple

from pyroute2.netlink import rtnl
from pyroute2.netlink.rtnl.tcmsg import tcmsg

from bestqosd.netlink.dumps import dump_each
from bestqosd.netlink.messages import Request, attribute, attributes, encode, text_in
from bestqosd.netlink.sockets import REPLACE

ROOT: int = rtnl.TC_H_ROOT
MAJOR = 0xFFFF0000
HEADER = struct.Struct("=4xiIII")
"""The interface, the handle, the parent, and for a filter its priority and protocol."""
KIND, OPTIONS, SIZE_TABLE = 1, 2, 8
RATE = struct.Struct("=xBH4xI")
"""The kind of link layer, what is added to each packet's length, and bytes a second."""
ETHERNET_LAYER = 1
TICK_NS = 64


class Node(NamedTuple):
    """A qdisc, or a class if its handle has a minor number."""

    handle: int
    parent: int
    kind: str
    options: bytes = b""

    @property
    def is_class(self) -> bool:
        return bool(self.handle & ~MAJOR)

    def request(self, ifindex: int) -> Request:
        """It makes the node, or changes the one of that handle without emptying it."""
        body = HEADER.pack(ifindex, self.handle, self.parent, 0) + attribute(KIND, self.kind.encode() + b"\0")
        options = attribute(OPTIONS, self.options) if self.options else b""
        return rtnl.RTM_NEWTCLASS if self.is_class else rtnl.RTM_NEWQDISC, REPLACE, body + options


def node_in(body: bytes) -> Node:
    _, handle, parent, _ = HEADER.unpack_from(body)
    found = attributes(body, HEADER.size)
    return Node(handle, parent, text_in(found, KIND), found.get(OPTIONS, b""))


def qdiscs() -> defaultdict[int, list[bytes]]:
    """The messages about each interface's root qdisc and those under it. The kernel lists all or none."""
    found: defaultdict[int, dict[int, bytes]] = defaultdict(dict)
    for body in dump_each(rtnl.RTM_GETQDISC, encode(tcmsg), rtnl.RTNLGRP_TC):
        ifindex, _, parent, _ = HEADER.unpack_from(body)
        if parent != rtnl.TC_H_CLSACT:
            found[ifindex][parent] = body
    return defaultdict(list, {ifindex: list(bodies.values()) for ifindex, bodies in found.items()})


def classes(ifindex: int, qdisc: int) -> list[Node]:
    bodies = dump_each(rtnl.RTM_GETTCLASS, HEADER.pack(ifindex, 0, qdisc, 0))
    return [node for node in map(node_in, bodies) if node.handle & MAJOR == qdisc]


def filters(ifindex: int, qdisc: int) -> list[Node]:
    """Each priority is listed once more by itself, with a handle of 0."""
    return list(map(node_in, dump_each(rtnl.RTM_GETTFILTER, HEADER.pack(ifindex, 0, qdisc, 0))))


def remove_root(ifindex: int) -> Request:
    """The kernel then puts its default there."""
    return rtnl.RTM_DELQDISC, 0, encode(tcmsg, index=ifindex, parent=ROOT)

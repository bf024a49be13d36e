"""Adding tc's hooks to the internal pair while the last release's traffic crosses it.

Linux drops all that an interface sends for some milliseconds while a clsact qdisc is added. So for that time
an nftables egress chain, which comes before the qdisc, sends the frames through a spare pair instead.
"""

import asyncio
import logging
import socket
import struct
import subprocess

from pyroute2.netlink import rtnl
from pyroute2.netlink.rtnl.ifinfmsg import IFF_NOARP, IFF_UP, ifinfmsg
from pyroute2.netlink.rtnl.tcmsg import tcmsg

from bestqosd.forwarding.kernel import actions
from bestqosd.forwarding.shared.backend import Namespace
from bestqosd.forwarding.shared.filters import ETH_P_ALL, INGRESS
from bestqosd.forwarding.shared.pair import LARGEST_MTU
from bestqosd.netlink.ethtool import CHECKSUM, set_offload
from bestqosd.netlink.messages import NESTED, attribute, encode, nested
from bestqosd.netlink.sockets import CREATE
from bestqosd.tools import find_tool

log = logging.getLogger(__name__)

_ENTRANCE, _EXIT = "bestqos2", "bestqos3"
_TABLE = "netdev bestqosd"
_DRAIN_S = 0.1
_TCA_OPTIONS = 2
_EVERY_FRAME = actions.Match("u32", attribute(5, struct.pack("=BxB13x16x", 1, 1)), 7)
"""A terminal selector with one key that compares nothing. More kernels have u32 than any other classifier."""


async def add_hooks(namespace: Namespace) -> None:
    pair, filters = namespace.pair, namespace.filter_store
    await _remove(namespace)
    for end, peer in ((pair.near, pair.far), (pair.far, pair.near)):
        if end not in filters.interfaces():
            try:
                await _bypass(namespace, end, peer)
            except OSError as error:
                log.warning("the upgrade may lose a few milliseconds of traffic: %s", error.strerror or error)
            filters.add_qdisc(end)
            await _remove(namespace)


async def _bypass(namespace: Namespace, end: int, peer: int) -> None:
    netlink, destination = namespace.netlink, namespace.link(peer)
    assert destination
    # With the peer's address, the exit takes the frames for its own.
    far = nested(IFLA_IFNAME=_EXIT, IFLA_MTU=LARGEST_MTU, IFLA_ADDRESS=destination.mac.hex(":"))
    veth = nested(IFLA_INFO_KIND="veth", IFLA_INFO_DATA=nested(VETH_INFO_PEER=far))
    body = encode(ifinfmsg, IFLA_IFNAME=_ENTRANCE, IFLA_MTU=LARGEST_MTU, IFLA_LINKINFO=veth)
    netlink.call(rtnl.RTM_NEWLINK, CREATE, body)
    set_offload(_ENTRANCE, CHECKSUM, False)
    entrance, exit_ = map(socket.if_nametoindex, (_ENTRANCE, _EXIT))
    namespace.filter_store.add_qdisc(exit_)
    options = actions.options(_EVERY_FRAME, (actions.redirect(peer, arriving=True),), b"")
    body = encode(tcmsg, index=exit_, parent=INGRESS, info=1 << 16 | socket.htons(ETH_P_ALL), TCA_KIND="u32")
    netlink.call(rtnl.RTM_NEWTFILTER, CREATE, body + attribute(_TCA_OPTIONS | NESTED, options))
    # The exit comes up first, so that the entrance has its carrier, and can send, as soon as it is up.
    for index in (exit_, entrance):
        flags = IFF_UP | IFF_NOARP
        netlink.call(rtnl.RTM_NEWLINK, 0, encode(ifinfmsg, index=index, flags=flags, change=flags))
    hook = f'type filter hook egress device "{socket.if_indextoname(end)}" priority 0'
    await _nft(f'table {_TABLE} {{ chain bypass {{ {hook}; fwd to "{_ENTRANCE}"; }}; }}')


async def _remove(namespace: Namespace) -> None:
    """Also what a process that died meanwhile has left."""
    if _ENTRANCE in dict(socket.if_nameindex()).values():
        try:
            await _nft(f"add table {_TABLE}; delete table {_TABLE}")
        except OSError:
            log.debug("there is no bypass table to remove")
        await asyncio.sleep(_DRAIN_S)
        namespace.netlink.send([(rtnl.RTM_DELLINK, 0, encode(ifinfmsg, IFLA_IFNAME=_ENTRANCE))])


async def _nft(script: str) -> None:
    nft = find_tool("nft") or "nft"
    done = await asyncio.to_thread(subprocess.run, [nft, script], capture_output=True, text=True)
    if done.returncode:
        raise OSError(f"nft says: {done.stderr.partition(chr(10))[0]}")

"""Where core tunnels end. If the domain's routes took such an address, a tunnel would enter itself."""

import asyncio
import contextlib
import functools
import ipaddress
import re
import socket
from collections.abc import Callable, Iterable
from pathlib import Path

from bestqosd.daemon.kernel_watch.links import Links
from bestqosd.netlink import wireguard
from bestqosd.netlink.interfaces import ETHERNET, Link
from bestqosd.netlink.routes import look_up
from bestqosd.netlink.sockets import GENERIC, Netlink

USERSPACE_SOCKETS = Path("/var/run/wireguard")
"""Where wireguard-go and its like listen, as `wg` expects."""
POLL_S = 1.0
"""While the domain's routes may take a peer that moves, which must be found before its neighbour gives up."""
IDLE_POLL_S = 15.0
DEVICE_S = 0.01
"""However often they are wanted, each device adds this to the pause between two readings."""

_ANSWER_S = 0.5
_ENDPOINT = re.compile(rb"\nendpoint=\[?([0-9a-fA-F:.]+)]?:\d+(?=\n)")


class FarEnds:
    def __init__(self, links: Links, core: Callable[[], Iterable[Link]]) -> None:
        self.prefixes: frozenset[str] = frozenset()
        """One for each address, of full length."""
        self._links = links
        self._core = core
        self._routing, self._generic = Netlink(), Netlink(GENERIC)
        self._peers: dict[int, list[bytes | str]] = {}
        self._stale = asyncio.Event()
        self._at_risk = False

    def close(self) -> None:
        self._routing.close()
        self._generic.close()

    def note_change(self) -> None:
        self._stale.set()

    def set_at_risk(self, at_risk: bool) -> None:
        if at_risk and not self._at_risk:
            self._stale.set()
        self._at_risk = at_risk

    async def follow(self, on_change: Callable[[], None]) -> None:
        while True:
            pause_s = (POLL_S if self._at_risk else IDLE_POLL_S) if self._peers else None
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(pause_s):
                    await self._stale.wait()
            if await self.update():
                on_change()
            await asyncio.sleep(DEVICE_S * len(self._peers))

    async def update(self) -> bool:
        """Returns whether `prefixes` changed."""
        self._stale.clear()
        tunnels = {link.index: link for link in self._core()}
        # A tunnel may run over another that is no core link, as VXLAN does over WireGuard.
        for remote in [link.remote for link in tunnels.values() if link.remote]:
            if (route := look_up(self._routing, remote)) and route.ifindex in self._links.by_index:
                tunnels[route.ifindex] = self._links.by_index[route.ifindex]
        devices = [
            one for one in tunnels.values() if one.kind in ("wireguard", "tun") and one.hardware != ETHERNET
        ]
        self._peers = {link.index: await self._ask(link) for link in devices}
        addresses = [link.remote for link in tunnels.values() if link.remote]
        found = map(_host_prefix, (*addresses, *(one for peers in self._peers.values() for one in peers)))
        before, self.prefixes = self.prefixes, frozenset(filter(None, found))
        return before != self.prefixes

    async def _ask(self, link: Link) -> list[bytes | str]:
        """A device that does not answer keeps the peers that it had."""
        try:
            if link.kind == "wireguard":
                return list(wireguard.endpoints(self._generic, link.index))
            async with asyncio.timeout(_ANSWER_S):
                return [one.decode() for one in _ENDPOINT.findall(await _userspace_state(link.name))]
        except OSError:
            return self._peers.get(link.index, [])


async def _userspace_state(device: str) -> bytes:
    """The answer holds the device's private key, so it must never be kept or shown."""
    loop, answer = asyncio.get_running_loop(), bytearray()
    with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK) as channel:
        channel.connect(str(USERSPACE_SOCKETS / f"{device}.sock"))
        channel.send(b"get=1\n\n")
        while not answer.endswith(b"\n\n"):
            if not (part := await loop.sock_recv(channel, 1 << 16)):
                raise ConnectionResetError
            answer += part
    return bytes(answer)


@functools.lru_cache(maxsize=4096)
def _host_prefix(given: bytes | str) -> str | None:
    """None for an address that no route of the domain can hold."""
    try:
        address = ipaddress.ip_address(given)
    except ValueError:
        return None
    address = getattr(address, "ipv4_mapped", None) or address
    special = address.is_multicast or address.is_link_local or address.is_loopback or address.is_unspecified
    return None if special else f"{address}/{address.max_prefixlen}"

"""Where core tunnels end. If the domain's routes took such an address, a tunnel would enter itself."""

import asyncio
import contextlib
import functools
import ipaddress
import re
import socket
from collections.abc import Callable, Iterable
from pathlib import Path

from bestqosd.classifier import TunnelSockets
from bestqosd.daemon.kernel_watch.links import Links
from bestqosd.netlink import wireguard
from bestqosd.netlink.interfaces import ETHERNET, Link
from bestqosd.netlink.routes import look_up
from bestqosd.netlink.sockets import GENERIC, Netlink
from bestqosd.netlink.wireguard import Device, Peer
from bestqosd.protocol.settings import LinkSettings, NamedNeighbors

USERSPACE_SOCKETS = Path("/var/run/wireguard")
"""Where wireguard-go and its like listen, as `wg` expects."""
POLL_S = 1.0
"""While the domain's routes may take a peer that moves, which must be found before its neighbour gives up."""
IDLE_POLL_S = 15.0
DEVICE_S = 0.01
"""However often they are wanted, each device adds this to the pause between two readings."""

_ANSWER_S = 2.0
_PORT = re.compile(r"\blisten_port=(\d{1,5})\n")
_ENDPOINT = re.compile(r"\nendpoint=\[?([0-9a-fA-F:.]+)]?:\d+\b(?![.:])")
_ALLOWED = re.compile(r"\nallowed_ip=([0-9a-fA-F:.]+)/(\d+)")


class FarEnds:
    def __init__(self, links: Links, core: Callable[[], Iterable[tuple[Link, LinkSettings]]]) -> None:
        self.prefixes: frozenset[str] = frozenset()
        """One for each address, of full length."""
        self.sockets = TunnelSockets()
        self.unknown: set[str] = set()
        """The tun devices that do not say where they end."""
        self.over_ipv4: frozenset[int] = frozenset()
        """The WireGuard devices, by index, whose peers are all at IPv4 addresses."""
        self._links = links
        self._core = core
        self._routing, self._generic = Netlink(), Netlink(GENERIC)
        self._devices: dict[int, Device | None] = {}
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

    async def follow(self, on_prefixes: Callable[[], None], on_devices: Callable[[], None]) -> None:
        while True:
            pause_s = (POLL_S if self._at_risk else IDLE_POLL_S) if self._devices else None
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(pause_s):
                    await self._stale.wait()
            prefixes, devices = self.prefixes, (self.sockets, self.over_ipv4)
            await self.update()
            if self.prefixes != prefixes:
                on_prefixes()
            if (self.sockets, self.over_ipv4) != devices:
                on_devices()
            await asyncio.sleep(DEVICE_S * len(self._devices))

    async def update(self) -> None:
        self._stale.clear()
        tunnels = {link: settings.neighbors for link, settings in self._core()}
        # A tunnel may run over another that is no core link, as VXLAN does over WireGuard.
        for remote in [link.remote for link in tunnels if link.remote]:
            if (route := look_up(self._routing, remote)) and route.ifindex in self._links.by_index:
                tunnels.setdefault(self._links.by_index[route.ifindex], NamedNeighbors())
        devices = [one for one in tunnels if one.kind in ("wireguard", "tun") and one.hardware != ETHERNET]
        self._devices = {link.index: await self._ask(link) for link in devices}
        self.unknown = {link.name for link in devices if self._devices[link.index] is None}
        routers: list[bytes | str] = [link.remote for link in tunnels if link.remote]
        others: list[bytes | str] = []
        for link in devices:
            for peer in device.peers if (device := self._devices[link.index]) else ():
                (routers if _may_be_router(peer, tunnels[link]) else others).append(peer.endpoint)
        self.prefixes = frozenset(filter(None, map(_host_prefix, routers)))
        ports = frozenset(device.port for device in self._devices.values() if device and device.port)
        self.sockets = TunnelSockets(ports, frozenset(filter(None, map(_host_prefix, others))))
        self.over_ipv4 = frozenset(
            index
            for index, device in self._devices.items()
            if device and device.peers and all(_is_ipv4(peer.endpoint) for peer in device.peers)
        )

    async def _ask(self, link: Link) -> Device | None:
        """One that does not answer stays as it was."""
        try:
            if link.kind == "wireguard":
                return wireguard.read_device(self._generic, link.index)
            async with asyncio.timeout(_ANSWER_S):
                return _parse_device(await _userspace_state(link.name))
        except OSError:
            return self._devices.get(link.index)


def _parse_device(state: bytes) -> Device:
    head, *sections = state.decode(errors="replace").split("public_key=")
    port = _PORT.search(head)
    peers = [
        Peer(endpoint[1], tuple((address, int(length)) for address, length in _ALLOWED.findall(text)))
        for text in sections
        if (endpoint := _ENDPOINT.search(text))
    ]
    return Device(int(port[1]) if port else 0, peers)


def _is_ipv4(endpoint: bytes | str) -> bool:
    return len(endpoint) == 4 if isinstance(endpoint, bytes) else ":" not in endpoint


@functools.lru_cache(maxsize=4096)
def _may_be_router(peer: Peer, named: NamedNeighbors) -> bool:
    """A laptop may call from a LAN of the domain, and must not take its address there out of the domain."""
    wanted = [*map(ipaddress.ip_network, named.called), *named.answered]
    allowed = (ipaddress.ip_network(one, strict=False) for one in peer.allowed)
    return not named or any(
        one.version == other.version and one.overlaps(other) for one in allowed for other in wanted
    )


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

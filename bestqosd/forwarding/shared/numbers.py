"""The small numbers by which entries in the kernel name a link, and a kind of traffic."""

from bestqosd.netlink.interfaces import Link
from bestqosd.protocol.fib import LinkId, NextHop

_TO_LINK = b"\x0a"
"""As in dataplane/echo.h."""
_KINDS = 2**24


class Numbers:
    """forwarding.links writes `links` and `interfaces`, and has the numbers from the kernel after a restart.

    Kinds start afresh. That is safe, since no repair is installed until the earlier entries are swept.
    """

    def __init__(self) -> None:
        self.links: dict[LinkId, int] = {}
        self.interfaces: dict[int, Link] = {}
        """Those of the links. A deleted one's entries must stay while its repairs carry their traffic."""
        self._kinds = {0: 0}

    def link(self, via: NextHop) -> int:
        """0 for one that is not watched."""
        return self.links.get(via.link, 0)

    def traffic(self, traffic: int) -> int:
        """0 for traffic that is never repaired."""
        if traffic not in self._kinds and len(self._kinds) < _KINDS:
            self._kinds[traffic] = len(self._kinds)
        return self._kinds.get(traffic, 0)

    def address(self, via: NextHop, traffic: int) -> bytes | None:
        """Where to send a frame on the pair's far end, for dataplane/links.c to send it on."""
        link = self.link(via)
        return _TO_LINK + link.to_bytes(2) + self.traffic(traffic).to_bytes(3) if link else None

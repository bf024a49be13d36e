"""An interface's speed, and how much it has sent."""

import array
import fcntl
import os
import struct
from collections.abc import Collection
from functools import lru_cache

from bestqosd.daemon.kernel_watch import rtnetlink

_SIOCETHTOOL, _ETHTOOL_GSET = 0x8946, 1
_ETHTOOL_COMMAND = struct.Struct("=I8xH14xH14x")  # the command, and the two halves of the speed
_STATS_REQUEST = struct.Struct("=4xiI")
_STATS_LINK_64 = 1
_STATS_AT_ONCE = 32  # replies that surely fit in the receive buffer
_SENT = struct.Struct("=4xH14xi32xQ")  # the type, the index, and tx_bytes in the only attribute


class Meters:
    def __init__(self) -> None:
        self._socket = rtnetlink.open_socket()

    def close(self) -> None:
        self._socket.close()

    def speed_kbps(self, name: str) -> int | None:
        """Asked by ioctl, since /sys may belong to another network namespace."""
        command = array.array("B", _ETHTOOL_COMMAND.pack(_ETHTOOL_GSET, 0, 0))
        request = struct.pack("16sP", os.fsencode(name), command.buffer_info()[0]).ljust(40, b"\0")
        try:
            fcntl.ioctl(self._socket, _SIOCETHTOOL, request)
        except OSError:
            return None
        _, low, high = _ETHTOOL_COMMAND.unpack(command)
        mbps: int = high << 16 | low
        return mbps * 1000 if 0 < mbps < 0xFFFFFFFF else None

    def tx_bytes(self, indexes: Collection[int]) -> dict[int, int]:
        sent = {}
        for requests, replies in _stats_requests(tuple(indexes)):
            self._socket.send(requests)
            for _ in range(replies):
                reply = self._socket.recv(1024)
                if len(reply) >= _SENT.size:
                    kind, answered, count = _SENT.unpack_from(reply)
                    if kind == rtnetlink.NEWSTATS:
                        sent[answered] = count
        return sent


@lru_cache(maxsize=1)
def _stats_requests(indexes: tuple[int, ...]) -> list[tuple[bytes, int]]:
    """Batches, with the size of each. Asking is much of what an idle daemon does."""
    requests = [
        rtnetlink.message(rtnetlink.GETSTATS, 0, _STATS_REQUEST.pack(index, _STATS_LINK_64))
        for index in indexes
    ]
    batches = (requests[start : start + _STATS_AT_ONCE] for start in range(0, len(requests), _STATS_AT_ONCE))
    return [(b"".join(batch), len(batch)) for batch in batches]

"""Waiting for the kernel to finish what `ip` asked of it."""

import fcntl
import socket
import struct
from pathlib import Path

from tests.support.waiting import eventually

_SIOCGIFFLAGS = 0x8913
_IFREQ = struct.Struct("16sH22x")
_IFF_UP, _IFF_RUNNING = 0x1, 0x40
_RTF_LOCAL = 0x80000000


def wait_until_settled():
    """Wait until this thread's namespace can send on every raised link and receive at every address.

    A link's queue is started, and an IPv6 address gets its local route, on a kernel work queue after `ip`
    has returned. Packets are dropped until then, even at a `nodad` address, which is never tentative.
    """
    eventually(_check_settled, interval_s=0.005)


def _check_settled():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as asker:
        for _, name in socket.if_nameindex():
            _, flags = _IFREQ.unpack(fcntl.ioctl(asker, _SIOCGIFFLAGS, _IFREQ.pack(name.encode(), 0)))
            assert flags & _IFF_RUNNING or not flags & _IFF_UP, f"{name} is not running"
    addresses = {(row[0], row[-1]) for row in _rows("if_inet6")}
    routed = {(row[0], row[-1]) for row in _rows("ipv6_route") if int(row[8], 16) & _RTF_LOCAL}
    assert addresses <= routed, f"no local route for {addresses - routed}"


def _rows(name):
    return [line.split() for line in Path("/proc/thread-self/net", name).read_text().splitlines()]

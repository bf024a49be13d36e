"""An interface's speed and offloads. Asked by ioctl, since /sys may belong to another network namespace."""

import fcntl
import os
import socket
import struct
from array import array

CHECKSUM, TSO, GRO = 0x16, 0x1E, 0x2B
"""The command that reads each offload. The next number sets it."""

_SIOCETHTOOL, _GET_SETTINGS = 0x8946, 1
_SETTINGS = struct.Struct("=12xH14xH14x")  # the two halves of the speed


def _ask(name: str, command: int, argument: int = 0) -> "array[int]":
    words = array("I", [command, argument, *bytes(_SETTINGS.size // 4 - 2)])
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        fcntl.ioctl(sock, _SIOCETHTOOL, struct.pack("16sP16x", os.fsencode(name), words.buffer_info()[0]))
    return words


def has_offload(name: str, offload: int) -> bool:
    return bool(_ask(name, offload)[1])


def set_offload(name: str, offload: int, on: bool) -> None:
    _ask(name, offload + 1, on)


def speed_kbps(name: str) -> int | None:
    try:
        low, high = _SETTINGS.unpack(_ask(name, _GET_SETTINGS))
    except OSError:
        return None
    mbps: int = high << 16 | low
    return mbps * 1000 if 0 < mbps < 0xFFFFFFFF else None

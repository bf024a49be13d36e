"""What the namespace was like before bestqosd changed it, kept where the next process can read it.

Each original value is a throw route in a table that no rule leads to, with its content in the address.
Unlike a file it lasts exactly as long as the namespace, and so as long as the change that it describes.
"""

import socket
import struct
from enum import IntEnum

from bestqosd.forwarding.names import ORIGINALS_TABLE
from bestqosd.forwarding.shared.route_store import Key, RouteStore, Target
from bestqosd.netlink.routes import THROW
from bestqosd.netlink.sockets import Netlink

_RECORD = struct.Struct(">4sIii")
_WORD = struct.Struct(">i")
_METRIC = 2
_DISCARD_PREFIX = bytes.fromhex("01000000")


class Setting(IntEnum):
    """Later releases read these numbers. Settings are restored in this order."""

    FORWARDING = 1
    FORWARDING6 = 2
    ACCEPT_REDIRECTS = 3
    RP_FILTER = 4
    DISABLE_IPV6 = 5
    MPLS_INPUT = 6
    PLATFORM_LABELS = 7
    QDISC = 8
    IGNORE_LINKDOWN = 9
    IGNORE_LINKDOWN6 = 10
    ROOT_QDISC = 11


class Originals:
    def __init__(self, netlink: Netlink) -> None:
        self._store = RouteStore[None](netlink, lambda key, _: Target(THROW), {ORIGINALS_TABLE})
        self._values: dict[tuple[int, int], int] = {}
        for _, _, length, address in self._store.keys():  # noqa: SIM118
            if length == 128:
                _, setting, ifindex, value = _RECORD.unpack(address)
                self._values[setting, ifindex] = value

    def about(self, setting: Setting) -> dict[int, int]:
        """The original values, by interface."""
        return {ifindex: value for (kind, ifindex), value in self._values.items() if kind == setting}

    def add(self, setting: int, ifindex: int, value: int) -> None:
        """Only the first value of a setting is its original."""
        if (setting, ifindex) not in self._values:
            self._values[setting, ifindex] = value
            self._store.write([(self._key(setting, ifindex), None)])

    def discard(self, setting: int, ifindex: int) -> None:
        if (setting, ifindex) in self._values:
            self._store.erase([self._key(setting, ifindex)])
            del self._values[setting, ifindex]

    def add_bytes(self, setting: Setting, ifindex: int, value: bytes) -> None:
        """For a value of several words. Their count is written last, so a crash leaves no half of one."""
        self.discard_bytes(setting, ifindex)
        words = [word for (word,) in _WORD.iter_unpack(value)]
        for position, word in enumerate(words):
            self.add(setting << 24 | position, ifindex, word)
        self.add(setting, ifindex, len(words))

    def bytes_of(self, setting: Setting, ifindex: int) -> bytes | None:
        try:
            positions = range(self._values[setting, ifindex])
            return b"".join(_WORD.pack(self._values[setting << 24 | one, ifindex]) for one in positions)
        except KeyError:
            return None

    def discard_bytes(self, setting: Setting, ifindex: int) -> None:
        self.discard(setting, ifindex)
        for kind, owner in list(self._values):
            if (kind >> 24, owner) == (setting, ifindex):
                self.discard(kind, ifindex)

    def repair(self) -> int:
        interfaces = dict(socket.if_nameindex())
        for setting, ifindex in list(self._values):
            if ifindex > 0 and ifindex not in interfaces:
                self.discard(setting, ifindex)
        missing = {self._key(*recorded) for recorded in self._values}.difference(self._store.keys())
        return len(missing) - len(self._store.write([(key, None) for key in missing]))

    def clear(self) -> None:
        self._store.erase(self._store.keys())
        self._values.clear()

    def _key(self, setting: int, ifindex: int) -> Key:
        return (
            ORIGINALS_TABLE,
            _METRIC,
            128,
            _RECORD.pack(_DISCARD_PREFIX, setting, ifindex, self._values[setting, ifindex]),
        )

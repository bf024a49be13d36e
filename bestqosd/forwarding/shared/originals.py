"""What the namespace was like before bestqosd changed it, kept where the next process can read it.

A note is a throw route in a table that no rule leads to, with its content in the address. Unlike a
file it lasts exactly as long as the namespace, and so as long as the change that it describes.
"""

import struct
from enum import IntEnum

from bestqosd.forwarding.netlink import Netlink
from bestqosd.forwarding.shared.routes import FloorStore, Key
from bestqosd.protocol.fib import Action

_NOTE = struct.Struct(">4sIii")
_DISCARD_PREFIX = bytes.fromhex("01000000")


class Subject(IntEnum):
    """Later releases read these numbers. Settings are restored in this order."""

    FORWARDING = 1
    FORWARDING6 = 2
    ACCEPT_REDIRECTS = 3
    RP_FILTER = 4
    DISABLE_IPV6 = 5
    MPLS_INPUT = 6
    PLATFORM_LABELS = 7
    QDISC = 8


class Notes:
    def __init__(self, netlink: Netlink) -> None:
        self._store = FloorStore(netlink, {0})
        self._values: dict[tuple[int, int], int] = {}
        for _, length, address in self._store.keys():  # noqa: SIM118
            if length == 128:
                _, subject, ifindex, value = _NOTE.unpack(address)
                self._values[subject, ifindex] = value

    def about(self, subject: Subject) -> dict[int, int]:
        """The original values, by interface."""
        return {ifindex: value for (noted, ifindex), value in self._values.items() if noted == subject}

    def add(self, subject: Subject, ifindex: int, value: int) -> None:
        """The first note on a matter stands."""
        if (subject, ifindex) not in self._values:
            self._values[subject, ifindex] = value
            self._store.write([(self._key(subject, ifindex), Action.THROW)])

    def discard(self, subject: int, ifindex: int) -> None:
        if (subject, ifindex) in self._values:
            self._store.erase([self._key(subject, ifindex)])
            del self._values[subject, ifindex]

    def repair(self, interfaces: set[int]) -> int:
        for subject, ifindex in list(self._values):
            if ifindex > 0 and ifindex not in interfaces:
                self.discard(subject, ifindex)
        missing = {self._key(*matter) for matter in self._values}.difference(self._store.keys())
        return len(missing) - len(self._store.write([(key, Action.THROW) for key in missing]))

    def clear(self) -> None:
        self._store.erase(self._store.keys())
        self._values.clear()

    def _key(self, subject: int, ifindex: int) -> Key:
        return 0, 128, _NOTE.pack(_DISCARD_PREFIX, subject, ifindex, self._values[subject, ifindex])

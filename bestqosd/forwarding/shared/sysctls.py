"""The kernel settings that forwarding depends on, tracked by interface index so that renames are harmless."""

import logging
import os
import socket
from collections import Counter
from contextlib import suppress

from bestqosd.forwarding.shared.originals import Notes, Subject

log = logging.getLogger(__name__)

ALL, DEFAULT = -2, -1
"""In the place of an interface's index. Writing to either can change interfaces, so they sort first."""

_PATHS = {
    Subject.FORWARDING: "ipv4/conf/{}/forwarding",
    Subject.FORWARDING6: "ipv6/conf/{}/forwarding",
    Subject.ACCEPT_REDIRECTS: "ipv4/conf/{}/accept_redirects",
    Subject.RP_FILTER: "ipv4/conf/{}/rp_filter",
    Subject.DISABLE_IPV6: "ipv6/conf/{}/disable_ipv6",
    Subject.MPLS_INPUT: "mpls/conf/{}/input",
    Subject.PLATFORM_LABELS: "mpls/platform_labels",
}
ESSENTIAL = {(Subject.FORWARDING, ALL): 1, (Subject.FORWARDING6, ALL): 1, (Subject.RP_FILTER, ALL): 0}


def path(subject: Subject, ifindex: int) -> str:
    name = {ALL: "all", DEFAULT: "default"}.get(ifindex) or socket.if_indextoname(ifindex)
    return "/proc/sys/net/" + _PATHS[subject].format(name)


def read(subject: Subject, ifindex: int = ALL) -> int:
    descriptor = os.open(path(subject, ifindex), os.O_RDONLY)
    try:
        return int(os.read(descriptor, 32))
    finally:
        os.close(descriptor)


def _write(subject: Subject, ifindex: int, value: int) -> None:
    with open(path(subject, ifindex), "wb", buffering=0) as file:
        file.write(b"%d" % value)


def _each_interface(subject: Subject) -> dict[int, int]:
    values = {}
    for ifindex in [DEFAULT, *(index for index, _ in socket.if_nameindex())]:
        with suppress(OSError):
            values[ifindex] = read(subject, ifindex)
    return values


class Sysctls:
    def __init__(self, notes: Notes, tally: Counter[str]) -> None:
        self._notes = notes
        self._tally = tally
        self._wanted: dict[tuple[Subject, int], int] = {}
        self.failed: set[tuple[Subject, int]] = set()

    def start(self) -> None:
        for (subject, ifindex), value in ESSENTIAL.items():
            self.hold(subject, ifindex, value)

    def hold(self, subject: Subject, ifindex: int, value: int) -> None:
        self._wanted[subject, ifindex] = value
        self._enforce(subject, ifindex, value)

    def release(self, subject: Subject, ifindex: int) -> None:
        self._wanted.pop((subject, ifindex), None)
        self.failed.discard((subject, ifindex))
        originals = self._notes.about(subject)
        with suppress(OSError):
            if subject is Subject.RP_FILTER:
                # The interface takes over the duty of `all` again, and its note stays until the end.
                if level := max(originals.get(ifindex, 0), originals.get(ALL, 0)):
                    self._notes.add(subject, ifindex, read(subject, ifindex))
                    _write(subject, ifindex, level)
            elif subject is Subject.MPLS_INPUT and ifindex in originals:
                self._notes.discard(subject, ifindex)
                _write(subject, ifindex, originals[ifindex])

    def release_interface(self, ifindex: int) -> None:
        for subject in _PATHS:
            self.release(subject, ifindex)

    def raise_to(self, subject: Subject, value: int) -> None:
        if (current := read(subject)) < value:
            self._notes.add(subject, ALL, current)
            _write(subject, ALL, value)

    def repair(self) -> int:
        return sum(
            self._enforce(subject, ifindex, value) for (subject, ifindex), value in self._wanted.items()
        )

    def restore(self) -> None:
        self._wanted.clear()
        for subject in _PATHS:
            for ifindex, value in sorted(self._notes.about(subject).items()):
                with suppress(OSError):
                    _write(subject, ifindex, value)

    def _enforce(self, subject: Subject, ifindex: int, value: int) -> bool:
        try:
            current = read(subject, ifindex)
            if current != value:
                self._notes.add(subject, ifindex, current)
                if ifindex == ALL:
                    self._prepare_interfaces(subject, current)
                _write(subject, ifindex, value)
        except OSError as error:
            if (subject, ifindex) not in self.failed:
                self.failed.add((subject, ifindex))
                self._tally["refused"] += 1
                name = error.filename or f"{subject.name.lower()} on interface {ifindex}"
                log.warning("cannot set %s: %s", name, error.strerror or error)
            return False
        self.failed.discard((subject, ifindex))
        return current != value

    def _prepare_interfaces(self, subject: Subject, current: int) -> None:
        """Deal with what a change to `all` does to each interface."""
        values = _each_interface(subject)
        if subject is Subject.RP_FILTER:
            # The kernel uses the greater of the two, so the other interfaces keep their protection.
            for ifindex, value in values.items():
                if value < current and (subject, ifindex) not in self._wanted:
                    self._notes.add(subject, ifindex, value)
                    _write(subject, ifindex, current)
            return
        for ifindex, value in values.items():
            if value != current and self._notes.about(subject)[ALL] == current:
                self._notes.add(subject, ifindex, value)
        if subject is Subject.FORWARDING:
            self._notes.add(Subject.ACCEPT_REDIRECTS, ALL, read(Subject.ACCEPT_REDIRECTS))

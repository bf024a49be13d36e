"""The kernel settings that forwarding depends on, tracked by interface index so that renames are harmless."""

import logging
import os
import socket
from collections.abc import Mapping
from contextlib import suppress

from bestqosd.forwarding.shared.originals import Originals, Setting
from bestqosd.forwarding.shared.reconciler import Refusals

log = logging.getLogger(__name__)

ALL, DEFAULT = -2, -1
"""In the place of an interface's index. Writing to either can change interfaces, so they sort first."""

_PATHS = {
    Setting.FORWARDING: "ipv4/conf/{}/forwarding",
    Setting.FORWARDING6: "ipv6/conf/{}/forwarding",
    Setting.ACCEPT_REDIRECTS: "ipv4/conf/{}/accept_redirects",
    Setting.RP_FILTER: "ipv4/conf/{}/rp_filter",
    Setting.DISABLE_IPV6: "ipv6/conf/{}/disable_ipv6",
    Setting.MPLS_INPUT: "mpls/conf/{}/input",
    Setting.PLATFORM_LABELS: "mpls/platform_labels",
    Setting.IGNORE_LINKDOWN: "ipv4/conf/{}/ignore_routes_with_linkdown",
    Setting.IGNORE_LINKDOWN6: "ipv6/conf/{}/ignore_routes_with_linkdown",
}
ESSENTIAL = {Setting.FORWARDING: 1, Setting.FORWARDING6: 1, Setting.RP_FILTER: 0}
PASS_OVER_DEAD_LINKS = {Setting.IGNORE_LINKDOWN: 1, Setting.IGNORE_LINKDOWN6: 1}
"""Otherwise a route whose interface has lost its carrier goes on beating the domain's."""


def path(setting: Setting, ifindex: int) -> str:
    name = {ALL: "all", DEFAULT: "default"}.get(ifindex) or socket.if_indextoname(ifindex)
    return "/proc/sys/net/" + _PATHS[setting].format(name)


def read(setting: Setting, ifindex: int = ALL) -> int:
    descriptor = os.open(path(setting, ifindex), os.O_RDONLY)
    try:
        return int(os.read(descriptor, 32))
    finally:
        os.close(descriptor)


def _write(setting: Setting, ifindex: int, value: int) -> None:
    with open(path(setting, ifindex), "wb", buffering=0) as file:
        file.write(b"%d" % value)


def _has_gone(ifindex: int) -> bool:
    """The router lets go of a deleted interface only when it hears of that, a moment later."""
    return ifindex not in (ALL, DEFAULT, *dict(socket.if_nameindex()))


def _each_interface(setting: Setting) -> dict[int, int]:
    values = {}
    for ifindex in [DEFAULT, *dict(socket.if_nameindex())]:
        with suppress(OSError):
            values[ifindex] = read(setting, ifindex)
    return values


class Sysctls:
    def __init__(self, originals: Originals, refusals: Refusals) -> None:
        self._originals = originals
        self._refusals = refusals
        self._wanted: dict[tuple[Setting, int], int] = {}
        self.failed: set[tuple[Setting, int]] = set()

    def hold(self, ifindex: int, values: Mapping[Setting, int]) -> None:
        for setting, value in values.items():
            self._wanted[setting, ifindex] = value
            self._enforce(setting, ifindex, value)

    def hold_if_writable(self, ifindex: int, values: Mapping[Setting, int]) -> None:
        """In a container they may not be, and routing goes on without them."""
        for setting, value in values.items():
            if os.access(path(setting, ifindex), os.W_OK, effective_ids=True):
                self.hold(ifindex, {setting: value})
            elif read(setting, ifindex) != value:
                log.warning("%s is read-only; set it to %d beforehand", path(setting, ifindex), value)

    def release(self, setting: Setting, ifindex: int) -> None:
        self._wanted.pop((setting, ifindex), None)
        self.failed.discard((setting, ifindex))
        originals = self._originals.about(setting)
        with suppress(OSError):
            if setting is Setting.RP_FILTER:
                # We cleared all.rp_filter, so its old value goes on this interface until we restore both.
                if level := max(originals.get(ifindex, 0), originals.get(ALL, 0)):
                    self._originals.add(setting, ifindex, read(setting, ifindex))
                    _write(setting, ifindex, level)
            elif setting is Setting.MPLS_INPUT and ifindex in originals:
                self._originals.discard(setting, ifindex)
                _write(setting, ifindex, originals[ifindex])

    def release_interface(self, ifindex: int) -> None:
        for setting in _PATHS:
            self.release(setting, ifindex)

    def raise_to(self, setting: Setting, value: int) -> None:
        if (current := read(setting)) < value:
            self._originals.add(setting, ALL, current)
            _write(setting, ALL, value)

    def repair(self) -> int:
        return sum(self._enforce(*place, value, again=True) for place, value in self._wanted.items())

    def restore(self) -> None:
        self._wanted.clear()
        for setting in _PATHS:
            for ifindex, value in sorted(self._originals.about(setting).items()):
                with suppress(OSError):
                    _write(setting, ifindex, value)

    def _enforce(self, setting: Setting, ifindex: int, value: int, again: bool = False) -> bool:
        try:
            current = read(setting, ifindex)
            if current != value:
                self._originals.add(setting, ifindex, current)
                if ifindex == ALL:
                    self._prepare_interfaces(setting, current)
                _write(setting, ifindex, value)
        except OSError as error:
            if (setting, ifindex) not in self.failed and not (again and _has_gone(ifindex)):
                self.failed.add((setting, ifindex))
                name = error.filename or f"{setting.name.lower()} on interface {ifindex}"
                self._refusals.report(f"set {name}", error.strerror or str(error))
            return False
        self.failed.discard((setting, ifindex))
        return current != value

    def _prepare_interfaces(self, setting: Setting, current: int) -> None:
        """Deal with what a change to `all` does to each interface."""
        values = _each_interface(setting)
        if setting is Setting.RP_FILTER:
            # The kernel uses the greater of the two, so the other interfaces keep their protection.
            for ifindex, value in values.items():
                if value < current and (setting, ifindex) not in self._wanted:
                    self._originals.add(setting, ifindex, value)
                    _write(setting, ifindex, current)
            return
        for ifindex, value in values.items():
            if value != current and self._originals.about(setting)[ALL] == current:
                self._originals.add(setting, ifindex, value)
        if setting is Setting.FORWARDING:
            self._originals.add(Setting.ACCEPT_REDIRECTS, ALL, read(Setting.ACCEPT_REDIRECTS))

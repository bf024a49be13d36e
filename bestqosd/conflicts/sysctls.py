"""Kernel settings that drop the domain's traffic, or keep an adjacency from forming."""

import shlex
import socket
from collections.abc import Iterator
from pathlib import Path

from bestqosd.conflicts.finding import Finding, Needs
from bestqosd.protocol.fib import PUSH_PEER

_STRICT, _LOOSE = 1, 2


def find(needs: Needs) -> Iterator[Finding]:
    present = [name for _, name in socket.if_nameindex()]
    # The kernel uses the greater of an interface's level and that of `all`.
    if _read("ipv4", "all", "rp_filter") != _LOOSE:
        for name in ("all", *present):
            if name not in ("lo", PUSH_PEER, *needs.edges) and _read("ipv4", name, "rp_filter") == _STRICT:
                key = _key("ipv4", name, "rp_filter")
                problem = (
                    f"{key} is 1, a strict filter, which drops what arrives on "
                    f"{'an uplink' if name == 'all' else name} once the way back is a route of the domain"
                )
                yield Finding("reverse-path filter", problem, _set(key, _LOOSE))
    for core in needs.cores:
        if core not in present or 4 in needs.versions.get(core, ()):
            continue
        key, disabled = _key("ipv6", core, "disable_ipv6"), _read("ipv6", core, "disable_ipv6")
        lack = f"the core interface {core} has no IPv6, which the protocol runs over"
        if disabled is None:
            remedy = "give it an MTU of at least 1280, and boot without ipv6.disable=1"
            yield Finding("IPv6 disabled", lack, remedy)
        elif disabled:
            yield Finding("IPv6 disabled", f"{key} is {disabled}, so {lack}", _set(key, 0))


def _read(family: str, interface: str, setting: str) -> int | None:
    try:
        return int(Path("/proc/sys/net", family, "conf", interface, setting).read_text())
    except FileNotFoundError:
        return None


def _key(family: str, interface: str, setting: str) -> str:
    """sysctl spells a dot in an interface's name as a slash."""
    return f"net.{family}.conf.{interface.replace('.', '/')}.{setting}"


def _set(key: str, value: int) -> str:
    return f"run `sysctl -w {shlex.quote(f'{key}={value}')}`, and set the same in /etc/sysctl.d"

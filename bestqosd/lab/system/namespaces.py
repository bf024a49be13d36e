"""Acting inside a named network namespace."""

import ctypes
import os
import subprocess
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path

from bestqosd.errors import BestqosError
from bestqosd.netlink.ethtool import CHECKSUM, set_offload

NETNS_DIRECTORY = Path("/run/netns")

_CLONE_NEWNET = 0x40000000

_libc = ctypes.CDLL(None, use_errno=True)


@contextmanager
def entered(netns: str) -> Iterator[None]:
    """Move this thread into the namespace. The sockets and children that it makes there stay there."""
    try:
        target = (NETNS_DIRECTORY / netns).open("rb")
    except OSError as error:
        raise BestqosError(f"network namespace {netns}: {error.strerror}") from None
    with target, open("/proc/thread-self/ns/net", "rb") as home:
        try:
            _set_namespace(target.fileno(), netns)
            yield
        finally:
            _set_namespace(home.fileno(), netns)


def _set_namespace(descriptor: int, netns: str) -> None:
    if _libc.setns(descriptor, _CLONE_NEWNET):
        raise BestqosError(f"network namespace {netns}: {os.strerror(ctypes.get_errno())}")


def run_batch(netns: str | None, tool: str, lines: Iterable[str]) -> str:
    """Run `ip` or `tc` commands in one process, in `netns` unless that is None. Queries answer in JSON."""
    commands = list(lines)
    if not commands:
        return ""
    script = "\n".join(commands) + "\n"
    with entered(netns) if netns else nullcontext():
        done = subprocess.run([tool, "-json", "-batch", "-"], input=script, capture_output=True, text=True)
    if done.returncode:
        complaint, _, line = done.stderr.strip().rpartition("Command failed -:")
        command = f" {commands[int(line) - 1]}" if line.isdigit() else ""
        raise BestqosError(f"`{tool}{command}` failed: {' '.join((complaint or line).split())}")
    return done.stdout


def set_sysctls(netns: str, values: Mapping[str, object]) -> None:
    """Only `net.*` keys belong to a namespace, so no other is written."""
    with entered(netns):
        for key, value in values.items():
            parts = key.split("/" if "/" in key else ".")
            if parts[0] != "net" or ".." in parts:
                raise BestqosError(f"sysctl {key} would change the whole machine; a lab sets only net.*")
            try:
                Path("/proc/sys", *parts).write_text(f"{value}\n")
            except OSError as error:
                raise BestqosError(f"sysctl {key} = {value}: {error.strerror}") from None


def disable_offloads(netns: str, interfaces: Iterable[str]) -> None:
    """Turning checksum offload off turns segmentation offload off too, so frames have a wire's size."""
    with entered(netns):
        for interface in interfaces:
            set_offload(interface, CHECKSUM, False)

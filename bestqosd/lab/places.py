"""Where a lab keeps its files, and what its namespaces are called."""

import fcntl
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from bestqosd.errors import BestqosError
from bestqosd.lab.blueprint import Node
from bestqosd.lab.system.namespaces import NETNS_DIRECTORY
from bestqosd.units import quoted

LABS_DIRECTORY = Path("/run/bestqos-lab")
KEY_FILE = "lab.key"
"""Beside each configuration that the lab writes."""

# With a slug of under 30 characters, this keeps a socket's path within the kernel's 107 bytes.
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,39}")


@dataclass(frozen=True)
class Places:
    lab: str

    def __post_init__(self) -> None:
        if not _NAME.fullmatch(self.lab):
            raise BestqosError(
                f"{quoted(self.lab)} cannot name a lab: use up to 40 letters, digits, dots, hyphens and "
                "underscores, starting with a letter or digit"
            )

    @property
    def directory(self) -> Path:
        return LABS_DIRECTORY / self.lab

    @property
    def record(self) -> Path:
        return self.directory / "lab.json"

    @property
    def delay_table(self) -> Path:
        return self.directory / "delay-line.table"

    @property
    def scratch(self) -> Path:
        return self.directory / "scratch.mount"

    @property
    def closet(self) -> str:
        return f"bq-{self.lab}@"

    def netns(self, node: Node) -> str:
        return self.closet + node.slug

    def namespaces(self) -> list[str]:
        names = os.listdir(NETNS_DIRECTORY) if NETNS_DIRECTORY.is_dir() else []
        return sorted(name for name in names if re.fullmatch(re.escape(self.closet) + r"[\w-]*", name))

    def home(self, node: Node) -> Path:
        return self.directory / node.slug

    def socket(self, node: Node) -> Path:
        return self.home(node) / "control.sock"

    def log(self, node: Node) -> Path:
        return self.home(node) / "bestqosd.log"

    def pid_file(self, node: Node) -> Path:
        return self.home(node) / "bestqosd.pid"

    def written_config(self, node: Node) -> Path:
        return self.home(node) / "bestqosd.toml"

    @contextmanager
    def locked(self, *, wait: bool) -> Iterator[None]:
        """One command at a time changes a lab. The kernel frees the lock of one that is killed."""
        try:
            descriptor = os.open(self.directory, os.O_RDONLY | os.O_DIRECTORY)
        except FileNotFoundError:
            raise self.absent() from None
        try:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            except BlockingIOError:
                raise BestqosError(f"lab {self.lab} is busy with another command; let that one end") from None
            yield
        finally:
            os.close(descriptor)

    def absent(self) -> BestqosError:
        others = f"the labs are {', '.join(lab_names())}" if lab_names() else "no lab is up"
        return BestqosError(f"there is no lab named {self.lab}; {others}")


def write_key(path: Path, key: str) -> None:
    path.unlink(missing_ok=True)
    with open(path, "x", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(key + "\n")


def lab_names() -> list[str]:
    names = os.listdir(LABS_DIRECTORY) if LABS_DIRECTORY.is_dir() else []
    return sorted(filter(_NAME.fullmatch, names))

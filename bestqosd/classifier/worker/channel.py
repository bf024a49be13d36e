"""What the daemon and the worker say to each other."""

import sys
from typing import Annotated

import msgspec

COMMAND = (sys.executable, "-P", "-m", "bestqosd.classifier.worker")
HEARTBEAT_S = 1.0

_Port = Annotated[int, msgspec.Meta(ge=0, le=0xFFFF)]
_Byte = Annotated[int, msgspec.Meta(ge=0, le=0xFF)]
_Address = Annotated[bytes, msgspec.Meta(min_length=4, max_length=16)]


class Job(msgspec.Struct, frozen=True):
    """One line of JSON on the worker's standard input. When that closes, the worker ends."""

    rules: list[tuple[int, str]]
    """The number and the rule of each class that needs the worker, in order of matching."""
    copies_fd: int
    channel_fd: int


class Heartbeat(msgspec.Struct, tag=0, array_like=True):
    copies: int
    """Inspected since the last heartbeat."""


class Verdict(msgspec.Struct, tag=1, array_like=True):
    flow: tuple[_Byte, _Address, _Address, _Port, _Port]
    class_number: int
    """0 withdraws an earlier verdict."""

"""The one object through which a daemon changes how its namespace forwards."""

from collections.abc import Mapping, Sequence
from typing import Literal, Protocol

from bestqosd.errors import BestqosError
from bestqosd.protocol.fib import Changes, Inherited, LabelEntry

Choice = Literal["auto", "kernel", "ebpf"]


class Dataplane(Protocol):
    name: str
    reason: str
    inherited: Inherited
    failed: int
    counters: Mapping[str, int]

    async def apply(self, changes: Changes) -> None: ...
    async def set_sources(self, addresses: Sequence[str]) -> None: ...
    async def repair(self) -> int: ...
    def entry(self, label: int) -> LabelEntry | None: ...
    async def close(self, remove: bool) -> None: ...


async def open_dataplane(choice: Choice) -> Dataplane:
    raise BestqosError("no data plane backend is built yet")

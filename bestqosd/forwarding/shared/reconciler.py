"""One kind of kernel state: what is wanted, what was inherited, what was refused, and their repair."""

import asyncio
import errno
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Generic, TypeVar

from bestqosd.netlink.messages import Request
from bestqosd.netlink.sockets import Netlink

log = logging.getLogger(__name__)

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")
T = TypeVar("T")

STEP = 256
"""Entries written between two turns of the event loop."""


class Refusals:
    """Counts and logs what the kernel refuses. Callers report each entry once, however often they retry."""

    def __init__(self) -> None:
        self.count = 0

    def report(self, action: str, cause: str, entries: int = 1) -> None:
        self.count += entries
        log.warning("cannot %s%s: %s", action, f" and {entries - 1} more" if entries > 1 else "", cause)


class Store(ABC, Generic[K, V]):
    """A place in the kernel that holds entries. Nothing here waits or remembers what is wanted."""

    @abstractmethod
    def describe(self, key: K) -> str: ...

    @abstractmethod
    def read(self) -> Iterable[Iterable[tuple[K, object]]]:
        """Our entries in the kernel, in portions small enough to handle between turns of the loop."""

    def checks(self) -> Iterable[bool]:
        """For a store whose changes the kernel does not announce: false if someone else may have made one."""
        return ()

    def expected(self, key: K, value: V) -> object:
        """What `read` gives for an entry that is right. Raises OSError if it cannot be installed."""
        return value

    @abstractmethod
    def write(self, entries: Sequence[tuple[K, V]]) -> dict[K, OSError]:
        """Add or replace atomically. Returns the refusals."""

    @abstractmethod
    def erase(self, keys: Sequence[K]) -> None: ...

    def in_order(self, keys: Iterable[K]) -> list[K]:
        """The order in which to restore these."""
        return list(keys)

    def keys(self) -> list[K]:
        return [key for portion in self.read() for key, _ in portion]


def try_each(entries: Sequence[tuple[K, V]], action: Callable[[K, V], T]) -> tuple[list[T], dict[K, OSError]]:
    """What `action` returned for the entries that it took, and why it refused the others."""
    results, refusals = [], {}
    for key, value in entries:
        try:
            results.append(action(key, value))
        except OSError as error:
            refusals[key] = error
    return results, refusals


class NetlinkStore(Store[K, V]):
    def __init__(self, netlink: Netlink) -> None:
        self._netlink = netlink

    def write(self, entries: Sequence[tuple[K, V]]) -> dict[K, OSError]:
        requests, refusals = try_each(entries, self._request)
        if errors := self._netlink.send(requests):
            sent = [key for key, _ in entries if key not in refusals]
            refusals |= {sent[position]: error for position, error in errors.items()}
        return refusals

    @abstractmethod
    def _request(self, key: K, value: V) -> Request: ...


class Reconciler(Generic[K, V]):
    """Long jobs yield to the event loop, and every step writes what is wanted at that moment.

    So `put` and `remove` never wait for a `repair` that is under way, and it cannot undo them.
    """

    def __init__(self, store: Store[K, V], refusals: Refusals) -> None:
        self.store = store
        self.wanted: dict[K, V] = {}
        self.inherited: set[K] = set(store.keys())
        self.failed: set[K] = set()
        self._refusals = refusals
        self._touched: set[K] | None = None

    async def put(self, entries: Mapping[K, V]) -> None:
        wanted = self.wanted
        keys = [key for key, value in entries.items() if wanted.get(key) != value or key in self.failed]
        if keys:
            wanted.update(entries)
            self.inherited.difference_update(keys)
            await self.rewrite(keys)

    async def remove(self, keys: Iterable[K]) -> None:
        held = [key for key in keys if key in self.wanted or key in self.inherited]
        for key in held:
            self.wanted.pop(key, None)
            self.inherited.discard(key)
            self.failed.discard(key)
        await self.rewrite(held)

    async def rewrite(self, keys: list[K]) -> int:
        """Make the kernel hold what is wanted for these keys. Returns for how many it now does."""
        if self._touched is not None:
            self._touched.update(keys)
        return await self._settle(keys)

    async def sweep(self) -> None:
        await self.remove(list(self.inherited))

    async def clear(self) -> None:
        self.wanted.clear()
        self.inherited.clear()
        self.failed.clear()
        await self.rewrite(self.store.keys())

    async def repair(self, compare: bool = True) -> int:
        """Retry what was refused and, if `compare`, put right all that differs. Returns how many."""
        keys = await self._differences() | self.failed if compare else self.failed
        return await self._settle(self.store.in_order(keys), again=True)

    async def tampered(self) -> bool:
        """This is far quicker than a comparison, which works out every entry again."""
        for passed in self.store.checks():
            if not passed:
                return True
            await asyncio.sleep(0)
        return False

    async def _differences(self) -> set[K]:
        touched: set[K] = set()
        self._touched = touched
        try:
            missing = set(self.wanted)
            wrong = set()
            for portion in self.store.read():
                for key, found in portion:
                    missing.discard(key)
                    if key not in self.inherited and not self._is_right(key, found):
                        wrong.add(key)
                await asyncio.sleep(0)
            return (wrong | missing) - touched
        finally:
            self._touched = None

    def _is_right(self, key: K, found: object) -> bool:
        try:
            return key in self.wanted and self.store.expected(key, self.wanted[key]) == found
        except OSError:
            return False

    async def _settle(self, keys: list[K], again: bool = False) -> int:
        wanted = self.wanted
        settled = len(keys)
        newly_refused: dict[str, list[K]] = {}
        for start in range(0, len(keys), STEP):
            if start:
                await asyncio.sleep(0)
            step = keys[start : start + STEP]
            entries = [(key, wanted[key]) for key in step if key in wanted]
            refusals = self.store.write(entries) if entries else {}
            if refusals or len(entries) < len(step):
                # What a refused entry was to replace goes too: its label may soon mean something else.
                self.store.erase([key for key in step if key not in wanted or key in refusals])
            for key in refusals.keys() - self.failed:
                # What was installed on a deleted interface is wanted until the router hears of that.
                if not (again and refusals[key].errno == errno.ENODEV):
                    newly_refused.setdefault(refusals[key].strerror or str(refusals[key]), []).append(key)
            self.failed.difference_update(step)
            self.failed.update(refusals)
            settled -= len(refusals)
        for cause, refused in newly_refused.items():
            self._refusals.report(f"install {self.store.describe(refused[0])}", cause, len(refused))
        return settled

"""The classifier of a running router."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Mapping

from bestqosd.classifier.language.settings import ClassifierSettings
from bestqosd.classifier.nft import conntrack, marks
from bestqosd.classifier.nft.copying import RATE_LIMITED
from bestqosd.classifier.nft.refusals import build_refusals
from bestqosd.classifier.nft.ruleset import (
    Ruleset,
    build_ruleset,
    guarded_links,
    identifier,
    slot_counter,
)
from bestqosd.classifier.nft.steering import build_steering
from bestqosd.classifier.nft.table import Counts, Table
from bestqosd.classifier.worker.supervisor import Supervisor
from bestqosd.errors import BestqosError
from bestqosd.protocol.fib import MAX_SLOTS, Steering

_log = logging.getLogger(__name__)
_NO_CLASSES = Steering({}, unmarked=0)


class Classifier:
    """Until the first `apply`, whatever table an earlier process left goes on classifying."""

    def __init__(self) -> None:
        self._table: Table | None = None
        self._worker = Supervisor()
        self._lock = asyncio.Lock()
        self._settings: ClassifierSettings | None = None
        self._numbers: dict[str, int] = {}
        self._ruleset = Ruleset()
        self._steering = Ruleset()
        self._unmarked = 0
        self._refused: frozenset[tuple[int, str]] = frozenset()
        self._refusals = build_refusals(self._refused, self._unmarked)
        self._fallback: ClassifierSettings | None = None
        """What `repair` writes if nothing has been applied yet."""

    async def start(self) -> None:
        """Check for nftables and the privilege to use it. This changes nothing in the kernel."""
        self._table = self._table or Table()

    async def guard(self, settings: ClassifierSettings) -> bool:
        """Enforce the link policies before there are routes, unless a table is there. True if it wrote."""
        assert self._table
        if not guarded_links(settings) or self._table.has_rules():
            return False
        await self.apply(settings, _NO_CLASSES)
        return True

    async def stand_by(self, settings: ClassifierSettings) -> None:
        """Until there is a steering, replace a lost table with one that guards and gives no class."""
        assert self._table
        if settings != self._fallback:
            self._fallback = settings
            if self._settings or not self._table.has_rules():
                await self.apply(settings, _NO_CLASSES)

    async def apply(self, settings: ClassifierSettings, steering: Steering) -> None:
        """Change the table atomically. If that fails, packets go as before and `repair` retries."""
        async with self._lock:
            await self.start()
            rewrite = settings != self._settings
            await self._build(settings, steering)
            await self._write(settings, rewrite)

    async def refuse(self, refused: frozenset[tuple[int, str]]) -> None:
        """Answer packets for these pairs of a table and a gateway with an ICMP error, and no others.

        Before the first `apply` they are only remembered. If the change fails, `repair` retries.
        """
        async with self._lock:
            if refused == self._refused:
                return
            self._refusals = await asyncio.to_thread(build_refusals, refused, self._unmarked)
            self._refused = refused
            if self._settings:
                await self._write(self._settings, rewrite=False)

    async def _build(self, settings: ClassifierSettings, steering: Steering) -> None:
        numbers, ruleset, refusals = self._numbers, self._ruleset, self._refusals
        if settings != self._settings:
            numbers = marks.class_numbers(settings, numbers)
            ruleset = await asyncio.to_thread(build_ruleset, settings, numbers)
        if steering.unmarked != self._unmarked:
            refusals = await asyncio.to_thread(build_refusals, self._refused, steering.unmarked)
        self._steering = await asyncio.to_thread(build_steering, settings, steering, ruleset.maps)
        self._settings, self._numbers, self._ruleset = settings, numbers, ruleset
        self._unmarked, self._refusals = steering.unmarked, refusals

    async def _write(self, settings: ClassifierSettings, rewrite: bool) -> None:
        assert self._table
        if not rewrite and not self._table.is_damaged():
            try:
                await self._table.update(self._steering, self._refusals)
                return
            except BestqosError as error:
                _log.info("rewriting the classifier's table: %s", error)
        await self._rewrite(self._table, settings)

    async def wait_for_damage(self) -> None:
        """Return when something else has touched the table. Cancel this before `close`."""
        assert self._table
        while True:
            await self._table.wait_for_transaction()
            async with self._lock:
                if self._table.is_damaged() and (self._settings or self._fallback):
                    return

    @property
    def needs_repair(self) -> bool:
        """Whether `repair` may find something to do."""
        return self._lock.locked() or bool(self._table and self._table.is_damaged())

    async def repair(self) -> int:
        """Put the table back if something else has touched it, and return the number of repairs."""
        async with self._lock:
            if not self._table or not self._table.is_damaged():
                return 0
            if not self._settings and self._fallback:
                await self._build(self._fallback, _NO_CLASSES)
            if not self._settings:
                return 0
            await self._rewrite(self._table, self._settings)
            return 1

    async def _rewrite(self, table: Table, settings: ClassifierSettings) -> None:
        await table.replace(self._ruleset, self._steering, self._refusals)
        rules = settings.class_rules.items()
        await self._worker.configure(
            [(self._numbers[name], rule.text) for name, rule in rules if rule.needs_worker]
        )

    async def counters(self) -> dict[str, Counts]:
        """Packets and bytes of each class, into the domain from edges and from the router itself."""
        found = self._counters()
        classes = self._settings.classes if self._settings else ()
        return {entry.name: found[identifier("class", entry.name)] for entry in classes}

    async def slot_packets(self) -> dict[int, int]:
        """Running totals: a slot whose total stands still has no active flow."""
        found = self._counters()
        return {slot: found[slot_counter(slot)].packets for slot in range(1, MAX_SLOTS + 1)}

    def _counters(self) -> defaultdict[str, Counts]:
        return self._table.counters() if self._table else defaultdict(Counts)

    @property
    def flows_reason(self) -> str | None:
        """Why `flows` lists nothing, if it cannot."""
        if self._settings and self._settings.needs_conntrack:
            return None
        return "connections are not tracked, since no class needs the worker or steps aside from congestion"

    async def flows(self, limit: int) -> list[dict[str, object]]:
        if self.flows_reason:
            return []
        names = {number: name for name, number in self._numbers.items()}
        try:
            return await asyncio.to_thread(conntrack.list_flows, names, max(limit, 0))
        except OSError as error:
            raise BestqosError(f"cannot list connections: {error.strerror}") from None

    @property
    def worker_pid(self) -> int | None:
        """None while no worker is ready."""
        return self._worker.pid

    @property
    def stats(self) -> Mapping[str, int]:
        limited = self._counters()[RATE_LIMITED].packets
        return {f"worker_{name}": n for name, n in {**self._worker.counts, "rate_limited": limited}.items()}

    async def close(self, remove: bool) -> None:
        """Stop the worker. A table that stays goes on classifying by headers and earlier verdicts."""
        async with self._lock:
            await self._worker.configure([])
            table, self._table, self._settings, self._fallback = self._table, None, None, None
            if table:
                try:
                    if remove:
                        await table.remove()
                finally:
                    table.close()

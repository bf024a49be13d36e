"""Passes the router's events to the log and to `bestqos monitor`."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import AsyncIterator, Mapping

from bestqosd.errors import BestqosError

log = logging.getLogger(__name__)

_BACKLOG = 10_000
_DIVERSIONS_KEPT = 50
_LEVELS = {"warning": logging.WARNING, "diverted": logging.WARNING, "best_sets_changed": logging.DEBUG}


class Events:
    def __init__(self) -> None:
        self._queues: set[asyncio.Queue[dict[str, object]]] = set()
        self._diversions = deque[tuple[float, dict[str, object]]](maxlen=_DIVERSIONS_KEPT)

    def diversions(self) -> list[dict[str, object]]:
        """The latest, newest first, for readers who poll. Each has its age, as their clocks may differ."""
        now = time.monotonic()
        return [{**event, "age_s": round(now - at, 3)} for at, event in self._diversions]

    def publish(self, event: Mapping[str, object]) -> None:
        level = _LEVELS.get(str(event["event"]), logging.INFO)
        if log.isEnabledFor(level):
            details = " ".join(f"{key}={value}" for key, value in event.items() if key != "event")
            log.log(level, "%s", event.get("text") or f"{event['event']} {details}".rstrip())
        if event["event"] in ("diverted", "restored"):
            self._diversions.appendleft((time.monotonic(), {"time": time.time(), **event}))
        for queue in list(self._queues):
            if queue.full():
                self._queues.remove(queue)
            else:
                queue.put_nowait({"time": time.time(), **event})

    async def follow(self) -> AsyncIterator[dict[str, object]]:
        queue: asyncio.Queue[dict[str, object]] = asyncio.Queue(_BACKLOG)
        self._queues.add(queue)
        try:
            yield {"time": time.time(), "event": "monitoring"}
            while queue in self._queues or not queue.empty():
                yield await queue.get()
            raise BestqosError(f"the reader fell more than {_BACKLOG:,} events behind")
        finally:
            self._queues.discard(queue)

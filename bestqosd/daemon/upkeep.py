"""The daemon's periodic jobs: reviewing routes, repairing the kernel, saying it is alive."""

import asyncio
import contextlib
import math
import time

from bestqosd.daemon import systemd
from bestqosd.daemon.driver import Driver

_REPAIR_S = 3.0
_MISMATCH_S = 12.0
"""Mismatches are looked for this often, and at every inspection for so long after a change nearby."""
_PAUSE_S = 0.2
_REVIEW_S = 0.1


class Inspector:
    """Calls for a repair if there is any reason to look, and tells of new mismatches."""

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._told: list[str] = []
        self._told_at = -math.inf

    def run(self) -> float:
        """A chore."""
        driver = self._driver
        in_doubt = driver.sockets.trouble or driver.classifier.needs_repair or driver.dataplane.needs_repair
        if in_doubt or driver.classifier_trouble or driver.router.snapshot().slots() > 1:
            driver.damaged.set()
        if driver.state.trouble:
            driver.wake()  # Each step tries to store it again.
        now = time.monotonic()
        if now < driver.stirred_at + _MISMATCH_S or now >= self._told_at + _MISMATCH_S:
            known, self._told, self._told_at = self._told, driver.mismatches, now
            for text in self._told:
                if text not in known:
                    driver.events.publish({"event": "warning", "text": text})
        return _REPAIR_S


async def review_routes(driver: Driver) -> None:
    """Tell of missed bounds, and record each class's path, once routing has had its turn."""
    alarms = driver.alarms
    while True:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout_at(alarms.deadline if alarms.deadline < math.inf else None):
                await driver.routes_changed.wait()
                await asyncio.sleep(_REVIEW_S)
        driver.routes_changed.clear()
        snapshot, now, began = driver.router.snapshot(), time.monotonic(), time.thread_time()
        for event in alarms.review(snapshot, now):
            driver.events.publish(event)
        if driver.config.http:
            driver.history.classes.note(snapshot, alarms.found, now)
        # In a large domain that keeps changing, routing still has nine tenths of the processor.
        await asyncio.sleep(9 * (time.thread_time() - began))


async def repair(driver: Driver) -> None:
    slot_packets: dict[int, int] = {}
    while True:
        await driver.damaged.wait()
        driver.damaged.clear()
        if repaired := await driver.repair_classifier() + await driver.repair_dataplane():
            driver.events.publish({"event": "repaired", "entries": repaired})
            await asyncio.sleep(_PAUSE_S)
        if driver.sockets.trouble:
            driver.follow_interfaces()
        if driver.router.snapshot().slots() > 1:
            before, slot_packets = slot_packets, await driver.classifier.slot_packets()
            active = {slot for slot, packets in slot_packets.items() if packets != before.get(slot)}
            driver.router.set_active_slots(active, time.monotonic())
            driver.wake()


async def watch_classifier(driver: Driver) -> None:
    """Without its table no link is guarded, so that cannot wait for the next round of repair."""
    while True:
        await driver.classifier.wait_for_damage()
        driver.damaged.set()


async def send_refusals(driver: Driver) -> None:
    while True:
        await driver.refusals_changed.wait()
        await driver.send_refusals()
        await asyncio.sleep(0)


async def feed_watchdog() -> None:
    while interval_s := systemd.watchdog_interval_s():
        systemd.notify("WATCHDOG=1")
        await asyncio.sleep(interval_s)

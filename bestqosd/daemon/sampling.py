"""Reads the interfaces' counters and the echoes, as seldom as the links' load allows."""

import math
import time
from collections.abc import Callable, Mapping

from bestqosd.daemon.driver import Driver
from bestqosd.daemon.load_alarm import LoadAlarm, Sample
from bestqosd.protocol.ordering import HOLD_S

_IDLE_LOAD = 0.01
_IDLE_SAMPLE_S = 0.4
_RESTING_S = 9.0
"""Between samples while the alarm watches the load. The detector tells of silence and loss by itself."""
_HELD_UP_S = 0.002
_READINGS = 3


def timed_sample(read: Callable[[], Mapping[int, int]]) -> Sample:
    """Counters with the time at which they held, or the next load would come out too high.

    A reading may wait long for the kernel's routing lock, or for a processor, and is then taken again.
    """
    for _ in range(_READINGS):
        not_running = time.monotonic() - time.thread_time()
        sample = Sample(read(), time.monotonic())
        if sample.at - time.thread_time() - not_running < _HELD_UP_S:
            break
    return sample


class Sampler:
    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._alarm: LoadAlarm | None = None
        self._sampled_at = -math.inf
        driver.on_interfaces = self._doubt_alarm

    def run(self) -> float:
        """A chore."""
        driver = self._driver
        if driver.rerouting:
            return HOLD_S
        self._take(sample := timed_sample(driver.watch.tx_bytes))
        driver.read_links()
        if driver.config.http:
            driver.history.links.sample(driver.router.snapshot(), sample.at)
        settings, snapshot = driver.config.settings, driver.router.snapshot()
        interval_s = (
            settings.congestion.interval_s if settings.congestion else 0.1 if settings.measures else 1
        )
        loads = snapshot.loads()
        if idle := all(load < _IDLE_LOAD for load in loads.values()):
            interval_s = max(interval_s, _IDLE_SAMPLE_S)
        # A level falls, and measurements and history grow, only with Python's own samples.
        if not idle or settings.measures or driver.config.http or any(map(snapshot.level, loads)):
            self.close()
            return interval_s
        rates = self._idle_rates()
        if self._alarm is None or self._alarm.idle_bytes_per_s != rates:
            self.close()
            self._alarm = LoadAlarm(sample, rates, interval_s, self._ring)
        return max(interval_s, _RESTING_S)

    def refresh(self) -> None:
        """Before a command is answered, which should not show counts from the last sample at rest."""
        if self._alarm and time.monotonic() > self._sampled_at + _IDLE_SAMPLE_S:
            self.run()
            if not self._alarm:
                self._driver.hurry_chore(self.run, _IDLE_SAMPLE_S)

    def close(self) -> None:
        if self._alarm:
            self._alarm.close()
            self._alarm = None

    def _doubt_alarm(self) -> None:
        """Sampling takes the kernel's routing lock, so it lets a rerouting go first."""
        if self._alarm:
            self._driver.hurry_chore(self.run, _IDLE_SAMPLE_S)

    def _ring(self, last_idle: Sample) -> None:
        """Starting from that sample keeps the idle time before it from hiding the load."""
        self._alarm = None
        self._take(last_idle)
        self._driver.hurry_chore(self.run, 0)

    def _take(self, sample: Sample) -> None:
        if sample.at > self._sampled_at:
            self._sampled_at = sample.at
            if self._driver.router.set_sent_bytes(*sample):
                self._driver.wake()

    def _idle_rates(self) -> dict[int, float]:
        """In bytes a second, by interface."""
        settings = self._driver.config.settings
        share = min(_IDLE_LOAD, settings.congestion.deflection) if settings.congestion else _IDLE_LOAD
        links = ((one, settings.link(one.name)) for one in self._driver.watch.interfaces.values())
        return {one.index: share * 125 * link.speed_kbps(one) for one, link in links if link}

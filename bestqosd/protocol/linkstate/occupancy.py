"""How full an outgoing link is, and the congestion level that follows from it."""

import math

from bestqosd.protocol.settings import CongestionSettings
from bestqosd.routing.traffic import Level

BRIEF_QUEUE_LOAD = 0.3
STANDING_QUEUE_LOAD = 0.7


class Occupancy:
    """A level rises as soon as the average passes its threshold.

    It falls only once the average has stayed under the threshold, less the hysteresis, for the
    stability period.
    """

    def __init__(self) -> None:
        self.load = 0.0
        self.level = Level.CALM
        self._sampled_at, self._sent_bytes = 0.0, math.inf
        self._justified_at = dict.fromkeys((Level.DEFLECTING, Level.CRITICAL), -math.inf)

    @property
    def loaded(self) -> bool:
        """Whether our own traffic makes many packets queue, which would be mistaken for jitter."""
        return self.load > BRIEF_QUEUE_LOAD

    @property
    def busy(self) -> bool:
        """Whether it may keep the queue from ever emptying, which would be mistaken for a longer delay."""
        return self.load > STANDING_QUEUE_LOAD

    def sample(self, sent_bytes: int, bandwidth_kbps: int, settings: CongestionSettings, now: float) -> None:
        if sent_bytes >= self._sent_bytes:
            if now <= self._sampled_at:
                return
            kbps = (sent_bytes - self._sent_bytes) * 8 / 1000 / (now - self._sampled_at)
            self.load += settings.smoothing * (min(1.0, kbps / max(bandwidth_kbps, 1)) - self.load)
        self._sampled_at, self._sent_bytes = now, sent_bytes
        if not self.level and self.load < settings.deflection:
            return
        before, self.level = self.level, Level.CALM
        for level, threshold in (
            (Level.DEFLECTING, settings.deflection),
            (Level.CRITICAL, settings.critical),
        ):
            held = before >= level
            if self.load >= (threshold - settings.hysteresis if held else threshold):
                self.level, self._justified_at[level] = level, now
            elif held and now - self._justified_at[level] < settings.stability_s:
                self.level = level

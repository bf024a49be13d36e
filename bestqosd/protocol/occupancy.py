"""How full an outgoing link is, and the congestion level that follows from it."""

from bestqosd.protocol.settings import CongestionSettings
from bestqosd.routing.traffic import Level

_QUEUEING_LOAD = 0.7


class Occupancy:
    """A level rises as soon as the average passes its threshold.

    It falls only once the average has stayed under the threshold, less the hysteresis, for the
    stability period.
    """

    def __init__(self) -> None:
        self.load = 0.0
        self.level = Level.CALM
        self._last: tuple[float, int] | None = None
        self._justified_at = 0.0

    @property
    def busy(self) -> bool:
        """Whether packets may be waiting behind our own traffic."""
        return self.load > _QUEUEING_LOAD

    def sample(self, sent_bytes: int, bandwidth_kbps: int, settings: CongestionSettings, now: float) -> None:
        if self._last is not None and sent_bytes >= self._last[1]:
            if now <= self._last[0]:
                return
            kbps = (sent_bytes - self._last[1]) * 8 / 1000 / (now - self._last[0])
            self.load += settings.smoothing * (min(1.0, kbps / max(bandwidth_kbps, 1)) - self.load)
        self._last = (now, sent_bytes)
        thresholds = (settings.deflection, settings.critical)
        rising = sum(self.load >= threshold for threshold in thresholds)
        holding = sum(self.load >= threshold - settings.hysteresis for threshold in thresholds)
        if holding >= self.level:
            self.level = Level(max(self.level, rising))
            self._justified_at = now
        elif now - self._justified_at >= settings.stability_s:
            self.level = Level(holding)
            self._justified_at = now

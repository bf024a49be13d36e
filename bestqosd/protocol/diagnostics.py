"""What a router has to tell its operator: counters, events and standing warnings."""

from collections import Counter

_WARNING_S = 60.0
_MAX_WARNINGS = 100


class Diagnostics:
    def __init__(self) -> None:
        self.counters: Counter[str] = Counter()
        self._events: list[dict[str, object]] = []
        self._warnings: dict[str, float] = {}

    def count(self, name: str, amount: int = 1) -> None:
        self.counters[name] += amount

    def event(self, name: str, **details: object) -> None:
        self._events.append({"event": name, **details})

    def take_events(self) -> list[dict[str, object]]:
        events, self._events = self._events, []
        return events

    def warn(self, text: str, now: float) -> None:
        """A warning stands until its cause has not been seen for a minute, and is an event once."""
        if self._warnings.get(text, now) <= now:
            self._warnings = {other: self._warnings[other] for other in self.warnings(now)}
            if len(self._warnings) >= _MAX_WARNINGS:
                return
            self.event("warning", text=text)
        self._warnings[text] = now + _WARNING_S

    def warnings(self, now: float) -> list[str]:
        return [text for text, until in self._warnings.items() if until > now]

"""Metrics and their values as users write them."""

import difflib
import re
from collections.abc import Callable, Iterable

from bestqosd import units
from bestqosd.errors import BestqosError
from bestqosd.routing.weights import LINK_LIMIT, Metric, loss_probability, loss_weight

FORMATS: dict[Metric, Callable[[int], str]] = {
    Metric.DELAY: units.format_duration,
    Metric.BANDWIDTH: units.format_bandwidth,
    Metric.COST: str,
    Metric.JITTER: units.format_duration,
    Metric.LOSS: lambda ppm: units.format_fraction(ppm / 1e6),
}
"""For values in the units of JSON output, which differ from a `Weight`'s in loss alone."""

_BY_WORD = {metric.word: metric for metric in Metric}


def parse_metric_name(word: str) -> Metric:
    name = word.strip().lower()
    if name not in _BY_WORD:
        close = difflib.get_close_matches(name[:40], _BY_WORD, n=1)
        hint = f"did you mean {close[0]}?" if close else f"choose from {', '.join(_BY_WORD)}"
        raise BestqosError(f"{units.quoted(word)} is not a metric; {hint}")
    return _BY_WORD[name]


def parse_metrics(words: str | Iterable[str]) -> tuple[Metric, ...]:
    """A choice such as "delay,cost", or a list of the words, in `Metric` order without repeats."""
    names = re.findall(r"[^,\s]+", words) if isinstance(words, str) else words
    metrics = tuple(sorted({parse_metric_name(name) for name in names}))
    if not metrics:
        raise BestqosError(f"name at least one metric of {', '.join(_BY_WORD)}")
    return metrics


def parse_metric(metric: Metric, text: str, *, unit: str = "", decimal_comma: bool = False) -> int:
    """A value in a `Weight`'s units. `unit` applies to a bare number, which is otherwise refused."""
    if metric is Metric.BANDWIDTH:
        return units.parse_bandwidth_kbps(text, unit=unit, decimal_comma=decimal_comma)
    if metric in (Metric.DELAY, Metric.JITTER):
        return units.parse_duration_us(text, unit=unit, decimal_comma=decimal_comma)
    number, written = units.split_quantity(text, decimal_comma=decimal_comma)
    if metric is Metric.COST:
        if written or number != number.to_integral_value():
            raise BestqosError(f"{units.quoted(text)} is not a whole number")
        return int(number)
    # Tools disagree on whether a bare 0.1 is a percentage or a probability.
    if number and not (written or unit):
        raise BestqosError(f"{units.quoted(text)} needs a unit, as in 0.01% or 100ppm")
    return loss_weight(units.parse_fraction(text, unit=unit, decimal_comma=decimal_comma))


def parse_link_metric(metric: Metric, text: str, *, unit: str = "", decimal_comma: bool = False) -> int:
    """As `parse_metric`, held to what one link may have. A delay counts at least 1 µs."""
    value = parse_metric(metric, text, unit=unit, decimal_comma=decimal_comma)
    if value > LINK_LIMIT:
        largest = format_metric(metric, LINK_LIMIT)
        raise BestqosError(f"{units.quoted(text)} is above the largest {metric.word} of a link, {largest}")
    if value == 0 and metric is Metric.BANDWIDTH:
        raise BestqosError(f"{units.quoted(text)} is below the smallest bandwidth, 1kbit")
    return max(value, 1) if metric is Metric.DELAY else value


def format_metric(metric: Metric, value: int) -> str:
    return units.format_fraction(loss_probability(value)) if metric is Metric.LOSS else FORMATS[metric](value)

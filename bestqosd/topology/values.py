"""A link's values, from text to weights and policies, with a record of all that was assumed."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from functools import cache
from typing import TypeVar

from bestqosd.errors import BestqosError
from bestqosd.routing.expression import parse_policy, tag_names
from bestqosd.routing.notation import format_metric, parse_link_metric
from bestqosd.routing.traffic import MAX_TAGS
from bestqosd.routing.weights import LINK_LIMIT, Metric, Weight
from bestqosd.topology.columns import KM_PER_UNIT, Column, column_for, is_kind
from bestqosd.topology.draft import DraftLink, FileError
from bestqosd.topology.geography import FIBER_US_PER_KM
from bestqosd.topology.model import Direction
from bestqosd.units import quoted, split_quantity

DEFAULT_WEIGHT = Weight(delay_us=1_000, bandwidth_kbps=1_000_000, cost=1)

_METRICS = {metric.word: metric for metric in Metric}
_BARE_UNITS = {"delay": "ms", "jitter": "ms", "bandwidth": "Mbit/s", "loss": "%"}
_BLANKS = frozenset({"-", "--", "\u2013", "\u2014", "?", "n/a", "#n/a", "na", "nan", "none", "null"})
_YES = dict.fromkeys(("true", "yes", "y", "1", "x"), True) | dict.fromkeys(("false", "no", "n", "0"), False)
_ROUND_TRIP = re.compile(r"rtt|round.?trip", re.I)
_NOT_TAGS = {"any": "true", "all": "true", "yes": "true", "none": "false", "no": "false"}

_Value = TypeVar("_Value")
_Columns = dict[str, Column]
"""The columns in which a link has a value, by their meaning."""


class LinkValues:
    """Reads the links of one file. Equal texts are parsed once, since large files repeat them."""

    def __init__(self, tags: Mapping[str, int] | None, decimal_comma: bool) -> None:
        self.tags = dict(tags or {})
        self._tags_are_given = tags is not None
        self._decimal_comma = decimal_comma
        self._number = cache(self._parse_number)
        self._policy = cache(self._parse_policy)
        self._notes: dict[str, str] = {}
        self._missing: Counter[Metric] = Counter()
        self._derived: Counter[str] = Counter()
        self._links = 0

    def directions(self, link: DraftLink, apart_km: float | None) -> tuple[Direction, Direction | None]:
        """Forward and backward. `apart_km` is the distance between the ends, where that is known."""
        self._links += 1
        columns, reverse = _columns(link)
        weight = Weight(*[self._metric(link, columns, word, apart_km) for word in _METRICS])
        forward = self._direction(link, columns, weight)
        if link.directed or ("oneway" in columns and _parsed(link, columns["oneway"], _yes)):
            return forward, None
        if not reverse:
            return forward, forward
        columns |= reverse
        values = [
            _parsed(link, reverse[word], self._number) if word in reverse else weight[metric]
            for word, metric in _METRICS.items()
        ]
        return forward, self._direction(link, columns, Weight(*values))

    def kind(self, link: DraftLink) -> str:
        text = next((text.strip() for name, text in link.values.items() if is_kind(name)), "")
        if text.lower() not in ("", "wireguard", "ethernet", *_BLANKS):
            note = f"took links of kind {quoted(text)} for ethernet; the only other kind is wireguard"
            self._notes.setdefault("kind", note)
        return "wireguard" if text.lower() == "wireguard" else "ethernet"

    def assumptions(self) -> list[str]:
        notes = list(self._notes.values())
        for basis, count in self._derived.items():
            notes.append(f"no delay for {self._share(count)}: took {FIBER_US_PER_KM}us per km of {basis}")
        for metric, count in sorted(self._missing.items()):
            # Most files say nothing of jitter and loss, and that is not worth a remark.
            if DEFAULT_WEIGHT[metric] or count < self._links:
                value = format_metric(metric, DEFAULT_WEIGHT[metric])
                notes.append(f"no {metric.word} for {self._share(count)}: assumed {value}")
        return notes

    def _share(self, count: int) -> str:
        return "any link" if count == self._links else f"{count} of {self._links} links"

    def _metric(self, link: DraftLink, columns: _Columns, word: str, apart_km: float | None) -> int:
        if word in columns:
            return _parsed(link, columns[word], self._number)
        if word == "delay" and "distance" in columns:
            self._derived["fibre, from each link's length"] += 1
            return _fiber_delay_us(_parsed(link, columns["distance"], self._kilometers))
        if word == "delay" and apart_km is not None:
            self._derived["fibre, from the routers' longitude and latitude"] += 1
            return _fiber_delay_us(apart_km)
        self._missing[_METRICS[word]] += 1
        return DEFAULT_WEIGHT[_METRICS[word]]

    def _parse_number(self, text: str, column: Column) -> int:
        if column.meaning == "delay" and _ROUND_TRIP.search(column.unit):
            raise BestqosError("a link's delay is one way; halve the round trip, and rename this")
        number, written = split_quantity(text, decimal_comma=self._decimal_comma)
        if column.spelling == "weight" and not written and number != round(number):
            self._notes[column.name] = f"{quoted(column.name)} has fractions: rounded them to whole costs"
            text = str(round(number))
        guess = _BARE_UNITS.get(column.meaning, "") if number and not (written or column.unit) else ""
        try:
            value = parse_link_metric(
                _METRICS[column.meaning], text, unit=column.unit or guess, decimal_comma=self._decimal_comma
            )
        except BestqosError as error:
            raise BestqosError(
                f"{error} (it has no unit, so was read as {guess})" if guess else error
            ) from None
        if guess:
            note = f"has numbers without a unit, which is ambiguous: read {text} as {text}{guess}"
            self._notes.setdefault(column.name, f"{quoted(column.name)} {note}")
        return value

    def _kilometers(self, text: str, column: Column) -> float:
        number, written = split_quantity(text, decimal_comma=self._decimal_comma)
        unit = (written or column.unit or "km").lower()
        if unit not in KM_PER_UNIT:
            raise BestqosError(f"{quoted(text)} is not a distance: write it like 350km")
        return float(number) * KM_PER_UNIT[unit]

    def _direction(self, link: DraftLink, columns: _Columns, weight: Weight) -> Direction:
        if "allow" not in columns:
            return Direction(weight)
        policy = _parsed(link, columns["allow"], self._policy)
        return Direction(weight, link.values[columns["allow"].name].strip(), policy)

    def _parse_policy(self, text: str, column: Column) -> int:
        if not self._tags_are_given:
            self._number_tags(text)
        return parse_policy(text, self.tags)

    def _number_tags(self, text: str) -> None:
        for tag in tag_names(text):
            if any(tag.casefold() == known.casefold() for known in self.tags):
                continue
            if len(self.tags) == MAX_TAGS:
                raise BestqosError(f"{quoted(tag)} is one tag more than the limit of {MAX_TAGS}")
            if meant := _NOT_TAGS.get(tag.lower()):
                self._notes[tag] = (
                    f"read {quoted(tag)} in a policy as the name of a tag; did you mean {meant}?"
                )
            self.tags[tag] = len(self.tags)


def _columns(link: DraftLink) -> tuple[_Columns, _Columns]:
    """What the link gives for both directions, and what it gives for the reverse alone."""
    both: _Columns = {}
    reverse: _Columns = {}
    for name, text in link.values.items():
        column = column_for(name)
        text = text.strip()
        if column is None or not text or (column.meaning != "allow" and text.lower() in _BLANKS):
            continue
        columns = reverse if column.reverse else both
        rival = columns.get(column.meaning)
        # Graph tools add a `weight` beside a cost, so the lower rank wins. Two policies are always a mistake.
        if rival is not None and (rival.rank == column.rank or column.meaning == "allow"):
            raise FileError(
                link.line, f"both {quoted(rival.name)} and {quoted(name)} give the {column.meaning}"
            )
        if rival is None or column.rank < rival.rank:
            columns[column.meaning] = column
    return both, reverse


def _parsed(link: DraftLink, column: Column, parse: Callable[[str, Column], _Value]) -> _Value:
    try:
        return parse(link.values[column.name].strip(), column)
    except BestqosError as error:
        line = (link.value_lines or {}).get(column.name, link.line)
        raise FileError(line, f"{column.name[:80]}: {error}") from None


def _yes(text: str, column: Column) -> bool:
    if text.lower() not in _YES:
        raise BestqosError(f"{quoted(text)} is neither true nor false")
    return _YES[text.lower()]


def _fiber_delay_us(kilometers: float) -> int:
    return min(max(1, round(kilometers * FIBER_US_PER_KM)), LINK_LIMIT)

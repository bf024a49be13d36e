"""Durations, bandwidths and fractions as people write them, and back.

Arithmetic is decimal, so "0.1ms" is exactly 100 µs. A value that could mean two things is refused
with both meanings named.
"""

import re
import unicodedata
from collections.abc import Mapping
from decimal import ROUND_HALF_UP, Decimal

from bestqosd.errors import BestqosError

_MAX_LENGTH = 64
_LARGEST = Decimal(2**63)
_QUANTITY = re.compile(r"([+-]?[.,]?[0-9](?:[0-9.,_' ]*[0-9])?\.?(?:[eE][+-]?[0-9]{1,3})?) *(.*)")
_PLAIN = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,_' ])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)[.,][0-9]+)?")
_BYTES = re.compile(r"[kKmMgGtT]?B(?:ps|/s|/sec)?")


def _spellings(*rows: tuple[str, str]) -> dict[str, Decimal]:
    return {word: Decimal(scale) for scale, words in rows for word in words.split()}


DURATION_UNITS = _spellings(
    ("0.001", "ns nsec nanosecond nanoseconds"),
    ("1", "us μs usec μsec usecs microsecond microseconds"),
    ("1e3", "ms msec msecs millis millisecond milliseconds"),
    ("1e6", "s sec secs second seconds"),
    ("6e7", "min mins minute minutes"),
    ("3.6e9", "h hour hours"),
)
BANDWIDTH_UNITS = {
    prefix + suffix: Decimal(scale)
    for scale, prefixes in (
        ("0.001", ("",)),
        ("1", ("k", "kilo")),
        ("1e3", ("m", "meg", "mega")),
        ("1e6", ("g", "gig", "giga")),
        ("1e9", ("t", "tera")),
    )
    for prefix in prefixes
    for suffix in ("", "b", "bit", "bits", "bps", "b/s", "bit/s", "bits/s", "b/sec", "bit/sec", "bits/sec")
    if prefix or suffix not in ("", "b")
} | _spellings(("1e6", "ge gbe gige"))
FRACTION_UNITS = _spellings(("0.01", "% percent pct"), ("0.001", "‰"), ("1e-6", "ppm"))


def quoted(text: object) -> str:
    """A user's text, short enough for a message and with control characters spelt out."""
    shown = str(text)
    return repr(shown if len(shown) <= 60 else shown[:57] + "...")


def split_quantity(text: str, *, decimal_comma: bool = False) -> tuple[Decimal, str]:
    """The number, and the unit as written ("" for none).

    `decimal_comma` says that the text comes from a place where "1,500" means one and a half.
    """
    plain = unicodedata.normalize("NFKC", text.strip()[: _MAX_LENGTH + 1]).replace("\u2019", "'")
    found = _QUANTITY.fullmatch(plain) if len(text.strip()) <= _MAX_LENGTH else None
    if found is None:
        raise BestqosError(f"{quoted(text)} is not a number")
    digits, _, exponent = found[1].lower().partition("e")
    number = Decimal(_with_decimal_point(digits, text, decimal_comma)).scaleb(int(exponent or 0))
    if number < 0:
        raise BestqosError(f"{quoted(text)} is negative")
    if number >= _LARGEST:
        raise BestqosError(f"{quoted(text)} is too large")
    return number, found[2]


def _with_decimal_point(digits: str, text: str, decimal_comma: bool) -> str:
    grouped = _GROUPED.fullmatch(digits)
    marks = [char for char in digits if char in ".,_' "]
    if grouped and marks == ["." if decimal_comma else ","]:
        whole, fractional = digits.replace(marks[0], ""), Decimal(digits.replace(",", ".")).normalize()
        raise BestqosError(f"{quoted(text)} is ambiguous: write {whole} or {fractional:f}")
    if grouped and marks not in (["."], [","]):
        digits = digits.replace(grouped[1], "")
    digits = digits.replace(",", ".")
    if not _PLAIN.fullmatch(digits):
        raise BestqosError(f"{quoted(text)} is not a number")
    return digits


def _scaled(
    text: str, number: Decimal, unit: str, units: Mapping[str, Decimal], kind: str, example: str
) -> Decimal:
    if not unit and number == 0:
        return number
    if not unit:
        raise BestqosError(f"{quoted(text)} needs a unit, as in {example}")
    scale = units.get(unit.casefold().replace(" ", ""))
    if scale is None:
        raise BestqosError(f"{quoted(text)} is not {kind}: write it like {example}")
    if number * scale >= _LARGEST:
        raise BestqosError(f"{quoted(text)} is too large")
    return number * scale


def _whole(number: Decimal) -> int:
    return int(number.to_integral_value(ROUND_HALF_UP))


def parse_duration_us(text: str, *, unit: str = "", decimal_comma: bool = False) -> int:
    """`unit` applies to a bare number; without it only 0 may be bare."""
    number, written = split_quantity(text, decimal_comma=decimal_comma)
    return _whole(_scaled(text, number, written or unit, DURATION_UNITS, "a duration", "200us, 4ms or 1.5s"))


def parse_bandwidth_kbps(text: str, *, unit: str = "", decimal_comma: bool = False) -> int:
    number, written = split_quantity(text, decimal_comma=decimal_comma)
    unit = written or unit
    if _BYTES.fullmatch(unit):
        raise BestqosError(
            f"{quoted(text)} is ambiguous: {unit} may mean bytes or bits; write bits, as in 100Mbit or 10Gbps"
        )
    kbps = _scaled(text, number, unit, BANDWIDTH_UNITS, "a bandwidth", "512kbit, 100Mbit or 10Gbit")
    if 0 < kbps < 1:
        raise BestqosError(f"{quoted(text)} is below the smallest bandwidth, 1kbit")
    return _whole(kbps)


def parse_fraction(text: str, *, unit: str = "", decimal_comma: bool = False) -> float:
    """A share from 0 to 1: "0.01%", "100ppm" or, with no unit anywhere, "0.0001"."""
    number, written = split_quantity(text, decimal_comma=decimal_comma)
    if written or unit:
        number = _scaled(text, number, written or unit, FRACTION_UNITS, "a share", "0.01% or 100ppm")
    elif number > 1:
        raise BestqosError(f"{quoted(text)} needs a unit, as in 0.01% or 100ppm")
    if number > 1:
        raise BestqosError(f"{quoted(text)} is more than 100%")
    return float(number)


def _trimmed(value: float, places: int) -> str:
    return f"{value:.{places}f}".rstrip("0").rstrip(".")


def format_duration(us: float) -> str:
    """Exact for whole microseconds, so it parses back to the same value."""
    if us >= 1e6:
        return _trimmed(us / 1e6, 6) + "s"
    return _trimmed(us / 1e3, 3) + "ms" if us >= 1e3 else f"{us:.0f}us"


def format_bandwidth(kbps: float) -> str:
    """Exact for whole kbit/s, so it parses back to the same value."""
    for places, unit in ((9, "Tbit"), (6, "Gbit"), (3, "Mbit")):
        if kbps >= 10**places:
            return _trimmed(kbps / 10**places, places) + unit
    return f"{kbps:.0f}kbit"


def format_fraction(share: float) -> str:
    return _trimmed(abs(share) * 100, 6) + "%"

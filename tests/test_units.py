import pytest
from hypothesis import given
from hypothesis import strategies as st

from bestqosd.errors import BestqosError
from bestqosd.units import (
    format_bandwidth,
    format_duration,
    parse_bandwidth_kbps,
    parse_duration_us,
    parse_fraction,
)

SPELLINGS = [
    (
        parse_duration_us,
        4000,
        ["4ms", " 4 ms ", "4MS", "4\u00a0msec", "0.004s", "4e3us", "4 000 µs", "4000μs"],
    ),
    (parse_duration_us, 500, ["0.5ms", ".5ms", "0,5 ms", "0,500ms", "500000ns"]),
    (parse_duration_us, 0, ["0", "0ms", "0.0"]),
    (
        parse_bandwidth_kbps,
        10**7,
        ["10G", "10g", "10 Gbps", "10GBPS", "10Gbit", "10 Gb/s", "10GBIT/S", "10GbE"],
    ),
    (
        parse_bandwidth_kbps,
        10**7,
        ["10000M", "10,000,000 kbit/s", "10.000.000k", "10,000.0 Mbit", "1E+10 bps"],
    ),
    (parse_fraction, 0.0001, ["0.01%", "0,01 %", "100ppm", "100 PPM", "0.0001"]),
]


@pytest.mark.parametrize(("parse", "value", "texts"), SPELLINGS)
def test_every_spelling_gives_the_same_value(parse, value, texts):
    assert {text: parse(text) for text in texts} == dict.fromkeys(texts, value)


@pytest.mark.parametrize(
    ("parse", "text", "cause"),
    [
        (parse_duration_us, "4", "needs a unit"),
        (parse_duration_us, "-4ms", "negative"),
        (parse_duration_us, "4m", "not a duration"),
        (parse_duration_us, "1,500ms", "ambiguous: write 1500 or 1.5"),
        (parse_duration_us, "1 5ms", "not a number"),
        (parse_duration_us, "1.2.3ms", "not a number"),
        (parse_duration_us, "inf", "not a number"),
        (parse_duration_us, "1e999s", "too large"),
        (parse_duration_us, "4ms" + " " * 300 + "x", "not a number"),
        (parse_bandwidth_kbps, "10MB/s", "bytes or bits"),
        (parse_bandwidth_kbps, "10bps", "below the smallest"),
        (parse_bandwidth_kbps, "4ms", "not a bandwidth"),
        (parse_fraction, "101%", "more than 100%"),
        (parse_fraction, "5", "needs a unit"),
    ],
)
def test_a_bad_value_names_its_cause(parse, text, cause):
    with pytest.raises(BestqosError, match=cause):
        parse(text)


def test_a_decimal_comma_locale_swaps_which_mark_is_ambiguous():
    assert parse_duration_us("1,500ms", decimal_comma=True) == 1500
    assert parse_duration_us("1.500,5ms", decimal_comma=True) == 1_500_500
    with pytest.raises(BestqosError, match="ambiguous"):
        parse_duration_us("1.500ms", decimal_comma=True)


@given(st.integers(1, 2**40))
def test_formatted_values_parse_back_exactly(value):
    assert parse_duration_us(format_duration(value)) == value
    assert parse_bandwidth_kbps(format_bandwidth(value)) == value


@given(st.text("0123456789.,_' eE+-%msGbit/µ²٣", max_size=12), st.booleans())
def test_any_text_gives_a_value_or_a_message(text, decimal_comma):
    for parse in (parse_duration_us, parse_bandwidth_kbps, parse_fraction):
        try:
            assert parse(text, decimal_comma=decimal_comma) >= 0
        except BestqosError as error:
            assert repr(text) in str(error)

"""The comparison of JSON documents notices what would break a program, and allows additions."""

import pytest

from tests.releases.shapes import Shape

BEFORE = {"rows": [{"id": "a", "load": 0.5}, {"id": "b", "load": None}], "routes": {"a": [{"cost": 1}]}}


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"rows": [{"load": 0.5}]}, ".rows[].id is gone"),
        ({"rows": [{"id": 1, "load": 0.5}]}, ".rows[].id was str, and is int"),
        ({"rows": [{"id": "a", "load": None}]}, ".rows[].load was float or null, and is null"),
        (
            {"rows": [{"id": "a", "load": 0.5}, {"load": 0.5}]},
            ".rows[].id was always there, and is sometimes missing",
        ),
        ({"routes": {"a": [{"cost": 1.0}]}}, ".routes[][].cost was int, and is float"),
        ({"routes": [[{"cost": 1}]]}, ".routes was dict, and is list"),
    ],
)
def test_a_change_that_would_break_a_reader_is_named(change, fault):
    assert Shape([BEFORE]).broken_by(Shape([BEFORE | change])) == [fault]


def test_more_keys_other_names_and_whole_numbers_break_nothing():
    after = {"rows": [{"id": "c", "load": 1, "more": []}], "routes": {"z": [{"cost": 2}]}, "extra": 1}
    assert Shape([BEFORE]).broken_by(Shape([after])) == []
    assert Shape([BEFORE]).values_lost_in(Shape([after]), {"id", "load"}) == {".routes[][].cost": {1}}


def test_what_no_sample_fills_is_reported():
    samples = [{"a": [], "b": [], "c": None, "d": None}, {"a": [1], "b": [], "c": 1, "d": None}]
    assert Shape(samples).unfilled() == {".b", ".d"}

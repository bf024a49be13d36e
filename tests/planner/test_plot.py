import pytest

from bestqosd.errors import BestqosError
from bestqosd.planner.plot import draw, staircase
from bestqosd.routing.weights import Metric


def test_a_matplotlib_that_is_too_old_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.__version_info__", (3, 6, 3), raising=False)
    with pytest.raises(BestqosError, match=r"3\.8 or later"):
        draw(tmp_path / "plot.svg", "", [], [Metric.DELAY, Metric.COST], {}, None)


def test_the_staircase_keeps_the_points_that_nothing_covers():
    points = [(3, 1), (1, 5), (2, 7), (1, 6), (4, 1)]
    assert staircase(points, (1, 1)) == [(1, 5), (3, 1)]
    assert staircase(points, (1, -1)) == [(1, 6), (2, 7)]
    assert staircase(points, (-1, 1)) == [(4, 1)]

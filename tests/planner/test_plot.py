from bestqosd.planner.plot import staircase


def test_the_staircase_keeps_the_points_that_nothing_covers():
    points = [(3, 1), (1, 5), (2, 7), (1, 6), (4, 1)]
    assert staircase(points, (1, 1)) == [(1, 5), (3, 1)]
    assert staircase(points, (1, -1)) == [(1, 6), (2, 7)]
    assert staircase(points, (-1, 1)) == [(4, 1)]

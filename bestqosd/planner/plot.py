"""A best set drawn as performance classes.

Each route is a point, and the shaded corner behind it holds every requirement that the route meets.
The edge of their union is a staircase: a requirement outside it cannot be met by any path.
"""

import itertools
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from bestqosd.errors import BestqosError
from bestqosd.planner.route import Route
from bestqosd.routing.weights import Metric

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_FORMATS = (".png", ".svg", ".pdf")
_MAX_NUMBERED = 10
_UNITS: Mapping[Metric, tuple[tuple[float, str], ...]] = {
    Metric.DELAY: ((1, "µs"), (1e3, "ms")),
    Metric.BANDWIDTH: ((1, "kbit/s"), (1e3, "Mbit/s"), (1e6, "Gbit/s")),
    Metric.COST: ((1, ""),),
    Metric.JITTER: ((1, "µs"), (1e3, "ms")),
    Metric.LOSS: ((1, "ppm"), (1e4, "%")),
}
_BOUND_COLOR = "#b2182b"


def check_target(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in _FORMATS:
        raise BestqosError(f"{path}: the name of a plot must end in one of {', '.join(_FORMATS)}")


def draw(
    path: str | os.PathLike[str],
    title: str,
    routes: Sequence[Route],
    metrics: Sequence[Metric],
    bounds: Mapping[Metric, int],
    chosen: Route | None,
) -> None:
    """One panel for each pair of metrics. `bounds` are in the units of a route's fields."""
    check_target(path)
    if len(metrics) < 2:
        raise BestqosError("a plot needs at least two metrics")
    try:
        from matplotlib import __version_info__, rc_context
        from matplotlib.figure import Figure
    except ImportError:
        raise BestqosError("plots need matplotlib: pip install matplotlib") from None
    # The Debian package finds the system's, whatever its age.
    if __version_info__ < (3, 8):
        raise BestqosError("plots need matplotlib 3.8 or later")
    pairs = list(itertools.combinations(metrics, 2))
    columns = 5 if len(pairs) == 10 else min(3, len(pairs))
    rows = len(pairs) // columns
    # Names are text, never TeX, and one with a glyph that the font lacks is no cause for a warning.
    with rc_context({"text.parse_math": False, "font.size": 9}), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        figure = Figure(figsize=(max(7, 4.2 * columns), 3.8 * rows + 1.5), layout="constrained")
        figure.suptitle(_printable(title), fontsize=12)
        for index, (across, up) in enumerate(pairs, 1):
            axes = figure.add_subplot(rows, columns, index)
            _panel(axes, routes, _Axis(across, routes, bounds), _Axis(up, routes, bounds), chosen)
        legend: dict[str, Artist] = {}
        for axes in figure.axes:
            legend |= {label: handle for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)}
        figure.legend(
            legend.values(), legend.keys(), loc="outside lower center", frameon=False, ncols=min(columns, 2)
        )
        try:
            figure.savefig(path, dpi=130)
        except OSError as error:
            raise BestqosError(f"{path}: {error.strerror}") from None


class _Axis:
    def __init__(self, metric: Metric, routes: Sequence[Route], bounds: Mapping[Metric, int]) -> None:
        self._key = metric.json_key
        values = [getattr(route, self._key) for route in routes]
        values += [bounds[metric]] if metric in bounds else []
        self._scale, unit = max(entry for entry in _UNITS[metric] if entry[0] <= max(*values, 1))
        low, high = min(values) / self._scale, max(values) / self._scale
        margin = 0.15 * (high - low or high or 1)
        self.title = f"{metric.word} ({unit})" if unit else metric.word
        self.limits = max(low - margin, -margin / 4), high + margin
        self.sign = -1 if metric is Metric.BANDWIDTH else 1
        self.worst = self.limits[self.sign > 0]
        self.bound = bounds[metric] / self._scale if metric in bounds else None

    def place(self, route: Route) -> float:
        return float(getattr(route, self._key) / self._scale)


def staircase(points: Sequence[tuple[float, float]], signs: tuple[int, int]) -> list[tuple[float, float]]:
    """The points that no other covers, from best to worst across. A sign is -1 where more is better."""
    steps: list[tuple[float, float]] = []
    for x, y in sorted(points, key=lambda point: (signs[0] * point[0], signs[1] * point[1])):
        if not steps or signs[1] * y < signs[1] * steps[-1][1]:
            steps.append((x, y))
    return steps


def _panel(axes: "Axes", routes: Sequence[Route], across: _Axis, up: _Axis, chosen: Route | None) -> None:
    points = [(across.place(route), up.place(route)) for route in routes]
    steps = staircase(points, (across.sign, up.sign))
    xs, ys = [*(x for x, _ in steps), across.worst], [*(y for _, y in steps), steps[-1][1]]
    axes.fill_between(xs, ys, up.worst, step="post", color="#d6e6f4", label="requirements that can be met")
    axes.step([xs[0], *xs], [up.worst, *ys], where="post", color="#2166ac", linewidth=1.3)
    if len(routes) > _MAX_NUMBERED:
        all_xs, all_ys = zip(*points, strict=True)
        axes.scatter(all_xs, all_ys, s=12, color="#2166ac", zorder=3, label=f"{len(routes)} routes")
    else:
        _number_routes(axes, routes, points, (across.worst, up.worst))
    for line, axis in ((axes.axvline, across), (axes.axhline, up)):
        if axis.bound is not None:
            line(axis.bound, color=_BOUND_COLOR, linestyle="--", linewidth=1, label="bound")
    if chosen is not None:
        place = [across.place(chosen)], [up.place(chosen)]
        axes.scatter(*place, s=170, facecolors="none", edgecolors=_BOUND_COLOR, zorder=4, label="chosen")
    axes.set(xlabel=across.title, ylabel=up.title, xlim=across.limits, ylim=up.limits)
    axes.spines[["top", "right"]].set_visible(False)


def _number_routes(
    axes: "Axes", routes: Sequence[Route], points: list[tuple[float, float]], worst: tuple[float, float]
) -> None:
    numbers: dict[tuple[float, float], list[str]] = {}
    for number, (route, (x, y)) in enumerate(zip(routes, points, strict=True), 1):
        axes.plot([x, x, worst[0]], [worst[1], y, y], color="#2166ac", linewidth=0.6, linestyle=":")
        axes.scatter([x], [y], s=30, color=f"C{number - 1}", zorder=3, label=f"{number}: {_caption(route)}")
        numbers.setdefault((x, y), []).append(str(number))
    for point, shared in numbers.items():
        axes.annotate(",".join(shared), point, xytext=(7, 6), textcoords="offset points")


def _caption(route: Route) -> str:
    path = " > ".join(route.path)
    path = path if len(path) <= 70 else f"{path[:33]} … {path[-33:]}"
    return _printable(path if route.allow == "true" else f"{path}  [{route.allow[:40]}]")


def _printable(text: str) -> str:
    return "".join(char if char.isprintable() else "?" for char in text)

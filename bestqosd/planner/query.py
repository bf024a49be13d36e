"""What the user asks of a topology, checked and in the routing core's terms."""

import difflib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from bestqosd.errors import BestqosError, blaming
from bestqosd.routing.expression import is_tag_name
from bestqosd.routing.notation import parse_metric, parse_metric_name, parse_metrics
from bestqosd.routing.relay import Algorithm
from bestqosd.routing.traffic import EVERYTHING, tagged
from bestqosd.routing.weights import DEFAULT_METRICS, Metric
from bestqosd.topology import Topology
from bestqosd.topology.lookup import find_router
from bestqosd.units import quoted

ALGORITHMS = ("exact", *Algorithm)

_MAX_BUDGET = 1_000_000


@dataclass(frozen=True)
class Query:
    source: str
    destinations: tuple[str, ...]
    metrics: tuple[Metric, ...]
    traffic: int
    bounds: tuple[tuple[Metric, int], ...]
    prefer: Metric | None
    max_routes: int
    algorithm: str
    notes: tuple[str, ...]


def _bound_option(metric: Metric) -> str:
    return f"--{'min' if metric is Metric.BANDWIDTH else 'max'}-{metric.word}"


def parse_query(
    topology: Topology,
    source: str,
    to: str | None,
    metrics: str | Iterable[str] | None,
    tags: str | Iterable[str] | None,
    bounds: Mapping[Metric, str | int | None],
    prefer: str | None,
    max_routes: int | None,
    algorithm: str,
) -> Query:
    notes: list[str] = []
    with blaming("--from"):
        source = find_router(topology, source)
    with blaming("--to"):
        destinations = _destinations(topology, source, to)
    with blaming("--prefer"):
        preferred = None if prefer is None else parse_metric_name(prefer)
    limits = {}
    for metric, text in bounds.items():
        if text is not None:
            with blaming(_bound_option(metric)):
                limits[metric] = parse_metric(metric, str(text))
    if max_routes is not None and not 1 <= max_routes <= _MAX_BUDGET:
        raise BestqosError(f"--max-routes: {max_routes} is not a number from 1 to {_MAX_BUDGET:,}")
    algorithm = algorithm.strip().lower()
    needed = set(limits) if preferred is None else {*limits, preferred}
    if algorithm != "exact":
        _check_relay(algorithm, limits, preferred, max_routes)
        needed |= {Metric.DELAY, Metric.COST}
    if tags is None and topology.tags and algorithm != "exact":
        tags = ()
        notes.append("planned for traffic with no tags; choose other traffic with --tags")
    elif tags is None and topology.tags and preferred is not None:
        notes.append("a chosen route may admit only some traffic; name the traffic with --tags")
    with blaming("--tags"):
        traffic = EVERYTHING if tags is None else _traffic(topology, tags, notes)
    with blaming("--metrics"):
        in_use = _metrics(topology, metrics, needed, notes)
    limited = tuple(limits.items())
    return Query(
        source, destinations, in_use, traffic, limited, preferred, max_routes or 0, algorithm, tuple(notes)
    )


def _destinations(topology: Topology, source: str, to: str | None) -> tuple[str, ...]:
    if to is None:
        return tuple(name for name in topology.routers if name != source)
    destination = find_router(topology, to)
    if destination == source:
        raise BestqosError(f"{quoted(to)} is also the source")
    return (destination,)


def _check_relay(
    algorithm: str, limits: Mapping[Metric, int], prefer: Metric | None, budget: int | None
) -> None:
    if algorithm not in ALGORITHMS:
        raise BestqosError(f"--algorithm: {quoted(algorithm)} is not one of {', '.join(ALGORITHMS)}")
    unusable = [_bound_option(metric) for metric in limits if metric not in (Metric.DELAY, Metric.BANDWIDTH)]
    if prefer not in (None, Metric.COST) and not (algorithm == "ldp" and prefer is Metric.DELAY):
        unusable.append(f"--prefer {prefer.word}")
    if budget is not None:
        unusable.append("--max-routes")
    if unusable:
        raise BestqosError(
            f"--algorithm {algorithm} seeks one cheap path within a delay, and cannot take {unusable[0]}"
        )


def _metrics(
    topology: Topology, words: str | Iterable[str] | None, needed: set[Metric], notes: list[str]
) -> tuple[Metric, ...]:
    """A best set holds the answer to a bound or a preference only if the search used that metric."""
    chosen = DEFAULT_METRICS if words is None else parse_metrics(words)
    added = sorted(needed.difference(chosen))
    if added and words is not None:
        notes.append(
            f"added {' and '.join(metric.word for metric in added)} to the metrics, as the request needs"
        )
    metrics = tuple(sorted({*chosen, *added}))
    for metric in (Metric.JITTER, Metric.LOSS):
        if metric in metrics and not any(way.weight[metric] for _, _, way in topology.arcs()):
            notes.append(f"no link has any {metric.word}: assumed 0")
    return metrics


def _traffic(topology: Topology, tags: str | Iterable[str], notes: list[str]) -> int:
    """The traffic that has these tags and none of the topology's others."""
    known = {name.casefold(): name for name in topology.tags}
    present = set()
    for name in re.findall(r"[^,\s]+", tags) if isinstance(tags, str) else tags:
        if not is_tag_name(name):
            raise BestqosError(f"{quoted(name)} is not the name of a tag")
        if name in topology.tags or name.casefold() in known:
            present.add(name if name in topology.tags else known[name.casefold()])
        # Planning for a misspelt tag would show routes that the real one is refused.
        elif close := difflib.get_close_matches(name.casefold()[:80], known, n=1, cutoff=0.8):
            raise BestqosError(f"unknown tag {quoted(name)}; did you mean {quoted(known[close[0]])}?")
        else:
            notes.append(f"no link's policy mentions the tag {quoted(name)}, so it changes nothing")
    traffic = EVERYTHING
    for name, tag_id in topology.tags.items():
        traffic &= tagged(tag_id) if name in present else ~tagged(tag_id)
    return traffic

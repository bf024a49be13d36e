"""`bestqos sim`: what failures would do to a topology."""

import sys
from collections import Counter, defaultdict
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bestqosd.cli.cells import Row, print_rows
from bestqosd.cli.flags import JsonFlag
from bestqosd.cli.output import print_json, printable, warn
from bestqosd.errors import BestqosError
from bestqosd.routing.notation import parse_metrics
from bestqosd.units import format_duration, parse_fraction, quoted

if TYPE_CHECKING:
    from bestqosd.protocol.settings import Settings
    from bestqosd.routing.weights import Metric
    from bestqosd.sim.what_if import Outcome, Plan
    from bestqosd.topology.model import Topology

_TRAFFIC = ("messages", "bytes", "link_reports")
_DEFAULT_EVENTS = 6
_UNPROTECTED_SHOWN = 20


def sim(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(metavar="TOPOLOGY", help="A topology file.")],
    policy: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Say where its classes would miss their bounds. "
            "Without --fail and --events, every link and router fails in turn.",
        ),
    ] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same run.")] = 1,
    events: Annotated[
        int | None,
        typer.Option(
            min=0, max=10_000, help=f"Random failures and repairs: {_DEFAULT_EVENTS}, or none with --fail."
        ),
    ] = None,
    fail: Annotated[
        list[str] | None, typer.Option(metavar="A|A,B", help="Fail this router or link. May be repeated.")
    ] = None,
    metrics: Annotated[str, typer.Option(help="The metrics that the routers use.")] = "delay,bandwidth,cost",
    loss: Annotated[
        str, typer.Option(help="The share of protocol datagrams that is lost, up to 20%.")
    ] = "0%",
    compare: Annotated[
        bool,
        typer.Option(
            "--compare/--no-compare",
            help="Run it again with plain flooding, to compare traffic. On, except for large topologies.",
        ),
    ] = True,
    as_json: JsonFlag = False,
) -> None:
    """Simulate failures on a topology, with the real protocol."""
    from bestqosd.sim.what_if import LARGE, Plan, check
    from bestqosd.topology import read_topology

    topology = read_topology(file)
    for assumption in topology.assumptions:
        warn(assumption)
    failures = tuple(_failure(topology, text) for text in fail or ())
    count = events if events is not None else 0 if failures else _DEFAULT_EVENTS
    plan = Plan(topology, parse_metrics(metrics), seed, count, failures, parse_fraction(loss))
    if policy is not None:
        settings = _read_policy(policy, topology, None if _left_out(context, "metrics") else plan.metrics)
        plan = replace(plan, metrics=settings.metrics, policy=settings, each=events is None and not failures)
    if plan.loss > 0.2:
        raise BestqosError(f"--loss {loss}: above 20%, neighbours do not stay up for long enough to converge")
    check(plan)
    if len(topology.routers) > LARGE and _left_out(context, "compare"):
        compare = False
        warn(
            f"the run with flooding is left out above {LARGE} routers; --compare adds it, at twice the memory"
        )
    vectors, flooding = _run(plan, compare)
    report = {"routers": len(topology.routers), "links": len(topology.links), "seed": seed, **asdict(vectors)}
    if flooding:
        keys = ("exact", "loops", "leaks", *_TRAFFIC, "unprotected")
        report["flooding"] = {key: getattr(flooding, key) for key in keys}
        report["problems"] += flooding.problems
    if as_json:
        print_json(report)
    else:
        _print(report)
        if policy is not None:
            print()
            _print_misses(report)
    if report["problems"]:
        raise typer.Exit(1)


def _left_out(context: typer.Context, option: str) -> bool:
    source = context.get_parameter_source(option)
    return source is not None and source.name == "DEFAULT"


def _read_policy(path: Path, topology: "Topology", metrics: "tuple[Metric, ...] | None") -> "Settings":
    from bestqosd.lab.design.shared_config import read_policy

    config = read_policy(path, topology, metrics)
    matched = {tag.name.casefold() for tag in config.classifier.tags if tag.rule}
    if unmatched := [name for name in topology.tags if name.casefold() not in matched]:
        warn(f"no packet carries the tag {' or '.join(unmatched)}; give it a [[tag]] with a match in {path}")
    if not any(one.requirement.bounds for one in config.settings.classes):
        warn(f'{path}: no class has a bound to miss, such as max_delay = "50ms"')
    return config.settings


def _failure(topology: "Topology", text: str) -> tuple[str, ...]:
    """A name may itself hold commas, so every comma is tried as the divider."""
    from bestqosd.topology.lookup import find_router

    splits = [(text[:at], text[at + 1 :]) for at, char in enumerate(text) if char == ","]
    complaint = None
    for names in [(text,), *splits]:
        try:
            return tuple(find_router(topology, name.strip()) for name in names)
        except BestqosError as error:
            complaint = error
    raise BestqosError(f"--fail {quoted(text)}: {complaint}")


def _run(plan: "Plan", compare: bool) -> "tuple[Outcome, Outcome | None]":
    import gc
    import multiprocessing
    import signal

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    from bestqosd.sim.what_if import simulate

    # The only garbage is a router that has failed, so frequent collections would find nothing.
    gc.set_threshold(1_000_000, 50, 50)
    columns = (BarColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False))
    context = multiprocessing.get_context("fork")
    with context.Pool(1, signal.signal, (signal.SIGINT, signal.SIG_IGN)) as pool:
        flooding = pool.apply_async(simulate, (plan, True)) if compare else None
        with Progress(
            *columns, console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()
        ) as bar:
            task = bar.add_task("", total=1)
            vectors = simulate(
                plan, False, lambda done, text: bar.update(task, completed=done, description=printable(text))
            )
            bar.update(task, completed=0.95, description="waiting for the run with flooding")
            return vectors, flooding.get() if flooding else None


def _print(report: dict[str, Any]) -> None:
    rows = []
    for impact in report["events"]:
        worst = impact["worst"]
        delays = worst and " to ".join(format_duration(worst[key]) for key in ("before_us", "after_us"))
        rows.append(
            {
                **impact,
                "converged_in": format_duration(impact["converged_ms"] * 1000),
                "worst_hit": worst and f"{worst['from']} > {worst['to']}: {delays}",
            }
        )
    print_rows(
        rows, ("event", "converged_in", "unreachable_pairs", "slower_pairs", "worst_hit"), "No events."
    )
    print()
    _print_unprotected(report["unprotected"])
    print()
    runs = {"link vectors": report, "flooding": report.get("flooding")}
    totals = [
        {**run, "topology": name, **{key: f"{run[key]:,}" for key in _TRAFFIC}}
        for name, run in runs.items()
        if run
    ]
    print_rows(totals, ("topology", "exact", "loops", "leaks", *_TRAFFIC), "")
    for problem in report["problems"]:
        warn(problem)


def _print_misses(report: dict[str, Any]) -> None:
    """A row for each event, class and state, with the pair that is furthest from a bound."""

    def distance(miss: Row) -> float:
        return max((over / max(1, miss["bounds"][key]) for key, over in miss["excess"].items()), default=0)

    rows = []
    for impact in ({"event": "no failure", "misses": report["misses"]}, *report["events"]):
        alike = defaultdict(list)
        for miss in impact["misses"]:
            alike[miss["class"], miss["state"]].append(miss)
        for misses in alike.values():
            worst = max(misses, key=distance)
            pair = f"{worst['source']} > {worst['destination']}"
            rows.append({**worst, "after": impact["event"], "pairs": len(misses), "worst": pair})
    keys = ("after", "class", "state", "pairs", "worst", "found", "bounds", "traffic")
    print_rows(rows, keys, "Every class meets its bounds, before and after every event.")


def _print_unprotected(directions: list[dict[str, str]]) -> None:
    """The two directions of a link share a row where they fare alike."""
    left = Counter((one["from"], one["to"], one["state"], one["reason"]) for one in directions)
    rows = []
    for head, tail, state, reason in list(left):
        both = min(left[head, tail, state, reason], left[tail, head, state, reason])
        left[tail, head, state, reason] -= both
        for sign in "-" * both + ">" * (left.pop((head, tail, state, reason)) - both):
            rows.append({"link": f"{head} {sign} {tail}", "way_round": state, "reason": reason})
    print_rows(rows[:_UNPROTECTED_SHOWN], ("link", "way_round", "reason"), "Every link has a way round.")
    if len(rows) > _UNPROTECTED_SHOWN:
        print(f"and {len(rows) - _UNPROTECTED_SHOWN:,} more, which --json lists")

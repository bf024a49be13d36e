"""A plan as text. Both forms are produced a destination at a time, so that memory stays flat."""

import json
from collections.abc import Iterator
from operator import attrgetter

from bestqosd.planner.plan import Plan
from bestqosd.routing.notation import FORMATS, parse_metrics


def json_pieces(plan: Plan) -> Iterator[str]:
    """One JSON document, with a line for each destination."""
    keys = [metric.json_key for metric in parse_metrics(plan.metrics)] + ["path", "allow"]
    if plan.algorithm != "exact":
        keys += ["relay", "excess_cost"]
    values = attrgetter(*keys)
    head = {
        "source": plan.source,
        "compute_ms": round(plan.compute_ms, 4),
        "metrics": plan.metrics,
        "algorithm": plan.algorithm,
        "thinned": plan.thinned,
        "assumptions": plan.assumptions,
    }
    yield json.dumps(head).removesuffix("}") + ', "routes": {'
    for index, (destination, routes) in enumerate(plan.items()):
        listed = json.dumps([dict(zip(keys, values(route), strict=True)) for route in routes])
        yield f"{',' if index else ''}\n{json.dumps(destination)}: {listed}"
    yield "}}\n"


def table_headers(plan: Plan, policies: bool) -> list[str]:
    relays = ["Relay", "Above exact"] if plan.algorithm != "exact" else []
    return ["To", *map(str.capitalize, plan.metrics), *relays, *["Allow"] * policies, "Path"]


def table_rows(plan: Plan, policies: bool) -> Iterator[list[str]]:
    """`policies` adds the column that says which traffic each route is for."""
    columns = [(attrgetter(metric.json_key), FORMATS[metric]) for metric in parse_metrics(plan.metrics)]
    width = len(table_headers(plan, policies))
    thinned = set(plan.thinned)
    for destination, routes in plan.items():
        name = destination + " *" * (destination in thinned)
        if not routes:
            yield [name, *["-"] * (width - 2), "no route"]
        for route in routes:
            row = [name, *[spell(value(route)) for value, spell in columns]]
            if plan.algorithm != "exact":
                row += [route.relay or "-", _excess(route.cost, route.excess_cost)]
            yield [*row, *[route.allow] * policies, " > ".join(route.path)]


def _excess(cost: int, excess: int | None) -> str:
    if excess is None:
        return "?"
    exact = cost - excess
    return f"+{excess} ({excess / exact:.1%})" if excess and exact else f"+{excess}"

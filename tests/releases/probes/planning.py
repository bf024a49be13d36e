"""A user's program: it asks the Python API the questions on standard input, and reports all that it sees."""

import inspect
import json
import sys
from collections.abc import Mapping, MutableMapping

import bestqosd

TOPOLOGY = ("name", "routers", "tags", "assumptions")
PLAN = ("source", "metrics", "algorithm", "thinned", "assumptions")
ROUTE = (
    "delay_us",
    "bandwidth_kbps",
    "cost",
    "jitter_us",
    "loss_ppm",
    "path",
    "allow",
    "relay",
    "excess_cost",
)


def attributes(value, names):
    """As `repr` shows them, since JSON would hide a tuple that has become a list."""
    return {name: repr(getattr(value, name)) for name in names}


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return [
        {
            "name": one.name,
            "kind": one.kind.name,
            "default": None if one.default is one.empty else [one.default],
        }
        for one in parameters
    ]


def answer(path, source, options):
    try:
        topology = bestqosd.read_topology(path)
        plan = bestqosd.best_paths(topology, source, **options)
    except bestqosd.BestqosError:
        return "BestqosError"
    assert isinstance(topology, bestqosd.Topology) and isinstance(plan, bestqosd.Plan)
    assert isinstance(plan, Mapping) and not isinstance(plan, MutableMapping)
    assert isinstance(plan.compute_ms, float)
    assert all(isinstance(route, bestqosd.Route) for routes in plan.values() for route in routes)
    return {
        "topology": attributes(topology, TOPOLOGY),
        "plan": attributes(plan, PLAN),
        "routes": [(name, [attributes(route, ROUTE) for route in routes]) for name, routes in plan.items()],
    }


functions = {
    "read_topology": bestqosd.read_topology,
    "best_paths": bestqosd.best_paths,
    "Plan.plot": bestqosd.Plan.plot,
}
report = {
    "names": [name for name in bestqosd.__all__ if hasattr(bestqosd, name)],
    "signatures": {name: signature(function) for name, function in functions.items()},
    "answers": [answer(*question) for question in json.load(sys.stdin)],
}
print(json.dumps(report))

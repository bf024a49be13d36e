"""bestqosd: a routing daemon that keeps the best set of paths to every destination.

The names in `__all__` are the public Python API, for planning offline. They load on first use,
because the daemon imports this package too and must stay small; __init__.pyi gives their types.
"""

import importlib

__version__ = "0.2.0"
__all__ = ["BestqosError", "Plan", "Route", "Topology", "best_paths", "read_topology"]


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("bestqosd.planner"), name)

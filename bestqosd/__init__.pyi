from bestqosd.planner import BestqosError, Plan, Route, Topology, best_paths, read_topology

__all__ = ["BestqosError", "Plan", "Route", "Topology", "best_paths", "read_topology"]

__version__: str

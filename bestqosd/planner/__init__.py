"""Planning offline: the daemon's own search, run on a topology file.

`best_paths` turns the user's words into a `Query`, runs the search and returns a `Plan`. The result
stays in the search's flat arrays, and routes become Python objects one destination at a time.
"""

from bestqosd.errors import BestqosError
from bestqosd.planner.plan import Plan, best_paths
from bestqosd.planner.route import Route
from bestqosd.topology import Topology, read_topology

__all__ = ["BestqosError", "Plan", "Route", "Topology", "best_paths", "read_topology"]

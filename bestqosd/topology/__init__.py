"""Topology files in, one `Topology` out.

A reader knows only its format's syntax. It fills a `Draft` with nodes and links whose values are
still text, each with its line. `build` then gives every format the same meaning: units, defaults,
delay from distance, policies, unique names and the pairing of opposite arcs.
"""

from bestqosd.topology.model import Direction, Link, Topology
from bestqosd.topology.reading import read_topology

__all__ = ["Direction", "Link", "Topology", "read_topology"]

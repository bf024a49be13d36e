"""From the files that a user names to a blueprint."""

import re
from dataclasses import replace
from pathlib import Path

from bestqosd.lab.blueprint import Blueprint, Document
from bestqosd.lab.design.containers import from_containerlab
from bestqosd.lab.design.shared_config import overlaid, read_policy
from bestqosd.lab.design.topologies import design
from bestqosd.topology import Topology, read_topology
from bestqosd.topology.containerlab import read_containerlab


def read_blueprint(
    path: Path, *, name: str | None = None, policy: Path | None = None, dataplane: str | None = None
) -> Blueprint:
    """A containerlab file is taken as it stands; any other gets hosts and configurations."""
    topology, shared = _read(path, name, policy, dataplane)
    if path.suffix.lower() in (".yml", ".yaml"):
        return from_containerlab(read_containerlab(path), topology, shared)
    return design(topology, shared)


def read_design(
    path: Path, *, name: str | None = None, policy: Path | None = None, dataplane: str | None = None
) -> Blueprint:
    """Only the routers and links are taken, whatever the format."""
    return design(*_read(path, name, policy, dataplane))


def _read(
    path: Path, name: str | None, policy: Path | None, dataplane: str | None
) -> tuple[Topology, Document]:
    shared = read_policy(policy)
    if dataplane:
        shared = overlaid(shared, {"router": {"dataplane": dataplane}})
    topology = read_topology(path)
    if name is None:
        name = re.sub(r"[^A-Za-z0-9._-]+", "-", topology.name).strip("._-")[:40] or "lab"
    return replace(topology, name=name), shared

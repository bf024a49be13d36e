"""When the edge's tables and routes take over the data plane, and whose labelled frames it accepts."""

from collections.abc import Collection

from bestqosd.protocol.adjacency.restart import Restart
from bestqosd.protocol.adjacency.states import Adjacency
from bestqosd.protocol.edge.tables import Edge
from bestqosd.protocol.fib import Changes, Saved, Steering, UdpPeer
from bestqosd.protocol.labels.handover import Handover
from bestqosd.protocol.labels.pool import LabelPool


class Takeover:
    def __init__(
        self, up: Collection[Adjacency], restart: Restart, handover: Handover, edge: Edge, pool: LabelPool
    ):
        self._up = up
        self._restart = restart
        self._handover = handover
        self._edge = edge
        self._pool = pool
        self._steering: Steering | None = None
        self._inputs: frozenset[int] | None = None
        self._udp_peers: frozenset[UdpPeer] = frozenset()
        self._saved: Saved | None = None

    @property
    def complete(self) -> bool:
        """Whether the data plane steers by the edge's present tables, and nothing adopted is left."""
        steering = self._steering
        return steering is not None and steering is self._edge.steering and not self._restart.in_progress

    def saved(self, steady: bool) -> Saved:
        blocks = self._pool.blocks
        if not (self._saved and steady and self._saved.blocks == blocks):
            neighbors = self._restart.neighbors.union(self._handover.trusted)
            self._saved = Saved(blocks, self._restart.fingerprint, neighbors)
        return self._saved

    def steer(self, changes: Changes, present: Collection[int], quiet_s: float, now: float) -> None:
        """`quiet_s` is how long routes have been final."""
        edge, steered = self._edge, self._steering is not None
        if self._restart.catch_up(self._up, present, quiet_s, now) or steered:
            if edge.steering != self._steering:
                changes.steering = edge.steering
            self._steering = edge.steering
        if self._steering is not None:
            # Until now the last process's tables were in use, and they may lack a new route's gateway.
            changes.gateways, changes.routes = edge.gateways.take_changes()
            changes.sweep = self._restart.sweep(self._up, steered, now)
        if changes.sweep:
            edge.free_inherited_numbers()

    def admit(self, changes: Changes) -> None:
        self._saved = None
        inputs = self._restart.inputs.union(key.ifindex for key in self._handover.trusted)
        if inputs != self._inputs:
            changes.inputs = self._inputs = inputs
        if (peers := self._handover.udp_peers) != self._udp_peers:
            changes.udp_peers = self._udp_peers = peers

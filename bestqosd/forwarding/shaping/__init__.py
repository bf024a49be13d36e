"""The queues of interfaces that have `shape = true`.

`trees` says which qdiscs and classes an interface should have, and the `Shaper` makes the kernel hold them.
What was there before is kept by `earlier`, and dataplane/queues.c sorts the packets.
"""

from bestqosd.forwarding.shaping.counters import QueueCounts
from bestqosd.forwarding.shaping.overhead import overhead_bytes
from bestqosd.forwarding.shaping.shaper import Shaper
from bestqosd.forwarding.shaping.trees import Discipline, Shape

__all__ = ["Discipline", "QueueCounts", "Shape", "Shaper", "overhead_bytes"]

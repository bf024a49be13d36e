"""Makes the kernel forward as `protocol.fib` describes, and keeps it that way.

Each kind of kernel state (routes, gateways, pushes, labels, filters) is a Store, which can read, write and
erase it. A Reconciler over each store holds what is wanted, what an earlier process left and what the kernel
refused; applying, adopting, sweeping and repairing are written once, there. The Dataplane puts those
steps in an order that loses no packet. All but the handling of labels is `shared`: the backend `kernel`
gives that to Linux's MPLS routes and tc's actions, and `ebpf` to the tc programs of dataplane/switch.c.
The queues of `shaping` are the same with either.
"""

from bestqosd.forwarding.dataplane import Dataplane
from bestqosd.forwarding.names import INTERNAL_INTERFACES, ROUTE_PROTOCOL
from bestqosd.forwarding.opening import KERNEL_BY_DEFAULT, Choice, open_dataplane
from bestqosd.forwarding.shaping import Shape, overhead_bytes
from bestqosd.forwarding.shared.backend import Carriage
from bestqosd.forwarding.shared.route_store import Target
from bestqosd.forwarding.shared.routes import Placement

__all__ = [
    "INTERNAL_INTERFACES",
    "KERNEL_BY_DEFAULT",
    "ROUTE_PROTOCOL",
    "Carriage",
    "Choice",
    "Dataplane",
    "Placement",
    "Shape",
    "Target",
    "open_dataplane",
    "overhead_bytes",
]

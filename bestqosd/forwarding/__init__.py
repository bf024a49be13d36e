"""Makes the kernel forward as `protocol.fib` describes, and keeps it that way."""

from bestqosd.forwarding.dataplane import Choice, Dataplane, open_dataplane
from bestqosd.forwarding.names import INTERNAL_INTERFACES, KERNEL_TABLES, ROUTE_PROTOCOL

__all__ = ["INTERNAL_INTERFACES", "KERNEL_TABLES", "ROUTE_PROTOCOL", "Choice", "Dataplane", "open_dataplane"]

"""The numbers and names by which bestqosd's kernel state is told from everyone else's."""

from bestqosd.protocol.fib import PUSH_INTERFACE, PUSH_PEER

ROUTE_PROTOCOL = 213
"""On every route of ours: `ip route show table all proto 213`."""

ORIGINALS_TABLE = 2_130_000
RESERVED_TABLES = range(ORIGINALS_TABLE, ORIGINALS_TABLE + 4096)
"""Release 0.1.0 kept its routes in the others, where an upgrade finds them."""

INTERNAL_INTERFACES = frozenset({PUSH_INTERFACE, PUSH_PEER})

FILTER_PRIORITY = 213
"""That of the eBPF programs. The `kernel` backend's filters take the next four, and some beyond."""
UDP_FILTER_PRIORITY = 212
"""That of the program for labelled UDP. All the filters of one priority must be for one protocol."""
LINK_FILTER_PRIORITY = 209
"""That of the program on the far end that sends frames by a numbered link."""
FILTER_NAME = "bestqosd"

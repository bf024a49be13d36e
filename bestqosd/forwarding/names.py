"""The numbers and names by which bestqosd's kernel state is told from everyone else's."""

from bestqosd.protocol.fib import MAX_TABLES

ROUTE_PROTOCOL = 213
"""On every route and rule of ours: `ip route show table all proto 213`."""

TABLE_BASE = 2_130_000
"""Table n of `protocol.fib` is kernel table TABLE_BASE + n."""
KERNEL_TABLES = range(TABLE_BASE, TABLE_BASE + MAX_TABLES + 1)

PUSH_INTERFACE = "bestqos0"
PUSH_PEER = "bestqos1"
INTERNAL_INTERFACES = frozenset({PUSH_INTERFACE, PUSH_PEER})

RULE_PRIORITY = 21300
"""Our rules take this priority and the next five."""

FILTER_PRIORITY = 213
FILTER_NAME = "bestqosd"

"""What the kernel says about interfaces, addresses and routes, kept current from rtnetlink.

Each mirror subscribes, dumps, and then applies the notifications that queued up meanwhile, so nothing
falls between the two. After an overflow it starts again. Links, the main table and our own state have a
socket each: a flood of routes never stands in front of a lost carrier. Messages are read a slice of
time at a go, because a BGP table must not delay a hello.
"""

from bestqosd.daemon.kernel_watch.watch import UNSUPPORTED, KernelWatch
from bestqosd.netlink.interfaces import Link

__all__ = ["UNSUPPORTED", "KernelWatch", "Link"]

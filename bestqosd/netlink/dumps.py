"""Reading a kernel table that may change meanwhile.

A dump comes in datagrams, and the kernel resumes most dumps by counting entries from the start. So for
each entry that is deleted from the part already read, one that never changed is skipped. Dumps of links,
addresses and nftables then carry NLM_F_DUMP_INTR. Those of routes, rules, neighbours and qdiscs never do,
and only the notifications show that the table changed.

After either sign the table is read again, in datagrams of another size, so that they break elsewhere.
The passes add up: an entry may come twice, or after its deletion, as it may in any dump.
"""

import errno
import logging
import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from itertools import chain, islice

from bestqosd.netlink.messages import DONE, ERROR, NOOP, frame, split
from bestqosd.netlink.sockets import RECEIVE_BYTES, ROUTING, Netlink, open_socket, queued

_ACK, _INTERRUPTED, _DUMP = 0x4, 0x10, 0x300
_DATAGRAM_BYTES = (RECEIVE_BYTES, *range(31744, 16384, -1024))
"""One size for each pass. After the last, a dump ends with what it has, however busy the table is."""

Position = Callable[[bytes], int]
Gaps = list[tuple[float, float]]
"""The ranges of a sorted table that lie between datagrams, where the kernel may have skipped entries."""


def _fill(gaps: Gaps, bodies: list[bytes], key: Position, at_start: bool) -> tuple[list[bytes], Gaps]:
    """Those of a datagram's entries that lie in a gap, and the gaps that remain."""
    first, last = -math.inf if at_start else key(bodies[0]), key(bodies[-1])
    found, remaining = [], []
    for low, high in gaps:
        if low <= last and first <= high:
            found += bodies[bisect_left(bodies, low, key=key) : bisect_right(bodies, high, key=key)]
        # The ends stay in the gaps, since entries that share a position may continue in another datagram.
        if low <= first and not at_start:
            remaining.append((low, min(high, first)))
        if last <= high:
            remaining.append((max(low, last), high))
    return found, remaining


def dump(
    kind: int,
    body: bytes,
    groups: Sequence[int] = (),
    rules: Sequence[bytes] = (),
    position: Position | None = None,
    on: Netlink | None = None,
) -> Iterator[list[bytes]]:
    """The bodies of all entries that exist throughout, a datagram's worth at a time.

    `groups` and `rules` select the notifications of changes to the table. If it is sorted by `position`,
    later passes give only what lay between datagrams, and end when nothing does, however busy it is.
    Unless it is `on` a socket of the caller's, each pass opens a routing socket.
    """
    gaps = [(-math.inf, math.inf)]
    for passes, size in enumerate(_DATAGRAM_BYTES, 1):
        with ExitStack() as stack:
            changes = stack.enter_context(open_socket(ROUTING, groups, rules)) if groups else None
            sock = on.socket if on else stack.enter_context(open_socket(ROUTING))
            # The kernel sizes a dump's datagrams by the socket's largest earlier read, so do a dummy read.
            size = RECEIVE_BYTES if on else size
            sock.send(frame([(NOOP, _ACK, b"")]))
            sock.recv(size)
            sock.send(frame([(kind, _DUMP, body)]))
            interrupted, at_start, done = False, True, False
            while not done:
                replies = list(split(sock.recv(size)))
                interrupted = interrupted or any(reply.flags & _INTERRUPTED for reply in replies)
                done = replies[-1].kind in (DONE, ERROR)
                # ENOENT: a table does not exist before its first entry.
                if done and (error := replies.pop().error()).errno not in (0, errno.ENOENT):
                    raise error
                bodies = missed = [reply.body for reply in replies]
                if position and bodies:
                    missed, gaps = _fill(gaps, bodies, position, at_start)
                at_start = False
                yield bodies if passes == 1 else missed
            if not interrupted and not (changes and list(islice(queued(changes), 1))):
                return
        # The range after the last entry cannot be checked, so it is accepted after two passes.
        if position and len(gaps) == 1 and passes > 1:
            return
    logging.getLogger(__name__).debug("a kernel table changed during every one of %d readings", passes)


def dump_each(kind: int, body: bytes, *groups: int, on: Netlink | None = None) -> Iterator[bytes]:
    return chain.from_iterable(dump(kind, body, groups, on=on))

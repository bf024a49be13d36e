"""The links that a search reads, in the flat form that the C takes."""

import struct
from collections.abc import Iterator

from bestqosd.errors import BestqosError
from bestqosd.routing.kinds import POLICY_BITS, Kinds, kinds_of
from bestqosd.routing.traffic import EVERYTHING
from bestqosd.routing.weights import LINK_LIMIT, Weight

INDEX_LIMIT = 1 << 24
"""Nodes and links are numbered below this, which also keeps every sum along a path within 56 bits."""

LINK = struct.Struct("=8I")
"""A `bq_link`: head, tail, five metrics and the row of its policy."""


class Graph:
    """One-way links by id. The caller picks small numbers for nodes and link ids, and reuses them."""

    def __init__(self) -> None:
        self._links = bytearray()
        self._row_of_link: list[int] = []
        # Links share a table of policies. Row 0 is for unused ids. A row's users are counted so that it can
        # be set to 0 when the last one goes: a stale policy would split the traffic and slow every search.
        self._policies = [0]
        self._users = [0]
        self._row_of_policy = {0: 0}

    def set_link(self, link_id: int, head: int, tail: int, weight: Weight, policy: int = EVERYTHING) -> None:
        """Add a link from `head` to `tail`, replacing any that has this id."""
        if not 0 <= link_id | head | tail < INDEX_LIMIT:
            raise BestqosError(
                f"slot {link_id} and nodes {head} and {tail} must be from 0 to {INDEX_LIMIT - 1}"
            )
        row = self._row_of_policy.get(policy)
        new_row = self._free_row(policy) if row is None else row
        try:
            packed = LINK.pack(head, tail, *weight, new_row)
        except struct.error:
            raise BestqosError(
                f"a link's metrics must be integers from 0 to {LINK_LIMIT}: {weight}"
            ) from None
        if row is None:
            self._policies[new_row] = policy
            self._row_of_policy[policy] = new_row
        if link_id >= len(self._row_of_link):
            missing = link_id + 1 - len(self._row_of_link)
            self._row_of_link += [0] * missing
            self._links += bytes(missing * LINK.size)
        self._links[link_id * LINK.size : (link_id + 1) * LINK.size] = packed
        if self._row_of_link[link_id] != new_row:
            self._move(link_id, new_row)

    def remove_link(self, link_id: int) -> None:
        """Does nothing if no link has this id."""
        if 0 <= link_id < len(self._row_of_link) and self._row_of_link[link_id]:
            self._links[link_id * LINK.size : (link_id + 1) * LINK.size] = bytes(LINK.size)
            self._move(link_id, 0)

    def links(self) -> Iterator[tuple[int, int, int, Weight, int]]:
        """The arguments of `set_link` for every link that admits any traffic."""
        for link_id, (head, tail, *weight, row) in enumerate(LINK.iter_unpack(bytes(self._links))):
            if row:
                yield link_id, head, tail, Weight(*weight), self._policies[row]

    def snapshot(self, traffic: int) -> tuple[bytes, Kinds]:
        """A copy of the links that later changes leave alone, and the kinds into which they cut `traffic`."""
        return bytes(self._links), kinds_of(traffic, tuple(self._policies))

    def _free_row(self, policy: int) -> int:
        if policy >> POLICY_BITS:
            raise BestqosError(f"a link's policy must be a set of at most {POLICY_BITS} bits")
        if len(self._row_of_policy) == len(self._policies):
            self._policies.append(0)
            self._users.append(0)
        return self._policies.index(0, 1)

    def _move(self, link_id: int, row: int) -> None:
        old_row = self._row_of_link[link_id]
        self._row_of_link[link_id] = row
        self._users[row] += 1
        self._users[old_row] -= 1
        if old_row and not self._users[old_row]:
            del self._row_of_policy[self._policies[old_row]]
            self._policies[old_row] = 0

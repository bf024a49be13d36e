"""Policies as the search sees them: one bit for each kind of traffic that the links tell apart."""

import struct
from collections.abc import Sequence
from functools import lru_cache, partial

from bestqosd.routing._bestset import lib
from bestqosd.routing.traffic import partition

POLICY_BITS = 64 * lib.BQ_POLICY_WORDS

_REMEMBERED_MASKS = 1024


class Kinds:
    """The groups of `traffic` that no policy cuts through, without those that no policy admits."""

    def __init__(self, traffic: int, policies: Sequence[int]) -> None:
        admitted = 0
        for policy in policies:
            admitted |= policy
        self.atoms = partition(traffic & admitted, policies)
        self.words = (len(self.atoms) + 63) // 64 if len(self.atoms) > 1 else 0
        """The length of a route's mask; a single kind needs none."""
        self.policy_count = len(policies)
        self.admits = b"".join(_pack(self._mask(policy), self.words or 1) for policy in policies)
        self.packed_atoms = b"".join(_pack(atom, lib.BQ_POLICY_WORDS) for atom in self.atoms)
        self.policy = lru_cache(_REMEMBERED_MASKS)(partial(_policy, self.atoms))
        """The traffic that the words of a mask stand for."""

    def _mask(self, policy: int) -> int:
        return sum(1 << bit for bit, atom in enumerate(self.atoms) if atom & policy)


@lru_cache(maxsize=64)
def kinds_of(traffic: int, policies: tuple[int, ...]) -> Kinds:
    """Policies change far less often than weights, so most searches find their kinds here."""
    return Kinds(traffic, policies)


def _policy(atoms: list[int], mask: tuple[int, ...]) -> int:
    return sum(atom for bit, atom in enumerate(atoms) if mask[bit // 64] >> bit % 64 & 1)


def _pack(bits: int, words: int) -> bytes:
    return struct.pack(f"={words}Q", *(bits >> 64 * word & (1 << 64) - 1 for word in range(words)))

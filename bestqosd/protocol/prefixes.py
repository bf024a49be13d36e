"""Who originates which prefix, and where the machine's main table must have the last word."""

import zlib
from bisect import bisect_left
from collections import Counter
from collections.abc import Collection, Iterable
from ipaddress import ip_network

from bestqosd.protocol.journal import Journal
from bestqosd.protocol.messages import PREFIX_PARTS, Prefixes

_Span = tuple[int, int, int]
"""The address width in bits, the first address and the prefix length."""


def split(prefixes: Iterable[str]) -> dict[int, tuple[str, ...]]:
    """A prefix always falls in the same part, so a change resends one part and a restart moves none."""
    parts: dict[int, list[str]] = {}
    for prefix in sorted(prefixes):
        parts.setdefault(zlib.crc32(prefix.encode()) % PREFIX_PARTS, []).append(prefix)
    return {part: tuple(members) for part, members in parts.items()}


class PrefixBook:
    """The edge tables come before the main table, so longest match between the two needs help.

    Where a main-table prefix lies inside another router's, the edge tables throw it back. Between
    equal prefixes the main table wins, except for a default route, which is often only for management.
    """

    def __init__(self, me: str, journal: Journal):
        self.origins: dict[str, tuple[str, ...]] = {}
        self.by_router: dict[str, dict[str, None]] = {}
        self.thrown: set[str] = set()
        self.dirty: dict[str, None] = {}
        self._me = me
        self._journal = journal
        self._parts: dict[tuple[str, int], tuple[str, ...]] = {}
        self._remote: dict[_Span, str] = {}
        self._lengths: Counter[tuple[int, int]] = Counter()
        self._local: dict[str, _Span] = {}
        self._sorted_local: list[tuple[_Span, str]] = []
        self._own: Collection[str] = ()

    def learn(self, fact: Prefixes) -> None:
        if fact.router == self._me:
            return
        old = self._parts.pop((fact.router, fact.part), ())
        kept, known = set(fact.prefixes), set(old)
        for prefix in old:
            if prefix not in kept:
                self._remove(prefix, fact.router)
        accepted = [prefix for prefix in old if prefix in kept]
        for prefix in fact.prefixes:
            if prefix not in known and self._add(prefix, fact.router):
                accepted.append(prefix)
        if accepted:
            self._parts[fact.router, fact.part] = tuple(accepted)

    def set_local(self, own: frozenset[str], main: frozenset[str]) -> None:
        changed = own.symmetric_difference(self._own) | (own | main).symmetric_difference(self._local)
        self._own = own
        for prefix in changed:
            if prefix not in own and prefix not in main:
                del self._local[prefix]
            elif span := _span(prefix):
                self._local[prefix] = span
        if changed:
            self._sorted_local = sorted((span, prefix) for prefix, span in self._local.items())
        for prefix in sorted(changed):
            self._review(prefix)

    def longest_match(self, prefix: str) -> str | None:
        """The longest prefix, another router's or this machine's, that holds all of `prefix`."""
        network = ip_network(prefix)
        for length in range(network.prefixlen, -1, -1):
            wider = str(network.supernet(new_prefix=length))
            if wider in self.origins or wider in self._local:
                return wider
        return None

    def _add(self, prefix: str, router: str) -> bool:
        origins = self.origins.get(prefix, ())
        span = None if origins else _span(prefix)
        if router in origins or not (origins or span):
            self._journal.counters["prefixes_invalid"] += 1
            return False
        self.origins[prefix] = tuple(sorted((*origins, router)))
        self.by_router.setdefault(router, {})[prefix] = self.dirty[prefix] = None
        if span:
            self._remote[span] = prefix
            self._lengths[span[0], span[2]] += 1
            self._review_within(span)
        return True

    def _remove(self, prefix: str, router: str) -> None:
        self.dirty[prefix] = None
        del self.by_router[router][prefix]
        if not self.by_router[router]:
            del self.by_router[router]
        self.origins[prefix] = tuple(origin for origin in self.origins[prefix] if origin != router)
        if not self.origins[prefix] and (span := _span(prefix)):
            del self.origins[prefix], self._remote[span]
            self._lengths -= Counter([(span[0], span[2])])
            self._review_within(span)

    def _review_within(self, span: _Span) -> None:
        width, first, length = span
        start = bisect_left(self._sorted_local, (span,))
        stop = bisect_left(self._sorted_local, ((width, first + (1 << (width - length)), 0),))
        for _, prefix in self._sorted_local[start:stop]:
            self._review(prefix)

    def _review(self, prefix: str) -> None:
        thrown = False
        if prefix in self._local:
            width, first, length = self._local[prefix]
            thrown = (length > 0 or prefix in self._own) and any(
                (width, first >> (width - shorter) << (width - shorter), shorter) in self._remote
                for its_width, shorter in self._lengths
                if its_width == width and shorter <= length
            )
        if thrown != (prefix in self.thrown):
            (self.thrown.add if thrown else self.thrown.remove)(prefix)
            self.dirty[prefix] = None


def _span(prefix: str) -> _Span | None:
    """None for text that is not a routable prefix in its one canonical spelling."""
    try:
        network = ip_network(prefix)
    except ValueError:
        return None
    if (
        str(network) != prefix
        or "%" in prefix
        or network.is_link_local
        or network.is_multicast
        or network.is_loopback
    ):
        return None
    return network.max_prefixlen, int(network.network_address), network.prefixlen

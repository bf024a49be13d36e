"""Who originates which prefix, and which of our own lie inside another router's."""

import heapq
import zlib
from bisect import bisect_left, insort
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from ipaddress import ip_network
from itertools import chain, islice

from bestqosd.protocol.diagnostics import Diagnostics
from bestqosd.protocol.edge import prefix_keys
from bestqosd.protocol.settings import MAX_PREFIXES
from bestqosd.protocol.wire.messages import MAX_PART, PREFIX_PARTS, Prefixes

_UNROUTABLE = [
    (key, prefix_keys.end(key))
    for text in (
        "127.0.0.0/8",
        "169.254.0.0/16",
        "224.0.0.0/4",
        "::1/128",
        "::ffff:0:0/96",
        "fe80::/10",
        "ff00::/8",
    )
    if (key := prefix_keys.parse(text)) is not None
]
_ONE_BY_ONE = 200
"""Up to this many changes, moving the sorted list's tail for each beats sorting it again."""


def resplit(
    before: dict[int, tuple[str, ...]], own: frozenset[str], added: Collection[str], removed: Collection[str]
) -> dict[int, tuple[str, ...]]:
    """The parts that must change for `before` to hold `own`, as far as the limits allow.

    A prefix always falls in the same part, so a change resends one part and a restart moves none.
    """
    parts = dict(before)
    for part in {_part(prefix) for prefix in removed} & parts.keys():
        parts[part] = tuple(filter(own.__contains__, parts[part]))
    held = sum(map(len, parts.values()))
    if held < MAX_PREFIXES and held + len(added) < len(own):
        added = own.difference(*parts.values())
    if held + len(added) > MAX_PREFIXES:
        added = heapq.nsmallest(MAX_PREFIXES - held, added)
    newcomers: dict[int, list[str]] = {}
    for prefix in added:
        newcomers.setdefault(_part(prefix), []).append(prefix)
    for part, members in newcomers.items():
        old = parts.get(part, ())
        parts[part] = tuple(sorted([*old, *sorted(members)[: MAX_PART - len(old)]]))
    return {part: new for part, new in sorted(parts.items()) if new != before.get(part)}


class PrefixBook:
    """Our own prefixes have no route into the domain, whoever else originates them.

    An own prefix is *loose* if the host reaches it only by a shorter route, such as its default. Inside
    another router's prefix it is *shadowed*: with no route of its own, its packets would re-enter the domain.
    The far end of one of our tunnels can be loose too, since the tunnel must not be routed into itself.
    """

    def __init__(self, me: str, diagnostics: Diagnostics):
        self.origins: dict[str, tuple[str, ...]] = {}
        self.by_router: dict[str, dict[str, None]] = {}
        self.own: frozenset[str] = frozenset()
        self.summaries: frozenset[str] = frozenset()
        self.shadowed: set[str] = set()
        self.dirty: dict[str, None] = {}
        """Prefixes to route again. One that is no longer shadowed comes after the prefix that covered it."""
        self.shadowed_due: dict[str, None] = {}
        """Those whose routes are not yet written. A new prefix that covers one must wait for it."""
        self.revision = 0
        self._me = me
        self._diagnostics = diagnostics
        self._parts: dict[tuple[str, int], tuple[str, ...]] = {}
        self._remote: set[int] = set()
        self._sizes: Counter[prefix_keys.Size] = Counter()
        self._wider_sizes: dict[prefix_keys.Size, list[prefix_keys.Size]] = {}
        self._loose: frozenset[str] = frozenset()
        self._local: dict[int, str] = {}
        self._sorted_local: list[int] = []

    def learn(self, fact: Prefixes) -> None:
        if fact.router == self._me or fact.prefixes == self._parts.get((fact.router, fact.part), ()):
            return
        self.revision += 1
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

    def set_local(
        self, own: frozenset[str], loose: frozenset[str], summaries: frozenset[str]
    ) -> tuple[frozenset[str], frozenset[str]]:
        """The summaries are among `own`. Returns what that has gained and what it has lost."""
        self.revision += 1
        added, removed = _difference(self.own, own)
        self.route_again(sorted(self.summaries ^ summaries))
        self.route_again(sorted(filter(self.origins.__contains__, added | removed)))
        new, gone = map(_by_key, _difference(self._loose, loose))
        self.own, self._loose, self.summaries = own, loose, summaries
        leaving, coming = sorted(gone), sorted(new)
        for key in leaving:
            self._shadow(self._local.pop(key), False)
        self._local.update(new)
        self._sort_local(leaving, coming)
        if self._remote:
            self._review(coming)
        return added, removed

    def take_dirty(self, most: int) -> Iterator[str]:
        for prefix in list(islice(chain(self.shadowed_due, self.dirty), most)):
            self.dirty.pop(prefix, None)
            yield prefix

    def route_again(self, prefixes: Iterable[str]) -> None:
        self.dirty.update(dict.fromkeys(prefixes))

    def note_routed(self, shadowed: str) -> None:
        self.shadowed_due.pop(shadowed, None)

    def longest_match(self, prefix: str) -> str | None:
        """The longest prefix, another router's or ours, that holds all of `prefix`."""
        network = ip_network(prefix)
        for length in range(network.prefixlen, -1, -1):
            wider = str(network.supernet(new_prefix=length))
            if wider in self.origins or wider in self.own:
                return wider
        return None

    def _sort_local(self, leaving: list[int], coming: list[int]) -> None:
        if len(leaving) + len(coming) > _ONE_BY_ONE:
            kept = filter(self._local.__contains__, self._sorted_local) if leaving else self._sorted_local
            self._sorted_local = sorted([*kept, *coming])
            return
        for key in leaving:
            del self._sorted_local[bisect_left(self._sorted_local, key)]
        for key in coming:
            insort(self._sorted_local, key)

    def _add(self, prefix: str, router: str) -> bool:
        origins = self.origins.get(prefix, ())
        key = None if origins else _routable(prefix)
        if router in origins or (not origins and key is None):
            self._diagnostics.count("prefixes_invalid")
            return False
        self.origins[prefix] = tuple(sorted((*origins, router)))
        self.by_router.setdefault(router, {})[prefix] = self.dirty[prefix] = None
        if key is not None:
            inside = self._exposed(key)
            self._remote.add(key)
            self._count(prefix_keys.size(key), 1)
            self._review(inside)
        return True

    def _remove(self, prefix: str, router: str) -> None:
        self.dirty[prefix] = None
        del self.by_router[router][prefix]
        if not self.by_router[router]:
            del self.by_router[router]
        self.origins[prefix] = tuple(origin for origin in self.origins[prefix] if origin != router)
        if not self.origins[prefix] and (key := prefix_keys.parse(prefix)) is not None:
            del self.origins[prefix]
            self._remote.remove(key)
            self._count(prefix_keys.size(key), -1)
            self._review(self._exposed(key))

    def _count(self, size: prefix_keys.Size, step: int) -> None:
        before = self._sizes[size]
        self._sizes[size] += step
        if not (before and self._sizes[size]):
            self._sizes = +self._sizes
            self._wider_sizes.clear()

    def _exposed(self, key: int) -> list[int]:
        """The loose prefixes inside `key`, unless another router's prefix holds all of it anyway."""
        start, stop = (bisect_left(self._sorted_local, edge) for edge in (key, prefix_keys.end(key)))
        return [] if start == stop or self._covered(key) else self._sorted_local[start:stop]

    def _covered(self, key: int) -> bool:
        size = prefix_keys.size(key)
        wider = self._wider_sizes.get(size)
        if wider is None:
            wider = self._wider_sizes[size] = [
                other for other in self._sizes if sum(other) == sum(size) and other >= size
            ]
        for host_bits, length in wider:  # noqa: SIM110 (a generator slows this hot test)
            if prefix_keys.widened(key, host_bits, length) in self._remote:
                return True
        return False

    def _review(self, local: Iterable[int]) -> None:
        for key in local:
            self._shadow(self._local[key], self._covered(key))

    def _shadow(self, prefix: str, shadowed: bool) -> None:
        if shadowed == (prefix in self.shadowed):
            return
        if shadowed:
            self.shadowed.add(prefix)
            self.shadowed_due[prefix] = None
        else:
            self.shadowed.remove(prefix)
            self.shadowed_due.pop(prefix, None)
            self.dirty.pop(prefix, None)
        self.dirty[prefix] = None


def _part(prefix: str) -> int:
    return zlib.crc32(prefix.encode()) % PREFIX_PARTS


def _difference(old: frozenset[str], new: frozenset[str]) -> tuple[frozenset[str], frozenset[str]]:
    """What was added and what was removed, in as few passes over the sets as their sizes allow."""
    added = frozenset() if new is old else new - old
    return added, frozenset() if len(old) + len(added) == len(new) else old - new


def _by_key(prefixes: Iterable[str]) -> dict[int, str]:
    return {key: prefix for prefix in prefixes if (key := prefix_keys.parse(prefix)) is not None}


def _routable(prefix: str) -> int | None:
    key = prefix_keys.parse(prefix)
    return None if key is None or any(start <= key < stop for start, stop in _UNROUTABLE) else key

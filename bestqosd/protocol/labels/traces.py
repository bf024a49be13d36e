"""Follows a label stack from router to router, since traceroute sees nothing inside Linux MPLS."""

from collections.abc import Callable

from msgspec import UNSET

from bestqosd.protocol.adjacency.neighbors import Neighbors
from bestqosd.protocol.fib import Action, Group, LabelEntry, Push, Swap
from bestqosd.protocol.wire.messages import Hop, Trace, Way

_MAX_HOPS = 255


class Traces:
    def __init__(self, me: str, neighbors: Neighbors, read_label: Callable[[int], LabelEntry | None]):
        self.results: dict[int, dict[int, Hop]] = {}
        """By serial and distance."""
        self._me = me
        self._neighbors = neighbors
        self._read_label = read_label
        self._serial = 0

    def start(self, push: Push) -> int:
        self._serial += 1
        self.results[self._serial] = {0: self._pass_on(Trace(self._serial, ()), "push", push.group, ())}
        return self._serial

    def end(self, serial: int) -> None:
        del self.results[serial]

    def receive(self, trace: Trace) -> None:
        if trace.hop is None:
            self._return(trace.serial, trace.trail, self._switch(trace), len(trace.trail))
        elif len(trace.trail) > 1:
            self._return(trace.serial, trace.trail[:-1], trace.hop, trace.distance)
        elif trace.serial in self.results:
            self.results[trace.serial][trace.distance] = trace.hop

    def _return(self, serial: int, trail: tuple[str, ...], hop: Hop, distance: int) -> None:
        self._neighbors.query(trail[-1], Trace(serial, trail, hop=hop, distance=distance))

    def _switch(self, trace: Trace) -> Hop:
        if len(trace.trail) >= _MAX_HOPS:
            return Hop(self._me, "too many hops", trace.labels)
        for depth, label in enumerate(trace.labels):
            entry = self._read_label(label)
            if isinstance(entry, Swap):
                return self._pass_on(trace, "swap", entry.group, trace.labels[depth + 1 :])
            if entry is not Action.POP:
                return Hop(self._me, "no such label", (label,))
        return Hop(self._me, "deliver")

    def _pass_on(self, trace: Trace, action: str, group: Group, inner: tuple[int, ...]) -> Hop:
        adjacencies = {(one.key.ifindex, one.session.address): one for one in self._neighbors.up}
        found = [adjacencies.get((member.via.ifindex, member.via.address)) for member in group]
        ways = tuple(
            Way(
                *((one.session.interface.name, one.neighbor) if one else ("", "")),
                member.labels + inner,
                member.weight,
            )
            for member, one in zip(group, found, strict=True)
        )
        first = ways[0]
        if found[0]:
            found[0].outbox.query(Trace(trace.serial, (*trace.trail, self._me), first.labels))
        action = action if found[0] else "next hop is silent"
        return Hop(self._me, action, first.labels, first.interface, ways if len(ways) > 1 else UNSET)

"""Follows a label stack from router to router, since traceroute sees nothing inside Linux MPLS."""

from collections.abc import Callable, Collection

from bestqosd.protocol.fib import Action, LabelEntry, NextHop, Push, Swap
from bestqosd.protocol.labels import Labels
from bestqosd.protocol.messages import Hop, Trace
from bestqosd.protocol.port import Port, send_to

_MAX_HOPS = 255
UNFINISHED = ("push", "swap")


class Traces:
    def __init__(self, me: str, labels: Labels, ports: Collection[Port]):
        self.read_label: Callable[[int], LabelEntry | None] = labels.entry
        """The daemon points this at the kernel, so that a trace shows what is installed."""
        self.results: dict[int, dict[int, Hop]] = {}
        """By serial and distance. Whoever starts a trace removes its entry."""
        self._me = me
        self._ports = ports
        self._serial = 0

    def start(self, push: Push) -> int:
        self._serial += 1
        self.results[self._serial] = {0: self._pass_on(Trace(self._serial, ()), "push", *push.group[0])}
        return self._serial

    def receive(self, trace: Trace) -> None:
        if trace.hop is None:
            self._return(Trace(trace.serial, trace.trail, hop=self._switch(trace), distance=len(trace.trail)))
        elif len(trace.trail) > 1:
            self._return(Trace(trace.serial, trace.trail[:-1], hop=trace.hop, distance=trace.distance))
        elif trace.serial in self.results:
            self.results[trace.serial][trace.distance] = trace.hop

    def _return(self, trace: Trace) -> None:
        send_to(self._ports, trace.trail[-1], trace)

    def _switch(self, trace: Trace) -> Hop:
        if len(trace.trail) >= _MAX_HOPS:
            return Hop(self._me, "too many hops", trace.labels)
        for depth, label in enumerate(trace.labels):
            entry = self.read_label(label)
            if isinstance(entry, Swap):
                via, labels = entry.group[0]
                return self._pass_on(trace, "swap", via, (*labels, *trace.labels[depth + 1 :]))
            if entry is not Action.POP:
                return Hop(self._me, "no such label", (label,))
        return Hop(self._me, "deliver")

    def _pass_on(self, trace: Trace, action: str, via: NextHop, labels: tuple[int, ...]) -> Hop:
        # One backend reads back the neighbour's address and the other its MAC.
        for port in self._ports:
            hop = port.next_hop
            if hop.ifindex == via.ifindex and (hop.address == via.address or hop.mac == via.mac):
                port.send(Trace(trace.serial, (*trace.trail, self._me), labels))
                return Hop(self._me, action, labels, port.session.interface.name)
        return Hop(self._me, "next hop is silent", labels)

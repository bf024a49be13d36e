"""Follows labelled frames through the model kernels, along every member of every group."""

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

from bestqosd.protocol.fib import Group, LinkId, Member, NextHop, Swap, UdpPeer
from bestqosd.routing.traffic import EVERYTHING
from bestqosd.routing.weights import Weight, extend
from bestqosd.sim.model import End, Machine

Stack = tuple[int, ...]
"""Outermost first."""
_Place = tuple[Machine, Stack, bool]
"""A label with those under it, and whether every cable on the way to it is whole."""
DEEPEST = 8
"""A frame with this many labels under the top one counts as looping."""


class Crossing(NamedTuple):
    near: End
    far: End
    looked_up: Stack
    onward: Group | None
    """What the far router swaps to: empty if it pops the last label, and None if it drops the frame."""
    below: Stack
    traffic: int = 0
    """That of the far router's entry."""


class Walk(NamedTuple):
    crossed: list[End]
    """The near end of each link that some flow crosses. Those of the first members come first, in order."""
    outcomes: list[Machine | None]
    """Where the last label is popped. None stands for flows that are dropped, or meet a broken cable."""
    looped: bool
    repairable: bool
    """Whether some label on the way may be repaired."""

    @property
    def arrived(self) -> Machine | None:
        """Where every flow arrives."""
        return self.outcomes[0] if len(self.outcomes) == 1 else None


def link_weight(end: End) -> Weight:
    link = end.machine.settings.links[end.interface.name]
    delay_us = link.delay_us or round(end.delay_s * 1e6)
    return Weight(delay_us, link.speed_kbps(end.interface), link.cost, link.jitter_us, link.loss)


def link_policy(end: End) -> int:
    link = end.machine.settings.links.get(end.interface.name)
    return EVERYTHING if link is None else link.policy


def accepts(far: End, via: NextHop) -> bool:
    """Whether labelled frames that are sent this way are switched at the far end."""
    kernel, index = far.machine.kernel, far.interface.index
    return (
        UdpPeer(index, via.source, via.address) in kernel.udp_peers if via.source else index in kernel.inputs
    )


def cross(machine: Machine, member: Member, below: Stack = ()) -> Crossing:
    via, stack = member.via, member.labels + below
    near = machine.ends[via.ifindex]
    far = near.peers[via.address]
    kernel, accepted = far.machine.kernel, accepts(far, via)
    for depth, label in enumerate(stack, 1):
        entry = kernel.labels.get(label) if accepted else None
        if isinstance(entry, Swap):
            return Crossing(near, far, stack[:depth], entry.group, stack[depth:], entry.traffic)
        if entry is None:
            return Crossing(near, far, stack[:depth], None, stack[depth:])
    return Crossing(near, far, stack, (), ())


def walk(machine: Machine, group: Group, traffic: int = 0) -> Walk:
    """A frame goes on across a broken cable, which may be whole again at any moment.

    `traffic` is that of the entry which has the group. A diverted link's frames take its repair.
    """
    crossed: list[End] = []
    outcomes: dict[Machine | None, None] = {}
    finished: dict[_Place, bool] = {}
    looped = repairable = False
    trail: list[tuple[_Place, Iterator[Member], int]] = [((machine, (0,), True), iter(group), traffic)]
    while trail:
        here, members, traffic = trail[-1]
        if (member := next(members, None)) is None:
            finished[trail.pop()[0]] = True
            continue
        machine, stack, whole = here
        below = stack[1:]
        if repair := machine.kernel.repair(member, traffic):
            member, below = repair, member.labels + below
        near, far, labels, onward, rest, traffic = cross(machine, member, below)
        repairable |= bool(traffic)
        crossed.append(near)
        whole &= near.cable.state == "up"
        place = far.machine, (labels[-1], *rest), whole
        if not onward:
            outcomes[far.machine if onward is not None and whole else None] = None
        elif place not in finished and len(rest) < DEEPEST:
            finished[place] = False
            trail.append((place, iter(onward), traffic))
        elif not finished.get(place):
            looped, outcomes[None] = True, None
    return Walk(crossed, list(outcomes), looped, repairable)


def far_end(machine: Machine, link: LinkId) -> End:
    peers = machine.ends[link.ifindex].peers.items()
    return next(far for address, far in peers if link.peer in (address, far.interface.mac))


def first_path(machine: Machine, group: Group) -> Iterator[Crossing]:
    """That of each group's first member, up to where it would repeat."""
    below: Stack = ()
    seen = set()
    while group and (crossing := cross(machine, group[0], below)) not in seen:
        seen.add(crossing)
        yield crossing
        machine, group, below = crossing.far.machine, crossing.onward or (), crossing.below


def first_weight(machine: Machine, group: Group) -> Weight | None:
    """None if that path does not deliver."""
    path = list(first_path(machine, group))
    ends = [crossing.near for crossing in path]
    working = all(
        end.cable.state == "up" and end.interface.name in end.machine.settings.links for end in ends
    )
    return reduce(extend, map(link_weight, ends)) if working and path[-1].onward == () else None

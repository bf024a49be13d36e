"""What the kernels at rest do with a label: where it leads, and the weight and MTU of each of its paths."""

from typing import NamedTuple

from bestqosd.protocol.fib import UDP_HEADER_BYTES, Member, Swap
from bestqosd.routing.weights import LINK_LIMIT, Weight, drained, extend
from bestqosd.sim.model import End, Machine
from bestqosd.sim.walks import accepts, link_weight

_Label = tuple[Machine, int]


class Course(NamedTuple):
    paths: list[tuple[Weight, int]]
    """Each weight and MTU once, beginning with those of every group's first member."""
    end: Machine | None
    """Where every flow arrives. None if they part, or meet a link that is broken or diverted."""


def seen_weight(end: End, viewer: Machine | None) -> Weight:
    """A drained router alone goes by the true weights of its links."""
    weight = link_weight(end)
    return drained(weight) if end.machine.drained and end.machine is not viewer else weight


class Courses:
    """As one router sees them. With no `viewer`, as all do that are not drained."""

    def __init__(self, viewer: Machine | None):
        self._viewer = viewer
        self._known: dict[_Label, Course | None] = {}
        self._links: dict[tuple[End, End], tuple[Weight, int]] = {}

    def forget_labels(self) -> None:
        self._known.clear()

    def of_member(self, machine: Machine, member: Member) -> Course | None:
        """None if some flow loops or is dropped. A route's members have one label, and so must this."""
        near = machine.ends[member.via.ifindex]
        far = near.peers[member.via.address]
        onward = far.machine, member.labels[0]
        if onward not in self._known:
            self._work_out(onward)
        rest = self._known[onward]
        if rest is None or len(member.labels) > 1 or not accepts(far, member.via):
            return None
        weight, mtu = self._links.get((near, far)) or self._link(near, far)
        paths = [(extend(weight, after), mtu if mtu < least else least) for after, least in rest.paths]
        diverted = machine.kernel.diverted and member.via.link in machine.kernel.diverted
        return Course(paths, rest.end if near.cable.state == "up" and not diverted else None)

    def _work_out(self, wanted: _Label) -> None:
        """Depth first, with a stack of its own, since a path can be longer than Python's."""
        known, trail = self._known, [wanted]
        while trail:
            machine, label = here = trail[-1]
            entry = machine.kernel.labels.get(label)
            # Whatever comes back to this label before it is worked out is on a loop.
            known[here] = None
            for via, labels, _, _ in entry.group if isinstance(entry, Swap) else ():
                onward = machine.ends[via.ifindex].peers[via.address].machine, labels[0]
                if onward not in known:
                    trail.append(onward)
                    break
            else:
                if isinstance(entry, Swap):
                    known[here] = _together([self.of_member(machine, member) for member in entry.group])
                elif entry:
                    known[here] = Course([(Weight(), LINK_LIMIT)], machine)
                trail.pop()

    def _link(self, near: End, far: End) -> tuple[Weight, int]:
        a, b = near.interface, far.interface
        # The simulator's addresses are all IPv6.
        mtu = min(a.mtu, b.mtu) - (0 if a.mpls and b.mpls else UDP_HEADER_BYTES[6])
        link = self._links[near, far] = seen_weight(near, self._viewer), mtu
        return link


def _together(members: list[Course | None]) -> Course | None:
    if len(members) == 1:
        return members[0]
    courses = [one for one in members if one]
    if len(courses) < len(members):
        return None
    paths = dict.fromkeys(path for one in courses for path in one.paths)
    return Course(list(paths), courses[0].end if len({one.end for one in courses}) == 1 else None)

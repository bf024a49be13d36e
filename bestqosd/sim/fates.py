"""What becomes of the frames that carry each label, remembered until a kernel on their way changes.

A label's fate follows from those of the labels that it swaps to, so a new label costs one hop and not a walk.
Each label lists those whose fate was built on its own, and forgetting it forgets them too.

A fate holds at least all that `walk` would find: it takes every cable as whole. So it can clear a path, and
what it cannot clear is walked.
"""

from collections.abc import Iterable
from typing import Generic, NamedTuple, TypeVar

from bestqosd.protocol.fib import Group, Member, Swap
from bestqosd.routing.traffic import EVERYTHING
from bestqosd.sim.model import Machine
from bestqosd.sim.walks import DEEPEST, accepts, link_policy

_Start = TypeVar("_Start")
_Label = tuple[Machine, int]


class Fate(NamedTuple):
    ends: frozenset[Machine] = frozenset()
    """Where the label may be popped."""
    policy: int = EVERYTHING
    """The traffic that every link on the way admits."""
    repairable: bool = False
    depth: int = 0
    """The most labels that are under the top one on the way. A loop counts as DEEPEST."""

    @property
    def may_loop(self) -> bool:
        return self.depth >= DEEPEST


_DROPPED = Fate()
_LOOPING = Fate(depth=DEEPEST)


class Fates(Generic[_Start]):
    """A *start* is whatever the caller wants back once a fate that it asked for no longer holds.

    It must not be a plain tuple, which stands for a label.
    """

    def __init__(self, machines: Iterable[Machine]):
        self._known: dict[Machine, dict[int, Fate]] = {machine: {} for machine in machines}
        self._users: dict[Machine, dict[int, tuple[_Label | _Start, ...]]] = {one: {} for one in self._known}
        self._missing: list[_Label] = []

    def of_group(self, machine: Machine, group: Group, traffic: int, start: _Start) -> Fate:
        """`traffic` is that of the entry which has the group."""
        while True:
            fate = self._send(machine, group, traffic, start)
            if not self._missing:
                return fate
            self._work_out(self._missing.pop())

    def of_label(self, machine: Machine, label: int) -> Fate:
        if label not in self._known[machine]:
            self._work_out((machine, label))
        return self._known[machine][label]

    def forget(self, machine: Machine, labels: Iterable[int] | None = None) -> list[_Start]:
        """These labels of the machine have changed, or all. Returns the starts that lead to them."""
        known, users = self._known[machine], self._users[machine]
        pending: list[_Label | _Start] = []
        for label in {*known, *users} if labels is None else labels:
            known.pop(label, None)
            pending += users.pop(label, ())
        starts: dict[_Start, None] = {}
        while pending:
            user = pending.pop()
            if type(user) is tuple:
                machine, label = user
                self._known[machine].pop(label, None)
                pending += self._users[machine].pop(label, ())
            else:
                starts[user] = None  # type: ignore[index]
        return list(starts)

    def _work_out(self, wanted: _Label) -> None:
        """Depth first, with a stack of its own, since a path can be longer than Python's."""
        trail = [wanted]
        while trail:
            machine, label = here = trail[-1]
            known, entry = self._known[machine], machine.kernel.labels.get(label)
            if isinstance(entry, Swap):
                # Whatever comes back to this label before it is worked out is on a loop.
                known[label] = _LOOPING
                fate = self._send(machine, entry.group, entry.traffic, here)
                if self._missing:
                    trail.append(self._missing.pop())
                    continue
                known[label] = (
                    fate._replace(repairable=True) if entry.traffic and not fate.repairable else fate
                )
            else:
                known[label] = _DROPPED if entry is None else Fate(frozenset([machine]))
            trail.pop()

    def _send(self, machine: Machine, group: Group, traffic: int, user: _Label | _Start) -> Fate:
        """It stops at the first label whose fate is not known, and leaves that in `_missing`."""
        fate = None
        for member in group:
            if machine.kernel.diverted and (repair := machine.kernel.repair(member, traffic)):
                member = Member(repair.via, repair.labels + member.labels)
            one = self._cross(machine, member, user)
            if self._missing:
                break
            fate = one if fate is None or fate == one else _either(fate, one)
        return fate or _DROPPED

    def _cross(self, machine: Machine, member: Member, user: _Label | _Start) -> Fate:
        via, labels = member.via, member.labels
        near = machine.ends[via.ifindex]
        far = near.peers[via.address]
        if not accepts(far, via):
            self._note_user(far.machine, labels[0], user)
            fate = _DROPPED
        elif len(labels) == 1:
            fate = self._look_up(far.machine, labels[0], user)
        else:
            fate = self._unstack(far.machine, labels, user)
        policy = link_policy(near)
        return fate if policy == EVERYTHING else fate._replace(policy=fate.policy & policy)

    def _unstack(self, machine: Machine, labels: tuple[int, ...], user: _Label | _Start) -> Fate:
        """Each label is looked up wherever the one above it is popped."""
        fate = Fate(frozenset([machine]))
        for above, label in enumerate(labels, 1):
            ends, fate = fate.ends, fate._replace(ends=frozenset())
            for end in ends:
                one = self._look_up(end, label, user)
                if self._missing:
                    return fate
                fate = _either(fate, one._replace(depth=one.depth + len(labels) - above))
        return fate

    def _look_up(self, machine: Machine, label: int, user: _Label | _Start) -> Fate:
        fate = self._known[machine].get(label)
        if fate is None:
            self._missing.append((machine, label))
            return _DROPPED
        self._note_user(machine, label, user)
        return fate

    def _note_user(self, machine: Machine, label: int, user: _Label | _Start) -> None:
        users = self._users[machine]
        if user not in (others := users.get(label, ())):
            users[label] = (*others, user)


def _either(one: Fate, other: Fate) -> Fate:
    repairable, depth = one.repairable or other.repairable, max(one.depth, other.depth)
    return Fate(one.ends | other.ends, one.policy & other.policy, repairable, depth)

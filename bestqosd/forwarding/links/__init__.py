"""Watching the links to neighbours and going round them, in the same way for both backends.

Each link has a number, which entries carry, and under it a state that is mapped into this process. A frame
for a link whose state says "diverted" takes the repair that is installed for its traffic, so one store moves
all of the link's labels and prefixes. The detector's thread does that store.

A restart keeps the numbers and counts, since neighbours go on sending echoes. It drops the repairs, whose
labels ended with the sessions.
"""

import itertools
from collections.abc import Mapping
from typing import Any

from bestqosd.forwarding.links.detector import LINK_NUMBERS, Detector
from bestqosd.forwarding.links.program import PLACES, LinkProgram
from bestqosd.forwarding.links.stores import ExitStore, SenderStore, sender
from bestqosd.forwarding.shared.backend import Namespace
from bestqosd.forwarding.shared.filters import Attachable, FilterStore, Hook
from bestqosd.forwarding.shared.reconciler import Reconciler
from bestqosd.protocol.fib import LinkId, Member, Reading, RepairKey, Watch


class Links:
    """Raises OSError where eBPF cannot be loaded."""

    def __init__(self, namespace: Namespace) -> None:
        hooks = FilterStore(namespace.netlink, namespace.originals, PLACES)
        self.program = program = LinkProgram(hooks)
        self.detector = Detector(program.states)
        self._namespace = namespace
        senders = SenderStore(program.senders, namespace)
        self._inherited = senders.numbers()
        self._senders = Reconciler(senders, namespace.refusals)
        self._exits = Reconciler(ExitStore(program.exits, namespace), namespace.refusals)
        self._hooks = Reconciler[Hook, Attachable](hooks, namespace.refusals)
        self._numbers = namespace.numbers.links
        # In turn, so that a number rests while the last frames and entries that name it go.
        self._turns = itertools.cycle(range(1, LINK_NUMBERS))

    @property
    def parts(self) -> tuple[Reconciler[Any, Any], ...]:
        return self._senders, self._exits, self._hooks

    async def connect(self) -> None:
        """Set up the internal pair, which is new or has been made anew."""
        far = self._namespace.pair.far
        await self._exits.remove([key for key in self._exits.inherited if key[1]])
        await self._hooks.remove([hook for hook in self._hooks.wanted if hook.ifindex != far])
        await self._hooks.put({Hook(far, 1, *place): self.program.depart for place in PLACES})
        self.detector.send_by(far)

    async def add(
        self, watches: Mapping[LinkId, Watch | None], repairs: Mapping[RepairKey, Member | None]
    ) -> None:
        """Before the entries that use them are written. A lost repair may be forbidden, so it goes now."""
        numbers = self._namespace.numbers
        await self._exits.remove(
            [self._key(key) for key, way in repairs.items() if not way and key[0] in self._numbers]
        )
        for link, watch in watches.items():
            if watch and (number := self._numbers.get(link) or self._allocate(link)):
                if interface := self._namespace.link(link.ifindex):
                    numbers.interfaces[link.ifindex] = interface
                await self._exits.put({(number, 0): (Member(watch.via, ()), number)})
                await self._senders.put({sender(link): number})
                self.detector.watch(number, watch)
        ways = {key: way for key, way in repairs.items() if way and key[0] in self._numbers}
        await self._exits.put({self._key(key): (way, numbers.link(way.via)) for key, way in ways.items()})

    async def remove(self, watches: Mapping[LinkId, Watch | None]) -> None:
        """After the entries that used them have gone."""
        for link, watch in watches.items():
            if not watch and (number := self._numbers.pop(link, 0)):
                self.detector.watch(number, None)
                # On GRE, the link that replaces this one has the same key.
                await self._senders.remove(
                    [key for key, one in self._senders.wanted.items() if one == number]
                )
                await self._exits.remove([key for key in self._exits.wanted if key[0] == number])
                if all(other.ifindex != link.ifindex for other in self._numbers):
                    self._namespace.numbers.interfaces.pop(link.ifindex, None)

    async def sweep(self) -> None:
        self._inherited.clear()
        for part in self.parts:
            await part.sweep()

    def readings(self) -> dict[LinkId, Reading]:
        self.detector.take_news()
        return {link: self.detector.read(number) for link, number in self._numbers.items()}

    def close(self) -> None:
        self.detector.close()
        self.program.close()

    def _key(self, key: RepairKey) -> tuple[int, int]:
        return self._numbers[key[0]], self._namespace.numbers.traffic(key[1])

    def _allocate(self, link: LinkId) -> int:
        """0 if there is no number left. The link then forwards unwatched."""
        number = self._inherited.pop(sender(link), 0)
        if not number:
            taken = {*self._numbers.values(), *self._inherited.values()}
            number = next((one for one in itertools.islice(self._turns, LINK_NUMBERS) if one not in taken), 0)
            self.detector.clear(number)
        if number:
            self._numbers[link] = number
        return number

"""Small dense numbers for things that come and go, as the C graph wants them."""

from collections.abc import Hashable
from typing import Generic, TypeVar

_Thing = TypeVar("_Thing", bound=Hashable)


class Numbering(Generic[_Thing]):
    """A thing keeps its number until it has been released as often as it was acquired."""

    def __init__(self) -> None:
        self.numbers: dict[_Thing, int] = {}
        self.things: dict[int, _Thing] = {}
        self._counts: list[int] = []
        self._free: list[int] = []

    def acquire(self, thing: _Thing) -> int:
        number = self.numbers.get(thing)
        if number is None:
            if not self._free:
                self._free.append(len(self._counts))
                self._counts.append(0)
            number = self.numbers[thing] = self._free.pop()
            self.things[number] = thing
        self._counts[number] += 1
        return number

    def release(self, thing: _Thing) -> None:
        number = self.numbers[thing]
        self._counts[number] -= 1
        if not self._counts[number]:
            del self.numbers[thing], self.things[number]
            self._free.append(number)

"""What the classifier keeps in its sixteen bits of the packet mark and of the connection mark."""

import zlib
from collections.abc import Mapping
from typing import NamedTuple

from bestqosd.classifier.language.settings import ClassifierSettings
from bestqosd.protocol.fib import MARK_SHIFT


class Bits(NamedTuple):
    """A run of bits in the packet's ("meta") or the connection's ("ct") mark, with its nftables phrases."""

    owner: str
    offset: int
    width: int

    @property
    def top(self) -> int:
        return (1 << self.width) - 1

    @property
    def mask(self) -> int:
        return self.pack(self.top)

    @property
    def key(self) -> str:
        return f"{self.owner} mark & {self.mask:#x}"

    def pack(self, value: int) -> int:
        return value << (MARK_SHIFT + self.offset)

    def unpack(self, mark: int) -> int:
        return mark >> (MARK_SHIFT + self.offset) & self.top

    def equals(self, value: int) -> str:
        return f"{self.key} == {self.pack(value):#x}"

    def differs(self, value: int) -> str:
        return f"{self.key} != {self.pack(value):#x}"

    def assign(self, value: int) -> str:
        kept = f"{self.owner} mark set {self.owner} mark & {~self.mask & 0xFFFFFFFF:#x}"
        return f"{kept} | {self.pack(value):#x}" if value else kept


TABLE = Bits("meta", 0, 16)
"""The routing table, once a packet is classified. Until then these bits hold the working values below."""
FORBIDDEN = TABLE.top
"""In the place of a table: a guard has found that the packet may not leave."""
TAGS = Bits("meta", 0, 8)
UNDECIDED = Bits("meta", 8, 1)
"""A fragment whose tags depend on headers that it does not carry."""
TAGGING = Bits("meta", 0, 9)
STEP = Bits("meta", 9, 6)
"""How far the evaluation of a rule has come, and after the last rule the flow's slot."""
STEERING = Bits("meta", 0, 15)
LATER_FRAGMENT = Bits("meta", 15, 1)
"""A fragment after the first. The kernel would read its payload as if it were ports."""

SLOTS = {"original": Bits("ct", 0, 3), "reply": Bits("ct", 3, 3)}
CLASS = Bits("ct", 6, 6)
PINNED = Bits("ct", 12, 1)
"""CLASS is the worker's verdict. Otherwise it only records the class that the headers gave."""
VERDICT = Bits("ct", 6, 7)
COPIES = Bits("ct", 13, 3)
"""How many of the connection's packets the worker has been sent."""
CONNECTION = Bits("ct", 0, 16)


def verdict_for(number: int) -> int:
    """The value of VERDICT that pins a flow to the class with this number; 0 releases it."""
    return number | 1 << CLASS.width if number else 0


def class_numbers(settings: ClassifierSettings, previous: Mapping[str, int]) -> dict[str, int]:
    """The number by which connection marks name each class.

    Marks outlive reloads and restarts, so a number follows the class's name and not its place in the file.
    If the numbers run out, the default class gets none: the worker never pins a flow to it.
    """
    names = [entry.name for entry in settings.classes][: CLASS.top]
    numbers = {name: previous[name] for name in names if name in previous}
    for name in sorted(set(names) - set(numbers)):
        start = zlib.crc32(name.encode(errors="replace"))
        candidates = ((start + step) % CLASS.top + 1 for step in range(CLASS.top))
        free = [number for number in candidates if number not in numbers.values()]
        numbers[name] = next((number for number in free if number not in previous.values()), free[0])
    return numbers

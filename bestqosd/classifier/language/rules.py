"""A parsed rule: a tree of tests, and the operations on it that the kernel and the worker share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

Range = tuple[int, int]
"""The first value and the last, both included."""


class Addresses(NamedTuple):
    first: IPv4Address | IPv6Address
    last: IPv4Address | IPv6Address


class Numbers(NamedTuple):
    first: int
    last: int


Value = Numbers | Addresses | str


class Field(NamedTuple):
    """Where a header field lies, and how nftables spells it."""

    nft: str
    bits: int
    base: str = "nh"
    """The network header, the transport header ("th"), or the transport's number ("protocol")."""
    offset_bits: int = 0


class Case(NamedTuple):
    """One way for a header test to hold. What is None may be anything."""

    version: int | None = None
    protocol: int | None = None
    field: Field | None = None
    ranges: tuple[Range, ...] = ()


@dataclass(frozen=True)
class HeaderTest:
    """A test that the kernel makes on every packet. It holds if any of its cases does."""

    cases: tuple[Case, ...]


@dataclass(frozen=True)
class ScapyTest:
    """A test that needs Scapy. Without a field, it asks whether the layer is there."""

    layer: str
    field: str | None = None
    operator: str = "in"
    values: tuple[Value, ...] = ()

    @property
    def name(self) -> str:
        return f"{self.layer}.{self.field}" if self.field else self.layer


@dataclass(frozen=True)
class Not:
    operand: "Node"


@dataclass(frozen=True)
class And:
    operands: tuple["Node", ...]


@dataclass(frozen=True)
class Or:
    operands: tuple["Node", ...]


Test = HeaderTest | ScapyTest
Node = Test | Not | And | Or
ALWAYS = And(())
NEVER = Or(())


@dataclass(frozen=True)
class Rule:
    text: str
    root: Node

    @property
    def scapy_tests(self) -> tuple[ScapyTest, ...]:
        return tuple(test for test in tests_of(self.root) if isinstance(test, ScapyTest))

    @property
    def needs_worker(self) -> bool:
        return bool(self.scapy_tests)


def tests_of(node: Node) -> Iterator[Test]:
    if isinstance(node, Not):
        yield from tests_of(node.operand)
    elif isinstance(node, And | Or):
        for operand in node.operands:
            yield from tests_of(operand)
    else:
        yield node


def holds(node: Node, answer: Callable[[Test], bool | None], *, optimistic: bool = False) -> bool:
    """Evaluate a tree. A test answered with None counts against it, or for it if `optimistic`."""
    if isinstance(node, Not):
        return not holds(node.operand, answer, optimistic=not optimistic)
    if isinstance(node, And | Or):
        combine = all if isinstance(node, And) else any
        return combine(holds(operand, answer, optimistic=optimistic) for operand in node.operands)
    result = answer(node)
    return optimistic if result is None else result


def without_worker(node: Node, *, optimistic: bool) -> Node:
    """The tree without its Scapy tests: packets that may match if `optimistic`, or else those that must."""

    def assume(test: Test, passes: bool) -> Node:
        if isinstance(test, HeaderTest):
            return test
        return ALWAYS if passes else NEVER

    return _substitute(node, assume, optimistic)


def without_transport(node: Node, *, optimistic: bool) -> Node:
    """As `without_worker`, for a fragment, whose protocol is known but whose ports and flags are not."""

    def assume(test: Test, passes: bool) -> Node:
        if not isinstance(test, HeaderTest) or not any(reads_transport(case) for case in test.cases):
            return test
        return (
            HeaderTest(tuple(Case(case.version, case.protocol) for case in test.cases)) if passes else NEVER
        )

    return _substitute(node, assume, optimistic)


def reads_transport(case: Case) -> bool:
    return case.field is not None and case.field.base == "th"


def reads_protocol(node: Node) -> bool:
    cases = (case for test in tests_of(node) if isinstance(test, HeaderTest) for case in test.cases)
    return any(case.protocol is not None or (case.field and case.field.base != "nh") for case in cases)


def _substitute(node: Node, assume: Callable[[Test, bool], Node], passes: bool) -> Node:
    """Replace each test by what `assume` makes of it, and simplify. Under a `not`, `passes` is inverted."""
    if isinstance(node, Not):
        inner = _substitute(node.operand, assume, not passes)
        return NEVER if inner == ALWAYS else ALWAYS if inner == NEVER else Not(inner)
    if isinstance(node, And | Or):
        neutral, decisive = (ALWAYS, NEVER) if isinstance(node, And) else (NEVER, ALWAYS)
        operands = [_substitute(operand, assume, passes) for operand in node.operands]
        if decisive in operands:
            return decisive
        kept = tuple(operand for operand in operands if operand != neutral)
        return kept[0] if len(kept) == 1 else type(node)(kept)
    return assume(node, passes)

"""The policy rules that lead packets to our tables."""

import errno
import socket
import struct
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple

from pyroute2.netlink.rtnl import RTM_DELRULE, RTM_GETRULE, RTM_NEWRULE

from bestqosd.forwarding.names import KERNEL_TABLES, ROUTE_PROTOCOL, RULE_PRIORITY, TABLE_BASE
from bestqosd.forwarding.netlink import CREATE, Netlink, attribute, attributes, dump, number, number_in
from bestqosd.forwarding.shared.reconciler import Ledger, Store, write_batch
from bestqosd.protocol.fib import MARK_MASK, MARK_SHIFT, Steering

FAMILIES = (socket.AF_INET, socket.AF_INET6)
RULE_HEADER = struct.Struct("=BB5xB4x")
"""Family, the length of the destination prefix, and action."""
_DESTINATION, _IIFNAME, _GOTO, _PRIORITY, _FWMARK, _TABLE, _FWMASK, _PROTOCOL = 1, 3, 4, 6, 10, 15, 16, 21
_LOOK_UP, _JUMP, _NOTHING = 1, 2, 3


class Step(IntEnum):
    """A rule's purpose, which is also its priority."""

    LINK_LOCAL = RULE_PRIORITY
    """Packets for a neighbour skip our tables, where a default route would label them."""
    OWN = RULE_PRIORITY + 1
    OWN_DONE = RULE_PRIORITY + 2
    """No rule can say "forwarded packets only", so the router's own jump over the next."""
    UNMARKED = RULE_PRIORITY + 3
    MARKED = RULE_PRIORITY + 4
    END = RULE_PRIORITY + 5


class Rule(NamedTuple):
    family: int
    step: Step
    table: int = 0


def _body(rule: Rule) -> bytes:
    parts = [number(_PRIORITY, rule.step), attribute(_PROTOCOL, bytes([ROUTE_PROTOCOL]))]
    if rule.step is Step.LINK_LOCAL:
        parts += attribute(_DESTINATION, socket.inet_pton(rule.family, "fe80::")), number(_GOTO, Step.END)
        return RULE_HEADER.pack(rule.family, 10, _JUMP) + b"".join(parts)
    if rule.step is not Step.END:
        mark = rule.table << MARK_SHIFT if rule.step is Step.MARKED else 0
        parts += number(_FWMARK, mark), number(_FWMASK, MARK_MASK)
    if rule.step in (Step.OWN, Step.OWN_DONE):
        parts.append(attribute(_IIFNAME, b"lo\0"))
    if rule.step is Step.OWN_DONE:
        parts.append(number(_GOTO, Step.END))
    if rule.table:
        parts.append(number(_TABLE, TABLE_BASE + rule.table))
    action = {Step.OWN_DONE: _JUMP, Step.END: _NOTHING}.get(rule.step, _LOOK_UP)
    return RULE_HEADER.pack(rule.family, 0, action) + b"".join(parts)


class RuleStore(Store[Rule, bool]):
    def __init__(self, netlink: Netlink) -> None:
        self._netlink = netlink

    def describe(self, key: Rule) -> str:
        return f"the IPv{4 if key.family == socket.AF_INET else 6} rule of priority {key.step.value}"

    def read(self) -> Iterator[list[tuple[Rule, object]]]:
        for family in FAMILIES:
            for bodies in dump(RTM_GETRULE, RULE_HEADER.pack(family, 0, 0)):
                yield [(rule, True) for body in bodies if (rule := self._parse(family, body))]

    def write(self, entries: Sequence[tuple[Rule, bool]]) -> dict[Rule, OSError]:
        refusals = write_batch(self._netlink, entries, lambda rule, _: (RTM_NEWRULE, CREATE, _body(rule)))
        return {rule: error for rule, error in refusals.items() if error.errno != errno.EEXIST}

    def erase(self, keys: Sequence[Rule]) -> None:
        self._netlink.send([(RTM_DELRULE, 0, _body(rule)) for rule in keys])

    @staticmethod
    def _parse(family: int, body: bytes) -> Rule | None:
        found = attributes(body, RULE_HEADER.size)
        priority, table = number_in(found, _PRIORITY), number_in(found, _TABLE)
        if found.get(_PROTOCOL) != bytes([ROUTE_PROTOCOL]) or not Step.LINK_LOCAL <= priority <= Step.END:
            return None
        if table and table not in KERNEL_TABLES:
            return None
        return Rule(family, Step(priority), table and table - TABLE_BASE)


class Rules:
    def __init__(self, netlink: Netlink, tally: Counter[str]) -> None:
        self.ledger = Ledger(RuleStore(netlink), tally)
        self.inherited_tables = frozenset(rule.table for rule in self.ledger.inherited if rule.table)
        unmarked = (rule.table for rule in self.ledger.inherited if rule.step is Step.UNMARKED)
        self.inherited_unmarked = min(unmarked, default=0)
        self._retiring: set[Rule] = set()

    async def steer(self, steering: Steering) -> None:
        named = {*steering.tables.values(), steering.unmarked, steering.own}
        steps = [
            (Step.OWN, steering.own),
            (Step.OWN_DONE, 0),
            (Step.UNMARKED, steering.unmarked),
            *((Step.MARKED, table) for table in sorted(named)),
        ]
        rules = {Rule(family, Step.END): True for family in FAMILIES}
        rules[Rule(socket.AF_INET6, Step.LINK_LOCAL)] = True
        rules |= {Rule(family, step, table): True for step, table in steps for family in FAMILIES}
        ledger = self.ledger
        await ledger.put(rules)
        others = (ledger.wanted.keys() | ledger.inherited) - rules.keys()
        await ledger.remove(rule for rule in others if rule.step is not Step.MARKED)
        self._retiring = ledger.wanted.keys() - rules.keys()

    async def retire(self, is_empty: Callable[[int], bool]) -> None:
        """Packets carry a table's mark for a while after it was last named, so its rule goes last."""
        done = {rule for rule in self._retiring if is_empty(rule.table)}
        self._retiring -= done
        await self.ledger.remove(done)

    async def sweep(self, is_empty: Callable[[int], bool]) -> None:
        in_use = {
            rule for rule in self.ledger.inherited if rule.step is Step.MARKED and not is_empty(rule.table)
        }
        await self.ledger.put(dict.fromkeys(in_use, True))
        self._retiring |= in_use
        await self.ledger.sweep()

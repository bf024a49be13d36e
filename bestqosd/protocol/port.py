"""An adjacency as routing sees it: the link to a neighbour, its labels, and what we still owe it."""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import islice
from sys import intern
from typing import TYPE_CHECKING, TypeVar

from bestqosd.protocol.fib import NextHop
from bestqosd.protocol.label_table import LabelTable
from bestqosd.protocol.messages import (
    Advert,
    Link,
    Node,
    Probe,
    Report,
    Revision,
    Trace,
    Update,
    unpack_policy,
)
from bestqosd.protocol.session import Session
from bestqosd.routing.traffic import widen
from bestqosd.routing.weights import LINK_LIMIT, Weight

if TYPE_CHECKING:
    from bestqosd.protocol.vectors import Record

DRAIN_PENALTY = 2**30
_BATCH = 100
_MAX_QUERIES = 2000
_PREFIX_BATCH = 4000

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")


def drained(weight: Weight) -> Weight:
    """A weight that any ordinary path beats, so that the link stays only as a last resort."""
    return Weight(*(min(LINK_LIMIT, value + DRAIN_PENALTY) for value in weight))._replace(bandwidth_kbps=1)


class Port:
    """It outlives its session for as long as either end may still use the other's labels."""

    def __init__(self, session: Session, bit: int):
        self.session = session
        self.bit = bit
        """This port's bit in sets of ports that are kept as integers."""
        self.neighbor = intern(session.hello.router)
        self.key = (session.interface.index, self.neighbor)
        self.live = True
        self.usable_until = math.inf

        self.next_hop = NextHop(session.interface.index, session.address, session.hello.mac)
        self.weight = self.advertised_weight = Weight()
        self.policy = 0
        """Nothing is admitted until the link has a weight."""
        self.level = 0
        self.mtu = 0
        self.table = LabelTable()
        self.offers: dict[int, Offer] = {}
        """The few labels of the table that something here uses, or has just looked at."""

        self.admitted = False
        """Whether we take labelled frames from this neighbour, and so give it labels."""
        self.heard_forgotten = self.heard_synced = self.heard_clean = False
        self.may_say_synced = self.said_synced = self.said_clean = False

        self.records_out: dict[Record, None] = {}
        self.labels_out: dict[int, Advert | Revision | None] = {}
        self.releases_out: dict[int, None] = {}
        self._queries_out: list[Probe | Trace] = []

    @property
    def backlog(self) -> bool:
        return bool(self.records_out or self.labels_out or self.releases_out or self._queries_out)

    def send(self, query: Probe | Trace) -> None:
        """Queries are repeated by whoever asks, so a full queue just drops them."""
        if len(self._queries_out) < _MAX_QUERIES:
            self._queries_out.append(query)

    def flush(self, now: float) -> None:
        """Move as much of the backlog into the stream as it has room for."""
        sender = self.session.sender
        while self.backlog and sender.has_room:
            queries, self._queries_out = self._queries_out[:_BATCH], self._queries_out[_BATCH:]
            update = Update(
                probes=[query for query in queries if isinstance(query, Probe)],
                traces=[query for query in queries if isinstance(query, Trace)],
            )
            self._add_reports(update, now)
            for number, advert in _take(self.labels_out):
                if advert is None:
                    update.gone.append(number)
                elif isinstance(advert, Revision):
                    update.revised.append(advert)
                else:
                    update.labels.append(advert)
            update.released = [number for number, _ in _take(self.releases_out)]
            sender.write(update)
        if self.may_say_synced and not self.said_synced and not self.backlog:
            self.said_synced = True
            sender.write(Update(synced=True))

    def _add_reports(self, update: Update, now: float) -> None:
        prefixes = 0
        for record, _ in _take(self.records_out):
            fact, used = record.fact, record.reported
            flood_ms = int((record.flood_until - now) * 1000) if record.flood_until > now else 0
            if isinstance(fact, Link):
                update.links.append(Report(fact, used, flood_ms))
            elif isinstance(fact, Node):
                update.nodes.append(Report(fact, used, flood_ms))
            else:
                update.prefixes.append(Report(fact, used, flood_ms))
                prefixes += len(fact.prefixes)
                if prefixes > _PREFIX_BATCH:
                    return


def send_to(ports: Iterable[Port], neighbor: str, query: Probe | Trace) -> None:
    """Over any link to that neighbour."""
    for port in ports:
        if port.neighbor == neighbor:
            port.send(query)
            return


class Offer:
    """A neighbour's label, with its weight and policy extended by the link to that neighbour."""

    __slots__ = (
        "admits", "advert", "alive", "destination", "label", "level", "policy", "port", "rank", "usable",
        "users", "weight",
    )  # fmt: skip

    def __init__(self, port: Port, advert: Advert, me: str):
        self.port = port
        self.label = advert.label
        self.destination = advert.destination
        self.rank = advert.rank
        self.alive = True
        """Whether packets sent to it may still arrive."""
        self.users = 0
        self.update(advert, me)

    @property
    def path(self) -> tuple[str, ...]:
        return self.advert.path

    @property
    def mtu(self) -> int:
        return min(self.advert.mtu, self.port.mtu)

    @property
    def sound(self) -> bool:
        """Alive, and on a link that is known to work; it may be retired."""
        return self.alive and self.port.live

    def update(self, advert: Advert, me: str) -> None:
        self.advert = advert
        self.usable = not advert.retired and not advert.visits(me)
        """Whether new routes may be built on it."""
        self.extend()

    def extend(self) -> None:
        port, advert = self.port, self.advert
        self.weight = advert.after(port.weight)
        self.level = port.level if port.level > advert.level else advert.level
        self.policy, self.admits = _policies(advert.policy, port.policy, self.level)

    def carries(self, traffic: int) -> bool:
        return self.alive and self.policy & traffic == traffic

    def same_path(self, other: "Offer") -> bool:
        return self.path == other.path and self.port.key == other.port.key


@lru_cache(maxsize=4096)
def _policies(packed: bytes, link_policy: int, level: int) -> tuple[int, int]:
    policy = unpack_policy(packed) & link_policy
    return policy, widen(policy, level)


def _take(backlog: dict[_Key, _Value]) -> Iterator[tuple[_Key, _Value]]:
    for key in list(islice(backlog, _BATCH)):
        yield key, backlog.pop(key)

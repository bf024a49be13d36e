"""Finding neighbours, proving that they are live, and noticing when they go.

A multicast hello can be replayed, so it only earns its sender a greeting with a fresh random cookie. A
session starts when that cookie comes back under a valid signature, which proves both directions of the
link and needs neither a clock nor saved state. A running session ends only on silence, on a close that
names both of its cookies, or on such a proof from a new life of the neighbour.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from random import Random
from typing import Protocol

from bestqosd.protocol import wire
from bestqosd.protocol.damping import Damping
from bestqosd.protocol.journal import Journal
from bestqosd.protocol.messages import Hello, Packet, Update
from bestqosd.protocol.session import Ending, Session, next_beat
from bestqosd.protocol.settings import MAX_NEIGHBORS, Interface, Settings
from bestqosd.protocol.wire import Datagram, Dropped

Place = tuple[int, str]
"""An interface index and a link-local address."""

_QUIET_DISCOVERY_S = 5.0
_KEY_TROUBLE = {
    "unsigned": "are not signed",
    "unknown_key": "are signed with no key id that this router has",
    "bad_signature": "have a wrong signature",
    "unknown_version": "speak another version of the protocol",
}


class Listener(Protocol):
    def session_started(self, session: Session, now: float) -> None: ...
    def session_ended(self, session: Session, ending: Ending, now: float) -> None: ...
    def session_spoke(self, session: Session, updates: list[Update], now: float) -> None: ...


@dataclass
class Candidate:
    """A router that we hear but that has not shown that it hears us."""

    cookie: int
    router: str = ""
    expires_at: float = 0.0
    damped: bool = False


class Neighbors:
    def __init__(self, settings: Settings, life: int, entropy: Random, journal: Journal, listener: Listener):
        self.settings = settings
        self.interfaces: dict[int, Interface] = {}
        self.sessions: dict[Place, Session] = {}
        self.candidates: dict[Place, Candidate] = {}
        self._life = life
        self._entropy = entropy
        self._journal = journal
        self._listener = listener
        self._damping = Damping()
        self._hellos: dict[int, Hello] = {}
        self._discover_at: dict[int, float] = {}
        self._closes: dict[Place, Packet] = {}
        self._replies: dict[Place, Packet] = {}

    @property
    def deadline(self) -> float:
        if self._replies:
            return -math.inf
        discover_at = min(self._discover_at.values(), default=math.inf)
        return min([discover_at, *(session.deadline for session in self.sessions.values())])

    def overdue(self, now: float) -> bool:
        """Whether `expire` would declare a neighbour dead; a driver reads its sockets first."""
        return any(now >= session.dead_at for session in self.sessions.values())

    def configure(self, settings: Settings, present: Mapping[int, Interface], now: float) -> None:
        """Follow the settings and the machine's usable interfaces."""
        self.settings = settings
        old, self.interfaces = self.interfaces, {i: f for i, f in present.items() if f.name in settings.links}
        for session in list(self.sessions.values()):
            interface = self.interfaces.get(session.interface.index)
            if interface is None:
                self.end(
                    session,
                    Ending.UNCONFIGURED if session.interface.index in present else Ending.CARRIER,
                    now,
                )
            elif (interface.address, interface.name) != (session.interface.address, session.interface.name):
                self.end(session, Ending.RESET, now)
            else:
                session.interface, session.keepalive_at = interface, now
        self._discover_at = {
            index: self._discover_at[index] if old.get(index) == interface else now
            for index, interface in self.interfaces.items()
        }
        timers = round(settings.dead_s * 1000), round(settings.grace_s * 1000)
        self._hellos = {
            index: Hello(settings.id, self._life, *timers, max(1280, interface.mtu), interface.mac)
            for index, interface in self.interfaces.items()
        }
        self.candidates = {
            place: one for place, one in self.candidates.items() if place[0] in self.interfaces
        }

    def receive(self, data: bytes, place: Place, arrived: float, now: float) -> None:
        try:
            if place[0] not in self.interfaces:
                raise Dropped("not_core_interface")
            packet = wire.unseal(data, place[1], self.settings.keys)
            session = self.sessions.get(place)
            if session is None or (packet.cookie, packet.echo) != (session.echo, session.cookie):
                session = self._meet(packet, place, now)
            if session is not None:
                self._converse(session, packet, arrived, now)
            self._journal.counters["datagrams_received"] += 1
        except Dropped as dropped:
            (reason,) = dropped.args
            self._journal.counters[f"dropped_{reason}"] += 1
            if reason in _KEY_TROUBLE:
                self._journal.warn(
                    f"datagrams on {self.interfaces[place[0]].name} {_KEY_TROUBLE[reason]}", now
                )

    def expire(self, now: float) -> None:
        for session in list(self.sessions.values()):
            if now >= session.dead_at:
                self.end(session, Ending.SILENCE, now)
            elif now >= session.stalled_at:
                name = session.interface.name
                self._journal.warn(
                    f"hellos cross {name} but updates do not; is its real MTU under 1280?", now
                )
                self.end(session, Ending.STALLED, now)
        if self.candidates:
            self.candidates = {place: one for place, one in self.candidates.items() if one.expires_at > now}

    def end(self, session: Session, ending: Ending, now: float) -> None:
        place = (session.interface.index, session.address)
        del self.sessions[place]
        self._closes[place] = self._replies[place] = Packet(session.cookie, session.echo, close="reset")
        if len(self._closes) > MAX_NEIGHBORS:
            del self._closes[next(iter(self._closes))]
        if place[0] in self._discover_at:
            self._discover_at[place[0]] = now
        if ending not in (Ending.RESTART, Ending.GOODBYE, Ending.UNCONFIGURED):
            self._damping.flap((session.interface.name, session.hello.router), now)
        self._journal.counters["retransmissions"] += session.sender.retransmissions
        self._listener.session_ended(session, ending, now)

    def transmit(self, now: float) -> list[Datagram]:
        replies, self._replies = self._replies, {}
        packets = [(place, packet) for place, packet in replies.items() if place[0] in self.interfaces]
        hello_s = self.settings.hello_s
        for index, due in self._discover_at.items():
            if now >= due:
                alone = all(place[0] != index for place in self.sessions)
                pause_s = 0 if alone else max(0, _QUIET_DISCOVERY_S - hello_s)
                self._discover_at[index] = next_beat(self._hellos[index], hello_s, now + pause_s)
                packets.append(((index, wire.GROUP), Packet(hello=self._hellos[index])))
        for place, session in self.sessions.items():
            if now >= session.deadline:
                packets += [
                    (place, packet) for packet in session.packets(self._hellos[place[0]], hello_s, now)
                ]
        self._journal.counters["datagrams_sent"] += len(packets)
        return [self._seal(self.interfaces[index], address, packet) for (index, address), packet in packets]

    def signs_of_life(self) -> list[Datagram]:
        """Safe to call from another thread while the router is busy."""
        sessions = self.sessions.copy().values()
        return [self._seal(one.interface, one.address, one.sign_of_life()) for one in sessions]

    def goodbyes(self) -> list[Datagram]:
        return [
            self._seal(one.interface, one.address, Packet(one.cookie, one.echo, close="goodbye"))
            for one in self.sessions.values()
        ]

    def _seal(self, interface: Interface, address: str, packet: Packet) -> Datagram:
        data = wire.seal(packet, interface.address, self.settings.keys)
        return Datagram(interface.index, interface.address, address, data)

    def _converse(self, session: Session, packet: Packet, arrived: float, now: float) -> None:
        if packet.close:
            self.end(session, Ending.GOODBYE if packet.close == "goodbye" else Ending.RESET, now)
        elif packet.counter:
            try:
                updates = session.receive(packet, arrived)
            except Dropped as dropped:
                if dropped.args == ("malformed_update",):
                    self.end(session, Ending.RESET, now)
                raise
            if updates or session.changed:
                self._listener.session_spoke(session, updates, now)

    def _meet(self, packet: Packet, place: Place, now: float) -> Session | None:
        """Take a packet that belongs to no session a step towards one."""
        hello, running, close = packet.hello, self.sessions.get(place), self._closes.get(place)
        if close is not None and (packet.cookie, packet.echo) == (close.echo, close.cookie):
            if packet.counter:
                self._replies.setdefault(place, close)
            raise Dropped("no_session")
        if hello is None:
            raise Dropped("no_session")
        if running is not None and running.hello.life == hello.life:
            if packet.cookie:
                raise Dropped("no_session")
            return None
        interface = self.interfaces[place[0]]
        if hello.router == self.settings.id:
            if hello.life != self._life:
                self._journal.warn(f"a router on {interface.name} has this router's id", now)
            raise Dropped("own_id")
        candidate = self._candidate(place, running is None, now)
        candidate.router = hello.router
        candidate.expires_at = now + max(hello.dead_ms / 1000, self.settings.dead_s) + _QUIET_DISCOVERY_S
        candidate.damped = self._damping.holds((interface.name, hello.router), now)
        if candidate.damped:
            raise Dropped("damped")
        if packet.echo != candidate.cookie or not packet.cookie:
            self._replies[place] = Packet(candidate.cookie, packet.cookie, hello=self._hellos[place[0]])
            self._journal.counters["greetings_sent"] += 1
            if packet.counter:
                raise Dropped("no_session")
            return None
        del self.candidates[place]
        if running is not None:
            self.end(running, Ending.RESTART, now)
        self._replies.pop(place, None)
        session = self.sessions[place] = Session(
            interface, place[1], candidate.cookie, packet.cookie, hello, now
        )
        self._listener.session_started(session, now)
        return session

    def _candidate(self, place: Place, newcomer: bool, now: float) -> Candidate:
        if place not in self.candidates:
            if newcomer and len(self.sessions) + len(self.candidates) >= MAX_NEIGHBORS:
                self._journal.warn(f"more than {MAX_NEIGHBORS} neighbours; the rest are ignored", now)
                raise Dropped("too_many_neighbors")
            self.candidates[place] = Candidate(self._entropy.randrange(1, 2**63))
        return self.candidates[place]

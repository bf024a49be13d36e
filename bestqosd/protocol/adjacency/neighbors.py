"""Finding neighbours, proving that they are live, and noticing when they go.

A hello can be replayed, so it only earns its sender a greeting with a fresh random cookie. A
session starts when that cookie comes back under a valid signature, which proves both directions of the
link and needs neither a clock nor saved state. A running session ends only on silence, on a close that
names both of its cookies, or on such a proof from a new life of the neighbour.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from random import Random

from msgspec import Struct

from bestqosd.protocol import wire
from bestqosd.protocol.adjacency import addressing
from bestqosd.protocol.adjacency.addressing import Endpoint
from bestqosd.protocol.adjacency.damping import Damping
from bestqosd.protocol.adjacency.discovery import QUIET_S, Discovery
from bestqosd.protocol.adjacency.haste import next_beat_at
from bestqosd.protocol.adjacency.session import Ending, Session, encapsulation
from bestqosd.protocol.adjacency.states import Adjacency, Event, LinkKey, State, transition
from bestqosd.protocol.adverts import MAX_SOURCES
from bestqosd.protocol.diagnostics import Diagnostics
from bestqosd.protocol.fib import SMALLEST_IPV6_MTU
from bestqosd.protocol.settings import MAX_NEIGHBORS, Interface, NamedNeighbors, Settings, is_link_local
from bestqosd.protocol.wire import Datagram, Dropped
from bestqosd.protocol.wire.messages import Hello, Incoming, Packet, Probe, Trace

_LOADING = State.LOADING
_new = tuple.__new__
_deadlines = attrgetter("session.due_at", "session.dead_at", "session.sender.deadline")
_KEY_TROUBLE = {
    "unsigned": "are not signed",
    "unknown_key": "are signed with no key id that this router has",
    "bad_signature": "have a wrong signature",
    "unknown_version": "speak another version of the protocol",
}


class Up(Struct):
    adjacency: Adjacency


class Down(Struct):
    adjacency: Adjacency
    ending: Ending


class Heard(Struct):
    adjacency: Adjacency
    updates: list[Incoming]
    link_changed: bool


News = Up | Down | Heard


@dataclass
class Candidate:
    """A router that we hear, but have no session with."""

    cookie: int
    hello: Hello
    since: float
    state: State = State.DOWN
    expires_at: float = 0.0


def _survives(session: Session, interface: Interface) -> bool:
    """Whether a session can go on now that its interface has changed."""
    source = addressing.source_for(interface, session.address)
    same = (interface.name, source) == (session.interface.name, session.source)
    return same and encapsulation(interface, session.hello) is not None


class Neighbors:
    def __init__(
        self, settings: Settings, life: int, entropy: Random, diagnostics: Diagnostics, echoes: bool = False
    ):
        self.interfaces: dict[int, Interface] = {}
        self._adjacencies: dict[Endpoint, Adjacency] = {}
        self.up = self._adjacencies.values()
        """The adjacencies that have a session, always current."""
        self.bursting: set[Adjacency] = set()
        """Those whose last segment was full, so that more is probably on its way."""
        self.candidates: dict[Endpoint, Candidate] = {}
        self._settings = settings
        self._life = life
        self._echoes = echoes
        self._entropy = entropy
        self._diagnostics = diagnostics
        self._damping = Damping()
        self._taken_bits = 0
        self._hellos: dict[int, Hello] = {}
        self._named: dict[int, NamedNeighbors] = {}
        self._discovery = Discovery()
        self._closes: dict[Endpoint, Packet] = {}
        self._replies: dict[Endpoint, Packet] = {}
        self._beat_at = math.inf
        """Infinite while nothing can be waiting for it."""

    @property
    def deadline(self) -> float:
        if self._replies:
            return -math.inf
        return min(self._beat_at, self._discovery.deadline, *map(min, map(_deadlines, self.up)))

    def deadline_for(self, peer: Endpoint) -> float:
        """The part of `deadline` that a datagram from this peer can bring forward."""
        if self._replies:
            return -math.inf
        if (adjacency := self._adjacencies.get(peer)) is None:
            return math.inf
        if adjacency.outbox.haste and adjacency.outbox.due and adjacency.session.sender.has_room:
            return -math.inf
        return min(self._beat_at, *_deadlines(adjacency))

    def beat_after(self, when: float) -> float:
        return next_beat_at(self._life, self._settings.hello_s, when) if math.isfinite(when) else when

    def configure(self, settings: Settings, present: Mapping[int, Interface], now: float) -> list[Down]:
        """Follow the settings and the machine's usable interfaces."""
        self._settings, news = settings, []
        self._named = {i: link.neighbors for i, one in present.items() if (link := settings.link(one.name))}
        self.interfaces = {index: present[index] for index in self._named}
        hellos, self._hellos = (
            self._hellos,
            {index: self._hello(one) for index, one in self.interfaces.items()},
        )
        for adjacency in list(self.up):
            session, index = adjacency.session, adjacency.key.ifindex
            interface = self.interfaces.get(index)
            if interface is None or not addressing.answers(self._named[index], session.address):
                news.append(
                    self.end(adjacency, Ending.UNCONFIGURED if index in present else Ending.CARRIER, now)
                )
            elif not _survives(session, interface):
                news.append(self.end(adjacency, Ending.RESET, now))
            elif (interface, self._hellos[index]) != (session.interface, hellos[index]):
                session.set_interface(interface, now)
        self._discovery.configure(self.interfaces, self._named, settings.hello_s, now)
        self.candidates = {at: one for at, one in self.candidates.items() if at.ifindex in self.interfaces}
        return news

    def receive(self, data: bytes, source: Endpoint, arrived: float, now: float) -> list[News]:
        news: list[News] = []
        adjacency = self._adjacencies.get(source)
        try:
            if source.ifindex not in self.interfaces:
                raise Dropped("not_core_interface")
            packet = wire.unseal(data, source.address, self._settings.keys)
            session = adjacency.session if adjacency else None
            if session is None or (packet.cookie, packet.echo) != (session.echo, session.cookie):
                news += self._meet(packet, source, now)
                adjacency = self._adjacencies[source] if news else None
            if adjacency and packet.close:
                ending = Ending.GOODBYE if packet.close == "goodbye" else Ending.RESET
                news.append(self.end(adjacency, ending, now))
            elif adjacency and packet.counter:
                updates, link_changed = adjacency.session.receive(packet, arrived)
                if packet.seq:
                    self._note_segment(adjacency, packet, now)
                if link_changed and not encapsulation(adjacency.session.interface, adjacency.session.hello):
                    news.append(self.end(adjacency, Ending.RESET, now))
                elif updates or link_changed:
                    news.append(Heard(adjacency, updates, link_changed))
            self._diagnostics.counters["datagrams_received"] += 1
        except Dropped as dropped:
            (reason,) = dropped.args
            self._diagnostics.count(f"dropped_{reason}")
            if reason in _KEY_TROUBLE:
                name = self.interfaces[source.ifindex].name
                self._diagnostics.warn(f"datagrams on {name} {_KEY_TROUBLE[reason]}", now)
            elif adjacency and reason == "malformed_update":
                news.append(self.end(adjacency, Ending.RESET, now))
        return news

    def has_expired(self, now: float) -> bool:
        """Whether `expire` has something to do."""
        if self.candidates and any(one.expires_at <= now for one in self.candidates.values()):
            return True
        return any(one.session.is_overdue(now) for one in self.up)

    def expire(self, now: float) -> list[Down]:
        news = []
        for adjacency in [one for one in self.up if one.session.is_overdue(now)]:
            if now >= adjacency.session.dead_at:
                news.append(self.end(adjacency, Ending.SILENCE, now))
            else:
                name = adjacency.session.interface.name
                self._diagnostics.warn(
                    f"hellos cross {name} but updates do not; is its real MTU under 1280?", now
                )
                news.append(self.end(adjacency, Ending.STALLED, now))
        if self.candidates:
            self.candidates = {at: one for at, one in self.candidates.items() if one.expires_at > now}
        return news

    def end(self, adjacency: Adjacency, ending: Ending, now: float) -> Down:
        session = adjacency.session
        peer = Endpoint(session.interface.index, session.address)
        del self._adjacencies[peer]
        self.bursting.discard(adjacency)
        adjacency.handle(Event.SESSION_ENDED)
        self._closes[peer] = self._replies[peer] = Packet(session.cookie, session.echo, close="reset")
        if len(self._closes) > MAX_NEIGHBORS:
            del self._closes[next(iter(self._closes))]
        self._discovery.hurry(peer, now)
        if ending not in (Ending.RESTART, Ending.GOODBYE, Ending.UNCONFIGURED, Ending.REPLACED):
            self._damping.flap((session.interface.name, adjacency.neighbor), now)
        self._diagnostics.count("retransmissions", session.sender.retransmissions)
        return Down(adjacency, ending)

    def clear(self, neighbor: str, now: float) -> list[Down]:
        """End its sessions, lift its damping, and call it at once."""
        news = [self.end(one, Ending.CLEARED, now) for one in list(self.up) if one.neighbor == neighbor]
        for interface in self.interfaces.values():
            self._damping.forgive((interface.name, neighbor))
        for peer, candidate in self.candidates.items():
            if candidate.hello.router == neighbor:
                self._discovery.hurry(peer, now)
        return news

    def forget(self, stale: Adjacency) -> None:
        stale.handle(Event.LABELS_GONE)
        self._taken_bits &= ~stale.bit

    def query(self, neighbor: str, query: Probe | Trace) -> None:
        """Send it over any link to that neighbour."""
        if adjacency := next((one for one in self.up if one.neighbor == neighbor), None):
            adjacency.outbox.query(query)

    def unanswered(self, ifindex: int) -> list[str]:
        """The named addresses that are called and have no session."""
        called = self._discovery.named_addresses(ifindex)
        return [address for address in called if Endpoint(ifindex, address) not in self._adjacencies]

    def transmit(self, now: float) -> list[Datagram]:
        datagrams = self._greet(now) if self._replies or now >= self._discovery.deadline else []
        beat, waiting = now >= self._beat_at, False
        for peer, adjacency in self._adjacencies.items():
            session = adjacency.session
            if adjacency.outbox.haste or adjacency.state is _LOADING:
                adjacency.flush(beat or now >= session.keepalive_at, now)
            if now >= session.due_at or now >= session.sender.deadline or (beat and session.may_ack):
                for packet in session.packets(self._hellos[peer.ifindex], self._settings.hello_s, beat, now):
                    datagrams.append(self._seal_for(session, packet))
            waiting = waiting or session.may_ack or bool(adjacency.outbox.haste)
        if not waiting:
            self._beat_at = math.inf
        elif beat or self._beat_at == math.inf:
            self._beat_at = self.beat_after(now)
        self._diagnostics.counters["datagrams_sent"] += len(datagrams)
        return datagrams

    def signs_of_life(self) -> list[Datagram]:
        """Safe to call from another thread while the router is busy."""
        sessions = (one.session for one in self._adjacencies.copy().values())
        return [self._seal_for(one, one.sign_of_life()) for one in sessions]

    def goodbyes(self) -> list[Datagram]:
        return [
            self._seal_for(one, Packet(one.cookie, one.echo, close="goodbye"))
            for one in (adjacency.session for adjacency in self.up)
        ]

    def _note_segment(self, adjacency: Adjacency, packet: Packet, now: float) -> None:
        if self._beat_at == math.inf:
            self._beat_at = self.beat_after(now)
        if len(packet.data) >= wire.SEGMENT:
            self.bursting.add(adjacency)
        elif self.bursting:
            self.bursting.discard(adjacency)

    def _greet(self, now: float) -> list[Datagram]:
        """What goes to those without a session."""
        replies, self._replies = self._replies, {}
        targets = self._discovery.take_due(self._adjacencies, self._life, now)
        hellos = ((target, Packet(hello=self._hellos[target.ifindex])) for target in targets)
        return [
            self._seal(peer.ifindex, source, peer.address, packet)
            for peer, packet in (*replies.items(), *hellos)
            if (interface := self.interfaces.get(peer.ifindex))
            if (source := addressing.source_for(interface, peer.address))
        ]

    def _hello(self, interface: Interface) -> Hello:
        settings = self._settings
        return Hello(
            router=settings.id,
            life=self._life,
            dead_ms=round(settings.dead_s * 1000),
            grace_ms=round(settings.grace_s * 1000),
            mtu=max(SMALLEST_IPV6_MTU, interface.mtu),
            mac=interface.mac,
            whole=bool(interface.peer_mac),
            udp=interface.udp,
            no_mpls=not interface.mpls,
            sizing=True,
            echoes=self._echoes,
            explicit=True,
        )

    def _seal(self, ifindex: int, source: str, peer: str, packet: Packet) -> Datagram:
        data = wire.seal(packet, source, self._settings.keys)
        return Datagram(ifindex, source, addressing.destination(source, peer), data)

    def _seal_for(self, session: Session, packet: Packet) -> Datagram:
        keys, source = self._settings.keys, session.source
        data = wire.seal(wire.fitted(packet, keys) if packet.padding else packet, source, keys)
        return _new(Datagram, (session.interface.index, source, session.destination, data))

    def _meet(self, packet: Packet, source: Endpoint, now: float) -> list[News]:
        """Handle a packet that belongs to no session. There is news only if it starts one."""
        hello, running, close = packet.hello, self._adjacencies.get(source), self._closes.get(source)
        if close is not None and (packet.cookie, packet.echo) == (close.echo, close.cookie):
            if packet.counter:
                self._replies.setdefault(source, close)
            raise Dropped("no_session")
        if hello is None:
            raise Dropped("no_session")
        if running is not None and running.session.hello.life == hello.life:
            if packet.cookie:
                raise Dropped("no_session")
            return []
        interface = self.interfaces[source.ifindex]
        self._check_caller(interface, source.address, hello, now)
        twin = self._twin(source, hello)
        if self._has_better_way(source, hello, twin, now):
            return []
        candidate = self._candidate(source, hello, now)
        # Stale adjacencies keep their numbers too, so a storm of restarts could take them all.
        if candidate.state is State.DAMPED or self._taken_bits.bit_count() >= MAX_SOURCES:
            raise Dropped("damped")
        if packet.echo != candidate.cookie or not packet.cookie:
            self._replies[source] = Packet(
                candidate.cookie, packet.cookie, hello=self._hellos[source.ifindex]
            )
            self._diagnostics.count("greetings_sent")
            if packet.counter:
                raise Dropped("no_session")
            return []
        del self.candidates[source]
        replaced = [self.end(running, Ending.RESTART, now)] if running else []
        replaced += [self.end(twin, Ending.REPLACED, now)] if twin else []
        self._replies.pop(source, None)
        session = Session(interface, source.address, candidate.cookie, packet.cookie, hello, now)
        bit = (self._taken_bits + 1) & ~self._taken_bits
        self._taken_bits |= bit
        self._adjacencies[source] = Adjacency(session, bit, transition(candidate.state, Event.COOKIE_ECHOED))
        return [*replaced, Up(self._adjacencies[source])]

    def _check_caller(self, interface: Interface, address: str, hello: Hello, now: float) -> None:
        caller = f"{hello.router} at {address} on {interface.name}"
        if hello.router == self._settings.id:
            if hello.life != self._life:
                self._diagnostics.warn(f"a router on {interface.name} has this router's id", now)
            raise Dropped("own_id")
        if not addressing.answers(self._named[interface.index], address):
            reason, trouble = "not_named", "is not among the interface's neighbors"
        elif not addressing.source_for(interface, address):
            reason, trouble = "no_address", "cannot be answered: the interface has no address of that kind"
        elif not encapsulation(interface, hello):
            theirs, ours = ("udp", "mpls") if hello.no_mpls else ("mpls", "udp")
            reason = "other_encapsulation"
            trouble = f'takes only encapsulation "{theirs}", and this router only "{ours}"'
        else:
            return
        self._diagnostics.warn(f"{caller} {trouble}", now)
        raise Dropped(reason)

    def _twin(self, source: Endpoint, hello: Hello) -> Adjacency | None:
        """The session that the same process has on the same interface, between other addresses.

        Between link-local addresses that means that it has changed its own, and the old session soon ends.
        """
        for peer, adjacency in self._adjacencies.items():
            if peer.ifindex == source.ifindex and adjacency.neighbor == hello.router:
                moved = is_link_local(peer.address) and is_link_local(source.address)
                if adjacency.session.hello.life == hello.life and not moved:
                    return adjacency
        return None

    def _has_better_way(self, source: Endpoint, hello: Hello, twin: Adjacency | None, now: float) -> bool:
        """Whether a preferred pair of addresses has a session with this router, or may soon get one."""
        interface, patience_s = self.interfaces[source.ifindex], hello.dead_ms / 1000
        others = [twin.session.address] if twin else []
        for at, one in self.candidates.items() if interface.others else ():
            if (at.ifindex, one.hello.life) == (source.ifindex, hello.life) and now < one.since + patience_s:
                others.append(at.address)
        rank = partial(addressing.preference, interface)
        return any(rank(other) < rank(source.address) for other in others)

    def _has_room(self, newcomer: LinkKey) -> bool:
        """A neighbour on a tunnel is heard from an address of each family, and counts once."""
        known = len(self.up) + len(self.candidates)
        if not MAX_NEIGHBORS <= known < 2 * MAX_NEIGHBORS:
            return known < MAX_NEIGHBORS
        heard = {LinkKey(at.ifindex, one.hello.router) for at, one in self.candidates.items()}
        return len(heard.union([newcomer], (one.key for one in self.up))) <= MAX_NEIGHBORS

    def _candidate(self, source: Endpoint, hello: Hello, now: float) -> Candidate:
        if source not in self.candidates:
            if source not in self._adjacencies and not self._has_room(LinkKey(source.ifindex, hello.router)):
                self._diagnostics.warn(f"more than {MAX_NEIGHBORS} neighbours; the rest are ignored", now)
                raise Dropped("too_many_neighbors")
            self.candidates[source] = Candidate(self._entropy.randrange(1, 2**63), hello, now)
        candidate = self.candidates[source]
        damped = self._damping.holds((self.interfaces[source.ifindex].name, hello.router), now)
        candidate.hello = hello
        candidate.state = transition(candidate.state, Event.HELLO_WHILE_DAMPED if damped else Event.HELLO)
        candidate.expires_at = now + max(hello.dead_ms / 1000, self._settings.dead_s) + QUIET_S
        return candidate

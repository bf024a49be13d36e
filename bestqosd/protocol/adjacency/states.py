"""The life of an adjacency: one neighbour on one link, as a state machine.

Beside the state, each end may send three markers. They are not states because they cross in any order, as
BGP's End-of-RIB does: after a cold start "clean" comes before "synced", and after a warm one it follows.
"""

from enum import StrEnum, auto
from sys import intern
from typing import NamedTuple

from bestqosd.protocol.adjacency.haste import SOON, URGENT
from bestqosd.protocol.adjacency.outbox import Outbox
from bestqosd.protocol.adjacency.session import Session
from bestqosd.protocol.wire.messages import Update


class State(StrEnum):
    DOWN = auto()
    ONE_WAY = auto()  # We hear the neighbour, but it has not shown that it hears us.
    DAMPED = auto()  # It has flapped too often, so we do not answer its hellos.
    TWO_WAY = auto()  # The session runs and link vectors flow, but we give it no labels yet.
    EXCHANGE = auto()  # We give it labels, and accept its labelled frames.
    LOADING = auto()  # We know all our routes, and are sending the last of their labels.
    FULL = auto()  # We have sent "synced".
    STALE = auto()  # The session has ended, but either end may still use the other's labels.


class Event(StrEnum):
    HELLO = auto()
    HELLO_WHILE_DAMPED = auto()
    COOKIE_ECHOED = auto()
    OLD_LABELS_SAFE = auto()  # It uses none of our labels of earlier sessions, or they are still valid.
    ROUTES_KNOWN = auto()  # At once, unless this router is restarting.
    OUTBOX_EMPTY = auto()
    SESSION_ENDED = auto()
    LABELS_GONE = auto()


_ADMITTED = (State.EXCHANGE, State.LOADING, State.FULL)
_LOADING = State.LOADING
_TRANSITIONS: dict[Event, tuple[tuple[State, ...], State]] = {
    Event.HELLO: ((State.DOWN, State.DAMPED), State.ONE_WAY),
    Event.HELLO_WHILE_DAMPED: ((State.DOWN, State.ONE_WAY), State.DAMPED),
    Event.COOKIE_ECHOED: ((State.ONE_WAY,), State.TWO_WAY),
    Event.OLD_LABELS_SAFE: ((State.TWO_WAY,), State.EXCHANGE),
    Event.ROUTES_KNOWN: ((State.EXCHANGE,), State.LOADING),
    Event.OUTBOX_EMPTY: ((State.LOADING,), State.FULL),
    Event.SESSION_ENDED: ((State.TWO_WAY, *_ADMITTED), State.STALE),
    Event.LABELS_GONE: ((State.STALE,), State.DOWN),
}


def transition(state: State, event: Event) -> State:
    """In a state that its row does not list, an event changes nothing."""
    sources, target = _TRANSITIONS[event]
    return target if state in sources else state


class Marker(StrEnum):
    FORGOTTEN = auto()  # The sender's labels of earlier sessions are no longer valid.
    SYNCED = auto()  # The sender has sent all its link vectors and labels.
    CLEAN = auto()  # The sender uses none of the receiver's labels of earlier sessions.


class LinkKey(NamedTuple):
    """What successive adjacencies with one neighbour on one link have in common."""

    ifindex: int
    neighbor: str


class Adjacency:
    """It begins with its session, and outlives it for as long as it is stale."""

    def __init__(self, session: Session, bit: int, state: State):
        self.session = session
        self.number = bit.bit_length() - 1
        self.bit = bit
        """Every fact and label has a set of adjacencies, kept as an integer to save memory."""
        self.neighbor = intern(session.hello.router)
        self.between_tabs = f"\t{self.neighbor}\t"
        """As its name stands in a path."""
        self.key = LinkKey(session.interface.index, self.neighbor)
        self.state = state
        self.heard: set[Marker] = set()
        self.sent: set[Marker] = set()
        self.outbox = Outbox()

    @property
    def admitted(self) -> bool:
        return self.state in _ADMITTED

    @property
    def clean(self) -> bool:
        """Whether it is up, and no label of an earlier session is in use at either end."""
        return self.admitted and Marker.CLEAN in self.sent and Marker.CLEAN in self.heard

    def handle(self, event: Event) -> bool:
        """Returns whether the state changed."""
        before, self.state = self.state, transition(self.state, event)
        if event is Event.SESSION_ENDED:
            self.outbox = Outbox()
        return self.state is not before

    def hear(self, marker: Marker) -> None:
        self.heard.add(marker)

    def send(self, *markers: Marker) -> None:
        """Ahead of whatever waits in the outbox."""
        self.sent.update(markers)
        forgotten, synced, clean = (marker in markers for marker in Marker)
        self.session.sender.write(Update(forgotten=forgotten, synced=synced, clean=clean))

    def flush(self, beat: bool, now: float) -> None:
        """Move as much of the outbox into the stream as is due, and as that has room for."""
        outbox, sender, loading = self.outbox, self.session.sender, self.state is _LOADING
        if outbox.haste and (beat or loading):
            outbox.hurry()
        while outbox.due:
            if not sender.has_room:
                return
            haste = URGENT if outbox.haste is SOON and now < self.session.trusted_at else outbox.haste
            sender.write(outbox.take(now), haste)
        if loading and self.handle(Event.OUTBOX_EMPTY):
            self.send(Marker.SYNCED)

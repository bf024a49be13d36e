"""Many flows between two hosts of a lab at once, and the path that each takes."""

import secrets
import threading
from contextlib import ExitStack, suppress

from tests.support.waiting import eventually


class Crowd:
    """A thread sends a numbered datagram on each flow in turn, for as long as the context lasts, or 60 s."""

    def __init__(self, lab, source, target, count, *, rate=1000, dscp=0):
        self._stack = ExitStack()
        self._capture = self._stack.enter_context(lab.capture())
        self._receiver = self._stack.enter_context(lab.socket(lab.host(target)))
        self._receiver.setsockopt(1, 33, 32 << 20)  # SOL_SOCKET, SO_RCVBUFFORCE
        self._receiver.bind((lab.address(lab.host(target)), 0))
        self._receiver.setblocking(False)
        self._senders = [
            self._stack.enter_context(lab.socket(lab.host(source), dscp=dscp)) for _ in range(count)
        ]
        self._marker, self._rate = secrets.token_bytes(8), rate
        self._arrived = [set() for _ in range(count)]
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._send, daemon=True)
        self.rounds = 0

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        with self._stack, suppress(AssertionError):
            # What a failure lost never comes, so this waits only for each flow's last datagram.
            self._await(self.rounds - 1, 10)

    def wait(self, rounds=1):
        """Until every flow has delivered a datagram that is sent this many rounds from now, or later."""
        self._await(self.rounds + rounds, 30)

    def lost(self):
        """For each flow, once the context has ended."""
        return [self.rounds - len(numbers) for numbers in self._arrived]

    def links(self):
        """For each flow, the (head, tail) of every link that it has crossed."""
        found = [set() for _ in self._senders]
        for crossing in self._capture.crossings(self._marker):
            found[crossing.frame.partition(self._marker)[2][0]].add((crossing.head, crossing.tail))
        return found

    def queues(self):
        """The traffic-class bits of all their first labels."""
        return {crossing.frame[16] >> 1 & 7 for crossing in self._capture.crossings(self._marker)}

    def _await(self, number, timeout_s):
        def delivered():
            with suppress(BlockingIOError):
                while data := self._receiver.recv(64):
                    self._arrived[data[8]].add(int.from_bytes(data[9:]))
            return all(numbers and max(numbers) >= number for numbers in self._arrived)

        eventually(delivered, timeout_s)

    def _send(self):
        address, pause_s = self._receiver.getsockname(), len(self._senders) / self._rate
        while self.rounds * pause_s < 60:
            for flow, sender in enumerate(self._senders):
                with suppress(OSError):
                    sender.sendto(self._marker + bytes([flow]) + self.rounds.to_bytes(4), address)
            self.rounds += 1
            if self._stop.wait(pause_s):
                return

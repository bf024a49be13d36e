"""The reliable stream, with no router around it."""

import heapq
import math
import tracemalloc
from random import Random

import msgpack
import msgspec
import pytest

from bestqosd.protocol.adjacency.stream import MAX_MESSAGE, WINDOW, Receiver, Sender
from bestqosd.protocol.wire import SEGMENT, Dropped
from bestqosd.protocol.wire.messages import MAX_PART, MAX_VIA, Advert, Prefixes, Report, Update
from tests.protocol.arbitrary import arbitrary, damaged
from tests.protocol.updates import spelled_out


class Pipe:
    def __init__(self, delay_s=0.001, seed=0, loss=0.0, duplication=0.0, jitter_s=0.0):
        self.sender, self.receiver = Sender(), Receiver()
        self.now, self.delay_s = 0.0, delay_s
        self.sent = []
        self._random, self._weather, self._air = Random(seed), (loss, duplication, jitter_s), []

    def carry(self, updates):
        """Returns what came out, once the sender is idle."""
        received, limit = [], self.now + 600
        for update in updates:
            self.sender.write(update)
        while not self.sender.idle:
            self.now = max(self.now, min(self.sender.deadline, self._air[0][0] if self._air else math.inf))
            assert self.now < limit
            if self._air and self._air[0][0] <= self.now:
                _, number, data = heapq.heappop(self._air)
                if not data:
                    self.sender.acknowledge(number, self.now)
                else:
                    received += self.receiver.read(number, data) if self.receiver.wants(number) else []
                    self._launch(self.receiver.ack, b"")
            for seq, data, _ in self.sender.segments(self.now):
                assert len(data) <= SEGMENT and seq <= self.receiver.ack + WINDOW
                self.sent.append((self.now, len(data)))
                self._launch(seq, data)
        return list(map(spelled_out, received))

    def _launch(self, number, data):
        (loss, duplication, jitter_s), chance = self._weather, self._random.random
        for _ in range((chance() >= loss) * (1 + (chance() < duplication))):
            heapq.heappush(self._air, (self.now + self.delay_s + jitter_s * chance(), number, data))


def bulk(segments):
    return [Update(gone=[1000 + number] * (SEGMENT // 3)) for number in range(segments)]


def read(data, size=SEGMENT):
    receiver, pieces = Receiver(), (data[at : at + size] for at in range(0, len(data), size))
    return [
        spelled_out(update) for seq, piece in enumerate(pieces, 1) for update in receiver.read(seq, piece)
    ]


def padded(size):
    return msgpack.packb({"synced": True, "padding": bytes(size - 22)})


@pytest.mark.parametrize("loss", [0, 0.05, 0.3])
@pytest.mark.parametrize("seed", range(4))
def test_updates_arrive_once_and_in_order_under_loss_duplication_and_reordering(seed, loss):
    random, pipe = Random(seed), Pipe(seed=seed, loss=loss, duplication=0.2, jitter_s=0.03)
    for _ in range(3):
        updates = [*(arbitrary(Update, random) for _ in range(10)), *bulk(random.choice((0, 50)))]
        assert pipe.carry(updates) == updates
    assert pipe.sender.retransmissions or not loss


def test_an_update_may_be_cut_anywhere():
    random = Random(0)
    updates = [arbitrary(Update, random) for _ in range(8)]
    for size in (1, 2, 7, 100):
        assert read(b"".join(map(msgspec.msgpack.encode, updates)), size) == updates


@pytest.mark.parametrize("delay_s", [0.001, 0.15, 0.3, 0.9])
def test_a_clean_link_soon_needs_no_retransmission_however_long_it_becomes(delay_s):
    pipe = Pipe()
    for pipe.delay_s in (0.001, delay_s):
        for _ in range(16):
            pipe.carry(bulk(1))
    before = pipe.sender.retransmissions
    pipe.carry(bulk(100))
    assert pipe.sender.retransmissions == before


def test_a_dead_link_is_tried_less_and_less_often():
    sender, times = Sender(), []
    sender.write(Update(synced=True))
    now = 0.0
    while now < 20:
        times += [now for _ in sender.segments(now)]
        now = sender.deadline
    assert times[1] <= 0.2 and times[-1] - times[-2] == pytest.approx(2) and len(times) < 16
    assert sender.waiting_since == 0


def test_an_acknowledgement_of_what_was_never_sent_is_ignored():
    sender = Sender()
    sender.write(Update(synced=True))
    assert [seq for seq, *_ in sender.segments(0)] == [1]
    sender.acknowledge(2, 0.01)
    assert not sender.idle


def test_pacing_holds_the_rate_in_every_interval_and_wastes_little():
    pipe = Pipe()
    pipe.sender.pace(rate := 50_000)
    pipe.carry(bulk(1))
    pipe.now += 60
    pipe.sent.clear()
    pipe.carry(bulk(150))
    for first, (start, _) in enumerate(pipe.sent):
        total = 0
        for time, size in pipe.sent[first:]:
            total += size
            assert total <= rate * (time - start) + 9 * SEGMENT + 1
    assert pipe.now - 60 <= sum(size for _, size in pipe.sent) / rate


def test_the_receiver_holds_one_window_and_no_more():
    receiver = Receiver()
    assert [seq for seq in range(3 * WINDOW) if receiver.wants(seq)] == list(range(1, WINDOW + 1))


def test_the_limit_on_an_update_is_exact():
    assert len(padded(MAX_MESSAGE)) == MAX_MESSAGE
    assert read(b"\x80" + padded(MAX_MESSAGE) + b"\x80") == [Update(), Update(synced=True), Update()]
    for data in (padded(MAX_MESSAGE + 1), padded(9 * MAX_MESSAGE)[: MAX_MESSAGE + SEGMENT]):
        with pytest.raises(Dropped):
            read(data)


def test_an_update_over_the_limit_is_sent_in_pieces():
    advert = Advert(16, "r", "r" * MAX_VIA, 1, 1, 1, 0, 0, b"", 0, 1, 1500, False)
    part = Report(Prefixes("r", 1, 0, ("\U0001f30d" * 49,) * MAX_PART), True)
    received = Pipe().carry([Update(prefixes=[part], labels=[advert] * 5, gone=[17], synced=True)])
    pieces = [Update(prefixes=[part]), *[Update(labels=[advert])] * 5, Update(gone=[17]), Update(synced=True)]
    assert received == pieces


def test_a_claimed_length_reserves_no_memory():
    tracemalloc.start()
    try:
        assert read(b"\x81\xa1x" + b"\xdd\x00\x0f\xff\xff" * 20) == []
        assert read(b"\x81\xa4gone\xdd\x00\x0f\xff\xff") == []
        assert tracemalloc.get_traced_memory()[1] < MAX_MESSAGE
    finally:
        tracemalloc.stop()


def test_damaged_streams_decode_or_are_refused():
    random, refused = Random(2), 0
    samples = [msgspec.msgpack.encode(arbitrary(Update, random)) for _ in range(50)]
    for _ in range(4000):
        try:
            read(damaged(random.choice(samples), random), random.choice((50, SEGMENT)))
        except Dropped as dropped:
            assert dropped.args == ("malformed_update",)
            refused += 1
    assert 1000 < refused < 4000

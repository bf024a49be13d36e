"""What the queues do to real packets. The guest has CAKE and fq_codel, and a `kernel` router in transit."""

import json
import os
import socket
import struct
from collections import Counter
from contextlib import closing, contextmanager, suppress

import pytest

from bestqosd.forwarding.shaping import Discipline
from bestqosd.protocol.fib import NextHop, Push, Queue, UdpPeer
from tests.forwarding.shaping.qdiscs import choose, counts, shape, shown, unshape
from tests.forwarding.traffic import MPLS, Flow, Tap, labels_of, transfer
from tests.forwarding.triangle import (
    B_TO,
    DETOUR,
    DIRECT,
    GATEWAY,
    POP,
    RELAY,
    V4,
    V6,
    Triangle,
    mac,
    priority,
)
from tests.support.guest import SHARE_VARIABLE
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns

IN_GUEST = SHARE_VARIABLE in os.environ
DISCIPLINES = [Discipline.CAKE, Discipline.FQ_CODEL] if IN_GUEST else [Discipline.FIFO]
SLOW_KBPS, FRAME_BYTES, WINDOW = 200, 128, 64
IN_UDP = RELAY
AF41, ECT, CE = 34, 2, 3
_SO_SNDBUFFORCE = 32


@pytest.fixture(scope="module")
def triangle(_namespaces, backend):
    """From a, table DIRECT goes whole to c, DETOUR bare through b, and IN_UDP wrapped to c."""
    with closing(Triangle()) as made:
        made.whole = {("a", "c")}
        for router, kind in zip("abc", ("ebpf", backend, "ebpf"), strict=True):
            made.start(router, kind)
        # Neighbour discovery would use up some of control's share at moments of its own choosing.
        for one, other, number in (("b", "c", 3), ("c", "b", 2)):
            made.nodes[one].ip(f"neighbour replace fe80::{number} lladdr {mac(other, one)} dev to-{other}")
        made.c.apply(udp_peers=frozenset({UdpPeer(made.c.index("to-a"), "fe80::1", "fe80::3")}))
        via = NextHop(made.a.index("to-c"), "fe80::3", b"", source="fe80::1")
        made.a.apply(pushes={(IN_UDP, GATEWAY["c"]): Push.to(via, (POP["c"],), 1444)})
        for table in (DIRECT, DETOUR, IN_UDP):
            with Flow(made, "a", "right", V4, priority=priority(table)) as flow:
                assert flow.deliver()
        yield made


@pytest.fixture(params=DISCIPLINES)
def network(request, triangle):
    for router in "abc":
        choose(triangle.nodes[router], request.param)
    yield triangle
    for router in "abc":
        unshape(triangle.nodes[router])


def header_sum(header):
    total = sum(struct.unpack("!10H", header))
    return ~((total & 0xFFFF) + (total >> 16)) & 0xFFFF


def labelled(label, bits, word, ends):
    """A frame of FRAME_BYTES for the host on the right, which holds the word."""
    length = FRAME_BYTES - 18
    ip = struct.pack("!BBH4xBB2x4B4B", 0x45, 0, length, 64, 17, 10, 1, 0, 2, 10, 3, 0, 2)
    packet = ip[:10] + struct.pack("!H", header_sum(ip)) + ip[12:] + struct.pack("!4H", 9, 9, length - 20, 0)
    addresses = bytes.fromhex((mac(*ends[::-1]) + mac(*ends)).replace(":", ""))
    entry = struct.pack("!I", label << 12 | bits << 9 | 0x1FF)
    return (addresses + MPLS + entry + packet + f"<{word}>".encode()).ljust(FRAME_BYTES)


class Transit:
    """b's slow link to c. Labelled frames come from a, and control datagrams from b itself."""

    def __init__(self, network, wire, own, tap):
        self._b, self._wire, self._own, self._tap = network.b, wire, own, tap
        self.sent = 0

    def send(self, queue, count=1, word=None):
        word = word or queue
        if queue == "control":
            data, address = f"<{word}>".encode().ljust(FRAME_BYTES - 62), ("fe80::3", 9)
            sock = self._own
        else:
            data, address = labelled(B_TO["c"], Queue[queue.upper()], word, "ab"), ("to-b", 0)
            sock = self._wire
        for _ in range(count):
            sock.sendto(data, address)
            self.sent += 1

    def departures(self):
        return [frame.rpartition(b"<")[2].partition(b">")[0].decode("latin-1") for frame in self._leaving()]

    def fill(self, *queues):
        """Returns a number of departures after which each of them still had more than WINDOW frames."""

        def filled():
            position, seen = len(self.departures()), counts(self._b)
            waiting = {queue: seen[queue].backlog_bytes // FRAME_BYTES for queue in queues}
            if min(waiting.values()) > WINDOW + 8:
                return [position]
            for queue in queues:
                self.send(queue, 100 - waiting[queue])
            return False

        return eventually(filled, interval_s=0)[0]

    def shares(self, *queues):
        start = self.fill(*queues)
        eventually(lambda: len(self.departures()) >= start + WINDOW)
        return Counter(self.departures()[start : start + WINDOW])

    def overtaken_by(self, queue):
        """How many frames leave while one more of this queue waits."""
        before = counts(self._b)[queue].packets
        self.send(queue, word="late")
        eventually(lambda: counts(self._b)[queue].packets > before, interval_s=0)
        start = len(self.departures())
        eventually(lambda: "late" in self.departures())
        return self.departures().index("late") - start

    def _leaving(self):
        return [frame for frame in self._tap.frames() if len(frame) == FRAME_BYTES]


@contextmanager
def transit(network):
    with (
        network.a.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as wire,
        network.b.socket(V6, socket.SOCK_DGRAM) as own,
        Tap(network.b, "to-c") as tap,
    ):
        # A frame counts against its sender's buffer until it has left the queue, even beyond a veth.
        for sock in (wire, own):
            sock.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, 1 << 22)
        own.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, 7)
        own.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"to-c")
        shape(network.b, "to-c", SLOW_KBPS)
        yield Transit(network, wire, own, tap)


def test_a_call_overtakes_a_full_queue(network):
    with transit(network) as link:
        link.fill("normal", "bulk")
        assert link.overtaken_by("realtime") <= 2


def test_the_protocol_overtakes_a_flood_of_realtime_traffic_which_starves_no_other(network):
    with transit(network) as link:
        shares = link.shares("realtime", "normal", "bulk")
        assert shares["realtime"] >= 26 and shares["normal"] >= 18 and shares["bulk"] >= 2, shares
        link.fill("realtime", "normal")
        assert link.overtaken_by("control") <= 2


def test_a_datagram_of_the_protocol_waits_little_for_the_one_before_it(network):
    with transit(network) as link:
        link.fill("realtime", "normal", "bulk")
        link.send("control")
        assert link.overtaken_by("control") <= 6


def test_bulk_yields_without_starving(network):
    with transit(network) as link:
        assert 2 <= link.shares("normal", "bulk")["bulk"] <= 12


def test_a_burst_of_updates_does_not_hold_up_a_call(network):
    with transit(network) as link:
        link.fill("control", "normal")
        assert link.overtaken_by("realtime") <= 2


def test_only_the_routers_own_packets_get_the_place_of_control(network):
    b, c = network.b, network.c
    shape(b, "to-c", 100_000)
    shape(c, "to-right", 100_000)

    def arrivals(node, queue, send):
        before = counts(node)[queue].packets
        for _ in range(10):
            send()
        eventually(lambda: counts(node)[queue].packets >= before + 10, 5)

    with network.a.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as wire:
        for bits in (6, 7):
            arrivals(
                b, "normal", lambda bits=bits: wire.sendto(labelled(B_TO["c"], bits, "", "ab"), ("to-b", 0))
            )
        # A popped packet keeps its label's queue.
        for queue in Queue:
            frame = labelled(POP["c"], queue, "", "ac")
            arrivals(c, queue.word, lambda frame=frame: wire.sendto(frame, ("to-c", 0)))

    # As a VLAN's priority map would. The host reaches itself through c, in plain IP.
    c.run("nft", "table ip test { chain in { type filter hook forward priority 0; meta priority set 7; }; }")
    with network.right.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as wire:
        frame = labelled(0, 0, "", ("right", "c"))
        plain = frame[:12] + b"\x08\x00" + frame[18:]
        arrivals(c, "normal", lambda: wire.sendto(plain, ("to-c", 0)))
    c.run("nft", "delete table ip test")

    for family, addresses in ((V4, "10.3.0.{}"), (V6, "fd03::{}")):
        unknown = (addresses.format(n) for n in range(100, 110))
        with c.socket(family, socket.SOCK_DGRAM) as sock:
            arrivals(c, "control", lambda sock=sock, unknown=unknown: sock.sendto(b"", (next(unknown), 9)))
    c.ip("neighbour flush dev to-right nud incomplete")


def test_large_packets_leave_in_segments_and_none_is_too_large_to_queue(network):
    a, c = network.a, network.c
    for node, entry, exit in ((a, "to-left", "to-c"), (c, "to-a", "to-right")):
        shape(node, exit, 500_000)
        with Tap(node, entry) as coming, Tap(node, exit) as going:
            transfer(network, "left", "right", V4 if node is a else V6, size=100_000)
            assert max(map(len, coming.frames())) > 5000
            assert 1400 < max(map(len, going.frames())) < 1700
        # What cannot be cut up is dropped before it reaches a queue. CoDel drops too if the machine stalls.
        (root,) = json.loads(node.run("tc", "-j", "-s", "qdisc", "show", "dev", exit, "root"))
        assert root["drops"] == counts(node)["normal"].drops
        unshape(node)


def test_a_new_rate_or_a_new_process_drops_nothing_that_waits(network):
    with transit(network) as link:
        link.fill("normal")
        network.b.dataplane.shaper.close()  # The next use loads the classifier again.
        shape(network.b, "to-c", 10_000)
        assert "10Mbit" in "".join(shown(network.b, "to-c"))
        eventually(lambda: link.departures().count("normal") + counts(network.b)["normal"].drops == link.sent)
        assert counts(network.b)["normal"].packets >= link.sent


@pytest.mark.parametrize("table", [DIRECT, DETOUR, IN_UDP])
def test_a_standing_queue_marks_the_inner_packet_or_drops_it_and_damages_none(network, table):
    node = network.b if table == DETOUR else network.a
    with Flow(network, "a", "right", V4, priority=priority(table)) as flow, Tap(node, "to-c") as tap:
        flow.sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, AF41 << 2 | ECT)
        flow.sender.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, struct.pack("=I", priority(table)))
        flow.sender.setsockopt(socket.IPPROTO_IP, 11, 0)  # IP_RECVERR, which would report each drop
        flow.receiver.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
        flow.receiver.setblocking(False)
        shape(node, "to-c", 2000)
        arrived, sent = Counter(), 0

        def receive():
            with suppress(BlockingIOError):
                while True:
                    arrived[flow.receiver.recvmsg(2048, 64)[1][0][2][0]] += 1

        def signalled():
            nonlocal sent
            for _ in range(30 if counts(node)["normal"].backlog_bytes < 50_000 else 0):
                flow.send(1200)
                sent += 1
            receive()
            return arrived[AF41 << 2 | CE] + counts(node)["normal"].drops >= 3

        def accounted_for():
            receive()
            assert arrived.total() + counts(node)["normal"].drops == sent

        eventually(signalled, interval_s=0.01)
        eventually(accounted_for)
        assert arrived.keys() <= {AF41 << 2 | ECT, AF41 << 2 | CE}
        # Only where the kernel can still see the IP header does it mark.
        assert bool(arrived[AF41 << 2 | CE]) == (table == DIRECT and IN_GUEST)
        frames = tap.frames(flow.token)
        if table == IN_UDP:
            assert {frame[15] >> 4 & 3 for frame in frames} == {0}
        else:
            assert {labels_of(frame)[0].value for frame in frames} == {POP["c"]}
            assert len({frame[14:18] for frame in frames}) == 1

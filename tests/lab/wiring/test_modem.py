"""A cable's rate and queue, with real packets and no daemon."""

import json
import socket
import struct
import time
from typing import NamedTuple

import pytest

from bestqosd.errors import BestqosError
from tests.support.labs import bare_cable
from tests.support.machine import require_root, require_tools
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns

STAMP = struct.Struct("!Iq")
HEADERS_BYTES = 14 + 20 + 8
SO_RCVBUFFORCE, SO_TIMESTAMPNS = 33, 35


class Arrival(NamedTuple):
    number: int
    sent_ns: int
    arrived_ns: int


@pytest.fixture(autouse=True)
def machine():
    require_root()
    require_tools("ip", "tc", "ping")


def cable(bandwidth_kbps):
    return bare_cable(impair=True, delays_us=(1000, 1000), bandwidth_kbps=bandwidth_kbps)


def flood(lab, source, target, frames, frame_bytes=1500, afterwards=lambda: None):
    """Send back to back, and return what arrived ahead of a link-local packet that was sent last."""
    arrivals = []

    def drained():
        trailer.sendto(b"", ("ff02::1", port, 0, interface))
        while True:
            try:
                data, ancillary, _, _ = receiver.recvmsg(STAMP.size, 64, socket.MSG_DONTWAIT)
            except BlockingIOError:
                return False
            if not data:
                return True
            seconds, nanoseconds = struct.unpack("ll", ancillary[0][2])
            arrivals.append(Arrival(*STAMP.unpack(data), seconds * 10**9 + nanoseconds))

    eventually(lambda: lab.run(source, "ip", "-6", "address", "show", "eth1", "-tentative").stdout)
    with lab.inside(source):
        interface = socket.if_nametoindex("eth1")
    with lab.socket(source) as sender, lab.socket(source, 6) as trailer, lab.socket(target, 6) as receiver:
        receiver.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 64 << 20)
        receiver.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        receiver.bind(("::", 0))
        port = receiver.getsockname()[1]
        sender.connect((lab.address(target), port))
        for number in range(frames):
            sender.send(STAMP.pack(number, time.time_ns()).ljust(frame_bytes - HEADERS_BYTES, b"\0"))
        afterwards()
        eventually(drained)
    return arrivals


def longest_delay_ms(arrivals):
    return max(one.arrived_ns - one.sent_ns for one in arrivals) / 1e6


def numbers(arrivals):
    return [one.number for one in arrivals]


@pytest.mark.parametrize(
    ("kbps", "frames", "frame_bytes"), [(1000, 500, 100), (100_000, 3000, 1500), (1_000_000, 3000, 1500)]
)
def test_a_flood_keeps_its_order_and_is_held_to_the_rate_with_its_headers(kbps, frames, frame_bytes):
    with cable(kbps) as lab:
        arrivals = flood(lab, "a", "b", frames, frame_bytes)
    assert numbers(arrivals) == sorted(set(numbers(arrivals)))
    elapsed_s = (arrivals[-1].arrived_ns - arrivals[0].sent_ns) / 1e9
    # An idle link lets 2 ms or a full frame through at once, and the last frame is not waited for.
    assert len(arrivals) * frame_bytes <= kbps * 125 * (elapsed_s + 0.002) + 2 * 1514


def test_link_local_packets_wait_with_the_rest():
    with cable(2000) as lab:
        assert numbers(flood(lab, "a", "b", 40)) == list(range(40))


def test_the_depth_of_the_queue_shows_as_delay_and_can_be_set_both_ways():
    with cable(20_000) as lab:
        assert lab.status()["links"][0]["queue_us"] == 30_280, "50 full frames"
        eventually(lambda: longest_delay_ms(flood(lab, "a", "b", 1000)) >= 28)
        # This is more than the sender's socket buffer holds, so the socket must not be charged for it.
        lab.set_queue("a", "b", "200ms")
        assert lab.status()["links"][0]["queue_us"] == 200_000
        eventually(lambda: longest_delay_ms(flood(lab, "a", "b", 1000)) >= 195)
        eventually(lambda: longest_delay_ms(flood(lab, "b", "a", 1000)) >= 195)
        assert numbers(flood(lab, "a", "b", 300)) == list(range(300))
        lab.set_queue("b", "a", "3ms")
        eventually(lambda: 5 <= len(flood(lab, "a", "b", 40)) < 20)


def test_frames_that_wait_outlast_a_change_of_queue_and_delay():
    def change():
        lab.set_queue("a", "b", "20ms")
        lab.set_delay("a", "b", "5ms")

    with cable(1000) as lab:
        assert numbers(flood(lab, "a", "b", 45, afterwards=change)) == list(range(45))


@pytest.mark.parametrize("state", ["cut", "down"])
def test_mending_a_link_keeps_the_queue_that_was_set_meanwhile_and_undoes_the_delay(state):
    with cable(20_000) as lab:
        lab.link("a", "b", state)
        lab.set_queue("a", "b", "150ms")
        lab.set_delay("a", "b", "50ms")
        assert not lab.ping("a", "b", count=1, wait_s=0.2)
        lab.link("a", "b", "up")
        eventually(lambda: 2 <= min(lab.ping("a", "b", count=1, wait_s=0.5), default=0) < 50)
        eventually(lambda: longest_delay_ms(flood(lab, "a", "b", 1000)) >= 145)


def test_a_queue_holds_at_least_a_full_frame_and_cannot_be_huge():
    with cable(1_000_000) as lab:
        lab.set_queue("a", "b", "0")
        eventually(lambda: lab.ping("a", "b", count=1, size=1472))
        with pytest.raises(BestqosError, match="1Gbit link can be at most 2s"):
            lab.set_queue("a", "b", "3s")
        assert lab.status()["links"][0]["queue_us"] == 12


def test_the_ends_of_a_cable_have_no_qdisc():
    with cable(2000) as lab:
        for node in "ab":
            qdiscs = json.loads(lab.run(node, "tc", "-j", "qdisc", "show", "dev", "eth1").stdout)
            assert [qdisc["kind"] for qdisc in qdiscs] == ["noqueue"]

"""The thread that watches idle interfaces, on a real interface."""

import asyncio
import socket
import threading
import time
from contextlib import closing

import pytest

from bestqosd.daemon.load_alarm import LoadAlarm, Sample
from bestqosd.netlink.interfaces import tx_bytes
from bestqosd.netlink.sockets import Netlink
from tests.forwarding.netns import Node
from tests.support.machine import require_root
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns
LOOPBACK = 1


@pytest.fixture
def node():
    require_root()
    with closing(Node()) as made:
        made.ip("link set lo up")
        yield made


def sample():
    with closing(Netlink()) as netlink:
        return Sample(tx_bytes(netlink, [LOOPBACK]), time.monotonic())


def send(count):
    with socket.socket(type=socket.SOCK_DGRAM) as sink:
        sink.bind(("127.0.0.1", 0))
        for _ in range(count):
            sink.sendto(bytes(60_000), sink.getsockname())


def threads():
    return [one for one in threading.enumerate() if one.name == "load"]


def test_it_rings_for_a_load_with_the_last_idle_sample(node):
    async def watch():
        rung, first = asyncio.get_running_loop().create_future(), sample()
        send(1)
        idle = sample()
        # The datagram is spread over an hour, and so is no load.
        LoadAlarm(first._replace(at=first.at - 3600), {LOOPBACK: 1000}, 0.005, rung.set_result)
        while not rung.done():
            await asyncio.wait([rung], timeout=0.1)
            send(1)
        return idle, rung.result(), sample()

    idle, last, latest = node.wait(watch())
    assert idle.sent_bytes[LOOPBACK] <= last.sent_bytes[LOOPBACK] < latest.sent_bytes[LOOPBACK]
    assert idle.at < last.at < latest.at
    eventually(lambda: not threads())


def test_it_rings_for_an_interface_that_has_gone_and_ends_when_closed(node):
    async def watch():
        rung = asyncio.get_running_loop().create_future()
        LoadAlarm(first := sample(), {999: 1000}, 0.005, rung.set_result)
        assert (await rung).at == first.at
        LoadAlarm(sample(), {LOOPBACK: 1000}, 3600, rung.set_result).close()

    node.wait(watch())
    eventually(lambda: not threads())

import socket
import time
from contextlib import closing

import pytest

from bestqosd.daemon.sockets import Sockets
from bestqosd.protocol.settings import DEFAULT_PORT, Interface
from tests.forwarding.netns import Node
from tests.support.machine import require_root
from tests.support.waiting import eventually_async

pytestmark = pytest.mark.netns


@pytest.mark.parametrize("step_s", [-3600, 3600])
def test_a_step_of_the_wall_clock_is_not_taken_for_a_delay(monkeypatch, step_s):
    require_root()
    real_ns, arrivals = time.time_ns, []
    sockets = Sockets(DEFAULT_PORT, lambda data, index, source, now, arrived: arrivals.append(arrived))

    async def receive_one():
        sockets.follow([Interface(1, "lo", "fe80::1", b"", 1500, None)])
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sender:
            sender.sendto(b"probe", ("fe80::1", DEFAULT_PORT, 0, 1))
        monkeypatch.setattr(time, "time_ns", lambda: real_ns() + step_s * 10**9)
        await eventually_async(lambda: arrivals)
        sockets.follow(())

    with closing(Node()) as node:
        node.ip("link set lo up", "address add fe80::1/64 dev lo nodad")
        node.settle()
        before = time.monotonic()
        node.wait(receive_one())
    assert before <= arrivals[0] <= time.monotonic()

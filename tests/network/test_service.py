"""The daemon as its systemd unit runs it: with those capabilities, notifications and signals."""

import os
import queue
import re
import signal
import socket
import sys
import threading
from contextlib import contextmanager

import pytest

from tests.support.labs import Lab
from tests.support.machine import ROOT, require_tools
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns

UNIT = (ROOT / "etc/bestqosd.service").read_text()
POLICY = """
    [router]
    hello = "200ms"
    dead = "4s"
    [[class]]
    name = "lookups"
    match = 'DNSQR.qname contains "example"'
"""


def setting(name):
    return " ".join(re.findall(rf"(?m)^{name}=(.*)", UNIT))


@contextmanager
def notifications(address):
    """A queue of the lines sent here. The socket may hold only ten messages, so a thread reads them."""
    lines = queue.SimpleQueue()

    def read():
        while message := systemd.recv(1000):
            for line in message.decode().split("\n"):
                lines.put(line)

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(os.fspath(address))
        reader = threading.Thread(target=read)
        reader.start()
        try:
            yield lines
        finally:
            systemd.shutdown(socket.SHUT_RD)
            reader.join()


def test_the_daemon_keeps_the_unit_s_promises_with_the_unit_s_capabilities(tmp_path):
    require_tools("setpriv")
    capabilities = "-all" + setting("CapabilityBoundingSet").lower().replace(" ", "").replace("cap_", ",+")
    with (
        Lab.start("source,target\na,b", POLICY, impair=False) as lab,
        notifications(address := lab.socket_path("a").with_name("notify")) as lines,
        (tmp_path / "log").open("w") as log,
    ):

        def hear(line):
            eventually(lambda: lines.get(timeout=60) == line, interval_s=0)

        def start():
            environment = ["env", f"NOTIFY_SOCKET={address}", "WATCHDOG_USEC=600000"]
            confined = ["setpriv", "--no-new-privs", f"--bounding-set={capabilities}"]
            daemon = [sys.executable, "-m", "bestqosd.daemon", "-c", lab.config_path("a")]
            process = lab.spawn("a", *environment, *confined, *daemon, stderr=log)
            hear("READY=1")
            lab.request("a", "show status")
            eventually(
                lambda: (status := lab.request("a", "show status"))["destinations"] and status["converged"]
            )
            eventually(lambda: lab.ping("a", "b", wait_s=1))
            return process

        lab.stop("a")
        untouched = lab.run("a", "ip", "rule").stdout
        first = start()
        hear("WATCHDOG=1")
        first.send_signal(signal.SIGHUP)
        hear("RELOADING=1")
        hear("READY=1")
        with lab.stream("a", "b", rate=200) as stream:
            first.send_signal(signal.Signals[setting("RestartKillSignal")])
            assert first.wait(20) == 0
            second = start()
        assert stream.result.lost == 0
        assert lab.request("a", "show status")["warnings"] == []
        second.send_signal(signal.Signals[setting("KillSignal")])
        assert second.wait(20) == 0
        assert lab.run("a", "ip", "rule").stdout == untouched
    assert not re.search("not permitted|denied|Traceback", (tmp_path / "log").read_text())

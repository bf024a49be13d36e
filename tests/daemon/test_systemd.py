import os
import re
import socket
import subprocess
import sys
import uuid

import pytest

from bestqosd.daemon.systemd import notify, watchdog_interval_s


@pytest.mark.parametrize("abstract", [False, True])
def test_notifications_reach_the_socket_that_systemd_names(tmp_path, monkeypatch, abstract):
    monkeypatch.chdir(tmp_path)
    name = f"@{uuid.uuid4()}" if abstract else "/proc/self/cwd/notify"
    monkeypatch.setenv("NOTIFY_SOCKET", name)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(name.replace("@", "\0"))
        listener.settimeout(5)
        notify("READY=1")
        notify("RELOADING=1")
        assert listener.recv(100) == b"READY=1"
        assert re.fullmatch(rb"RELOADING=1\nMONOTONIC_USEC=\d+", listener.recv(100))


def test_a_socket_that_has_gone_is_only_a_warning(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "gone"))
    notify("READY=1")
    assert "cannot notify systemd" in caplog.text


@pytest.mark.parametrize(
    ("limit", "ours", "expected"), [("30000000", True, 10), ("30000000", False, None), ("", True, None)]
)
def test_the_watchdog_is_fed_only_when_it_watches_this_process(monkeypatch, limit, ours, expected):
    monkeypatch.setenv("WATCHDOG_USEC", limit)
    monkeypatch.setenv("WATCHDOG_PID", str(os.getpid() + (not ours)))
    assert watchdog_interval_s() == expected


LOGGING = r"""
import logging
from bestqosd.daemon.logs import set_up_logging
set_up_logging("debug")
set_up_logging("info")
log = logging.getLogger("bestqosd.daemon")
log.debug("hidden")
logging.getLogger("pyroute2").info("hidden")
log.info("neighbour %s is up", "z\u00fcrich\n<2>forged\x1b[2J\u2028")
log.error("failed", exc_info=ValueError("one\n<2>two"))
"""


@pytest.mark.parametrize("journal", [False, True])
def test_log_lines_suit_their_reader_and_cannot_be_forged(tmp_path, journal):
    path = tmp_path / "log"
    with path.open("w") as stream:
        status = path.stat()
        environment = {**os.environ, "JOURNAL_STREAM": f"{status.st_dev}:{status.st_ino + (not journal)}"}
        subprocess.run([sys.executable, "-Xutf8", "-c", LOGGING], stderr=stream, env=environment, check=True)
    info, error = ("<6>", "<3>") if journal else ("TIME info    ", "TIME error   ")
    assert re.sub(r"(?m)^[\d-]{10} [\d:.]{12}", "TIME", path.read_text()).splitlines() == [
        info + r"neighbour zürich\n<2>forged\x1b[2J\u2028 is up",
        error + "failed",
        error + "| ValueError: one",
        error + "| <2>two",
    ]

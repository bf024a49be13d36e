"""Starting and ending a process, and what is quoted of one that has died."""

import os
import signal
import subprocess
import sys

import pytest

from bestqosd.lab.system.processes import end_process, last_log_line, launch, living_pid
from tests.support.waiting import eventually


def test_a_process_gets_a_session_and_is_ended_and_reaped_on_a_python_without_pidfds(tmp_path, monkeypatch):
    for module, name in ((os, "pidfd_open"), (os, "P_PIDFD"), (signal, "pidfd_send_signal")):
        monkeypatch.delattr(module, name, raising=False)
    launch(["sleep", "60"], os.environ, tmp_path / "log", tmp_path / "pid")
    pid = living_pid(tmp_path / "pid")
    try:
        eventually(lambda: os.getsid(pid) == pid)
    finally:
        end_process(tmp_path / "pid", signal.SIGTERM)
    assert not os.path.exists(f"/proc/{pid}")


@pytest.mark.parametrize(
    ("program", "said"),
    [
        ("raise SystemExit('no such file')", "no such file"),
        ("raise ExceptionGroup('tasks', [KeyError('eth1')])", "KeyError: 'eth1'"),
        ("pass", "it logged nothing"),
    ],
)
def test_the_cause_is_quoted(tmp_path, program, said):
    log = tmp_path / "log"
    log.write_bytes(subprocess.run([sys.executable, "-c", program], capture_output=True).stderr)
    assert last_log_line(log) == said

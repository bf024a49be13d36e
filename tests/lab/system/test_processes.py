"""What is quoted of a process that has died."""

import subprocess
import sys

import pytest

from bestqosd.lab.system.processes import last_log_line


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

import re
import subprocess
import sys
from pathlib import Path

from tests.support.machine import ROOT, require_tools

UNIT = (ROOT / "etc/bestqosd.service").read_text()


def verify(text, directory):
    """systemd looks for the daemon in /usr/local/bin and the like, so the copy names it in full."""
    require_tools("systemd-analyze")
    daemon = Path(sys.executable).with_name("bestqosd")
    path = directory / "bestqosd.service"
    path.write_text(re.sub(r"(?m)^(Exec\w+=)bestqosd ", rf"\g<1>{daemon} ", text))
    done = subprocess.run(["systemd-analyze", "verify", "--man=no", path], capture_output=True, text=True)
    return done.returncode, [line for line in done.stderr.splitlines() if "bestqosd" in line]


def test_systemd_accepts_the_unit_without_a_remark(tmp_path):
    assert verify(UNIT, tmp_path) == (0, [])


def test_systemd_would_remark_on_a_misspelt_setting(tmp_path):
    assert verify(UNIT.replace("RestartKillSignal", "RestartKilSignal"), tmp_path)[1]

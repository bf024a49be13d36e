import json
import secrets
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.machine import require_root

pytestmark = pytest.mark.netns


@pytest.mark.parametrize("parent", ["/", "/etc", "/run", "/usr/share"])
def test_a_bind_is_seen_by_its_command_alone_and_makes_nothing_on_the_machine(tmp_path, parent):
    require_root()
    for name in ("scratch", "directory"):
        (tmp_path / name).mkdir()
    (tmp_path / "file").write_text("one\n")
    (tmp_path / "directory/inner").write_text("two\n")
    top = Path(parent, f"bestqos-test-{secrets.token_hex(4)}")
    mounts = [(f"{tmp_path}/file", f"{top}/deep/file", True), (f"{tmp_path}/directory", f"{top}/all", False)]
    script = f"cat {top}/deep/file {top}/all/inner /etc/passwd; touch {top}/all/new; ! echo >{top}/deep/file"
    binder = [sys.executable, "-m", "bestqosd.lab.system.mounts", tmp_path / "scratch", json.dumps(mounts)]
    done = subprocess.run([*binder, "sh", "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "one\ntwo\n" + Path("/etc/passwd").read_text()), done.stderr
    assert (tmp_path / "directory/new").exists()
    assert not top.exists()

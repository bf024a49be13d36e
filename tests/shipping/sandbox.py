"""A place for a program that would take over a machine, such as systemd or Docker's daemon."""

import shlex
import subprocess
from contextlib import suppress
from pathlib import Path

from tests.support.labs import unique_name
from tests.support.machine import require
from tests.support.waiting import eventually

_PREPARE = """
mount -t tmpfs run /run
for top in etc opt; do
    mkdir $top $top-work
    mount -t overlay -o lowerdir=/$top,upperdir=$top,workdir=$top-work $top /$top
done
mount -t sysfs sys /sys
mount -t cgroup2 cgroup /sys/fs/cgroup
mkdir /sys/fs/cgroup/first
echo 0 >/sys/fs/cgroup/first/cgroup.procs
ip link set lo up
"$@"
"""


def run(*command, check=True, timeout_s=600, **options):
    words = [str(word) for word in command]
    done = subprocess.run(words, capture_output=True, text=True, timeout=timeout_s, **options)
    assert not (check and done.returncode), f"{shlex.join(words)}: {done.stdout[-4000:]}{done.stderr[-4000:]}"
    return done


class Sandbox:
    """Its control group, processes, mounts, /run, /etc and /opt are its own. Its network has no way out."""

    def __init__(self, directory, *command, netns=None):
        mounts = [line.split() for line in Path("/proc/mounts").read_text().splitlines()]
        groups = [place for _, place, kind, *_ in mounts if kind == "cgroup2"]
        require(groups, "needs version 2 of control groups")
        self.group = Path(groups[0], f"bestqos-{unique_name()}")
        self.log = directory / "sandbox.log"
        self.group.mkdir()
        network = ("nsenter", f"--net=/run/netns/{netns}") if netns else ("unshare", "--net")
        line = [
            *(*network, "unshare", "--pid", "--kill-child", "--mount-proc"),
            *("sh", "-ec", 'echo 0 >"$0/cgroup.procs"; exec "$@"', self.group),
            *("unshare", "--cgroup", "sh", "-ec", _PREPARE, "sh", *command),
        ]
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                line, cwd=directory, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
            )

    def await_process(self, name):
        """The id, as seen from outside, of the first process that has this name."""

        def find():
            with suppress(OSError):
                listed = (
                    pid for path in self.group.rglob("cgroup.procs") for pid in path.read_text().split()
                )
                for pid in listed:
                    if Path("/proc", pid, "comm").read_text().strip() == name:
                        return pid
            return ""

        return eventually(find, 60)

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        if kind is not None:
            print(self.log.read_text(errors="replace")[-4000:])
        self.process.kill()
        self.process.wait()
        eventually(lambda: "populated 0" in (self.group / "cgroup.events").read_text())
        for folder in sorted((path.parent for path in self.group.rglob("cgroup.procs")), reverse=True):
            folder.rmdir()

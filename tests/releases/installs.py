"""Each past release, built from git history, and this checkout, behind the same interface.

A release gets a virtual environment of its own in build/releases, with its own dependencies. In this
checkout's environment, a module that the release lacks would silently be taken from the checkout.
"""

import fcntl
import json
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from tests.support.machine import ROOT, require, require_tools

RELEASES = [
    "d61f9e75bc61b6ae522150df3ffb075cfd63c1ae",
]

_CACHE = ROOT / "build/releases"
_PROBES = Path(__file__).with_name("probes")


class Outcome(NamedTuple):
    status: int
    stdout: str
    stderr: str


@dataclass(frozen=True)
class Install:
    source: Path
    """The tree that it was built from, with its documents and sample files."""
    python: Path
    package: Path
    """Where its code must be loaded from."""

    def command(self, program, *words):
        return [str(word) for word in (self.python.with_name(program), *words)]

    def run(self, program, *words):
        """What `bestqos`, `bestqosd` or `python` prints. It must succeed."""
        return _output(self.command(program, *words))

    def probe(self, name, *words, given=None):
        """The JSON that a script in probes/ prints under this install's Python."""
        command = self.command("python", "-I", _PROBES / f"{name}.py", *words)
        return json.loads(_output(command, input=json.dumps(given)))

    def run_each(self, program, lines):
        """The Outcome of each command line, for the price of starting the program once."""
        given = [[str(word) for word in line] for line in lines]
        return [Outcome(*one) for one in self.probe("batch", program, given=given)]

    def is_running_as(self, pid):
        """Judged by the compiled search, which lies beside the Python code that imported it."""
        mapped = Path(f"/proc/{pid}/maps").read_text().splitlines()
        compiled = [Path(line.split(maxsplit=5)[5]) for line in mapped if "/_bestset." in line]
        return bool(compiled) and all(path.is_relative_to(self.package) for path in compiled)


def checkout():
    return Install(ROOT, Path(sys.executable), ROOT / "bestqosd")


def release(commit):
    require_tools("git", "tar", "cc")
    found = subprocess.run(_git("cat-file", "-e", f"{commit}^{{commit}}"), capture_output=True)
    require(
        found.returncode == 0,
        f"needs release {commit[:7]} from git history: use a full clone, or run `git fetch --unshallow`",
    )
    home = _CACHE / commit
    packages = home / "env/lib/python{}.{}/site-packages".format(*sys.version_info)
    install = Install(home / "source", home / "env/bin/python", (packages / "bestqosd").resolve())
    # A virtual environment breaks when it is moved, or when the Python under it changes.
    stamp, built_for = home / "built-for", f"{home} {sys.base_prefix} {sys.version}"
    _CACHE.mkdir(parents=True, exist_ok=True)
    with open(_CACHE / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not stamp.exists() or stamp.read_text() != built_for:
            shutil.rmtree(home, ignore_errors=True)
            _build(commit, home, install)
            stamp.write_text(built_for)
    return install


def git(*words):
    return _output(_git(*words))


def environment():
    """Without the variables that could make one install's Python import the other's code."""
    return {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}


def _build(commit, home, install):
    install.source.mkdir(parents=True)
    git("archive", "--output", home / "source.tar", commit)
    _output(["tar", "-xf", home / "source.tar", "-C", install.source])
    _output([sys.executable, "-m", "venv", "--without-pip", home / "env"])
    _output([sys.executable, "-m", "pip", "--python", install.python, "install", install.source])


def _git(*words):
    return ["git", "-c", f"safe.directory={ROOT}", "-C", ROOT, *words]


def _output(command, **options):
    done = subprocess.run(command, cwd="/", env=environment(), capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{command}: {done.stdout[-3000:]}{done.stderr[-3000:]}"
    return done.stdout

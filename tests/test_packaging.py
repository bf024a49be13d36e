"""Installed away from the checkout, the package runs a lab that forwards.

The suite builds an sdist, and from that the wheel that it installs. BESTQOS_ALL_INSTALLS=1 also has pip
install from the sdist itself and from a git URL of the last commit. Builds fetch their tools from PyPI.
"""

import json
import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.support.labs import unique_name
from tests.support.machine import ROOT, require, require_root, require_tools

pytestmark = [pytest.mark.netns, pytest.mark.timeout(900)]

SOURCES = ["wheel", "sdist", "git"] if os.environ.get("BESTQOS_ALL_INSTALLS") else ["wheel"]
BUILD_ONLY = (".c", ".h", ".clang-format")


def run(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, f"{command}: {done.stdout[-3000:]}{done.stderr[-3000:]}"
    return done.stdout


def git(*arguments):
    return run("git", "-c", f"safe.directory={ROOT}", *arguments, cwd=ROOT)


def build(directory):
    """From a copy of the tracked files, so that nothing built in the checkout can slip in."""
    tracked = [name for name in git("ls-files", "-z").split("\0") if (ROOT / name).is_file()]
    for name in tracked:
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, directory / name)
    run(sys.executable, "-m", "build", cwd=directory)
    (wheel,), (sdist,) = (directory.glob(f"dist/*.{suffix}") for suffix in ("whl", "tar.gz"))
    carried = set(zipfile.ZipFile(wheel).namelist())
    needed = {name for name in tracked if name.startswith("bestqosd/") and not name.endswith(BUILD_ONLY)}
    needed |= {"bestqosd/py.typed", "bestqosd/routing/_bestset.pyi", "bestqosd/daemon/web/page/index.html"}
    assert needed | {f"bestqosd/forwarding/{name}.o" for name in ("switch", "links", "queues")} <= carried
    assert {name.split("/")[0].split("-")[0] for name in carried} == {"bestqosd"}
    return {"wheel": wheel, "sdist": sdist, "git": f"git+{ROOT.as_uri()}@{git('rev-parse', 'HEAD').strip()}"}


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    require_root()
    require_tools("git", "gcc", "ip", "tc", "nft", "ping")
    require((ROOT / ".git").exists(), "needs a git checkout")
    return build(tmp_path_factory.mktemp("source"))


@pytest.mark.parametrize("source", SOURCES)
def test_an_installed_package_runs_a_lab_that_forwards(source, sources, tmp_path):
    python, bestqos = tmp_path / "env/bin/python", tmp_path / "env/bin/bestqos"
    run(sys.executable, "-m", "venv", "--without-pip", "env", cwd=tmp_path)
    run(
        sys.executable,
        "-m",
        "pip",
        "--python",
        python,
        "install",
        "--no-compile",
        sources[source],
        cwd=tmp_path,
    )
    imported = run(python, "-c", "import bestqosd; print(bestqosd.__file__)", cwd=tmp_path)
    assert imported.startswith(str(tmp_path))
    assert run(tmp_path / "env/bin/bestqosd", "--help", cwd=tmp_path)

    name = unique_name()
    (tmp_path / "line.csv").write_text("source,target,delay\na,b,1ms\nb,c,1ms\n")
    up = ("lab", "up", "line.csv", "--name", name, "--dataplane", "ebpf", "--json")
    lab = json.loads(run(bestqos, *up, cwd=tmp_path))
    try:
        for key in ("address", "address6"):
            ping = ("ping", "-c", "1", "-w", "10", lab["hosts"]["c-host"][key])
            run(bestqos, "lab", "exec", name, "a-host", "--", *ping, cwd=tmp_path)
        with open(f"/proc/{lab['routers']['b']['pid']}/maps") as maps:
            loaded = [line.split()[-1] for line in maps if "_bestset" in line]
        assert loaded and all(path.startswith(str(tmp_path)) for path in loaded)
    finally:
        run(bestqos, "lab", "down", name, cwd=tmp_path)

"""The wheel, built by way of the sdist, and the lock file. tests/shipping tries the other ways to install."""

import shutil
import sys
import tomllib
import zipfile

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.releases.installs import git
from tests.shipping.installed import assert_runs_a_lab, run
from tests.support.machine import ROOT, require, require_root, require_tools

BUILD_ONLY = (".c", ".h", ".clang-format")


def build(directory):
    """From a copy of the tracked files, so that nothing built in the checkout can slip in."""
    tracked = [name for name in git("ls-files", "-z").split("\0") if (ROOT / name).is_file()]
    for name in tracked:
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, directory / name)
    run(sys.executable, "-m", "build", cwd=directory)
    (wheel,) = directory.glob("dist/*-cp311-abi3-*.whl")
    carried = set(zipfile.ZipFile(wheel).namelist())
    needed = {name for name in tracked if name.startswith("bestqosd/") and not name.endswith(BUILD_ONLY)}
    needed |= {"bestqosd/py.typed", "bestqosd/routing/_bestset.pyi", "bestqosd/daemon/web/page/index.html"}
    assert needed | {f"bestqosd/forwarding/{name}.o" for name in ("switch", "links", "queues")} <= carried
    assert {name.split("/")[0].split("-")[0] for name in carried} == {"bestqosd"}
    assert all(name.endswith(".abi3.so") for name in carried if name.endswith(".so"))
    return wheel


@pytest.mark.netns
@pytest.mark.timeout(900)
def test_the_wheel_runs_a_lab_with_the_newest_dependencies(tmp_path):
    require_root()
    require_tools("git", "gcc", "ip", "tc", "nft", "ping")
    require((ROOT / ".git").exists(), "needs a git checkout")
    wheel = build(tmp_path / "source")
    run(sys.executable, "-m", "venv", "--without-pip", "env", cwd=tmp_path)
    run(
        sys.executable,
        "-m",
        "pip",
        "--python",
        "env/bin/python",
        "install",
        "--no-compile",
        wheel,
        cwd=tmp_path,
    )
    assert_runs_a_lab(tmp_path / "env")


def test_the_lock_file_pins_every_requirement_within_its_range():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = (ROOT / "requirements.lock").read_text().splitlines()
    pins = [Requirement(line) for line in lines if not line.startswith("#")]
    for wanted in map(Requirement, sum(project["optional-dependencies"].values(), project["dependencies"])):
        if wanted.name != project["name"]:
            versions = [
                one.version
                for pin in pins
                if pin.name == canonicalize_name(wanted.name)
                for one in pin.specifier
            ]
            assert versions and all(map(wanted.specifier.contains, versions)), f"{wanted}: run scripts/lock"

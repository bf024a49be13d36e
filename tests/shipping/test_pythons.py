"""pip, on the oldest and the newest Python, with the lowest dependencies that the package admits."""

import re
import tomllib

import pytest

from tests.releases.installs import git
from tests.shipping.installed import assert_runs_a_lab, run
from tests.support.machine import ROOT, require_root, require_tools

pytestmark = [pytest.mark.netns, pytest.mark.timeout(900)]

OLDEST, *_, NEWEST = re.search(r"PYTHONS := (.*)", (ROOT / "packaging/debian/rules").read_text())[1].split()


def lowest(version, directory):
    """To build and to run. Of a compiled library, the lowest that has a wheel for this Python."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    wanted = project["build-system"]["requires"] + project["project"]["dependencies"]
    (directory / "wanted.txt").write_text("\n".join(wanted))
    options = ("--resolution=lowest-direct", "--only-binary=cffi,cryptography,msgspec,pyyaml")
    pins = run("uv", "pip", "compile", *options, "--python-version", version, "wanted.txt", cwd=directory)
    (directory / "lowest.txt").write_text(pins)
    return str(directory / "lowest.txt")


def install(version, source, directory, **variables):
    require_root()
    require_tools(f"python{version}")
    run(f"python{version}", "-m", "venv", "env", cwd=directory)
    run(directory / "env/bin/pip", "install", "--no-cache-dir", source, cwd=directory, **variables)
    return directory / "env"


@pytest.mark.parametrize("source", ["wheel", "sdist", "git"])
@pytest.mark.parametrize("version", [OLDEST, NEWEST])
def test_a_lab_comes_up_with_the_lowest_dependencies(version, source, built, tmp_path):
    url = f"git+{ROOT.as_uri()}@{git('rev-parse', 'HEAD').strip()}"
    pins = lowest(version, tmp_path)
    variables = {"PIP_CONSTRAINT": pins, "PIP_BUILD_CONSTRAINT": pins}
    home = install(version, getattr(built, source, url), tmp_path, **variables)
    installed = run(home / "bin/pip", "freeze", cwd=tmp_path).lower().split()
    floor = re.search(r'"typer>=([\d.]+)"', (ROOT / "pyproject.toml").read_text())[1]
    assert f"typer=={floor}.0" in installed
    assert_runs_a_lab(home)


def test_the_wheel_needs_no_compiler_on_the_newest_python_with_the_newest_dependencies(built, tmp_path):
    assert "-cp311-abi3-manylinux_" in built.wheel.name
    assert_runs_a_lab(install(NEWEST, built.wheel, tmp_path, PIP_ONLY_BINARY=":all:"))

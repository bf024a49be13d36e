"""The hooks of conftest.py: a new network after a failure, and the list of slow tests."""

import re
import subprocess
import sys

import pytest

from tests.conftest import SAMPLED, SLOW
from tests.support.machine import ROOT

MODULE = """
import itertools
import pytest

pytestmark = pytest.mark.netns
numbers = itertools.count(1)

def note(text):
    with open({events!r}, "a") as events:
        print(text, file=events)

@pytest.fixture(scope="module")
def network():
    number = next(numbers)
    note(f"build {{number}}")
    yield number
    note(f"remove {{number}}")

@pytest.fixture
def broken(network):
    raise RuntimeError

def test_passes(network):
    note(f"pass in {{network}}")

def test_skips(network):
    pytest.skip()

def test_fails(network):
    note(f"fail in {{network}}")
    assert False

def test_follows_a_failure(network):
    note(f"pass in {{network}}")

def test_cannot_be_set_up(broken):
    note("never")

def test_follows_an_error(network):
    note(f"pass in {{network}}")
"""


@pytest.mark.slow
@pytest.mark.parametrize("options", [[], ["--numprocesses", "1"]], ids=["alone", "xdist"])
def test_a_network_is_shared_until_a_failure_and_then_built_anew(options, tmp_path):
    events = tmp_path / "events"
    (tmp_path / "test_sample.py").write_text(MODULE.format(events=str(events)))
    command = [sys.executable, "-m", "pytest", "-c", ROOT / "pyproject.toml", "--rootdir", tmp_path]
    command += ["-p", "tests.conftest", *options, tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert "1 failed, 3 passed, 1 skipped, 1 error" in done.stdout, done.stdout + done.stderr
    assert events.read_text().splitlines() == [
        *("build 1", "pass in 1", "fail in 1", "remove 1"),
        *("build 2", "pass in 2", "remove 2"),
        *("build 3", "pass in 3", "remove 3"),
    ]


def test_every_test_that_is_listed_as_slow_exists():
    sources = (path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    defined = {name for text in sources for name in re.findall(r"def (test_\w+)", text)}
    assert (SLOW | SAMPLED) - defined == set()

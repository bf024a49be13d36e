"""The guides for developers name only files and functions that exist."""

import re

import pytest

from tests.support.machine import ROOT


@pytest.mark.parametrize("page", ["CONTRIBUTING.md", "docs/architecture.md"])
def test_every_file_that_a_guide_names_exists(page):
    names = re.findall(r"`([\w./]+/[\w.]+)`", (ROOT / page).read_text())
    places = (ROOT, ROOT / "bestqosd", ROOT / "bestqosd/protocol")
    assert len(names) > 20
    assert [name for name in names if not any((place / name).exists() for place in places)] == []


def test_each_step_of_a_link_failure_names_something_that_its_file_defines():
    steps = re.findall(r"(?m)^\| \d+ \| `([\w./]+)` \| `(\w+)`", (ROOT / "docs/architecture.md").read_text())
    assert len(steps) > 10
    for path, name in steps:
        assert re.search(rf"(def|class) {name}\b", (ROOT / "bestqosd" / path).read_text()), (path, name)

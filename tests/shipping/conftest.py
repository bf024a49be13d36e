"""What users install, tried where they would run it. These tests take too long for scripts/test."""

import shutil
from functools import cache
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.shipping.sandbox import run
from tests.support.machine import ROOT, require_root, require_tools


class Built(NamedTuple):
    wheel: Path
    sdist: Path
    deb: Path


@pytest.fixture(scope="session")
def built():
    run(ROOT / "scripts/package")
    return Built(*(next(ROOT.glob(f"dist/bestqosd*.{suffix}")) for suffix in ("whl", "tar.gz", "deb")))


@pytest.fixture(scope="session")
def debian(tmp_path_factory):
    """`debian("bookworm")` is the root of a new minimal system, with package lists."""
    require_root()
    require_tools("debootstrap")
    top = tmp_path_factory.mktemp("debian")
    copies = []

    @cache
    def pristine(suite):
        run("unshare", "--mount", "debootstrap", "--variant=minbase", suite, top / suite)
        run("chroot", top / suite, "sh", "-ec", "apt-get update; apt-get clean")
        return top / suite

    def copy(suite):
        copies.append(top / f"{suite}-{len(copies)}")
        run("cp", "--archive", pristine(suite), copies[-1])
        return copies[-1]

    yield copy
    shutil.rmtree(top)

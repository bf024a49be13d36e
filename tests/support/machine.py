"""What a test needs from the machine. In CI a test that cannot run fails instead of skipping."""

import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


def require(condition, reason):
    if not condition:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def require_root():
    require(os.geteuid() == 0, "needs root, to build network namespaces")


def require_tools(*names):
    for name in names:
        require(shutil.which(name), f"needs {name}; scripts/test installs it")


def public_data(relative):
    """A third-party file kept beside the checkout. Clones without it skip, in CI too."""
    path = ROOT.parent / "shared" / relative
    if not path.exists():
        pytest.skip(f"public data file {relative} is not beside the checkout")
    return path

"""The project's two promises, held against every past release.

1. A program written against a release keeps working: its functions, arguments, commands, flags, JSON keys,
   routes and metric names are in every later one.
2. What users stored with a release opens whole in every later one, and routers of the two work together.

Nothing is recorded: `old` is asked live, and `new` may add to its answers but not take from them.
To add a release, put its commit in installs.RELEASES.
"""

import pytest

from tests.releases import installs


@pytest.fixture(scope="session", params=installs.RELEASES, ids=lambda commit: commit[:7])
def commit(request):
    return request.param


@pytest.fixture(scope="session")
def old(commit):
    return installs.release(commit)


@pytest.fixture(scope="session")
def new():
    return installs.checkout()

"""Each test runs on every backend that this kernel allows. guest/ brings a kernel with MPLS."""

import os
from contextlib import closing

import pytest

from bestqosd.forwarding.requirements import has_mpls
from tests.forwarding.netns import Node
from tests.forwarding.traffic import FAMILIES
from tests.forwarding.triangle import Triangle
from tests.support.machine import require_root, require_tools

collect_ignore = [] if has_mpls() else ["kernel"]
BACKENDS = os.environ.get("BESTQOS_TEST_BACKENDS", "ebpf kernel" if has_mpls() else "ebpf").split()


@pytest.fixture(scope="module", params=BACKENDS)
def backend(request):
    return request.param


@pytest.fixture(params=FAMILIES)
def family(request):
    return FAMILIES[request.param]


@pytest.fixture(scope="session")
def _namespaces():
    require_root()
    require_tools("ip", "tc", "nft", "ethtool")


@pytest.fixture
def node(_namespaces):
    """A namespace with two cables, `one` and `two`, that lead nowhere."""
    with closing(Node()) as made:
        cables = [f"link add {name} up type veth peer {name}-end" for name in ("one", "two")]
        made.ip("link set lo up", *cables, "link set one-end up", "link set two-end up")
        made.settle()
        yield made


@pytest.fixture
def cables(_namespaces):
    """A Triangle whose data planes have not been opened."""
    with closing(Triangle()) as triangle:
        yield triangle


@pytest.fixture
def network(cables, backend):
    for router in "abc":
        cables.start(router, backend)
    return cables


@pytest.fixture(scope="module")
def steady(_namespaces, backend):
    """A working Triangle for tests that leave it as it was."""
    with closing(Triangle()) as triangle:
        for router in "abc":
            triangle.start(router, backend)
        yield triangle

"""The data plane's tests again, on the `kernel` backend, in one boot of a guest that has MPLS."""

import pytest

from tests.forwarding import captures
from tests.forwarding.guest.suite import pass_in_guest

SUITE = [
    "test_paths",
    "test_sizes",
    "test_changes",
    "test_groups",
    "test_repair",
    "test_lifecycle",
    "links/test_diversion",
    "links/test_copies",
    "shaping/test_queues",
    "kernel/test_qdiscs",
    "kernel/test_links",
    "kernel/test_mixed",
    "kernel/test_daemons",
    "kernel/test_tunnels",
]


@pytest.mark.netns
@pytest.mark.timeout(1920)
def test_the_kernel_backend_passes_in_a_guest(tmp_path):
    choice = [
        "--deselect=tests/forwarding/test_paths.py::test_tshark_decodes_the_frames",
        # The last router's part in these is the same with any router in transit.
        "--deselect=tests/forwarding/links/test_copies.py::test_late",
        "--deselect=tests/forwarding/links/test_copies.py::test_a_copy",
        *(f"tests/forwarding/{name}.py" for name in SUITE),
    ]
    assert pass_in_guest("kernel", choice, tmp_path) == {name.replace("/", ".") for name in SUITE}
    captures.check(tmp_path / "frames.pcap")
    captures.check_tunnels(tmp_path / "tunnels.pcap")

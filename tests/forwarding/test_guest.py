"""This directory's tests again, on the `kernel` backend, in one boot of a guest that has MPLS."""

import compileall
import sys
from xml.etree import ElementTree

import pytest

from tests.forwarding import captures
from tests.releases import installs
from tests.support.guest import run_in_guest
from tests.support.machine import ROOT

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
    command = [
        *(sys.executable, "-m", "pytest", "-p", "no:cacheprovider", "-p", "pytest_timeout"),
        *(
            "--confcutdir=tests/forwarding",
            "--junitxml=/run/share/results.xml",
            "--tb=short",
            "--durations=15",
        ),
        "--deselect=tests/forwarding/test_paths.py::test_tshark_decodes_the_frames",
        # The last router's part in these is the same with any router in transit.
        "--deselect=tests/forwarding/links/test_copies.py::test_late",
        "--deselect=tests/forwarding/links/test_copies.py::test_a_copy",
        *(f"tests/forwarding/{name}.py" for name in SUITE),
    ]
    # Compiling in the guest, once for each daemon, would take longer than the tests.
    compileall.compile_dir(ROOT / "bestqosd", quiet=1)
    for commit in installs.RELEASES:  # The guest has no network to build them with.
        installs.release(commit)
    # Plug-ins take long to import in the guest.
    environment = {"BESTQOS_TEST_BACKENDS": "kernel", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "CI": "1"}
    outcome = run_in_guest(command, tmp_path, timeout_s=1800, environment=environment)
    print(outcome.output)
    assert outcome.status == 0
    cases = list(ElementTree.parse(tmp_path / "results.xml").iter("testcase"))
    assert {case.get("classname") for case in cases} == {
        f"tests.forwarding.{n.replace('/', '.')}" for n in SUITE
    }
    assert not any(case.find("skipped") is not None for case in cases)
    captures.check(tmp_path / "frames.pcap")
    captures.check_tunnels(tmp_path / "tunnels.pcap")

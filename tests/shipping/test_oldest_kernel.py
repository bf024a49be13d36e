"""The `ebpf` backend on the oldest kernel that the manual names, which is Debian 12's."""

import re

import pytest

from tests.forwarding.guest.suite import pass_in_guest
from tests.support.machine import ROOT


@pytest.mark.timeout(1920)
def test_the_ebpf_backend_passes_on_the_oldest_kernel(debian, tmp_path):
    named = re.search(r"\| Linux (\d+\.\d+), `libbpf", (ROOT / "docs/dataplane.md").read_text())[1]
    # That folder's tests need the other backend, or run in a guest anyway.
    choice = ["--ignore=tests/forwarding/kernel", "--ignore=tests/forwarding/guest", "tests/forwarding"]
    modules = pass_in_guest("ebpf", choice, tmp_path, kernel_from=debian("bookworm"))
    assert {"ebpf.test_program", "links.test_diversion", "shaping.test_queues", "test_paths"} <= modules
    assert (tmp_path / "release").read_text().startswith(f"{named}.")

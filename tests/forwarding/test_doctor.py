"""`bestqos doctor`, run inside a namespace that stands for the machine."""

import json
import subprocess
import sys

import pytest

from bestqosd.forwarding.requirements import has_mpls
from tests.forwarding.snapshot import snapshot
from tests.support.machine import require_tools

pytestmark = pytest.mark.netns

DOCTOR = [sys.executable, "-c", "import typer, bestqosd.cli.doctor as d; typer.run(d.doctor)"]


def examine(node, *arguments, prefix=()):
    with node.entered():
        return subprocess.run([*prefix, *DOCTOR, *arguments], capture_output=True, text=True)


def test_a_capable_machine_passes_untouched_even_while_a_daemon_runs(node):
    node.open("ebpf")
    before = snapshot(node), node.run("nft", "list", "ruleset")
    done = examine(node, "--json")
    report = json.loads(done.stdout)
    assert (done.returncode, report["ok"], report["dataplane"]) == (
        0,
        True,
        "kernel" if has_mpls() else "ebpf",
    )
    checks = {check["name"]: check for check in report["checks"]}
    assert checks["nftables"]["ok"] and checks["ebpf data plane"]["ok"]
    assert has_mpls() or "modprobe -a mpls_router" in checks["kernel data plane"]["remedy"]
    assert (snapshot(node), node.run("nft", "list", "ruleset")) == before


def test_a_container_whose_settings_are_right_and_read_only_passes(node):
    node.open("ebpf")
    read_only = ("unshare", "--mount", "sh", "-ec", 'mount --bind -r /proc/sys /proc/sys; exec "$@"', "sh")
    report = json.loads(examine(node, "--json", prefix=read_only).stdout)
    assert (report["ok"], report["dataplane"]) == (True, "ebpf")


def test_missing_privileges_are_named_with_a_remedy(node):
    require_tools("setpriv")
    before = snapshot(node)
    without = "-net_admin,-sys_admin,-bpf"
    done = examine(node, prefix=("setpriv", "--bounding-set", without, "--inh-caps", without))
    assert (done.returncode, done.stderr) == (1, "")
    for words in ("needs CAP_NET_ADMIN", "To get it: run as root", "cannot be a router yet"):
        assert words in done.stdout
    assert snapshot(node) == before

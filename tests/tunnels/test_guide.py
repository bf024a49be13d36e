"""The commands of docs/wireguard.md, on three sites."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.machine import ROOT, require_tools
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns

GUIDE = (ROOT / "docs/wireguard.md").read_text()


def test_the_guide_joins_three_sites_that_survive_the_loss_of_a_tunnel(build):
    require_tools("wg-quick", "ping")
    table = re.findall(r"(?m)^\| (\d) \| (\w+) \| ([\d.]+) \|", GUIDE)
    make_key, raise_tunnels, start, check = re.findall(r"(?ms)^```sh\n(.*?)^```", GUIDE)
    sites, keys = build([name for _, name, _ in table]), {}
    (sites.directory / "scratch").mkdir()

    def run(site, name, script):
        places = {"/etc/wireguard": f"{name}-wireguard", "/etc/bestqosd": f"{name}-bestqosd"}
        for place in places.values():
            (sites.directory / place).mkdir(exist_ok=True)
        mounts = json.dumps([(str(sites.directory / one), target, False) for target, one in places.items()])
        binder = (
            sys.executable,
            "-P",
            "-m",
            "bestqosd.lab.system.mounts",
            sites.directory / "scratch",
            mounts,
        )
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        # A file takes the output, since what a step leaves running would hold a pipe open.
        with (sites.directory / f"{name}-step.log").open("w") as output:
            options = {"env": {"PATH": path, "SITE": site, "NAME": name, **keys}, "stdout": output}
            status = sites.spawn(
                name, *binder, "sh", "-ec", script, stderr=subprocess.STDOUT, **options
            ).wait(60)
        assert status == 0, sites.log(f"{name}-step")
        return sites.log(f"{name}-step")

    for site, name, public in table:
        sites.nodes[name].ip(
            f"address add {public} dev uplink", f"route add default via 198.18.{site}.1 src {public}"
        )
        sites.internet.ip(f"route add {public} via {sites.outer(name)}")
        keys[f"KEY{site}"] = run(site, name, make_key).strip()
    for step in (raise_tunnels, start):
        for site, name, _ in table:
            run(site, name, step)
    for site, name, _ in table:
        shown = eventually(lambda site=site, name=name: run(site, name, check), 60)
        assert shown.count(" 0% packet loss") == 6
        assert all(other in shown for _, other, _ in table if other != name)
    sites.firewall(
        "internet", "filter hook forward", *(f"iifname site{a} oifname site{b} drop" for a, b in ("13", "31"))
    )
    eventually(lambda: run("1", "ams", check), 60)

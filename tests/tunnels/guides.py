"""Runs the shell commands of a guide on a site."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path


def steps(guide):
    return re.findall(r"(?ms)^```sh\n(.*?)^```", guide)


def follow(sites, name, script, /, **variables):
    """Returns what it printed. The site has /etc/wireguard and /etc/bestqosd of its own."""
    places = {"/etc/wireguard": f"{name}-wireguard", "/etc/bestqosd": f"{name}-bestqosd"}
    for place in ("scratch", *places.values()):
        (sites.directory / place).mkdir(exist_ok=True)
    mounts = json.dumps([(str(sites.directory / one), target, False) for target, one in places.items()])
    binder = (sys.executable, "-P", "-m", "bestqosd.lab.system.mounts", sites.directory / "scratch", mounts)
    environment = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", **variables}
    # A file takes the output, since what a step leaves running would hold a pipe open.
    with (sites.directory / f"{name}-step.log").open("w") as output:
        options = {"env": environment, "stdout": output, "stderr": subprocess.STDOUT}
        status = sites.spawn(name, *binder, "sh", "-ec", script, **options).wait(60)
    assert status == 0, sites.log(f"{name}-step")
    return sites.log(f"{name}-step")

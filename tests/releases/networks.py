"""Labs that one install's `bestqos lab up` builds, with that install's daemons and configuration files."""

import json
import textwrap
from contextlib import contextmanager, suppress
from pathlib import Path

from tests.support.labs import Lab, unique_name
from tests.support.machine import require_root, require_tools


@contextmanager
def lab_of(install, directory, topology, policy, *options):
    """Yields the Lab and what `up --json` printed."""
    require_root()
    require_tools("ip", "tc", "nft", "ping")
    name, files = unique_name(), {"net.csv": topology, "policy.toml": policy}
    for file, text in files.items():
        (directory / file).write_text(textwrap.dedent(text).lstrip())
    up = ("up", directory / "net.csv", "--name", name, "--policy", directory / "policy.toml", "--json")
    report = json.loads(install.run("bestqos", "lab", *up, *options))
    # The install that built the lab removes it, so nothing is left even when this checkout cannot.
    try:
        lab = Lab.open(name)
        assert all(install.is_running_as(lab.pid(router)) for router in lab.routers)
        yield lab, report
    except BaseException:
        for router, entry in report["routers"].items():
            with suppress(FileNotFoundError):
                print(f"--- {router}\n{Path(entry['log']).read_text()[-3000:]}")
        raise
    finally:
        if Path(next(iter(report["routers"].values()))["log"]).exists():
            install.run("bestqos", "lab", "down", name)

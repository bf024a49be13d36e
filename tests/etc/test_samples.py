"""Every configuration that the documentation shows must pass `bestqosd --check`."""

import re
import subprocess
import sys
import textwrap
import tomllib

import pytest

from bestqosd.config import load_config
from bestqosd.config.load import ROUTER_KEYS
from tests.support.machine import ROOT

SAMPLE = ROOT / "etc/bestqosd.toml"


def samples():
    yield pytest.param(SAMPLE.read_text(), id="etc")
    yield pytest.param(re.sub(r"(?m)^#(?=[a-z\[])", "", SAMPLE.read_text()), id="etc uncommented")
    pages = [
        ROOT / "README.md",
        *(page for top in ("docs", "etc", "containerlab") for page in sorted((ROOT / top).rglob("*.md"))),
    ]
    for page in pages:
        text = page.read_text()
        for block in re.finditer(r"(?ms)^ *```toml\n(.*?)^ *```", text):
            line = text.count("\n", 0, block.start()) + 1
            yield pytest.param(textwrap.dedent(block[1]), id=f"{page.relative_to(ROOT)}:{line}")


def completed(text, directory):
    """A fragment gains what every [router] needs, and key files point at one that exists."""
    document = tomllib.loads(text)
    router = document.get("router", {})
    missing = "" if "id" in router else 'id = "sample"\n'
    if "key" not in document and "authentication" not in router:
        missing += 'authentication = "none"\n'
    text = re.sub(
        r"(?m)^\[router\].*\n",
        lambda found: found[0] + missing,
        text if "router" in document else text + "\n[router]\n",
    )
    (directory / "key").write_text("0123456789abcdef" * 2)
    (directory / "key").chmod(0o600)
    (directory / "sample.toml").write_text(re.sub(r'(?m)^file *= *".*?"', 'file = "key"', text))
    return directory / "sample.toml"


@pytest.mark.parametrize("text", list(samples()))
def test_a_sample_loads_without_a_warning(text, tmp_path):
    assert load_config(completed(text, tmp_path)).warnings == ()


def test_the_daemon_s_check_accepts_the_installed_sample(tmp_path):
    command = [
        sys.executable,
        "-m",
        "bestqosd.daemon",
        "-c",
        completed(SAMPLE.read_text(), tmp_path),
        "--check",
    ]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_daemon_loads_only_the_part_of_pyroute2_that_it_uses(tmp_path):
    program = "import sys; from bestqosd.daemon.main import main; main(); print(*sys.modules)"
    command = [sys.executable, "-c", program, "-c", completed(SAMPLE.read_text(), tmp_path), "--check"]
    loaded = set(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())
    assert {"bestqosd.daemon.service", "pyroute2.netlink.rtnl.rtmsg"} <= loaded
    assert not {"pyroute2.iproute", "pyroute2.ndb", "sqlite3", "unittest"} & loaded


def test_the_commented_keys_show_the_real_defaults(tmp_path):
    text = SAMPLE.read_text().partition("# The sections below")[0]
    as_shipped = load_config(completed(text, tmp_path))
    assert load_config(completed(re.sub(r"(?m)^#(?=[a-z])", "", text), tmp_path)) == as_shipped


def test_the_reference_describes_every_key_of_the_router_section():
    reference = (ROOT / "docs/configuration.md").read_text()
    assert [key for key in ROUTER_KEYS if f"| `{key}` |" not in reference] == []

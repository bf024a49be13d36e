"""Configurations and topologies that a release shipped, wrote or accepted still open, without a warning."""

import json
import re
import tomllib
from pathlib import Path

from tests.releases.shapes import Shape

EVERY_KEY = Path(__file__).with_name("every_key.toml")


def assert_accepted(files, old, new):
    lines = [["-c", path, "--check"] for path in files]
    for path, was, now in zip(
        files, old.run_each("bestqosd", lines), new.run_each("bestqosd", lines), strict=True
    ):
        assert (was.status, was.stderr) == (0, ""), path
        assert (now.status, now.stderr) == (0, ""), path


def with_key(text, path):
    """A copy whose key file exists."""
    key = path.with_name("key")
    key.write_text("0123456789abcdef" * 2)
    key.chmod(0o600)
    path.write_text(re.sub(r'(?m)^file = ".*"', 'file = "key"', text))
    return path


def test_every_shipped_configuration_passes_the_check(old, new, tmp_path):
    sample = (old.source / "etc/bestqosd.toml").read_text()
    labs = sorted((old.source / "containerlab").rglob("*.toml"))
    assert labs
    uncommented = re.sub(r"(?m)^#(?=[a-z\[])", "", sample)
    copies = [
        with_key(sample, tmp_path / "sample.toml"),
        with_key(uncommented, tmp_path / "uncommented.toml"),
    ]
    assert_accepted(copies + labs, old, new)


def test_every_documented_key_is_still_accepted(old, new, tmp_path):
    reference = (old.source / "docs/configuration.md").read_text()
    tables = re.findall(r"(?m)^\| Key \|.*\n((?:\|.*\n)+)", reference)
    cells = [row.split("|")[1] for table in tables for row in table.splitlines()]
    documented = {key for cell in cells for key in re.findall(r"`(\w+)`", cell)}
    used = {path.rpartition(".")[2] for path in Shape([tomllib.loads(EVERY_KEY.read_text())]).types}
    assert "hello" in documented and documented - used == set()
    assert_accepted([with_key(EVERY_KEY.read_text(), tmp_path / "all.toml")], old, new)


def test_a_generated_lab_passes_the_check(old, new, tmp_path):
    old.run("bestqos", "lab", "generate", old.source / "tests/topology/samples/triangle.csv", "-o", tmp_path)
    written = sorted(tmp_path.rglob("*.toml"))
    assert len(written) == 3
    assert_accepted(written, old, new)


def test_every_shipped_topology_has_the_same_routes(old, new):
    files = [*old.source.glob("containerlab/*/*.clab.yml"), *old.source.glob("tests/topology/samples/*")]
    program = "import bestqosd, sys\nfor one in sys.argv[1:]: print(bestqosd.read_topology(one).routers[0])"
    sources = old.run("python", "-c", program, *files).splitlines()
    lines = [["paths", path, "--from", source, "--json"] for path, source in zip(files, sources, strict=True)]
    assert len(lines) > 6
    for path, was, now in zip(
        files, old.run_each("bestqos", lines), new.run_each("bestqos", lines), strict=True
    ):
        assert now.status == 0, now.stderr
        before, after = Shape([json.loads(was.stdout)]), Shape([json.loads(now.stdout)])
        assert before.values_lost_in(after, {"compute_ms", "assumptions"}) == {}, path

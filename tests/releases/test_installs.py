"""The comparisons mean nothing unless `old` runs the release's code and `new` this checkout's."""

import hashlib
from pathlib import Path

import pytest

from tests.releases import installs

WHERE = "import bestqosd; print(bestqosd.__file__)"


def blob_id(path):
    content = path.read_bytes()
    return hashlib.sha1(b"blob %d\0" % len(content) + content).hexdigest()


def test_each_install_imports_its_own_package(old, new):
    assert not old.package.is_relative_to(new.package)
    for install in (old, new):
        assert Path(install.run("python", "-c", WHERE).strip()).resolve().parent == install.package


def test_the_installed_release_is_its_commit_with_compiled_parts_of_its_own(old, commit):
    listed = (line.split() for line in installs.git("ls-tree", "-r", f"{commit}:bestqosd").splitlines())
    committed = {name: blob for _, _, blob, name in listed if name.endswith(".py")}
    assert {
        str(path.relative_to(old.package)): blob_id(path) for path in old.package.rglob("*.py")
    } == committed
    compiled = {
        path.name.partition(".")[0] for path in old.package.rglob("*") if path.suffix in (".so", ".o")
    }
    assert compiled >= {"_bestset", "_delay_line", "switch"}


@pytest.mark.parametrize(("ci", "outcome"), [("", pytest.skip), ("true", pytest.fail)], ids=["skip", "CI"])
def test_a_checkout_without_the_commit_says_so(ci, outcome, monkeypatch):
    monkeypatch.setenv("CI", ci)
    with pytest.raises(
        (pytest.skip.Exception, pytest.fail.Exception), match="1234567 from git history"
    ) as raised:
        installs.release("1234567" + "0" * 33)
    assert raised.type is outcome.Exception

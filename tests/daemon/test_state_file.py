import subprocess

import pytest

from bestqosd.daemon.state_file import StateFile
from bestqosd.protocol.fib import Saved
from tests.support.machine import require_root

SAVED = Saved(frozenset({3, 0}), "00ff", frozenset({(7, "ber")}))
GOLDEN = (
    b'{"version":1,"label_blocks":[0,3],"fingerprint":"00ff","neighbors":[[7,"ber"]],"drained":true,'
    b'"checksum":2791315170}\n'
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state.json"


def test_the_format_is_what_earlier_releases_wrote_and_later_ones_read(tmp_path):
    path = tmp_path / "new" / "state.json"
    StateFile(path).store(SAVED, drained=True)
    assert path.read_bytes() == GOLDEN
    assert list(path.parent.iterdir()) == [path]
    assert (StateFile(path).saved, StateFile(path).drained) == (SAVED, True)


def test_keys_of_a_later_release_are_ignored(path):
    path.write_bytes(GOLDEN.replace(b"{", b'{"later":[1],'))
    assert StateFile(path).saved == SAVED


def test_a_first_start_is_cold_without_complaint(path, caplog):
    assert StateFile(path).saved is None
    assert not caplog.text


@pytest.mark.parametrize(
    "content",
    [
        b"",
        GOLDEN[:40],
        GOLDEN.replace(b"[0,3]", b"[0,2]"),
        GOLDEN.replace(b"[0,3]", b"[99999]"),
        GOLDEN.replace(b"true", b"false"),
        GOLDEN.replace(b'"version":1', b'"version":2'),
        b'{"later":' + 100_000 * b"[",
        bytes(range(256)),
    ],
    ids=["empty", "cut short", "altered", "out of range", "flipped", "newer", "nested", "binary"],
)
def test_a_damaged_file_is_named_and_not_believed(path, caplog, content):
    path.write_bytes(content)
    state = StateFile(path)
    assert (state.saved, state.drained) == (None, False)
    assert str(path) in caplog.text
    assert "starting cold" in caplog.text


@pytest.fixture
def small_disk(tmp_path):
    require_root()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=128k", "state", tmp_path], check=True)
    yield tmp_path
    subprocess.run(["umount", tmp_path], check=True)


def test_a_write_to_a_full_disk_is_reported_once_and_tried_again(small_disk, path, caplog):
    filler = small_disk / "filler"
    filler.write_bytes(bytes(128 << 10))
    state = StateFile(path)
    for _ in range(2):
        state.store(SAVED, drained=True)
    assert caplog.messages == [state.trouble]
    assert "No space left" in state.trouble
    assert list(small_disk.iterdir()) == [filler]
    filler.unlink()
    state.store(SAVED, drained=True)
    assert (state.trouble, path.read_bytes()) == (None, GOLDEN)


def test_a_file_that_could_not_be_kept_up_to_date_is_not_believed(small_disk, path, caplog):
    path.write_bytes(GOLDEN)
    subprocess.run(["mount", "-o", "remount,ro", small_disk], check=True)
    assert StateFile(path).saved is None
    assert "may be out of date; starting cold" in caplog.text


def test_a_failed_write_leaves_no_outdated_file(path, caplog):
    state = StateFile(path)
    state.store(SAVED, drained=False)
    path.with_name("state.json.new").mkdir()
    state.store(Saved(frozenset({4}), "00ff", frozenset()), drained=False)
    assert "the next start will be cold" in caplog.text
    assert not path.exists()

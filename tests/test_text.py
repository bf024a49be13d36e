import pytest

from bestqosd.errors import BestqosError
from bestqosd.text import read_text

TEXT = "from Zürich\nto Kraków\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_every_unicode_form_reads_alike(tmp_path, encoding, newline):
    (tmp_path / "f").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert read_text(tmp_path / "f") == TEXT


def test_a_legacy_code_page_is_refused_or_read_with_a_remark(tmp_path):
    (tmp_path / "f").write_bytes("plain\nZürich".encode("cp1252"))
    with pytest.raises(BestqosError, match="line 2: byte 0xfc is not UTF-8"):
        read_text(tmp_path / "f")
    remarks = []
    assert read_text(tmp_path / "f", on_legacy=remarks.append) == "plain\nZürich"
    assert "Windows-1252" in remarks[0]


def test_what_is_not_a_small_text_file_is_named(tmp_path):
    (tmp_path / "binary").write_bytes(b"PK\x03\x04\x14\x00\x06\x08")
    (tmp_path / "large").write_text("x" * 101)
    causes = {
        "binary": "not a text file",
        "large": "limit of 100 bytes",
        "absent": "No such",
        "": "directory",
    }
    for name, cause in causes.items():
        with pytest.raises(BestqosError, match=f"{name}: .*{cause}"):
            read_text(tmp_path / name, limit=100)


def test_a_damaged_utf8_file_is_not_taken_for_a_code_page(tmp_path):
    (tmp_path / "f").write_bytes(TEXT.encode() + b"\xe9")
    with pytest.raises(BestqosError, match="line 3: byte 0xe9"):
        read_text(tmp_path / "f", on_legacy=print)

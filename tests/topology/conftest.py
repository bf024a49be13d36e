import pytest

from bestqosd.topology import read_topology


@pytest.fixture
def read(tmp_path):
    """Reads text as a file with the given suffix."""

    def read_as(suffix, text, encoding="utf-8", **options):
        path = tmp_path / f"net.{suffix}"
        path.write_bytes(text.encode(encoding))
        return read_topology(path, **options)

    return read_as

"""The control socket's client, against sockets that are not a daemon's."""

import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from bestqosd.control import request
from bestqosd.errors import BestqosError


@pytest.mark.parametrize("greeting", [b"0001 BIRD 2.0.12 ready.\n", b"\xff\n", b"7\n", b'{"QMP": {}}\n'])
def test_another_programs_socket_is_named_as_that(tmp_path, monkeypatch, greeting):
    monkeypatch.chdir(tmp_path)
    with socket.socket(socket.AF_UNIX) as listener, ThreadPoolExecutor() as pool:
        listener.bind("other.sock")
        listener.listen()
        asked = pool.submit(request, "other.sock", "show status")
        with listener.accept()[0] as connection:
            connection.sendall(greeting)
            with pytest.raises(BestqosError, match=r"other\.sock: this is another program's socket"):
                asked.result()

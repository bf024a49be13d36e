"""Nameless network namespaces that this process steps in and out of. They end when it does."""

import asyncio
import ctypes
import json
import os
import socket
import subprocess
from contextlib import contextmanager

from bestqosd.forwarding import open_dataplane
from bestqosd.protocol.fib import Changes
from tests.support.settling import wait_until_settled

_CLONE_NEWNET = 0x40000000
_CURRENT = "/proc/thread-self/ns/net"
_libc = ctypes.CDLL(None, use_errno=True)


def _checked(result):
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


@contextmanager
def _returning():
    home = os.open(_CURRENT, os.O_RDONLY)
    try:
        yield
    finally:
        _checked(_libc.setns(home, _CLONE_NEWNET))
        os.close(home)


class Node:
    """A namespace, and the data plane in it if it is a router."""

    def __init__(self):
        with _returning():
            _checked(_libc.unshare(_CLONE_NEWNET))
            self._descriptor = os.open(_CURRENT, os.O_RDONLY)
        self.path = f"/proc/{os.getpid()}/fd/{self._descriptor}"
        self.dataplane = None
        self._loop = asyncio.new_event_loop()
        self.sysctl("ipv6/conf/default/accept_dad", 0)
        # A new namespace copies its IPv4 settings from the machine's.
        for setting in ("all/forwarding", "all/rp_filter", "default/rp_filter", "lo/rp_filter"):
            self.sysctl(f"ipv4/conf/{setting}", 0)

    @contextmanager
    def entered(self):
        with _returning():
            _checked(_libc.setns(self._descriptor, _CLONE_NEWNET))
            yield

    def run(self, *command, stdin=None):
        with self.entered():
            done = subprocess.run(command, input=stdin, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, f"{command}: {done.stdout}{done.stderr}"
        return done.stdout

    def ip(self, *lines):
        return self.run("ip", "-batch", "-", stdin="\n".join(lines) + "\n")

    def settle(self):
        with self.entered():
            wait_until_settled()

    def ip_json(self, arguments):
        # For a route that pushes a label, ip prints "dst" twice, and the first is the prefix.
        text = self.run("ip", "-json", *arguments.split()) or "[]"
        return json.loads(text, object_pairs_hook=lambda pairs: dict(reversed(pairs)))

    def sysctl(self, name, value=None):
        with self.entered(), open(f"/proc/sys/net/{name}", "r" if value is None else "w") as file:
            return int(file.read()) if value is None else file.write(str(value))

    def socket(self, *arguments):
        with self.entered():
            return socket.socket(*arguments)

    def index(self, interface):
        with self.entered():
            return socket.if_nametoindex(interface)

    def wait(self, coroutine):
        with self.entered():
            return self._loop.run_until_complete(coroutine)

    def open(self, backend):
        self.dataplane = self.wait(open_dataplane(backend))
        self.settle()
        return self.dataplane

    def apply(self, **changes):
        self.wait(self.dataplane.apply(Changes(**changes)))

    def repair(self):
        repaired = self.wait(self.dataplane.repair())
        self.settle()
        return repaired

    def stop(self, remove):
        self.wait(self.dataplane.close(remove))
        self.dataplane = None

    def close(self):
        if self.dataplane:
            self.stop(remove=False)
        self._loop.close()
        os.close(self._descriptor)

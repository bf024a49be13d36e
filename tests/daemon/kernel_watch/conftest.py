import ctypes
import os
import subprocess
from collections import Counter
from pathlib import Path

import pytest

from bestqosd.config import load_config
from bestqosd.daemon.kernel_watch import KernelWatch
from tests.support.machine import require_root, require_tools
from tests.support.settling import wait_until_settled

CLONE_NEWNET = 0x40000000


class Machine:
    """A nameless network namespace that this thread and its child processes are in."""

    def __init__(self, directory):
        self.directory = directory
        self.watches = []
        self.calls = Counter()
        self.seen = []
        """The states at each interface callback."""

    def ip(self, *commands, tool="ip"):
        subprocess.run([tool, "-batch", "-"], input="\n".join(commands) + "\n", text=True, check=True)

    def cable(self, name, address=None):
        self.ip(f"link add {name} type veth peer name {name}p", f"link set {name} up", f"link set {name}p up")
        if address:
            self.ip(f"address add {address} dev {name}")
        wait_until_settled()

    def config(self, text):
        path = self.directory / "bestqosd.toml"
        path.write_text(f'[router]\nid = "a"\nauthentication = "none"\n{text}')
        return load_config(path)

    async def watch(self, text=""):
        def on_interfaces():
            self.seen.append(dict(watch.states))

        watch = KernelWatch(
            self.config(text),
            on_interfaces,
            on_prefixes=lambda: self.calls.update(["prefixes"]),
            on_damage=lambda: self.calls.update(["damage"]),
        )
        await watch.start()
        self.watches.append(watch)
        return watch


@pytest.fixture
def namespace():
    require_root()
    require_tools("ip", "tc")
    libc = ctypes.CDLL(None, use_errno=True)
    home = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
    assert libc.unshare(CLONE_NEWNET) == 0, os.strerror(ctypes.get_errno())
    try:
        Path("/proc/sys/net/ipv6/conf/default/accept_dad").write_text("0")
        yield
    finally:
        assert libc.setns(home, CLONE_NEWNET) == 0
        os.close(home)


@pytest.fixture
async def machine(namespace, tmp_path):
    machine = Machine(tmp_path)
    machine.ip("link set lo up")
    yield machine
    for watch in machine.watches:
        watch.close()

"""Sites that only an "internet" joins, with tunnels between them and real daemons.

Site n has the uplink 198.18.n.2 and 2001:db8:n::2, with default routes, and a host at 10.0.n.2 and fd00:n::2.
The node of site a's host is "a-host". Each site has a /run of its own, where wireguard-go keeps its sockets.
"""

import os
import signal
import subprocess
import sys
import time

from bestqosd import control
from bestqosd.lab.system.processes import end_processes_in
from tests.forwarding.netns import Node
from tests.forwarding.traffic import Flow
from tests.forwarding.triangle import V4, V6
from tests.support.waiting import eventually

EVERYTHING = "0.0.0.0/0,::/0"
PORT = 51820


class Sites:
    def __init__(self, directory, names, *, kernel=False, hosts=None, window=None):
        """With `kernel`, WireGuard is the kernel's own. Only `hosts` get a host, if given."""
        self.directory, self._kernel, self._window = directory, kernel, window
        self.internet = Node()
        self.nodes, self.addresses, self.numbers = {"internet": self.internet}, {}, {}
        self.daemons, self._tunnels, self._public_keys = {}, {}, {}
        self.internet.sysctl("ipv4/ip_forward", 1)
        self.internet.sysctl("ipv6/conf/all/forwarding", 1)
        self.internet.ip("link set lo up")
        for name in names:
            self.add(name, hosts is None or name in hosts)

    def add(self, name, with_host=True):
        n = self.numbers[name] = len(self.numbers) + 1
        site = self.nodes[name] = Node()
        (self.directory / name).mkdir()
        self.addresses[name] = {V4: f"10.255.0.{n}", V6: f"fd00::{n}"}
        site.ip(f"link add uplink type veth peer site{n} netns {self.internet.path}")
        self.internet.ip(*_numbered(f"site{n}", f"198.18.{n}.1/24", f"2001:db8:{n}::1/64"))
        site.ip(
            *_numbered("lo", *self.addresses[name].values()),
            *_numbered("uplink", f"198.18.{n}.2/24", f"2001:db8:{n}::2/64"),
            f"route add default via 198.18.{n}.1 metric 100",
            f"route add ::/0 via 2001:db8:{n}::1 metric 100",
        )
        if with_host:
            host = self.nodes[f"{name}-host"] = Node()
            (self.directory / f"{name}-host").mkdir()
            self.addresses[f"{name}-host"] = {V4: f"10.0.{n}.2", V6: f"fd00:{n}::2"}
            site.ip(
                f"link add lan type veth peer eth0 netns {host.path}",
                *_numbered("lan", f"10.0.{n}.1/24", f"fd00:{n}::1/64"),
            )
            host.ip(
                "link set lo up",
                *_numbered("eth0", f"10.0.{n}.2/24", f"fd00:{n}::2/64"),
                f"route add default via 10.0.{n}.1",
                f"route add ::/0 via fd00:{n}::1",
            )
            if self._window:
                host.sysctl("ipv4/tcp_wmem", f"4096 16384 {self._window}")
            host.settle()
        site.settle()
        self.internet.settle()

    def outer(self, name, family=V4):
        n = self.numbers[name]
        return f"198.18.{n}.2" if family == V4 else f"2001:db8:{n}::2"

    def wireguard(self, name, device, *addresses, port=PORT, mtu=1420):
        if self._kernel:
            self.nodes[name].ip(f"link add {device} type wireguard")
        else:
            command = ["wireguard-go", "--foreground", device]
            self._tunnels[name, device] = self.spawn(
                name, *command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
            eventually((self.directory / name / f"wireguard/{device}.sock").exists, interval_s=0.005)
        self.public_key(name)
        self.wg(name, "set", device, "listen-port", port, "private-key", self.directory / f"{name}.key")
        # Like the kernel's WireGuard, the device gets no link-local address.
        self.nodes[name].ip(f"link set {device} addrgenmode none mtu {mtu}", *_numbered(device, *addresses))

    def remove_wireguard(self, name, device):
        self.nodes[name].ip(f"link delete {device}")
        if not self._kernel:
            self._tunnels.pop((name, device)).wait(30)

    def public_key(self, name):
        if name not in self._public_keys:
            private = self.internet.run("wg", "genkey")
            (self.directory / f"{name}.key").write_text(private)
            self._public_keys[name] = self.internet.run("wg", "pubkey", stdin=private).strip()
        return self._public_keys[name]

    def peer(self, name, device, other, allowed, *, port=PORT, family=V4, call=True):
        address = self.outer(other) if family == V4 else f"[{self.outer(other, V6)}]"
        endpoint = ("endpoint", f"{address}:{port}") if call else ()
        self.wg(name, "set", device, "peer", self.public_key(other), "allowed-ips", allowed, *endpoint)

    def join(self, one, other, *, family=V4, allowed=EVERYTHING, mtu=1420):
        """By a device at each end, named after the other, with no address. Only `one` knows where to call."""
        ports = {name: PORT + self.numbers[far] for name, far in ((one, other), (other, one))}
        for name, far in ((other, one), (one, other)):
            self.wireguard(name, f"wg-{far}", port=ports[name], mtu=mtu)
            self.peer(name, f"wg-{far}", far, allowed, port=ports[far], family=family, call=name == one)

    def add_spoke(self, name, hub, with_host=True):
        """The hub has 10.9.0.1 on wg0, and learns where the spoke is from its packets."""
        self.add(name, with_host)
        address = f"10.9.0.{self.numbers[name]}"
        self.wireguard(name, "wg0", f"{address}/24")
        self.peer(hub, "wg0", name, f"{address}/32", call=False)
        self.peer(name, "wg0", hub, "10.9.0.1/32")

    def move(self, name, address):
        """As a NAT in front of the site would. Renumbering the uplink silences wireguard-go for 15 s."""
        old = self.outer(name)
        rules = [
            f"ip daddr {old} drop",
            f"ip saddr {old} ip saddr set {address}",
            f"ip daddr {address} ip daddr set {old}",
        ]
        self.firewall("internet", "filter hook prerouting", *rules)

    def firewall(self, name, hook, *rules):
        lines = ["table ip test {", "chain test {", f"type {hook} priority 0;", *rules, "}", "}", ""]
        self.nodes[name].run("nft", "-f", "-", stdin="\n".join(lines))

    def wg(self, name, *arguments):
        return self.nodes[name].run(*self._within(name, "wg", *arguments))

    def spawn(self, name, *command, **options):
        with self.nodes[name].entered():
            return subprocess.Popen(self._within(name, *command), **options)

    def configure(self, name, sections, keys="", prefixes=()):
        own = [*self.addresses[name].values(), *prefixes]
        (self.directory / f"{name}.toml").write_text(f"""
            [router]
            id = "{name}"
            prefixes = {own}
            authentication = "none"
            socket = "{name}.sock"
            state = "{name}.state"
            {keys}
            [interface.lan]
            role = "edge"
            {sections}
        """)

    def start(self, *names):
        for name in names:
            with (self.directory / f"{name}.log").open("a") as log:
                command = [
                    sys.executable,
                    "-P",
                    "-m",
                    "bestqosd.daemon",
                    "-c",
                    self.directory / f"{name}.toml",
                ]
                self.daemons[name] = self.spawn(name, *command, stderr=log)

    def stop(self, name, how=signal.SIGTERM):
        with self.daemons.pop(name) as process:
            process.send_signal(how)
            assert process.wait(60) == 0

    def request(self, name, command, **arguments):
        return control.request(self.directory / f"{name}.sock", command, **arguments)

    def neighbors(self, name):
        """Those that are up, by id."""
        rows = self.request(name, "show neighbors")["neighbors"]
        return {row["id"]: row for row in rows if row["state"] == "up"}

    def warnings(self, name):
        return "\n".join(self.request(name, "show status")["warnings"])

    def log(self, name):
        return (self.directory / f"{name}.log").read_text()

    def wait_converged(self, timeout_s=60):
        def converged():
            for name, process in self.daemons.items():
                if process.poll() is not None:
                    raise RuntimeError(f"the daemon of {name} ended: {self.log(name)}")
                status = self.request(name, "show status")
                assert (status["destinations"], status["converged"]) == (len(self.daemons) - 1, True), name

        eventually(converged, timeout_s, interval_s=0.1)

    def reaches(self, source, target, family, size=100, timeout_s=30, **options):
        """Whether a datagram from one site's host gets to the other's. It is sent again until one does."""
        deadline = time.monotonic() + timeout_s
        while time.monotonic() < deadline:
            with Flow(self, f"{source}-host", f"{target}-host", family, **options) as flow:
                if flow.deliver(size, timeout_s=0.5):
                    return True
        return False

    def close(self):
        for process in (*self.daemons.values(), *self._tunnels.values()):
            process.kill()
        for process in (*self.daemons.values(), *self._tunnels.values()):
            process.wait()
        end_processes_in(
            {(one.st_dev, one.st_ino) for one in map(os.stat, (n.path for n in self.nodes.values()))}
        )
        for node in self.nodes.values():
            node.close()

    def _within(self, name, *command):
        own_run = [
            "unshare",
            "--mount",
            "sh",
            "-c",
            'mount --bind "$0" /run && exec "$@"',
            self.directory / name,
        ]
        return [str(word) for word in (*(() if self._kernel else own_run), *command)]


def _numbered(device, *addresses):
    lines = (f"address add {one} dev {device}{' nodad' * (':' in one)}" for one in addresses)
    return [*lines, f"link set {device} up"]

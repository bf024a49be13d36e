"""A host, a router and a server, each in a namespace that has no name and ends with the test.

    host -- edge [router] main, fast -- server

The test's own thread is the router. Table FAST leaves by `fast`, and every other by `main`.
"""

import contextlib
import ctypes
import os
import socket
import subprocess
from pathlib import Path

from bestqosd.classifier import ClassifierSettings, ClassRule, TagRule, parse_rule
from bestqosd.netlink.messages import NETFILTER_HEADER, attribute, attributes, split
from bestqosd.netlink.sockets import NETFILTER, Netlink
from bestqosd.protocol.fib import MARK_MASK, MARK_SHIFT, Steering
from tests.support.settling import wait_until_settled

UNMARKED, FAST = 4000, 1
HOST = {4: "10.1.0.2", 6: "fd01::2"}
SERVER = {4: "10.9.9.9", 6: "fd09::9"}
FAMILY = {4: socket.AF_INET, 6: socket.AF_INET6}

_NEW_NETWORK = 0x40000000
_ROUTER_MAC = "02:00:00:00:00:01"
_libc = ctypes.CDLL(None, use_errno=True)


def run(*command, script=None):
    done = subprocess.run(command, input=script, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def nft(script):
    return run("nft", "-f", "-", script=script)


def ip(script, version=None):
    return run("ip", *([f"-{version}"] if version else []), "-batch", "-", script=script)


def policy_of(classes, tags=(), deflect=(), **more):
    """Classes are {name: rule}, and tags are rules in order of id."""
    rules = {name: parse_rule(text) for name, text in classes.items()} | {"default": None}
    return ClassifierSettings(
        tuple(ClassRule(name, rule, name in deflect) for name, rule in rules.items()),
        tuple(TagRule(f"t{n}", n, parse_rule(text)) for n, text in enumerate(tags)),
        **{"edges": {"edge": True}, **more},
    )


def steering_of(policy):
    """A table for every class and assignment, from 1 up. With no tags, the first class takes FAST."""
    keys = [(entry.name, n, 0) for entry in policy.classes for n in range(1 << len(policy.tags))]
    return Steering({key: table for table, key in enumerate(keys, 1)}, UNMARKED, UNMARKED)


def _current():
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


def _enter(namespace):
    assert _libc.setns(namespace, _NEW_NETWORK) == 0


class Rig(contextlib.ExitStack):
    def build(self):
        outside = _current()
        self.callback(os.close, outside)
        self.callback(_enter, outside)
        self.host, self.server, self.router = (self._create() for _ in range(3))
        host, server = (f"/proc/{os.getpid()}/fd/{fd}" for fd in (self.host, self.server))
        ip(f"link add edge address {_ROUTER_MAC} type veth peer name edge netns {host}")
        ip(
            "\n".join(
                f"link add {name} type veth peer name {name} netns {server}" for name in ("main", "fast")
            )
        )
        with self.inside(self.host):
            self._address(2, edge=1)
            ip("route add default via 10.1.0.1\nroute add ::/0 via fd01::1")
            self._frames = self.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
        with self.inside(self.server):
            self._address(2, main=2, fast=3)
            ip(f"address add {SERVER[4]} dev lo\naddress add {SERVER[6]} dev lo")
            ip("route add default via 10.2.0.1\nroute add ::/0 via fd02::1")
        self._address(1, edge=1, main=2, fast=3)
        for version, main, fast, edge in (
            (4, "10.2.0.2", "10.3.0.2", "10.1.0.0/24"),
            (6, "fd02::2", "fd03::2", "fd01::/64"),
        ):
            ip(
                f"route add default via {main}\nroute add default via {fast} table {FAST}\n"
                f"route add throw {edge} table {FAST}\n"
                f"rule add fwmark {FAST << MARK_SHIFT}/{MARK_MASK} table {FAST}",
                version,
            )
        for namespace in (self.host, self.server, self.router):
            with self.inside(namespace):
                wait_until_settled()
        observer = Netlink(NETFILTER)
        self._observed = self.enter_context(observer.socket)
        configure_log, bind = 0x401, attribute(1, b"\x01")
        observer.call(configure_log, 0, NETFILTER_HEADER.pack(0, 1) + bind)
        self._observed.settimeout(10)
        nft(
            "add table inet observer\n"
            "add chain inet observer after { type filter hook prerouting priority -80; }\n"
            "add rule inet observer after ether saddr 02:00:00:00:00:99 log group 1 queue-threshold 1"
        )
        return self

    def _create(self):
        assert _libc.unshare(_NEW_NETWORK) == 0
        self.callback(os.close, namespace := _current())
        for name, value in {
            "ipv4/ip_forward": 1,
            "ipv6/conf/all/forwarding": 1,
            "ipv6/conf/default/accept_dad": 0,
            "ipv4/conf/all/rp_filter": 0,
            "ipv4/conf/default/rp_filter": 0,
        }.items():
            Path("/proc/sys/net", name).write_text(str(value))
        return namespace

    def _address(self, end, **links):
        ip(
            "link set lo up\n"
            + "".join(
                f"link set {name} up\naddress add 10.{n}.0.{end}/24 dev {name}\n"
                f"address add fd0{n}::{end}/64 dev {name} nodad\n"
                for name, n in links.items()
            )
        )

    @contextlib.contextmanager
    def inside(self, namespace):
        _enter(namespace)
        try:
            yield
        finally:
            _enter(self.router)

    def socket(self, namespace, version=4, kind=socket.SOCK_DGRAM):
        with self.inside(namespace):
            sock = self.enter_context(socket.socket(FAMILY[version], kind))
        sock.settimeout(20)
        return sock

    def inject(self, packet, observed=False):
        """Put an IP packet on the edge link."""
        data = bytes(packet)
        addresses = bytes.fromhex(
            _ROUTER_MAC.replace(":", "") + ("020000000099" if observed else "020000000098")
        )
        self._frames.sendto(
            addresses + (b"\x08\x00" if data[0] >> 4 == 4 else b"\x86\xdd") + data, ("edge", 0)
        )

    def mark_of(self, *packets):
        """The mark that a packet, or the one that these fragments make, has after classification."""
        for packet in packets:
            self.inject(packet, observed=True)
        (message,) = split(self._observed.recv(4096))
        return int.from_bytes(attributes(message.body, NETFILTER_HEADER.size).get(2, b""))

    def table_of(self, *packets):
        return self.mark_of(*packets) >> MARK_SHIFT

    def sent_bytes(self, interface):
        lines = Path("/proc/thread-self/net/dev").read_text().splitlines()
        return next(int(line.split()[9]) for line in lines if line.split()[0] == f"{interface}:")

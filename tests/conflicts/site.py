"""A router whose firewall is under test, with a host on its edge and the domain on its other links."""

import re
import socket
import sys
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from bestqosd.conflicts import Needs, find_conflicts
from bestqosd.protocol.settings import DEFAULT_PORT
from bestqosd.protocol.wire import GROUP
from tests.forwarding.netns import Node

RULESETS = Path(__file__).with_name("rulesets")
HOST, FAR = {4: "10.1.0.2", 6: "fd01::2"}, {4: "10.2.0.2", 6: "fd02::2"}
FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
_PATIENCE_S, _LOSS_S = 10, 0.05


def chain(hook, *rules, policy="accept", family="inet", kind="filter", priority=0, beside=""):
    head = f"type {kind} hook {hook} priority {priority}; policy {policy};"
    return "\n".join([f"table {family} t {{", beside, f"chain {hook} {{ {head}", *rules, "}", "}", ""])


class Site:
    """The core interfaces are `one` and `two`, and the edge is `lan`. A plain veth stands for bestqos0."""

    def __init__(self):
        self._stack = ExitStack()
        self.router, self.host, self.far = (self._stack.enter_context(closing(Node())) for _ in range(3))
        ends = {"lan": self.host, "bestqos0": self.far, "one": self.far, "two": self.far}
        self.router.ip(
            *(f"link add {name} up type veth peer {name} netns {end.path}" for name, end in ends.items()),
            *_addresses("lan", 1, 1),
            *_addresses("bestqos0", 2, 1),
            "address add fe80::1/64 dev one",
        )
        self.host.ip("link set lan up", *_addresses("lan", 1, 2), *_defaults(1))
        self.far.ip(
            *(f"link set {name} up" for name in ("bestqos0", "one", "two")),
            *_addresses("bestqos0", 2, 2),
            *_defaults(2),
            "address add fe80::2/64 dev one",
        )
        for setting in ("ipv4/conf/all/forwarding", "ipv6/conf/all/forwarding"):
            self.router.sysctl(setting, 1)
        for node in (self.router, self.host, self.far):
            node.settle()

    def close(self):
        self._stack.close()

    def load(self, ruleset):
        """Replace the ruleset with nft's text, or with what a shell command that starts with `ip` makes."""
        if ruleset.startswith("ip"):
            self.shell(f"nft flush ruleset\n{ruleset}")
        else:
            self.router.run("nft", "-f", "-", stdin=f"flush ruleset\n{ruleset}")

    def shell(self, commands):
        self.router.run("sh", "-ec", commands)

    def findings(self, **changes):
        needs = {
            "cores": ("one", "two"),
            "edges": ("lan",),
            "port": DEFAULT_PORT,
            "uses_conntrack": False,
        } | changes
        with self.router.entered():
            found = find_conflicts(Needs(**needs))
        # networkd's files are the machine's, whatever the namespace.
        return [finding for finding in found if finding.kind != "systemd-networkd"]

    def kinds(self, **changes):
        return [finding.kind for finding in self.findings(**changes)]

    def follow(self, finding):
        """Run the commands that the remedy gives."""
        self.shell(re.match(r"run `(.*)`, and", finding.remedy)[1])

    def outward(self, version=4, *, expected=True):
        return _send(self.host, self.far, version, (FAR[version], 0), expected)

    def inward(self, version=4, *, expected=True, source=None):
        return _send(self.far, self.host, version, (HOST[version], 0), expected, source)

    def speaks(self, *, expected=True):
        """Whether the protocol's multicast and unicast packets cross `one` in both directions."""
        ends = [(self.far, "fe80::2"), (self.router, "fe80::1")]
        for node, _ in ends:
            node.ip("neighbor flush dev one")
        with ExitStack() as stack:
            sockets = {node: stack.enter_context(_protocol_socket(node)) for node, _ in ends}
            return all(
                _arrives(
                    sockets[sender], sockets[receiver], (to, DEFAULT_PORT, 0, sender.index("one")), expected
                )
                for (sender, _), (receiver, address) in (ends, ends[::-1])
                for to in (GROUP, address)
            )


def _addresses(interface, network, host):
    return [
        f"address add {address} dev {interface}"
        for address in (f"10.{network}.0.{host}/24", f"fd0{network}::{host}/64")
    ]


def _defaults(network):
    return [f"route add default via 10.{network}.0.1", f"route add ::/0 via fd0{network}::1"]


def _protocol_socket(node):
    made = node.socket(socket.AF_INET6, socket.SOCK_DGRAM)
    membership = socket.inet_pton(socket.AF_INET6, GROUP) + node.index("one").to_bytes(4, sys.byteorder)
    made.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, membership)
    made.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, 0)
    made.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, 1)
    made.bind(("::", DEFAULT_PORT))
    return made


def _send(origin, end, version, destination, expected, source=None):
    kind = FAMILIES[version], socket.SOCK_DGRAM
    with origin.socket(*kind) as sender, end.socket(*kind) as receiver:
        receiver.bind(destination)
        if source:
            sender.bind((source, 0))
        return _arrives(sender, receiver, receiver.getsockname(), expected)


def _arrives(sender, receiver, destination, expected):
    """The address that a datagram arrives from, or None. One that should be lost gets little time."""
    receiver.settimeout(_PATIENCE_S if expected else _LOSS_S)
    with suppress(TimeoutError, PermissionError):
        sender.sendto(b"sample", destination)
        return receiver.recvfrom(64)[1][0]
    return None

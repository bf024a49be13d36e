"""Three routers with static labels, and a host at each end.

    left -- a ------- c -- right
             \\       /
              `- b -'

Table 1 goes straight from a to c, table 2 by way of b, and table 3 uses b as a relay. Core links have
no addresses but link-local ones, and each interface is named after the node at its other end.
"""

import socket

from bestqosd.protocol.fib import CLASSIFIED, TABLE_SHIFT, Action, NextHop, Push, Route, Steering, Swap
from tests.forwarding.netns import Node

V4, V6 = socket.AF_INET, socket.AF_INET6
ADDRESSES = {
    "left": {V4: "10.1.0.2", V6: "fd01::2"},
    "right": {V4: "10.3.0.2", V6: "fd03::2"},
    "a": {V4: "10.255.0.1", V6: "fd00::1"},
    "b": {V4: "10.255.0.2", V6: "fd00::2"},
    "c": {V4: "10.255.0.3", V6: "fd00::3"},
}
PREFIXES = {
    "a": ["10.1.0.0/24", "fd01::/64", "10.255.0.1/32", "fd00::1/128"],
    "c": ["10.3.0.0/24", "fd03::/64", "10.255.0.3/32", "fd00::3/128"],
}
DIRECT, DETOUR, RELAY = 1, 2, 3
GATEWAY = {"a": 0xA0000001, "c": 0xC0000003}
FAR = {"a": "c", "c": "a"}
POP = {"a": 16, "b": 17, "c": 18}
B_TO = {"a": 21, "c": 23}
CORE = {"a": "bc", "b": "ac", "c": "ab"}
_NUMBERS = {"a": 1, "b": 2, "c": 3, "left": 4, "right": 5}


def mac(node, towards):
    return f"02:aa:00:00:0{_NUMBERS[node]}:0{_NUMBERS[towards]}"


def priority(table):
    return (CLASSIFIED | table) << TABLE_SHIFT


def steering(unmarked=DIRECT, tables=(DIRECT, DETOUR, RELAY)):
    return Steering({(f"class{table}", 0, 0): table for table in tables}, unmarked)


def routing(prefixes, gateway=GATEWAY["c"], mtu=1492):
    """A gateway and its routes, as arguments for `Changes`."""
    return {"gateways": {gateway: mtu}, "routes": dict.fromkeys(prefixes, Route(gateway, mtu))}


class Triangle:
    addresses = ADDRESSES

    def __init__(self):
        self.whole = set()
        """The links, as pairs of routers, over which packets may go unsegmented."""
        self.nodes = {name: Node() for name in _NUMBERS}
        self.a, self.b, self.c, self.left, self.right = self.nodes.values()
        pairs = [("a", "b"), ("a", "c"), ("b", "c"), ("a", "left"), ("c", "right")]
        lines = {name: ["link set lo up"] for name in self.nodes}
        for one, other in pairs:
            lines[one] += [self._cable(one, other), *self._raise(one, other)]
            lines[other] += self._raise(other, one)
        for router in CORE:
            lines[router] += [f"address add {address} dev lo" for address in ADDRESSES[router].values()]
        for router, host, n in (("a", "left", 1), ("c", "right", 3)):
            lines[router] += [
                f"address add {net} dev to-{host}" for net in (f"10.{n}.0.1/24", f"fd0{n}::1/64")
            ]
            lines[host] += [
                f"address add {net} dev to-{router}" for net in (f"10.{n}.0.2/24", f"fd0{n}::2/64")
            ]
            lines[host] += [f"route add default via 10.{n}.0.1", f"route add ::/0 via fd0{n}::1"]
        for name, node in self.nodes.items():
            node.ip(*lines[name])
        for node in self.nodes.values():
            node.settle()

    def _cable(self, one, other):
        return (
            f"link add to-{other} address {mac(one, other)} type veth "
            f"peer to-{one} address {mac(other, one)} netns {self.nodes[other].path}"
        )

    @staticmethod
    def _raise(node, towards):
        return [f"link set to-{towards} up", f"address add fe80::{_NUMBERS[node]}/64 dev to-{towards} nodad"]

    def connect(self, one, other):
        self.nodes[one].ip(self._cable(one, other), *self._raise(one, other))
        self.nodes[other].ip(*self._raise(other, one))
        self.nodes[one].settle()
        self.nodes[other].settle()

    def hop(self, router, towards):
        address = bytes.fromhex(mac(towards, router).replace(":", ""))
        whole = (router, towards) in self.whole
        return NextHop(
            self.nodes[router].index(f"to-{towards}"), f"fe80::{_NUMBERS[towards]}", address, whole
        )

    def push(self, router, table):
        far = FAR[router]
        if table == DIRECT:
            return Push.to(self.hop(router, far), (POP[far],), 1496)
        if table == DETOUR:
            return Push.to(self.hop(router, "b"), (B_TO[far],), 1496)
        return Push.to(self.hop(router, "b"), (POP["b"], B_TO[far]), 1492)

    def wanted(self, router):
        """The router's whole state, as arguments for `Changes`."""
        labels = {POP[router]: Action.POP}
        edge = {}
        if router == "b":
            labels |= {B_TO[end]: Swap.to(self.hop("b", end), POP[end]) for end in "ac"}
        else:
            gateway = GATEWAY[FAR[router]]
            edge = routing(PREFIXES[FAR[router]], gateway)
            edge["pushes"] = {(n, gateway): self.push(router, n) for n in (DIRECT, DETOUR, RELAY)}
        inputs = frozenset(self.hop(router, other).ifindex for other in CORE[router])
        return {"labels": labels, "steering": steering(), "inputs": inputs, **edge}

    def start(self, router, backend):
        node = self.nodes[router]
        node.open(backend)
        node.wait(node.dataplane.set_sources(list(ADDRESSES[router].values())))
        node.apply(**self.wanted(router))
        assert node.dataplane.failed == 0

    def close(self):
        for node in self.nodes.values():
            node.close()

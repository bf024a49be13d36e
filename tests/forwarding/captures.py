"""Labelled frames as tshark sees them. Recording and decoding are apart, so the guest need only record."""

import struct
import subprocess

from tests.forwarding.traffic import Flow, Tap
from tests.forwarding.triangle import ADDRESSES, B_TO, DETOUR, POP, RELAY, V4, V6, priority
from tests.support.machine import require_tools

ETHERNET, RAW_IP = 1, 101


def record(network, path):
    frames = []
    for family in (V4, V6):
        for table in (DETOUR, RELAY):
            with (
                Flow(network, "a", "right", family, priority=priority(table)) as flow,
                Tap(network.b, "to-a") as before,
                Tap(network.b, "to-c") as after,
            ):
                assert flow.deliver()
                frames += before.frames(flow.token) + after.frames(flow.token)
    write(path, frames)


def write(path, frames, link_type=ETHERNET):
    header = struct.pack("=IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, link_type)
    path.write_bytes(header + b"".join(struct.pack("=8xII", len(one), len(one)) + one for one in frames))


def decode(path, fields, *options):
    require_tools("tshark")
    command = ["tshark", "-n", "-r", path, *options, "-T", "fields", *(f"-e{field}" for field in fields)]
    decoded = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return [line.split("\t") for line in decoded.splitlines()]


def check_tunnels(path):
    """What kernel/test_tunnels.py recorded: each family on WireGuard, GRE and ip6tnl."""
    stacks = [protocols.split(":")[1:5] for (protocols,) in decode(path, ["frame.protocols"])]
    assert stacks == [
        [outer, "udp", "mpls", inner] for inner in ("ip", "ipv6") for outer in ("ip", "ip", "ipv6")
    ]


def check(path):
    fields = ["mpls.label", "mpls.bottom", "mpls.ttl", "ip.dst", "ipv6.dst", "udp.length"]
    swapped = [f"{POP['c']}", "1", "254"]
    stacks = [[f"{B_TO['c']}", "1", "255"], swapped, [f"{POP['b']},{B_TO['c']}", "0,1", "255,255"], swapped]
    packets = [[ADDRESSES["right"][V4], "", "80"], ["", ADDRESSES["right"][V6], "60"]]
    assert decode(path, fields) == [s + p for p in packets for s in stacks]

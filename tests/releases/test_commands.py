"""The command lines of a release still parse, and those that need no router answer as they did."""

import json
import struct
from ipaddress import ip_address

import pytest

from tests.releases.shapes import Shape

NETWORK = """source,target,delay,bandwidth,cost,jitter,loss,allow
a,b,5ms,1Gbit,5,1ms,0.1%
a,d,2ms,10Gbit,99,2ms,0.2%,not guest
b,c,6ms,1Gbit,1,1ms,0.1%
b,d,4ms,100Mbit,20,3ms,0.1%
c,d,10ms,1Gbit,1,1ms,0.3%
"""
RULES = """
[[tag]]
name = "guest"
id = 0
match = "IP.src in 10.9.0.0/16"
[[class]]
name = "voice"
match = "UDP.dport == 5060"
"""
LINES = {
    "paths": [
        "net.csv --from a",
        "net.csv --from a --to d --metrics delay,bandwidth,cost,jitter,loss --tags guest",
        "net.csv --from a --max-routes 1",
        "net.csv --from a --algorithm ddca --max-delay 12ms",
        "bare.csv --from a",
    ],
    "sim": ["net.csv --fail a,d --fail c --events 1"],
    "classify": ["packets.pcap -c rules.toml"],
}
UNREPEATABLE = {
    "compute_ms",
    "assumptions",
    "note",
    "converged_ms",
    "messages",
    "bytes",
    "link_reports",
    "event",
}
"""Times, sentences for people, and the protocol's traffic, which a later release may lessen."""


def faults_of_parameter(was, now):
    for key, value in was.items():
        if key == "choices":
            kept = now[key] is None or (value is not None and set(value) <= set(now[key]))
        elif key in ("least", "most"):
            widest = min if key == "least" else max
            kept = now[key] is None or (value is not None and widest(value, now[key]) == now[key])
        else:
            kept = now[key] == value or (key, value) in (("required", True), ("variable", None))
        if not kept:
            yield f"{key} was {value!r}, and is {now[key]!r}"


def test_every_command_argument_and_flag_is_kept(old, new):
    before, after = old.probe("grammar"), new.probe("grammar")
    assert "--check" in before["bestqosd"] and before["bestqos lab link"]["argument 4"]["choices"]
    faults = [f"{command} is gone" for command in before.keys() - after.keys()]
    for command in before.keys() & after.keys():
        was, now = before[command], after[command]
        faults += [f"{command}: {name} is gone" for name in was.keys() - now.keys()]
        faults += [
            f"{command}: {name} is new and required"
            for name in now.keys() - was.keys()
            if now[name]["required"]
        ]
        for name in was.keys() & now.keys():
            faults += [f"{command}: {name}: {fault}" for fault in faults_of_parameter(was[name], now[name])]
    assert faults == []


def capture():
    """A pcap of a guest's call, another datagram, and a frame that is not IP."""

    def datagram(source, port):
        addresses = ip_address(source).packed + ip_address("10.0.0.2").packed
        return struct.pack("!HBxH4xBB2x8s4H", 0x0800, 0x45, 28, 64, 17, addresses, 40000, port, 8, 0)

    frames = [
        bytes(12) + rest
        for rest in (datagram("10.9.0.1", 5060), datagram("10.0.0.1", 53), b"\x08\x06" + bytes(28))
    ]
    records = [struct.pack("<4I", 0, 0, len(frame), len(frame)) + frame for frame in frames]
    return struct.pack("<I2H4I", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1) + b"".join(records)


@pytest.mark.parametrize("command", LINES)
def test_an_offline_command_keeps_its_json_and_its_answers(command, old, new, tmp_path):
    files = {
        "net.csv": NETWORK.encode(),
        "bare.csv": b"source,target\na,b\n",
        "rules.toml": RULES.encode(),
        "packets.pcap": capture(),
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    lines = [
        [command, *(tmp_path / word if word in files else word for word in line.split()), "--json"]
        for line in LINES[command]
    ]

    def answers(install):
        outcomes = install.run_each("bestqos", lines)
        assert all(outcome.status == 0 for outcome in outcomes), outcomes
        return [json.loads(outcome.stdout) for outcome in outcomes]

    before, after = answers(old), answers(new)
    # A simulation has problems only if the protocol is broken.
    assert Shape(before).unfilled() <= {".problems"}
    assert Shape(before).broken_by(Shape(after)) == []
    for was, now in zip(before, after, strict=True):
        assert Shape([was]).values_lost_in(Shape([now]), UNREPEATABLE) == {}


def test_the_doctor_keeps_its_json_and_its_checks(old, new):
    (was,), (now,) = (install.run_each("bestqos", [["doctor", "--json"]]) for install in (old, new))
    before, after = Shape([json.loads(was.stdout)]), Shape([json.loads(now.stdout)])
    assert now.status == was.status and before.values[".checks[].name"]
    assert before.broken_by(after) == []
    assert before.values_lost_in(after, {"problem", "remedy", "needed_for"}) == {}

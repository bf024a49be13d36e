"""tshark with proto/bestqosd.lua, on golden packets, damaged ones and a real lab."""

import json
import os
import shutil
import socket
import struct
import subprocess
import tempfile
from collections import defaultdict
from ipaddress import IPv6Address
from pathlib import Path
from random import Random

import msgspec
import pytest

from bestqosd.protocol import wire
from bestqosd.protocol.adjacency.stream import Receiver
from bestqosd.protocol.settings import DEFAULT_PORT
from bestqosd.protocol.wire.messages import Packet, Report, Update
from tests.protocol.arbitrary import damaged
from tests.protocol.updates import spelled_out
from tests.protocol.wire.golden import PACKETS, REFUSED
from tests.support.labs import Lab
from tests.support.machine import ROOT, require_tools
from tests.support.waiting import eventually

NOBODY = 65534
ETHERNET = bytes(12) + b"\x86\xdd"


def frame(payload, source="fe80::1", destination="fe80::2"):
    udp = struct.pack("!HHHH", DEFAULT_PORT, DEFAULT_PORT, 8 + len(payload), 0) + payload
    addresses = IPv6Address(source).packed + IPv6Address(destination).packed
    return ETHERNET + struct.pack("!IHBB", 6 << 28, len(udp), 17, 1) + addresses + udp


def dissect(frames, *options):
    """For each frame, the values of every field that tshark shows, by filter name."""
    require_tools("tshark")
    capture = struct.pack("=IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)
    capture += b"".join(struct.pack("=IIII", 0, 0, len(one), len(one)) + one for one in frames)
    # Wireshark is meant to run unprivileged, and some builds load no Lua for root.
    user = {"user": NOBODY, "group": NOBODY, "extra_groups": []} if os.geteuid() == 0 else {}
    with tempfile.TemporaryDirectory() as directory:
        shutil.copy(ROOT / "proto/bestqosd.lua", directory)
        Path(directory, "capture.pcap").write_bytes(capture)
        for path in (Path(directory), *Path(directory).iterdir()):
            path.chmod(0o755)
        command = [
            "tshark",
            "-n",
            "-X",
            "lua_script:bestqosd.lua",
            "-r",
            "capture.pcap",
            "-T",
            "json",
            *options,
        ]
        environment = {"HOME": directory, "PATH": os.environ["PATH"]}
        done = subprocess.run(
            command, cwd=directory, env=environment, capture_output=True, check=True, **user
        )
    assert b"Lua" not in done.stderr, done.stderr
    shown = []
    for tree in json.loads(done.stdout.decode(errors="replace"), object_pairs_hook=tuple):
        shown.append(defaultdict(list))
        _gather(tree, shown[-1])
        assert not any(name.startswith("_ws.lua.error") for name in shown[-1]), shown[-1]
    return shown


def _gather(pairs, values):
    for name, value in pairs:
        values[name].append(None if isinstance(value, tuple) else value)
        if isinstance(value, tuple):
            _gather(value, values)


def expected_fields(message, values):
    """What the router's own decoder makes of a message, in tshark's names and spelling."""
    record = (
        type(message.fact).__name__ + "_report" if isinstance(message, Report) else type(message).__name__
    )
    prefix = "bestqosd." if isinstance(message, Packet) else f"bestqosd.{record.lower()}."
    for field, value in msgspec.structs.asdict(message).items():
        if message.__struct_config__.omit_defaults and not value:
            continue
        for item in value if isinstance(value, list | tuple) else [value]:
            if isinstance(item, msgspec.Struct):
                expected_fields(item, values)
            elif isinstance(item, tuple):
                values["bestqosd.tag.name"].append(item[0])
                values["bestqosd.tag.id"].append(str(item[1]))
            elif item not in (None, msgspec.UNSET):
                values[prefix + field].append(item.hex(":") if isinstance(item, bytes) else str(item))


def assert_agrees(payloads, shown):
    receivers = defaultdict(Receiver)
    for payload, fields in zip(payloads, shown, strict=True):
        packet, wanted = wire.unseal(payload, "::", {}), defaultdict(list)
        receiver = receivers[packet.cookie]
        updates = receiver.read(packet.seq, packet.data) if receiver.wants(packet.seq) else []
        for message in (packet, *map(spelled_out, updates)):
            expected_fields(message, wanted)
        assert len(fields["bestqosd.update"]) == len(updates) and "bestqosd.malformed" not in fields
        for name, values in wanted.items():
            # Releases of tshark differ in how they print a boolean.
            assert list(map(_as_digit, fields[name])) == list(map(_as_digit, values)), name


def _as_digit(text):
    return {"True": "1", "False": "0"}.get(text, text)


def segment(seq, data, cookie=1):
    return wire.seal(Packet(cookie, 99, seq, seq=seq, data=data), "fe80::1", {})


@pytest.mark.parametrize("passes", [(), ("-2",)], ids=["one pass", "two passes"])
def test_every_field_of_the_golden_packets_is_shown(passes):
    payloads = [bytes.fromhex(case["hex"]) for case in PACKETS]
    shown = dissect(map(frame, payloads), *passes)
    assert_agrees(payloads, shown)
    by_name = {case["name"]: fields for case, fields in zip(PACKETS, shown, strict=True)}
    assert by_name["end of an update, and another"]["bestqosd.segments"] == ["3", "1"]
    assert by_name["sign of life under two keys"]["bestqosd.key_id"] == ["1", "2"]
    assert sum(len(fields["bestqosd.unknown"]) for fields in shown) == 12


def test_reassembly_copes_with_disorder_and_with_gaps_in_the_capture():
    first, second = (msgspec.msgpack.encode(Update(gone=[number] * 9)) for number in (20, 21))
    pieces = {1: first[:4], 2: first[4:9], 3: first[9:], 4: second}
    disordered = [segment(seq, pieces[seq]) for seq in (3, 1, 3, 4, 2, 1)]
    acknowledgement = wire.seal(Packet(99, 2, 1, ack=3), "fe80::2", {})
    holed = [segment(1, pieces[1], 2), segment(3, pieces[3], 2), acknowledgement, segment(4, second, 2)]
    late = [segment(500, pieces[3], 3), segment(501, second, 3)]
    shown = dissect(map(frame, disordered + holed + late))
    assert_agrees(disordered, shown[:6])
    assert [at for at, fields in enumerate(shown) if "bestqosd.retransmission" in fields] == [2, 5]
    assert [at for at, fields in enumerate(shown) if "bestqosd.missed" in fields] == [9, 10]
    assert shown[9]["bestqosd.update.gone"] == shown[11]["bestqosd.update.gone"] == ["21"] * 9


def test_damaged_packets_are_marked_and_raise_no_lua_error():
    random, refused = Random(0), {case["name"]: bytes.fromhex(case["hex"]) for case in REFUSED}
    payloads = [
        refused[name] for name in ("cut inside the signature", "an array for a body", "a byte after the body")
    ]
    payloads += [damaged(bytes.fromhex(random.choice(PACKETS)["hex"]), random) for _ in range(300)]
    streams = [case["body"]["data"] for case in PACKETS if "updates" in case]
    payloads += [segment(1, damaged(random.choice(streams), random), cookie) for cookie in range(1, 300)]
    shown = dissect(map(frame, payloads))
    assert all("bestqosd.malformed" in fields for fields in shown[:3])
    assert len(shown) == len(payloads)


@pytest.mark.netns
def test_a_real_lab_is_decoded_with_updates_that_span_segments():
    prefixes = [f"172.16.{number}.0/24" for number in range(250)]
    with Lab.start("source,target,delay\na,b,1ms\n", impair=False) as lab:
        lab.stop("a")
        with lab.editing("a", reload=False) as config:
            config["router"]["prefixes"] += prefixes
        with lab.inside("b"), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as tap:
            tap.bind((lab.interface("b", "a"), 3))
            lab.start_router("a")
            eventually(lambda: lab.request("b", "show status")["prefixes"] > len(prefixes))
            lab.wait_converged()
            frames = []
            with pytest.raises(BlockingIOError):
                while True:
                    frames.append(tap.recv(2048, socket.MSG_DONTWAIT))
    ours = [
        one for one in frames if one[12:14] == ETHERNET[12:] and one[20] == 17 and one[56:58] == b"\x03\xfd"
    ]
    shown = dissect(ours)
    assert_agrees([one[62:] for one in ours], shown)
    assert {prefix for fields in shown for prefix in fields["bestqosd.prefixes.prefixes"]} > set(prefixes)
    assert max(int(count) for fields in shown for count in fields["bestqosd.segments"]) > 2
    assert any(fields["bestqosd.advert.label"] for fields in shown)

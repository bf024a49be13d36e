import gzip
import json
import random
import subprocess

import pytest
import typer
from scapy.contrib.mpls import MPLS
from scapy.layers.dns import DNS, DNSQR
from scapy.layers.inet import IP, TCP, UDP, fragment
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import ARP, CookedLinux, CookedLinuxV2, Dot1AD, Dot1Q, Ether, Loopback
from scapy.layers.ppp import PPP, PPPoE
from scapy.utils import PcapWriter, wrpcap, wrpcapng
from typer.testing import CliRunner

from bestqosd.classifier.replay.capture import read_capture
from bestqosd.cli.classify import classify
from bestqosd.errors import BestqosError
from tests.classifier.applications import client_hello
from tests.support.machine import require_tools

POLICY = """
[[tag]]
name = "guest"
id = 0
match = "IP.src in 10.9.0.0/16"

[[class]]
name = "voice"
match = "IP.dscp == EF or UDP.dport in 16384..32767"
max_delay = "30ms"
prefer = "cost"

[[class]]
name = "lookups"
match = 'DNSQR.qname contains "example.org"'

[[class]]
name = "[b]video"
match = 'TLS.sni == "video.example"'
"""
ETHER = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
GUEST, STAFF = IP(src="10.9.0.1", dst="10.0.0.2"), IP(src="10.8.0.1", dst="10.0.0.2")
VOICE = IPv6(src="fd00::1", dst="fd00::2", tc=46 << 2) / UDP()
QUERY = GUEST / UDP(sport=1, dport=53) / DNS(qd=[DNSQR(qname="www.example.org")])
PACKETS = [ETHER / packet for packet in (VOICE, QUERY, STAFF / UDP(sport=2, dport=53) / DNS())]
EXPECTED = [
    {"class": "voice", "tags": []},
    {"class": "lookups", "tags": ["guest"]},
    {"class": "default", "tags": []},
]


@pytest.fixture
def capture(tmp_path):
    (tmp_path / "policy.toml").write_text(POLICY)
    return tmp_path / "capture"


def invoke(capture, *options):
    app = typer.Typer()
    app.command()(classify)
    arguments = [str(capture), "-c", str(capture.with_name("policy.toml")), *options]
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


def classes(capture, packets):
    wrpcap(str(capture), packets)
    return [packet["class"] for packet in json.loads(invoke(capture, "--json").stdout)["packets"]]


def write_big_endian(path, packets):
    with PcapWriter(path, endianness=">", nano=True) as writer:
        writer.write(packets)


def write_compressed(path, packets):
    wrpcap(path, packets, gz=True)


def write_with_wireshark(path, packets):
    require_tools("editcap")
    wrpcap(f"{path}.pcap", packets)
    subprocess.run(["editcap", "-F", "pcapng", "-a", "1:a comment", f"{path}.pcap", path], check=True)


@pytest.mark.parametrize(
    "write", [wrpcap, wrpcapng, write_big_endian, write_compressed, write_with_wireshark]
)
def test_each_format_gives_the_same_classes_and_tags(capture, write):
    write(str(capture), PACKETS)
    result = invoke(capture, "--json")
    assert (json.loads(result.stdout), result.stderr) == ({"packets": EXPECTED}, "")


def test_each_link_layer_is_looked_through(capture):
    for frame in (
        VOICE,
        ETHER / Dot1AD() / Dot1Q() / VOICE,
        ETHER / MPLS(s=0) / MPLS(s=1) / VOICE,
        ETHER / PPPoE() / PPP(b"\x00\x57" + bytes(VOICE)),
        CookedLinux() / VOICE,
        CookedLinuxV2() / VOICE,
        Loopback() / VOICE,
    ):
        assert classes(capture, [frame]) == ["voice"], frame


def test_what_a_router_leaves_alone_has_no_class(capture):
    frames = [
        ETHER / ARP(psrc="10.0.0.1", hwsrc=ETHER.src),
        ETHER / IP(src="10.0.0.1", dst="224.0.0.5") / UDP(),
    ]
    assert classes(capture, frames) == [None, None]


def test_a_verdict_stays_with_its_connection_in_both_directions_until_that_ends(capture):
    hello = client_hello("video.example", large=True)
    out, back = (
        STAFF / TCP(sport=5, dport=8443),
        IP(src="10.0.0.2", dst="10.8.0.1") / TCP(sport=8443, dport=5),
    )

    def segment(packet, flags, data=b"", seq=0):
        packet = packet / data
        packet[TCP].flags, packet[TCP].seq = flags, seq
        return packet

    packets = [segment(out, "S"), segment(out, "A", hello[:1400], 1), segment(out, "PA", hello[1400:], 1401)]
    packets += [segment(back, "A", bytes(500))] * 10 + [segment(out, "S")]
    assert classes(capture, packets) == ["default"] * 2 + ["[b]video"] * 11 + ["default"]

    again, later = (GUEST / UDP(sport=1, dport=53) / DNS() for _ in range(2))
    later.time += 1000
    assert classes(capture, [QUERY, again, later]) == ["lookups", "lookups", "default"]


def test_fragments_are_joined_only_where_a_router_tracks_connections(capture):
    pieces = fragment(STAFF / UDP(dport=20000) / bytes(100), 64)[::-1]
    assert classes(capture, pieces) == ["voice", "voice"]
    capture.with_name("policy.toml").write_text(POLICY.partition('[[class]]\nname = "lookups"')[0])
    assert classes(capture, pieces) == ["default", "voice"]


def test_people_get_a_row_for_each_flow(capture):
    wrpcap(str(capture), PACKETS * 2)
    rows = [line.split() for line in invoke(capture).stdout.splitlines()]
    assert ["2", "2", "udp", "10.9.0.1:1", "10.0.0.2:53", "lookups", "guest"] in rows
    assert ["[b]video", "0"] in rows


@pytest.mark.parametrize("write", [wrpcap, wrpcapng])
def test_a_capture_cut_anywhere_is_read_as_far_as_it_goes(capture, write):
    ends = []
    for count in (1, 2, 3):
        write(str(capture), PACKETS[:count])
        ends.append(capture.stat().st_size)
    whole = capture.read_bytes()
    for size in range(ends[0], len(whole)):
        capture.write_bytes(whole[:size])
        warnings = []
        assert len(list(read_capture(capture, warnings.append))) == sum(end <= size for end in ends)
        assert len(warnings) == (size not in ends)
    result = invoke(capture, "--json")
    assert (result.exit_code, json.loads(result.stdout)) == (0, {"packets": EXPECTED[:2]})
    assert "truncated" in result.stderr


@pytest.mark.parametrize(
    ("content", "cause"), [(None, "No such file"), (b"", "empty"), (b"text\n", "not a pcap")]
)
def test_what_is_no_capture_is_refused(capture, content, cause):
    if content is not None:
        capture.write_bytes(content)
    with pytest.raises(BestqosError, match=f"capture: .*{cause}"):
        invoke(capture)


def test_a_damaged_capture_gives_a_warning_or_an_error_and_no_traceback(capture):
    rng, warnings = random.Random(5), []
    for write in (wrpcap, wrpcapng):
        write(str(capture), PACKETS)
        for whole in (capture.read_bytes(), gzip.compress(capture.read_bytes())):
            for _ in range(300):
                data = bytearray(whole)
                data[rng.randrange(len(data))] = rng.choice([0, 0xFF, rng.randrange(256)])
                capture.write_bytes(data)
                try:
                    list(read_capture(capture, warnings.append))
                except BestqosError as error:
                    warnings.append(str(error))
    assert len(warnings) > 100

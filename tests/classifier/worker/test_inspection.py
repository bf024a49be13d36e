"""What the worker concludes from a connection's first packets."""

import itertools
import random
import tracemalloc

import pytest
from scapy.layers.dns import DNS, DNSQR, DNSRR
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.ntp import NTPHeader
from scapy.layers.rtp import RTP

from bestqosd.classifier import parse_rule
from bestqosd.classifier.language.headers import read_headers
from bestqosd.classifier.worker import inspection
from bestqosd.classifier.worker.inspection import Inspector
from tests.classifier.applications import client_hello

OUT, BACK = IP(src="10.0.0.1", dst="10.0.0.2"), IP(src="10.0.0.2", dst="10.0.0.1")
QUERY = OUT / UDP(sport=999, dport=53) / DNS(qd=[DNSQR(qname="WWW.Example.org", qtype="AAAA")])
ANSWER = BACK / UDP(sport=53, dport=999) / DNS(qr=1, an=[DNSRR(rdata="192.0.2.1"), DNSRR(rdata="10.1.1.1")])
MEDIA = OUT / UDP(sport=5000, dport=5002)


def segment(data, seq=0):
    return OUT / TCP(sport=999, dport=8443, flags="PA", seq=seq % 2**32) / data


def verdicts(texts, packets):
    inspector = Inspector([(number, parse_rule(text)) for number, text in enumerate(texts, 1)])
    return [inspector.inspect(read_headers(bytes(packet)), False) for packet in packets]


@pytest.mark.parametrize(
    ("packet", "matching", "other"),
    [
        (QUERY, 'DNSQR.qname == "www.example.org"', 'DNSQR.qname == "example.org"'),
        (QUERY, 'DNSQR.qname endswith ".EXAMPLE.org."', 'DNSQR.qname endswith "example"'),
        (QUERY, 'DNSQR.qname contains {"nothing", "example.org"}', 'DNSQR.qname startswith "example"'),
        (QUERY, "DNSQR.qtype in {a, aaaa}", "DNSQR.qtype != AAAA"),
        (QUERY, "DNS and not DNSRR", "DNSRR.ttl != 5"),
        (ANSWER, "DNSRR.rdata in 10.0.0.0/8", "DNSRR.rdata != 10.1.1.1"),
        (MEDIA / RTP(payload_type=9), "RTP.payload_type == G722", "RTP.payload_type > 9"),
        (MEDIA / RTP(payload_type=72, marker=1), "not RTP", "RTP"),
        (OUT / UDP(sport=123, dport=123) / NTPHeader(stratum=2), "NTP.stratum <= 2", "NTP.stratum < 2"),
        (
            segment(b"GET /a HTTP/1.1\r\nHost: A.b\r\n\r\n"),
            "HTTPRequest.Host == a.b",
            'HTTPRequest.Path == "/A"',
        ),
        (segment(b'\xff"}\n'), r'Raw.load == "\xff\"}\n"', 'Raw.load contains "{"'),
        (segment(client_hello("a.example")), "TLS.alpn == h2", "TLS.sni != a.example"),
        (
            segment(client_hello("a.example")),
            'TLS_Ext_ServerName.servernames contains "a.ex"',
            "TLSServerHello",
        ),
        (
            segment(client_hello("a.example")),
            "TLSClientHello.ciphers contains 0x1301",
            "ServerName.servername == b",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_fields_are_matched_as_scapy_dissects_them(packet, matching, other):
    assert verdicts([other, matching], [packet]) == [2]


def test_a_hello_is_read_whatever_the_order_of_its_segments_and_records():
    hello = client_hello("a.example", large=True)
    in_two_records = b"".join(
        hello[:3] + len(part).to_bytes(2) + part for part in (hello[5:160], hello[160:])
    )
    for stream in (hello, in_two_records):
        pieces = [segment(stream[start:end], start - 100) for start, end in ((0, 3), (3, 1400), (1000, 9999))]
        for order in itertools.permutations(pieces):
            assert verdicts(["TLS.sni == a.example"], order) == [None, None, 1]


def test_a_negated_test_waits_for_data():
    rule = ["not TLS.sni == a.example"]
    for name, expected in (("a.example", None), ("b.example", 1)):
        hello = client_hello(name)
        packets = [segment(b""), segment(hello[:99]), segment(hello[99:], 99)]
        assert verdicts(rule, packets) == [None, None, expected]


def test_a_later_packet_can_improve_or_withdraw_a_verdict():
    assert verdicts(["DNSQR.qtype == AAAA and DNSRR", "DNS"], [QUERY, QUERY, ANSWER, QUERY]) == [
        2,
        None,
        1,
        None,
    ]
    assert verdicts(["not DNSRR"], [QUERY, ANSWER, QUERY]) == [1, None, 0]
    assert verdicts(["UDP.dport == 53 and DNS"], [QUERY, ANSWER]) == [1, None]


def test_what_the_headers_decide_is_not_pinned():
    assert verdicts(["UDP.dport == 53 or RTP"], [QUERY]) == [None]


def test_memory_is_bounded_under_a_flood_of_unfinished_hellos(monkeypatch):
    monkeypatch.setattr(inspection, "MAX_CONNECTIONS", 500)
    monkeypatch.setattr(inspection, "MAX_HELD_BYTES", 200_000)
    inspector = Inspector([(1, parse_rule("TLS.sni == a.example"))])
    tracemalloc.start()
    try:
        for size in (9000, 1):
            data = bytes(segment(b"\x16\x03\x01\x3f\xff\x01\x00\x3f\xfb" + bytes(size)))
            for port in range(5000):
                inspector.inspect(read_headers(data[:20] + port.to_bytes(2) + data[22:]), True)
        assert tracemalloc.get_traced_memory()[1] < 1_500_000
    finally:
        tracemalloc.stop()
    assert inspector.inspect(read_headers(bytes(segment(client_hello("a.example")))), True) == 1


def test_damaged_packets_never_stop_the_inspector():
    rng = random.Random(3)
    texts = [
        "TLS.sni == a.example",
        'DNSQR.qname contains "example"',
        "RTP",
        "HTTPRequest.Host == a",
        "DNSRR.rdata in ::/0",
    ]
    inspector = Inspector([(number, parse_rule(text)) for number, text in enumerate(texts, 1)])
    samples = [bytes(packet) for packet in (QUERY, ANSWER, MEDIA / RTP(), segment(client_hello("a.example")))]
    found = set()
    for _ in range(1500):
        data = bytearray(rng.choice(samples))
        for _ in range(rng.randint(1, 4)):
            data[rng.randrange(len(data))] = rng.choice([0, 0xC0, 0xFF, 0x60, rng.randrange(256)])
        if packet := read_headers(bytes(data[: rng.choice([len(data), rng.randrange(len(data))])])):
            found.add(inspector.inspect(packet, True))
    assert found >= {None, 1, 2, 3}

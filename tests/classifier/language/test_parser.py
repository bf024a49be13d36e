import random

import pytest
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6

from bestqosd.classifier import TagRule, check_rule, parse_rule, rule_problems
from bestqosd.classifier.language.headers import read_headers
from bestqosd.classifier.language.rules import holds
from bestqosd.classifier.nft.marks import class_numbers
from bestqosd.classifier.nft.ruleset import build_ruleset
from bestqosd.classifier.worker.scapy_tests import Matcher
from bestqosd.errors import BestqosError
from tests.classifier.generated import random_rule
from tests.classifier.rig import policy_of

PACKETS = {
    "ef4": IP(src="10.9.1.1", tos=46 << 2) / TCP(dport=443, flags="SA"),
    "ef6": IPv6(src="fd00::1", dst="fd00::2", tc=46 << 2) / UDP(dport=53),
    "rtp": IP(src="10.8.1.1", tos=34 << 2) / UDP(dport=16384),
}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("IP.dscp == EF", "ef4 ef6"),
        ("IP.dscp == EF or UDP.dport in 16384..32767", "ef4 ef6 rtp"),
        ("IP.src in 10.9.0.0/16", "ef4"),
        ('IP.src == "fd00::1"', "ef6"),
        ("IP.src in 10.8.0.0..10.8.255.255", "rtp"),
        ("IP.src != 10.9.1.1", "ef6 rtp"),
        ("IP.dscp in af41..AF43", "rtp"),
        ("UDP.dport != 53", "rtp"),
        ("not UDP.dport == 53", "ef4 rtp"),
        ("TCP or UDP and IPv6", "ef4 ef6"),
        ("(TCP || UDP) && !IPv4", "ef6"),
        ("NOT IPv6 AND\n\tIP.proto in (tcp, udp,)", "ef4 rtp"),
        ("TCP.dport == https and TCP.flags contains S and TCP.flags == 'AS'", "ef4"),
        ("TCP.flags contains SF or UDP.dport < 0 or UDP.dport > 65535", ""),
    ],
)
def test_what_a_rule_means(text, expected):
    root = parse_rule(text).root
    matched = [name for name, packet in PACKETS.items() if holds(root, read_headers(bytes(packet)).passes)]
    assert matched == expected.split()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" ", "empty"),
        ("IP.dscp = EF", "compare with =="),
        ("IP.dscp == AF14", "did you mean AF41"),
        ("IP.dscp == 184", "goes up to 63"),
        ("dscp == 4", "did you mean IP.dscp"),
        ("UDP.dport", "expected a comparison"),
        ("UDP.dport in 9..1", "runs backwards"),
        ("UDP.dport in 1-9", r"as 1\.\.9"),
        ("UDP.dport in {1 2}", "expected ',' or '}' at character 17"),
        ("UDP.dport contains 5", "cannot be used with 'contains'"),
        ("IP.src in 10.9.0.1/16", "host bits set; write 10.9.0.0/16"),
        ("IP.src == 10.9.0.256", "takes an address or a prefix"),
        ("IP.src in 10.0.0.1..::2", "of one kind"),
        ("IPv6.src == 10.0.0.1", "IP.src takes both families"),
        ("(TCP", r"expected '\)'"),
        ("TCP adn UDP", "did you mean and"),
        ('Raw.load == "a', "never closed"),
        ("Raw.load == \u201ca\u201d", "straight quotes"),
        ("__import__('os').system('true')", "character 11"),
        pytest.param("(" * 30_000 + "TCP", "nests more than", id="deep"),
        pytest.param(" or ".join(["TCP"] * 61), "may have 60 tests", id="wide"),
        pytest.param("x" * 10**7, "characters", id="long"),
    ],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(BestqosError, match=message):
        parse_rule(text)


def test_a_name_that_scapy_does_not_know_is_refused_with_a_suggestion():
    expected = {
        "DNSRQ.qname == x": "did you mean DNSQR?",
        "DNSQR.qnam == x": "did you mean DNSQR.qname?",
        "DNS.qname == x": "did you mean DNSQR.qname?",
        "udp.dport == 5": "did you mean UDP?",
        "TCP or UDP.dprot == 5": "did you mean UDP.dport?",
        "IP.dcsp == EF": "did you mean IP.dscp?",
        "TLS.sin == x": "did you mean TLS.sni?",
        "DNSQR.qtype == AAAB": "did you mean AAAA?",
        "RTP.payload_type == 128": "goes up to 127",
        "RTP.payload_type contains 1": "is a number",
        "Ether.type == 5": "from its IP header on",
    }
    for wanted, problem in zip(expected.values(), rule_problems(map(parse_rule, expected)), strict=True):
        assert wanted in problem
    with pytest.raises(BestqosError, match="no layer named udp"):
        check_rule(parse_rule("udp.dport == 5"))


def test_a_tag_cannot_depend_on_the_worker():
    with pytest.raises(BestqosError, match=r"DNSQR\.qname .* before the worker's verdict"):
        TagRule("guest", 0, parse_rule('UDP and not DNSQR.qname contains "x"'))


def test_a_text_keeps_its_quotes_braces_and_newlines_and_never_reaches_nftables():
    text = r"""Raw.load contains "} \" ' \\ \x00 flush ruleset\n" """
    assert parse_rule(text).root.values == ("} \" ' \\ \0 flush ruleset\n",)
    assert "flush" not in repr(build_ruleset(policy_of({"c": text}), {"c": 1, "default": 2}))


def test_classes_keep_their_numbers_across_reloads_and_restarts():
    full = policy_of({f"c{n}": "TCP" for n in range(63)})
    numbers = class_numbers(full, {})
    assert sorted(numbers.values()) == list(range(1, 64))
    assert class_numbers(policy_of({f"c{n}": "TCP" for n in reversed(range(63))}), {}) == numbers
    after = class_numbers(policy_of({"new": "UDP", "c9": "TCP", "c40": "TCP"}), numbers)
    assert (after["c9"], after["c40"]) == (numbers["c9"], numbers["c40"]) and len(set(after.values())) == 4


def test_a_damaged_rule_is_refused_or_compiles():
    rng = random.Random(1)
    pieces = [
        *"\"'\\(){}[],.:/-<>=! \n\0é\ud800%",
        "..",
        "0x",
        "9" * 50,
        " not ",
        " in ",
        " contains ",
        "::",
        "EF",
    ]
    scapy_rules = [
        'DNSQR.qname contains "a\\x41"',
        "RTP.payload_type in {0, G722}",
        "DNSRR.rdata in 10.0.0.0/8",
    ]
    accepted = 0
    for _ in range(4000):
        text = rng.choice(scapy_rules) if rng.random() < 0.2 else random_rule(rng, rng.randint(0, 2))[0]
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(len(text) + 1)
            text = text[:at] + rng.choice([*pieces, "", ""]) + text[at + rng.randrange(3) :]
        try:
            policy = policy_of({"c": text})
            build_ruleset(policy, {"c": 1})
            for test in policy.class_rules["c"].scapy_tests:
                if test.layer in ("DNSQR", "DNSRR", "RTP"):
                    Matcher(test)
            accepted += 1
        except BestqosError:
            pass
    assert 100 < accepted < 3000

"""Random rules, each with its meaning as a function of Scapy's dissection, and random packets."""

import operator
from ipaddress import ip_address, ip_network

from scapy.layers.inet import ICMP, IP, TCP, UDP, IPOption_NOP, fragment
from scapy.layers.inet6 import (
    ICMPv6EchoRequest,
    IPv6,
    IPv6ExtHdrDestOpt,
    IPv6ExtHdrFragment,
    IPv6ExtHdrHopByHop,
    IPv6ExtHdrRouting,
)
from scapy.layers.sctp import SCTP

ADDRESSES = {
    4: ["10.1.0.2", "10.9.0.0", "10.9.255.255", "10.10.0.0", "192.0.2.7"],
    6: ["fd01::2", "fd09::", "fd09:0:ffff::1", "2001:db8::7"],
}
PREFIXES = ["10.9.0.0/16", "10.0.0.0/8", "192.0.2.7", "0.0.0.0/0", "fd09::/32", "fd00::/8", "2001:db8::7"]
PORTS = [0, 80, 255, 256, 5060, 16384, 32767, 65535]
DSCPS = [0, 1, 3, 4, 10, 34, 46, 63]
LABELS = [0, 255, 256, 70000, 0xFFFFF]
FLAGS = [0x02, 0x10, 0x12, 0x18, 0xC2]
TTLS = [2, 64, 255]
LENGTHS = [60, 80, 100, 120]

_EXTENSIONS = (IPv6ExtHdrHopByHop, IPv6ExtHdrRouting, IPv6ExtHdrDestOpt, IPv6ExtHdrFragment)
_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def dissect(data):
    return (IP if data[0] >> 4 == 4 else IPv6)(data)


def _protocol(packet):
    if packet.version == 4:
        return packet.proto
    layer = packet
    while isinstance(layer.payload, _EXTENSIONS):
        layer = layer.payload
    return None if layer.nh in (0, 43, 44, 60) else layer.nh


def _tos(packet):
    return packet.tos if packet.version == 4 else packet.tc


def _field(layer, name):
    def read(packet):
        # Scapy reads some later fragments as if they began with a header.
        is_later = packet.frag if packet.version == 4 else IPv6ExtHdrFragment in packet and packet.offset
        return int(getattr(packet[layer], name)) if layer in packet and not is_later else None

    return read


NUMBERS = {
    "IP.dscp": (lambda p: _tos(p) >> 2, DSCPS),
    "IP.ecn": (lambda p: _tos(p) & 3, [0, 1, 2, 3]),
    "IP.tos": (_tos, [dscp << 2 for dscp in DSCPS]),
    "IP.ttl": (lambda p: p.ttl if p.version == 4 else p.hlim, TTLS),
    "IP.len": (lambda p: p.len if p.version == 4 else p.plen + 40, LENGTHS),
    "IP.proto": (_protocol, [1, 6, 17, 58, 132]),
    "IP.version": (lambda p: p.version, [4, 6]),
    "IPv4.dscp": (lambda p: p.tos >> 2 if p.version == 4 else None, DSCPS),
    "IPv6.fl": (lambda p: p.fl if p.version == 6 else None, LABELS),
    "IPv6.nh": (lambda p: p.nh if p.version == 6 else None, [0, 6, 17, 44, 60]),
    "TCP.flags": (_field(TCP, "flags"), FLAGS),
    "TCP.window": (_field(TCP, "window"), PORTS),
    "ICMP.type": (_field(ICMP, "type"), [0, 8]),
    "ICMPv6.type": (_field(ICMPv6EchoRequest, "type"), [128, 129]),
    **{
        f"{layer.__name__}.{port}": (_field(layer, port), PORTS)
        for layer in (TCP, UDP, SCTP)
        for port in ("sport", "dport")
    },
}
LAYERS = {
    "IPv4": lambda p: p.version == 4,
    "IPv6": lambda p: p.version == 6,
    "TCP": lambda p: _protocol(p) == 6,
    "UDP": lambda p: _protocol(p) == 17,
    "ICMP": lambda p: _protocol(p) == 1,
}


def random_rule(rng, depth):
    """Returns the rule's text and its meaning."""
    shape = rng.choice(["and", "or", "or", "not", "test"]) if depth else "test"
    if shape == "test":
        return rng.choice(
            [_number_test] * 5 + [_address_test] * 2 + [lambda rng: rng.choice(list(LAYERS.items()))]
        )(rng)
    if shape == "not":
        text, meaning = random_rule(rng, depth - 1)
        return f"not ({text})", lambda p: not meaning(p)
    parts = [random_rule(rng, depth - 1) for _ in range(rng.randint(2, 3))]
    combine = all if shape == "and" else any
    return f" {shape} ".join(f"({text})" for text, _ in parts), lambda p: combine(m(p) for _, m in parts)


def _number_test(rng):
    name = rng.choice(list(NUMBERS))
    read, pool = NUMBERS[name]
    one, (low, high) = rng.choice(pool), sorted(rng.choices(pool, k=2))
    sign = rng.choice(list(_ORDERINGS))
    text, passes = rng.choice(
        [
            (f"== {one}", lambda v: v == one),
            (f"!= {one:#x}", lambda v: v != one),
            (f"{sign} {one}", lambda v: _ORDERINGS[sign](v, one)),
            (f"in {low}..{high}", lambda v: low <= v <= high),
            (f"in {{{one}, {low}..{high}}}", lambda v: v == one or low <= v <= high),
            (f"not in [{low}, {high}]", lambda v: v not in (low, high)),
        ]
    )
    return f"{name} {text}", lambda p: (value := read(p)) is not None and passes(value)


def _address_test(rng):
    end, prefixes, wanted = (
        rng.choice(["src", "dst"]),
        rng.sample(PREFIXES, rng.randint(1, 3)),
        rng.random() < 0.7,
    )

    def meaning(packet):
        return any(ip_address(getattr(packet, end)) in ip_network(prefix) for prefix in prefixes) == wanted

    return f"IP.{end} {'in' if wanted else 'not in'} {{{', '.join(prefixes)}}}", meaning


def random_packets(rng):
    """The bytes of one packet, or of all its fragments."""
    version, pick = rng.choice([4, 6]), rng.choice
    ports = {"sport": pick(PORTS), "dport": pick(PORTS)}
    echo = ICMP(type=pick([0, 8])) if version == 4 else ICMPv6EchoRequest()
    transport = pick([TCP(flags=pick(FLAGS), window=pick(PORTS), **ports), UDP(**ports), SCTP(**ports), echo])
    # Data that looks like ports, so that reading a later fragment as a header would show.
    transport /= pick(PORTS).to_bytes(2) * 28
    ends = {"src": pick(ADDRESSES[version]), "dst": pick(ADDRESSES[version])}
    tos, split = pick(DSCPS) << 2 | rng.randrange(4), rng.random() < 0.3
    if version == 4:
        options = pick([[], [IPOption_NOP()] * 4])
        packet = IP(tos=tos, ttl=pick(TTLS), id=rng.getrandbits(16), options=options, **ends) / transport
        return [bytes(piece) for piece in (fragment(packet, 40) if split else [packet])]
    head = IPv6(tc=tos, hlim=pick(TTLS), fl=pick(LABELS), **ends)
    for extension in (IPv6ExtHdrHopByHop, IPv6ExtHdrRouting):
        head = head / extension() if rng.random() < 0.3 else head
    rest = IPv6ExtHdrDestOpt() / transport if rng.random() < 0.3 else transport
    if not split:
        return [bytes(head / rest)]
    whole = IPv6(bytes(IPv6(**ends) / rest))
    data, identity = bytes(whole.payload), rng.getrandbits(32)
    return [
        bytes(
            head
            / IPv6ExtHdrFragment(nh=whole.nh, id=identity, offset=at // 8, m=at + 40 < len(data))
            / data[at : at + 40]
        )
        for at in range(0, len(data), 40)
    ]

"""The layers and fields that the kernel matches, known here so that they need no Scapy."""

import difflib
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from bestqosd.classifier.language.rules import Addresses, Case, Field, HeaderTest, Numbers, Range, Value
from bestqosd.errors import BestqosError

ORDERINGS = ("<", "<=", ">", ">=")
TEXT_OPERATORS = ("contains", "startswith", "endswith")

_DSCP = {
    "default": 0,
    "be": 0,
    "df": 0,
    "le": 1,
    "va": 44,
    "ef": 46,
    **{f"cs{n}": 8 * n for n in range(8)},
    **{f"af{n}{drop}": 8 * n + 2 * drop for n in range(1, 5) for drop in range(1, 4)},
}
_ECN = {"not-ect": 0, "ect1": 1, "ect0": 2, "ce": 3}
_PROTOCOLS = {
    "icmp": 1,
    "igmp": 2,
    "ipip": 4,
    "tcp": 6,
    "udp": 17,
    "ipv6": 41,
    "gre": 47,
    "esp": 50,
    "ah": 51,
    "icmpv6": 58,
    "ospf": 89,
    "pim": 103,
    "vrrp": 112,
    "l2tp": 115,
    "sctp": 132,
    "udplite": 136,
}
_PORTS = {
    "ftp": 21,
    "ssh": 22,
    "telnet": 23,
    "smtp": 25,
    "domain": 53,
    "dns": 53,
    "http": 80,
    "ntp": 123,
    "snmp": 161,
    "bgp": 179,
    "ldap": 389,
    "https": 443,
    "syslog": 514,
    "rtsp": 554,
    "imaps": 993,
    "nfs": 2049,
    "sip": 5060,
}
_ICMP = {"echo-reply": 0, "dest-unreach": 3, "redirect": 5, "echo-request": 8, "time-exceeded": 11}
_ICMP6 = {"dest-unreach": 1, "packet-too-big": 2, "time-exceeded": 3, "echo-request": 128, "echo-reply": 129}
_TCP_FLAGS = "FSRPAUEC"


class _Known(NamedTuple):
    places: tuple[Case, ...]
    """Where the field lies, for each version of IP that has it."""
    words: Mapping[str, int] | None = None
    """Names for its values."""


def _ip(v4: Field | None, v6: Field | None, words: Mapping[str, int] | None = None) -> _Known:
    return _Known(tuple(Case(version, None, field) for version, field in ((4, v4), (6, v6)) if field), words)


def _transport(layer: str, nft: str, offset: int, bits: int, words: dict[str, int] | None = None) -> _Known:
    return _Known((LAYERS[layer]._replace(field=Field(nft, bits, "th", offset)),), words)


LAYERS = {
    "IP": Case(),
    "IPv4": Case(4),
    "IPv6": Case(6),
    "ICMP": Case(4, 1),
    "ICMPv6": Case(6, 58),
    **{name: Case(None, _PROTOCOLS[name.lower()]) for name in ("TCP", "UDP", "SCTP", "GRE", "ESP", "AH")},
}
_PAYLOAD_LENGTH = Field("ip6 length", 16, "nh", 32)
_IPV6_HEADER_BYTES = 40


# IPv6's traffic class straddles two bytes, and some nft releases mangle ranges of such fields. Those are
# spelt as whole bytes under a mask; see `nft.matching`.
_IP_FIELDS = {
    "version": _ip(Field("@nh", 4), Field("@nh", 4)),
    "src": _ip(Field("ip saddr", 32, "nh", 96), Field("ip6 saddr", 128, "nh", 64)),
    "dst": _ip(Field("ip daddr", 32, "nh", 128), Field("ip6 daddr", 128, "nh", 192)),
    "dscp": _ip(Field("@nh", 6, "nh", 8), Field("@nh", 6, "nh", 4), _DSCP),
    "ecn": _ip(Field("@nh", 2, "nh", 14), Field("@nh", 2, "nh", 10), _ECN),
    "tos": _ip(Field("@nh", 8, "nh", 8), Field("@nh", 8, "nh", 4)),
    "ttl": _ip(Field("ip ttl", 8, "nh", 64), Field("ip6 hoplimit", 8, "nh", 56)),
    "len": _ip(Field("ip length", 16, "nh", 16), _PAYLOAD_LENGTH),
    "proto": _Known((Case(None, None, Field("meta l4proto", 8, "protocol")),), _PROTOCOLS),
}


def _only(version: int, known: _Known) -> _Known:
    places = (place._replace(version=version) for place in known.places if place.version in (None, version))
    return known._replace(places=tuple(places))


FIELDS = {
    **{f"IP.{name}": known for name, known in _IP_FIELDS.items()},
    **{f"IPv{n}.{name}": _only(n, known) for n in (4, 6) for name, known in _IP_FIELDS.items()},
    "IPv6.tc": _only(6, _IP_FIELDS["tos"]),
    "IPv6.hlim": _only(6, _IP_FIELDS["ttl"]),
    "IPv6.plen": _ip(None, _PAYLOAD_LENGTH),
    "IPv6.fl": _ip(None, Field("@nh", 20, "nh", 12)),
    "IPv6.nh": _ip(None, Field("@nh", 8, "nh", 48), _PROTOCOLS),
    **{f"{layer}.sport": _transport(layer, "th sport", 0, 16, _PORTS) for layer in ("TCP", "UDP", "SCTP")},
    **{f"{layer}.dport": _transport(layer, "th dport", 16, 16, _PORTS) for layer in ("TCP", "UDP", "SCTP")},
    "TCP.flags": _transport("TCP", "@th", 104, 8),
    "TCP.window": _transport("TCP", "@th", 112, 16),
    "UDP.len": _transport("UDP", "@th", 32, 16),
    "ICMP.type": _transport("ICMP", "@th", 0, 8, _ICMP),
    "ICMP.code": _transport("ICMP", "@th", 8, 8),
    "ICMPv6.type": _transport("ICMPv6", "@th", 0, 8, _ICMP6),
    "ICMPv6.code": _transport("ICMPv6", "@th", 8, 8),
    "ESP.spi": _transport("ESP", "@th", 0, 32),
}


def suggestion(word: str, candidates: Iterable[str]) -> str:
    """The end of a message about a misspelt name; empty when nothing comes close."""
    by_lower = {candidate.lower(): candidate for candidate in sorted(candidates, reverse=True)}
    swapped = [name for name in by_lower if sorted(name) == sorted(word.lower())]
    close = difflib.get_close_matches(word.lower(), swapped, 1, 0.5)
    close = close or difflib.get_close_matches(word.lower(), by_lower, 1)
    return f"; did you mean {by_lower[close[0]]}?" if close else ""


def header_test(name: str, operator: str, values: tuple[Value, ...]) -> HeaderTest:
    """Turn a comparison on one of FIELDS into the ranges of values that pass it."""
    known = FIELDS[name]
    is_address = name.endswith((".src", ".dst"))
    if (operator in TEXT_OPERATORS and (name, operator) != ("TCP.flags", "contains")) or (
        is_address and operator in ORDERINGS
    ):
        example = "10.0.0.0/8" if is_address else "1..9"
        raise BestqosError(f"{name} cannot be used with '{operator}'; write, say, {name} in {example}")
    cases = []
    for place in known.places:
        assert place.field is not None
        # IP.len is the whole packet's length, and IPv6's length field leaves the header out.
        extra = _IPV6_HEADER_BYTES if place.field == _PAYLOAD_LENGTH and name.endswith(".len") else 0
        top = (1 << place.field.bits) - 1
        if is_address:
            ranges = _address_ranges(name, place.version, values)
        else:
            ranges = [_number_range(name, value, top) for value in values]
        if operator == "contains":
            ranges = [(n, n) for n in range(top + 1) if any(n & flags == flags for flags, _ in ranges)]
        passing = _passing(operator, [(first - extra, last - extra) for first, last in ranges], top)
        if passing:
            cases.append(place._replace(ranges=passing))
    return HeaderTest(tuple(cases))


def _address_ranges(name: str, version: int | None, values: tuple[Value, ...]) -> list[Range]:
    versions = {place.version for place in FIELDS[name].places}
    ranges = []
    for value in values:
        if not isinstance(value, Addresses):
            shown = value if isinstance(value, str) else value.first
            raise BestqosError(f"{name} takes an address or a prefix, not {shown!r}")
        if value.first.version not in versions:
            raise BestqosError(f"{name} cannot be {value.first}; IP{name[4:]} takes both families")
        if value.first.version == version:
            ranges.append((int(value.first), int(value.last)))
    return ranges


def _number_range(name: str, value: Value, top: int) -> Range:
    if not isinstance(value, str):
        return checked_numbers(name, value, top)
    start, dots, end = value.partition("..")
    first, last = _named_number(name, start), _named_number(name, end if dots else start)
    if first > last:
        raise BestqosError(f"the range {value} runs backwards")
    return first, last


def checked_numbers(name: str, value: Numbers | Addresses, top: int | None) -> Numbers:
    """Refuse a value that a numeric field cannot hold. `top` is its largest value, where that is known."""
    if isinstance(value, Addresses):
        raise BestqosError(f"{name} takes a number, not the address {value.first}")
    if top is not None and value.last > top:
        raise BestqosError(f"{name} goes up to {top}, so it cannot be {value.last}")
    return value


def _named_number(name: str, word: str) -> int:
    if name == "TCP.flags":
        if not set(word) <= set(_TCP_FLAGS):
            raise BestqosError(f"TCP.flags takes letters from {_TCP_FLAGS}, not {word!r}")
        return sum(1 << _TCP_FLAGS.index(letter) for letter in set(word))
    words = FIELDS[name].words or {}
    if word.lower() not in words:
        hint = suggestion(word, [known.upper() if words is _DSCP else known for known in words])
        raise BestqosError(f"{name} takes a number{' or a known name' if words else ''}, not {word!r}{hint}")
    return words[word.lower()]


def _passing(operator: str, ranges: list[Range], top: int) -> tuple[Range, ...]:
    if operator in ORDERINGS:
        first, last = ranges[0]
        ranges = [{"<": (0, first - 1), "<=": (0, last), ">": (last + 1, top), ">=": (first, top)}[operator]]
    merged: list[Numbers] = []
    for first, last in sorted((max(first, 0), last) for first, last in ranges):
        if first > last:
            continue
        if merged and first <= merged[-1].last + 1:
            merged[-1] = Numbers(merged[-1].first, max(last, merged[-1].last))
        else:
            merged.append(Numbers(first, last))
    if operator != "not in":
        return tuple(merged)
    starts = [0, *(last + 1 for _, last in merged)]
    ends = [*(first - 1 for first, _ in merged), top]
    return tuple((first, last) for first, last in zip(starts, ends, strict=True) if first <= last)

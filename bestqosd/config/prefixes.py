"""Prefixes as operators write them, and the [[import]] sections that filter the kernel's routes."""

import ipaddress
import re
import socket
from dataclasses import dataclass

from bestqosd.config.document import Table, suggestion
from bestqosd.errors import BestqosError
from bestqosd.forwarding.names import ROUTE_PROTOCOL

MAX_IMPORTS = 64
MAX_FILTER_ENTRIES = 1000

_PROTOCOLS = {
    "connected": (),
    "static": (3, 4, 196),  # `ip route add`, network configuration tools, FRR's staticd
    "kernel": (2,),
    "boot": (3,),
    "ra": (9,),
    "zebra": (11,),
    "bird": (12,),
    "dhcp": (16,),
    "keepalived": (18,),
    "babel": (42,),
    "openr": (99,),
    "bgp": (186,),
    "isis": (187,),
    "ospf": (188,),
    "rip": (189,),
    "eigrp": (192,),
}
_FRR_RANGE = re.compile(r"\s+(ge|le)\s+\d{1,3}(?:\s+(?!\1)(?:ge|le)\s+\d{1,3})?", re.IGNORECASE)
_BIRD_RANGE = re.compile(r"\s*\{\s*(\d{1,3})\s*,\s*(\d{1,3})\s*\}")


@dataclass(frozen=True)
class PrefixRange:
    """The prefixes inside a network whose length is from `shortest` to `longest`."""

    bits: int
    network: int
    length: int
    shortest: int
    longest: int


@dataclass(frozen=True)
class Import:
    protocols: frozenset[int]
    """The kernel's protocol numbers. With none, it is the subnets of the router's own addresses."""
    ranges: tuple[PrefixRange, ...] | None = None
    """None admits everything but a default route, which is too big a thing to import by accident."""

    def admits(self, prefix: str) -> bool:
        text, _, length_text = prefix.partition("/")
        length = int(length_text)
        if self.ranges is None:
            return length > 0
        family, bits = (socket.AF_INET6, 128) if ":" in text else (socket.AF_INET, 32)
        address = int.from_bytes(socket.inet_pton(family, text))
        return any(
            entry.bits == bits
            and entry.shortest <= length <= entry.longest
            and not (address ^ entry.network) >> (bits - entry.length)
            for entry in self.ranges
        )


def parse_prefix(text: str) -> ipaddress.IPv4Network | ipaddress.IPv6Network:
    """A lone address is a host prefix."""
    try:
        interface = ipaddress.ip_interface(text)
    except ValueError:
        interface = None
    if interface is None or "%" in text:
        raise BestqosError(f"{text!r} is not a prefix such as 192.0.2.0/24 or 2001:db8::/32")
    if interface.ip.is_unspecified and "/" not in text:
        raise BestqosError(f"{text} is no host's address; write {text}/0 for the default route")
    network = interface.network
    if interface.ip != network.network_address:
        host = f"{interface.ip}/{network.max_prefixlen}"
        raise BestqosError(f"{text} has host bits set; write {network} for the subnet or {host} for the host")
    return network


def parse_own_prefix(text: str) -> str:
    network = parse_prefix(text)
    if network.is_link_local or network.is_multicast or network.is_loopback:
        raise BestqosError(f"{network} is link-local, loopback or multicast, so it cannot be advertised")
    return str(network)


def parse_range(text: str) -> PrefixRange:
    """A prefix alone, or with FRR's `ge 16 le 24`, or with BIRD's `+` or `{16,24}`."""
    prefix = re.split(r"[\s+{]", text, maxsplit=1)[0]
    network, rest = parse_prefix(prefix), text[len(prefix) :]
    length, bits = network.prefixlen, network.max_prefixlen
    if not rest:
        shortest, longest = length, length
    elif rest.strip() == "+":
        shortest, longest = length, bits
    elif braces := _BIRD_RANGE.fullmatch(rest):
        shortest, longest = int(braces[1]), int(braces[2])
    elif _FRR_RANGE.fullmatch(rest):
        words = rest.lower().split()
        limits = dict(zip(words[::2], map(int, words[1::2]), strict=True))
        shortest, longest = limits.get("ge", length), limits.get("le", bits)
    else:
        raise BestqosError(f'{text!r}: after the prefix, expected "ge N", "le N", both, "+" or "{{N,M}}"')
    if not length <= shortest <= longest <= bits:
        raise BestqosError(f"{text!r}: the lengths must be in order, and from {length} to {bits}")
    return PrefixRange(bits, int(network.network_address), length, shortest, longest)


def read_imports(document: Table) -> tuple[Import, ...]:
    return tuple(_read_import(table) for table in document.tables("import", MAX_IMPORTS))


def _read_import(table: Table) -> Import:
    table.allow("protocol", "prefixes")
    table.require("protocol")
    ranges = tuple(table.items("prefixes", parse_range)) if "prefixes" in table else None
    if ranges == ():
        raise table.error("prefixes", "is empty, so nothing would match; leave it out to import everything")
    if ranges and len(ranges) > MAX_FILTER_ENTRIES:
        raise table.error("prefixes", f"has {len(ranges)} entries, and the limit is {MAX_FILTER_ENTRIES}")
    return Import(_protocols(table), ranges)


def _protocols(table: Table) -> frozenset[int]:
    word = str(table.typed("protocol", str | int)).strip().lower()
    if word in _PROTOCOLS:
        return frozenset(_PROTOCOLS[word])
    if not re.fullmatch(r"-?[0-9]{1,20}", word):
        raise table.error("protocol", f"unknown protocol {word!r}; {suggestion(word, _PROTOCOLS)}")
    if not 0 <= int(word) <= 255:
        raise table.error("protocol", f"must be a name, or a number from 0 to 255, not {word}")
    if int(word) == ROUTE_PROTOCOL:
        raise table.error("protocol", f"{word} marks bestqosd's own routes")
    return frozenset({int(word)})

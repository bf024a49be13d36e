"""A prefix as one integer, which sorts every prefix just before those inside it.

From the top: one bit that is set for IPv6, the first address, and eight bits of length. The text is
parsed here because `ipaddress` takes ten times as long, and a main table can hold a million routes.
"""

import re

_IPV6 = 1 << 136
_OCTETS = {str(number): number for number in range(256)}
_GROUPS = "(?:0|[1-9a-f][0-9a-f]{0,3})(?::(?:0|[1-9a-f][0-9a-f]{0,3}))*"
_split_ipv6 = re.compile(f"({_GROUPS})?(::)?({_GROUPS})?").fullmatch

Size = tuple[int, int]
"""The number of host bits and the length, which between them also tell the family."""


def parse(prefix: str) -> int | None:
    """None for anything but a prefix in its one canonical spelling."""
    address, _, digits = prefix.partition("/")
    try:
        length = _OCTETS[digits]
        if ":" in address:
            family, first, host_bits = _IPV6, _parse_ipv6(address), 128 - length
        else:
            a, b, c, d = address.split(".")
            first = _OCTETS[a] << 24 | _OCTETS[b] << 16 | _OCTETS[c] << 8 | _OCTETS[d]
            family, host_bits = 0, 32 - length
    except (KeyError, ValueError):
        return None
    return None if host_bits < 0 or first & ((1 << host_bits) - 1) else family | first << 8 | length


def size(key: int) -> Size:
    length = key & 255
    return (128 if key >= _IPV6 else 32) - length, length


def widened(key: int, host_bits: int, length: int) -> int:
    """The prefix of that size, in the same family, that holds this one."""
    return key >> (host_bits + 8) << (host_bits + 8) | length


def end(key: int) -> int:
    """Above every prefix inside this one, and not above any later one."""
    return (key >> 8) + (1 << size(key)[0]) << 8


def _parse_ipv6(address: str) -> int:
    """RFC 5952: lower case, no leading zeros, and "::" for the first of the longest runs of zeros."""
    match = _split_ipv6(address)
    if match is None:
        raise ValueError
    head, gap, tail = match.groups("")
    left, right = head.split(":") if head else [], tail.split(":") if tail else []
    zeros = 8 - len(left) - len(right)
    if gap:
        run = ":0" * zeros + ":"
        misplaced = ":0::" in f":{address}" or "::0" in address
        canonical = zeros > 1 and not (misplaced or run in f":{head}:" or f":0{run}" in f":{tail}:")
    else:
        canonical = not (zeros or tail or ":0:0:" in f":{head}:")
    if not canonical:
        raise ValueError
    value = 0
    for group in left:
        value = value << 16 | int(group, 16)
    value <<= 16 * zeros
    for group in right:
        value = value << 16 | int(group, 16)
    return value

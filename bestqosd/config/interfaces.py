"""The [interface.NAME] sections."""

import functools
import ipaddress
import re
from collections.abc import Callable, Mapping
from fnmatch import fnmatchcase
from typing import NamedTuple, cast, get_args

from bestqosd.config.allow import read_allow
from bestqosd.config.document import Table, suggestion
from bestqosd.errors import BestqosError
from bestqosd.forwarding.names import INTERNAL_INTERFACES
from bestqosd.protocol.sections import is_pattern
from bestqosd.protocol.settings import (
    MAX_DETECT_S,
    MAX_NEIGHBORS,
    MIN_DETECT_S,
    Encapsulation,
    LinkSettings,
    NamedNeighbors,
)
from bestqosd.routing.notation import parse_link_metric
from bestqosd.routing.weights import Metric
from bestqosd.units import format_duration, parse_duration_us, parse_fraction, quoted

MAX_INTERFACES = 1024

_LINK_KEYS = (*(metric.word for metric in Metric), "allow", "neighbors", "encapsulation", "detect", "lossy")
_CHOICE_OF_CHARACTERS = re.compile(r"\[!?+(.[^]]*)]")
_MAX_PATTERN = 64
_EXAMPLES = {"detect": '"30ms"', "lossy": '"5%"'}
_INTERFACE_HINTS = {
    "metric": 'did you mean "cost"?',
    **dict.fromkeys(("peer", "peers"), 'did you mean "neighbors"?'),
    **dict.fromkeys(("qdisc", "sqm", "cake", "queue"), 'did you mean "shape"?'),
    **dict.fromkeys(("bfd", "echo"), 'did you mean "detect"?'),
    "latency": 'did you mean "delay"?',
    **dict.fromkeys(("passive", "stub"), 'for an interface with no routers behind it, write role = "edge"'),
    **dict.fromkeys(("hello", "dead", "port"), "this key belongs under [router]"),
}


class Rate(NamedTuple):
    bandwidth_kbps: int
    shape: bool


def read_interfaces(
    document: Table, tags: Mapping[str, int]
) -> tuple[dict[str, LinkSettings], dict[str, bool], dict[str, Rate]]:
    """The core interfaces; the edges, each with whether it trusts DSCP; and any that have a bandwidth."""
    links, edges, rates = {}, {}, {}
    if isinstance(document.values.get("interface"), list):
        raise document.error("interface", "each has a section in single brackets, such as [interface.eth1]")
    section = document.table("interface")
    if len(section.values) > MAX_INTERFACES:
        raise section.error(None, f"there are {len(section.values)}, and the limit is {MAX_INTERFACES}")
    open_ended: list[str] = []
    for name, values in section.values.items():
        if not isinstance(values, dict):
            raise section.error(
                name, "belongs in a section that names its interface, such as [interface.eth1]"
            )
        table = section.table(name)
        _check_name(table, name)
        if is_pattern(name) and (wider := [one for one in open_ended if fnmatchcase(name, one)]):
            table.warn(None, f'matches nothing, since "{wider[0]}" comes first; swap the two')
        if name.endswith("*") and not is_pattern(name[:-1]):
            open_ended.append(name)
        table.allow("role", "trust_dscp", "shape", *_LINK_KEYS, hints=_INTERFACE_HINTS)
        if table.choice("role", "core", "edge") == "edge":
            for key in _LINK_KEYS:
                if key in table and key != "bandwidth":
                    raise table.error(key, 'describes a link between routers, but the role is "edge"')
            edges[name] = table.flag("trust_dscp", True)
        elif "trust_dscp" in table:
            raise table.error("trust_dscp", 'applies only with role = "edge"')
        else:
            links[name] = _read_link(table, tags)
        if rate := _read_rate(table):
            rates[name] = rate
    return links, edges, rates


def _read_rate(table: Table) -> Rate | None:
    shape = table.flag("shape", False)
    kbps = table.quantity("bandwidth", functools.partial(parse_link_metric, Metric.BANDWIDTH), None)
    if shape and not kbps:
        raise table.error(
            "shape", 'needs a bandwidth a little under the line\'s, such as bandwidth = "19Mbit"'
        )
    return Rate(kbps, shape) if kbps else None


def _check_name(table: Table, name: str) -> None:
    for key, value in table.values.items():
        if isinstance(value, dict):
            raise table.error(key, f'a name with a dot goes in quotes: [interface."{name}.{key}"]')
    if len(name) > _MAX_PATTERN:
        raise table.error(None, f"a name has at most 15 bytes, and a pattern {_MAX_PATTERN} characters")
    shortest = _CHOICE_OF_CHARACTERS.sub("x", name).replace("*", "")
    if (
        not name.isprintable()
        or len(shortest.encode()) > 15
        or set(name) & set(" /:")
        or name in ("", ".", "..")
    ):
        raise table.error(None, "Linux names an interface with 1 to 15 bytes, and no space, slash or colon")
    if set(name) & set('"\\'):
        raise table.error(None, "a name or a pattern cannot hold quotes or backslashes")
    if flaw := _pattern_flaw(name):
        # Release 0.1.0 took any name without these two wildcards literally, and its files must still load.
        if "*" in name or "?" in name:
            raise table.error(None, flaw)
        table.warn(None, flaw)
    if name in INTERNAL_INTERFACES:
        raise table.error(None, "bestqosd makes this interface for its own use")


def _pattern_flaw(name: str) -> str | None:
    rest = _CHOICE_OF_CHARACTERS.sub("", name)
    if "[" in rest or "]" in rest:
        return 'its brackets do not pair up around characters, as in "wg[0-3]"'
    for choice in _CHOICE_OF_CHARACTERS.findall(name):
        if choice.startswith("^"):
            return "write [!...] for any character but those"
        for first, last in re.findall("(.)-(.)", choice):
            if first > last:
                return f"the range {first}-{last} runs backwards"
    if name.endswith("+"):
        return 'the wildcard is *, as in "wg*", and not + as in iptables'
    if set(rest) & set("^$|{}()"):
        return 'a pattern is not a regular expression; it has *, ? and [...], as in "wg*"'
    return None


def _read_link(table: Table, tags: Mapping[str, int]) -> LinkSettings:
    def parser(metric: Metric) -> Callable[[str], int]:
        return functools.partial(parse_link_metric, metric)

    usual = LinkSettings()
    delay_us = table.quantity("delay", _parse_delay, usual.delay_us)
    for key in ("jitter", "loss"):
        if delay_us is None and key in table:
            raise table.error(key, 'is measured when delay = "measure"; remove one or the other')
    return LinkSettings(
        delay_us=delay_us,
        bandwidth_kbps=table.quantity("bandwidth", parser(Metric.BANDWIDTH), None),
        cost=table.quantity("cost", parser(Metric.COST), usual.cost),
        jitter_us=table.quantity("jitter", parser(Metric.JITTER), usual.jitter_us),
        loss=table.quantity("loss", parser(Metric.LOSS), usual.loss),
        policy=read_allow(table, tags),
        neighbors=_read_neighbors(table),
        encapsulation=cast(Encapsulation, table.choice("encapsulation", *get_args(Encapsulation))),
        detect_s=_read_or_off(table, "detect", _parse_detect, usual.detect_s),
        lossy=_read_or_off(table, "lossy", _parse_lossy, usual.lossy),
    )


def _read_or_off(table: Table, key: str, parse: Callable[[str], float], default: float) -> float:
    """0 for "off"."""

    def parse_or_off(text: str) -> float:
        if text.strip().lower() == "off":
            return 0.0
        if text.isalpha():
            raise BestqosError(
                f'unknown value {quoted(text)}; write "off", or a value such as {_EXAMPLES[key]}'
            )
        return parse(text)

    if isinstance(table.values.get(key), bool):
        raise table.error(key, f'write "off", or a value such as {_EXAMPLES[key]}')
    return table.quantity(key, parse_or_off, default)


def _parse_detect(text: str) -> float:
    seconds = parse_duration_us(text) / 1e6
    if not MIN_DETECT_S <= seconds <= MAX_DETECT_S:
        least, most = (format_duration(limit * 1e6) for limit in (MIN_DETECT_S, MAX_DETECT_S))
        raise BestqosError(f'must be from {least} to {most}, or "off"')
    return seconds


def _parse_lossy(text: str) -> float:
    share = parse_fraction(text)
    if not 0 < share < 1:
        raise BestqosError('must be more than 0% and less than 100%, or "off"')
    return share


def _parse_delay(text: str) -> int | None:
    if text.strip().lower() == "measure":
        return None
    if text.isalpha():
        raise BestqosError(
            f"unknown value {text!r}; {suggestion(text, ('measure', 'a duration such as 4ms'))}"
        )
    return parse_link_metric(Metric.DELAY, text)


def _read_neighbors(table: Table) -> NamedNeighbors:
    if isinstance(listed := table.values.get("neighbors"), list) and not 0 < len(listed) <= MAX_NEIGHBORS:
        cause = f"has {len(listed)} entries, and the limit is {MAX_NEIGHBORS}; a prefix counts as one"
        raise table.error("neighbors", cause if listed else "is empty; leave it out to use multicast")
    entries = dict.fromkeys(table.items("neighbors", _parse_neighbor))
    return NamedNeighbors(
        called=tuple(str(one.network_address) for one in entries if one.num_addresses == 1),
        answered=tuple(one for one in entries if one.num_addresses > 1),
    )


def _parse_neighbor(text: str) -> ipaddress.IPv4Network | ipaddress.IPv6Network:
    """An address with its full length, as AllowedIPs has it, is an address."""
    if "%" in text:
        raise BestqosError(f"{text!r} needs no scope, since the section names the interface")
    try:
        given = ipaddress.ip_interface(text)
    except ValueError:
        raise BestqosError(
            f"{text!r} is neither an address to call, as 10.9.0.1, nor a prefix to answer, as 10.9.0.0/24"
        ) from None
    address, network = given.ip, given.network
    if address != network.network_address:
        raise BestqosError(f"{text} has host bits set; write {address} to call it, or {network} to answer")
    nobody = address.is_unspecified or str(address) == "255.255.255.255"
    mapped = address.version == 6 and address.ipv4_mapped
    if address.is_multicast or address.is_loopback or mapped or (nobody and network.num_addresses == 1):
        raise BestqosError(f"{text} is multicast, broadcast, loopback, IPv4-mapped or unspecified")
    return network

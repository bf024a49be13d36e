"""The nftables table for the settings. It names no routing table: `steering` fills the maps that do."""

import hashlib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from bestqosd.classifier.language.headers import OPAQUE_HEADERS
from bestqosd.classifier.language.rules import reads_protocol, without_transport, without_worker
from bestqosd.classifier.language.settings import ClassifierSettings, ClassRule
from bestqosd.classifier.nft import marks
from bestqosd.classifier.nft.matching import statements
from bestqosd.errors import BestqosError
from bestqosd.protocol.fib import MAX_SLOTS
from bestqosd.protocol.wire import PORT

LOG_GROUP = 48727
FIRST_COPY = "first"
"""The log prefix of a connection's first copy. The worker then forgets any older one with that 5-tuple."""
COPIES_PER_S = 1000
SOURCE_COPIES_PER_S = 200
MAX_SOURCES = 4096
RATE_LIMITED = "rate_limited"
BARE_SEGMENT_BYTES = 100
"""A TCP packet no longer than this, and not pushed, is taken to carry no data."""

_MULTICAST = ["ip daddr 224.0.0.0/4 return", "ip6 daddr ff00::/8 return"]
_ON_LINK = [
    *_MULTICAST,
    "ip daddr 169.254.0.0/16 return",
    "ip daddr 255.255.255.255 return",
    "ip6 daddr fe80::/10 return",
    "ip6 saddr fe80::/10 return",
    "icmpv6 type 133-137 ip6 hoplimit 255 return",
]
_UNINSPECTED = f"{marks.COPIES.differs(marks.COPIES.top)} ct state new,established"
_MARK_MAP = "type mark : verdict;"
_MAX_INTERFACE_BYTES = 15
_BEFORE_MANGLE = -160
_AFTER_DNAT = -90
"""Also after a firewall's mangle chains, which often set the whole mark and would wipe our bits."""


@dataclass
class Ruleset:
    chains: dict[str, list[str]] = field(default_factory=dict)
    hooks: dict[str, str] = field(default_factory=dict)
    """The declarations of the chains that the kernel calls."""
    maps: dict[str, str] = field(default_factory=dict)
    sets: dict[str, str] = field(default_factory=dict)
    counters: list[str] = field(default_factory=list)
    elements: dict[str, list[str]] = field(default_factory=dict)
    """By map."""


def identifier(kind: str, class_name: str) -> str:
    """A name for nftables that recalls the class's own and can hold nothing but letters and digits."""
    digest = hashlib.sha256(class_name.encode(errors="replace")).hexdigest()[:12]
    return f"{kind}_{re.sub('[^A-Za-z0-9]', '', class_name)[:24]}_{digest}"


def slot_counter(slot: int) -> str:
    return f"slot_{slot}"


def assignments(settings: ClassifierSettings) -> list[int]:
    """Every combination of the tags that this router can set."""
    matched = sum(1 << tag_id for tag_id in settings.tag_rules)
    return [assignment for assignment in range(matched + 1) if assignment & ~matched == 0]


def guarded_links(settings: ClassifierSettings) -> dict[str, list[int]]:
    """The core interfaces that forbid some of those combinations, each with the ones that it admits."""
    possible = assignments(settings)
    admitted = {name: [n for n in possible if allow >> n & 1] for name, allow in settings.guards.items()}
    return {name: passing for name, passing in admitted.items() if passing != possible}


def build_ruleset(settings: ClassifierSettings, numbers: Mapping[str, int]) -> Ruleset:
    ruleset = Ruleset(maps={"unmarked": "type nf_proto : verdict;"})
    _add_entry(ruleset, settings)
    _add_tags(ruleset, settings)
    _add_classes(ruleset, settings, numbers)
    _add_guards(ruleset, settings)
    if any(entry.deflect for entry in settings.classes):
        _add_slots(ruleset)
    if settings.needs_worker:
        _add_copying(ruleset, settings)
    if settings.needs_conntrack:
        _leave_protocol_untracked(ruleset)
    return ruleset


def _interfaces(names: Iterable[str]) -> str:
    quoted = []
    for name in sorted(names):
        if (
            re.search(r'["\\*\s]', name)
            or not name.isprintable()
            or not 0 < len(name.encode()) <= _MAX_INTERFACE_BYTES
        ):
            raise BestqosError(f"nftables cannot match an interface named {name!r}; rename it")
        quoted.append(f'"{name}"')
    return quoted[0] if len(quoted) == 1 else f"{{ {', '.join(quoted)} }}"


def _prepare(settings: ClassifierSettings) -> list[str]:
    steps = [marks.TABLE.assign(0)]
    if settings.class_rules or settings.tag_rules:
        offsets = ("ip frag-off & 0x1fff", "frag frag-off")
        steps += [f"{offset} != 0 {marks.LATER_FRAGMENT.assign(1)}" for offset in offsets]
    return [*steps, "jump set_tags"] if settings.tag_rules else steps


def _add_entry(ruleset: Ruleset, settings: ClassifierSettings) -> None:
    if untrusted := [name for name, trusted in settings.edges.items() if not trusted]:
        clear = [f"{ip} dscp set 0" for ip in ("ip", "ip6")]
        ruleset.chains["distrusting"] = [f"iifname != {_interfaces(untrusted)} return", *_ON_LINK, *clear]
        ruleset.hooks["distrusting"] = f"type filter hook prerouting priority {_BEFORE_MANGLE};"
    arriving = ["meta iif 1 return", *_ON_LINK, *_prepare(settings)]
    if settings.edges:
        arriving.append(f"iifname {_interfaces(settings.edges)} goto from_edge")
    ruleset.chains["arriving"] = [*arriving, "goto from_elsewhere"]
    ruleset.chains["sending"] = ["meta oif 1 return", *_ON_LINK, *_prepare(settings), "goto from_edge"]
    ruleset.hooks["arriving"] = f"type filter hook prerouting priority {_AFTER_DNAT};"
    ruleset.hooks["sending"] = f"type route hook output priority {_AFTER_DNAT};"


def _leave_protocol_untracked(ruleset: Ruleset) -> None:
    """A full connection table drops packets that it cannot track, and lost hellos would end adjacencies."""
    for hook in ("prerouting", "output"):
        ruleset.hooks[f"untracked_{hook}"] = f"type filter hook {hook} priority -300;"
        ruleset.chains[f"untracked_{hook}"] = [f"ip6 saddr fe80::/10 udp dport {PORT} notrack"]


def _add_tags(ruleset: Ruleset, settings: ClassifierSettings) -> None:
    if not settings.tag_rules:
        return
    whole: list[str] = []
    fragment: list[str] = []
    undecided = marks.UNDECIDED.assign(1)
    if any(reads_protocol(rule.root) for rule in settings.tag_rules.values()):
        whole = ["ip frag-off & 0x3fff != 0 goto fragment_tags", "exthdr frag exists goto fragment_tags"]
        fragment = [f"frag nexthdr {{ {', '.join(map(str, OPAQUE_HEADERS))} }} {undecided} return"]
        ruleset.chains["fragment_tags"] = fragment
    for tag_id, rule in settings.tag_rules.items():
        bit = marks.Bits("meta", tag_id, 1)
        whole += statements(rule.root, bit.assign(1))
        certain = without_transport(rule.root, optimistic=False)
        possible = without_transport(rule.root, optimistic=True)
        fragment += statements(certain, bit.assign(1))
        if possible != certain:
            fragment += statements(possible, undecided, bit.equals(0))
    ruleset.chains["set_tags"] = whole


def _add_classes(ruleset: Ruleset, settings: ClassifierSettings, numbers: Mapping[str, int]) -> None:
    """Only packets from the edge are counted and tracked, so that none is counted twice."""
    from_edge = ruleset.chains["from_edge"] = []
    from_elsewhere = ruleset.chains["from_elsewhere"] = []
    if settings.needs_worker:
        from_edge.append(f"{_UNINSPECTED} jump inspect")
    for entry in settings.classes:
        counted, steered = identifier("class", entry.name), identifier("steer", entry.name)
        if entry.rule is None:
            from_edge.append(f"goto {counted}")
            from_elsewhere.append(f"goto {steered}")
        else:
            certain = without_worker(entry.rule.root, optimistic=False)
            from_edge += statements(certain, f"goto {counted}")
            from_elsewhere += statements(certain, f"goto {steered}")
            if entry.rule.needs_worker:
                pinned = marks.VERDICT.equals(marks.verdict_for(numbers[entry.name]))
                from_edge += statements(
                    without_worker(entry.rule.root, optimistic=True), f"goto {counted}", pinned
                )
        record = _recording(numbers[entry.name]) if settings.needs_conntrack and entry.name in numbers else []
        ruleset.chains[counted] = [f'counter name "{counted}"', *record, *_lookup(entry, pin=entry.deflect)]
        ruleset.chains[steered] = _lookup(entry, pin=False)
        ruleset.counters.append(counted)
        ruleset.maps[identifier("tables", entry.name)] = _MARK_MAP


def _recording(number: int) -> list[str]:
    # Connection marks are written only when they change: a write on every packet could undo a verdict
    # that lands between reading the mark and writing it back.
    record = marks.CLASS.assign(number)
    return [
        f"ct direction original {marks.PINNED.equals(0)} {marks.CLASS.differs(number)} {record}",
        f"{marks.VERDICT.equals(0)} {record}",
    ]


def _lookup(entry: ClassRule, *, pin: bool) -> list[str]:
    """Choose the table. If neither map has one, clear the mark, or its working values would pass for one."""
    return [
        marks.STEP.assign(0) + (" jump pin_slot" if pin else ""),
        f"{marks.STEERING.key} vmap @{identifier('tables', entry.name)}",
        "meta nfproto vmap @unmarked",
        marks.TABLE.assign(0),
    ]


def _add_slots(ruleset: Ruleset) -> None:
    ruleset.chains["pin_slot"] = []
    ruleset.counters += [slot_counter(slot) for slot in range(MAX_SLOTS + 1)]
    for direction, bits in marks.SLOTS.items():
        ruleset.maps[f"slots_{direction}"] = _MARK_MAP
        ruleset.chains["pin_slot"].append(f"ct direction {direction} {bits.key} vmap @slots_{direction}")
        for slot in range(MAX_SLOTS + 1):
            ruleset.chains[f"slot_{slot}_{direction}"] = [
                f"{bits.differs(slot)} {bits.assign(slot)}",
                f'counter name "{slot_counter(slot)}" {marks.STEP.assign(slot)}',
            ]


def wants_bare_segments(settings: ClassifierSettings) -> bool:
    """Whether some rule asks Scapy about headers. If none does, a SYN flood never reaches the worker."""
    layers = {test.layer for rule in settings.class_rules.values() for test in rule.scapy_tests}
    return any(layer.startswith(("TCP", "IP")) for layer in layers)


def _add_copying(ruleset: Ruleset, settings: ClassifierSettings) -> None:
    bare = f"tcp flags & psh == 0 meta length <= {BARE_SEGMENT_BYTES} return"
    uninteresting = [] if wants_bare_segments(settings) else [bare]
    inspect = ruleset.chains["inspect"] = [*uninteresting]
    rules = list(settings.class_rules.values())
    while not rules[-1].needs_worker:
        rules.pop()
    for rule in rules:
        inspect += statements(without_worker(rule.root, optimistic=False), "return")
        if rule.needs_worker:
            inspect += statements(without_worker(rule.root, optimistic=True), "goto copy_packet")

    # Copy what comes out of the core as well. The request names the application, so a server's router must
    # see it, or the download would never get its class.
    delivered = [*_ON_LINK, *uninteresting, f"{_UNINSPECTED} goto copy_packet"]
    ruleset.chains["receiving"] = ["meta iif 1 return", *delivered]
    ruleset.hooks["receiving"] = "type filter hook input priority 10;"
    if settings.edges:
        edges = _interfaces(settings.edges)
        ruleset.chains["receiving"].insert(0, f"iifname {edges} return")
        ruleset.chains["delivering"] = [f"oifname != {edges} return", f"iifname {edges} return", *delivered]
        ruleset.hooks["delivering"] = "type filter hook forward priority 10;"

    # Each source has a share of its own, so one host's flood leaves the others' flows inspected.
    skip = f'counter name "{RATE_LIMITED}" return'
    share = f"limit rate over {SOURCE_COPIES_PER_S}/second burst {2 * SOURCE_COPIES_PER_S} packets"
    copy = ruleset.chains["copy_packet"] = []
    for ip, version in (("ip", 4), ("ip6", 6)):
        name = f"sources_{version}"
        ruleset.sets[name] = (
            f"type ipv{version}_addr; size {MAX_SOURCES}; flags dynamic,timeout; timeout 10s;"
        )
        copy.append(f"update @{name} {{ {ip} saddr {share} }} {skip}")
    copy.append(f"limit rate over {COPIES_PER_S}/second burst {COPIES_PER_S} packets {skip}")
    for count in range(marks.COPIES.top):
        log = f'log prefix "{"later" if count else FIRST_COPY}" group {LOG_GROUP} queue-threshold 1'
        copy.append(f"{marks.COPIES.equals(count)} {marks.COPIES.assign(count + 1)} {log} return")
    ruleset.counters.append(RATE_LIMITED)


def _add_guards(ruleset: Ruleset, settings: ClassifierSettings) -> None:
    """Refuse packets that are about to leave by a link whose policy forbids their tags.

    By now the mark holds a table, which many assignments may share, so the tags are worked out again. That
    overwrites the table's bits. A chain for each table, which `steering` adds, puts them back afterwards.
    """
    admitted = guarded_links(settings)
    if not admitted:
        return
    guard = ruleset.chains["guard"] = _prepare(settings)
    for name, passing in admitted.items():
        values = ", ".join(f"{marks.TAGGING.pack(assignment):#x}" for assignment in passing)
        forbidden = f"{marks.TAGGING.key} != {{ {values} }}" if passing else ""
        guard.append(f"oifname {_interfaces([name])} {forbidden} {marks.TABLE.assign(marks.FORBIDDEN)}")
    ruleset.maps["guarded"] = _MARK_MAP
    ruleset.chains["judge"] = [f"{marks.TABLE.key} vmap @guarded", *guarding(0)]
    # The router's own packets are routed again once they are marked, but the output hook goes on showing
    # the interface of the first lookup. Only postrouting shows the real one, and it cannot reject.
    for hook, exempt, verdict in (
        ("forward", _MULTICAST, "reject with icmpx type admin-prohibited"),
        ("postrouting", _ON_LINK, "drop"),
    ):
        ruleset.hooks[f"guard_{hook}"] = f"type filter hook {hook} priority 0;"
        ruleset.chains[f"guard_{hook}"] = [
            f"oifname != {_interfaces(admitted)} return",
            *exempt,
            "jump judge",
            f"{marks.TABLE.equals(marks.FORBIDDEN)} {verdict}",
        ]


def guarding(table: int) -> list[str]:
    """Run the guard on a packet that is marked for this table, and put its mark back if it may leave."""
    return ["jump guard", f"{marks.TABLE.differs(marks.FORBIDDEN)} {marks.TABLE.assign(table)}"]

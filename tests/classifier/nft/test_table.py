"""The classifier's table in a real kernel, with rules that need no worker."""

import asyncio
import socket
import subprocess
import sys
from dataclasses import replace

import pytest
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6

from bestqosd.classifier import Classifier, ClassifierSettings
from bestqosd.classifier.nft.ruleset import identifier
from bestqosd.errors import BestqosError
from bestqosd.protocol.fib import Steering
from bestqosd.protocol.settings import DEFAULT_PORT
from bestqosd.routing.traffic import EVERYTHING, tagged
from tests.classifier.rig import (
    FAST,
    GATEWAY,
    HOST,
    NO_CLASS,
    OUTSIDE,
    SERVER,
    UNMARKED,
    counting,
    firewall,
    ip,
    listed,
    nft,
    packet,
    policy_of,
    priority_for,
    run,
    steering_of,
)
from tests.support.background import repeating
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns

VOICE = {"voice": "IP.dscp == EF or UDP.dport in 16384..32767"}
GUEST = "IP.src in {10.1.0.2, fd01::2} and not UDP.dport == 7"
both_families = pytest.mark.parametrize("version", [4, 6])


async def apply(classifier, classes=VOICE, *tags, **more):
    policy = policy_of(classes, tags, **more)
    await classifier.apply(policy, steering_of(policy))
    return policy


def table_text():
    return run("nft", "--stateless", "--handle", "list", "table", "inet", "bestqosd")


@both_families
@pytest.mark.parametrize("sender", ["host", "router"])
async def test_each_class_leaves_with_its_table_and_is_counted_once(rig, classifier, version, sender):
    await apply(classifier)
    client = rig.socket(getattr(rig, sender), version)
    for port, table in ((9, 2), (20000, FAST)):
        server, sent = rig.listener(version, port), counting(f"meta priority {priority_for(table)}")
        for _ in range(5):
            client.sendto(bytes(1000), (SERVER[version], port))
            _, source = server.recvfrom(2000)
            server.sendto(b"answer", source)
            client.recv(100)
        assert sent() == 5
    counters = await classifier.counters()
    assert counters["voice"] == (5, 5 * (1028 if version == 4 else 1048))
    # The router's neighbour discovery is left alone, and the answers came from the core.
    assert counters["default"][0] == 5


async def test_packets_from_the_core_are_steered_and_not_counted(rig, classifier):
    await apply(classifier, edges={})
    assert rig.table_of(packet(dscp=46)) == FAST
    assert await classifier.counters() == {"voice": (0, 0), "default": (0, 0)}


async def test_the_mark_and_the_lower_halves_of_the_priority_and_the_connection_mark_are_kept(
    rig, classifier
):
    firewall("forward", "meta mark set 0xabcd1234 ct mark set 0x5678 meta priority set 0xabcd4321")
    policy = policy_of({"c": "not TCP"}, [GUEST], deflect=["c"], guards={"main": tagged(0)})
    await classifier.apply(policy, Steering({("c", 1, 3): 77}, UNMARKED, slot=3))
    kept = counting("udp dport 9 meta mark 0xabcd1234 ct mark & 0xffff == 0x5678")
    assert rig.priority_of(packet()) == priority_for(77) | 0x4321
    assert kept() == 1


@both_families
@pytest.mark.parametrize("hook", ["forward", "postrouting"])
async def test_a_priority_that_a_firewall_sets_never_passes_for_a_class(rig, classifier, version, hook):
    firewall(hook, f"meta priority set {priority_for(FAST) | 0x10}")
    policy = await apply(classifier, VOICE, "UDP.dport == 8")
    assert rig.priority_of(packet(version)) == priority_for(3) | 0x10
    assert rig.priority_of(packet(4, dst="169.254.1.1")) == 0x10
    await classifier.apply(policy, Steering({("default", 0, 0): 0}, UNMARKED))
    assert rig.priority_of(packet(version)) == 0x10


@both_families
async def test_what_does_not_enter_the_domain_is_left_alone(rig, classifier, version):
    firewall("forward", "meta mark set 0xabcd1234 ct mark set 0x5678 meta priority set 0xabcd4321")
    await apply(classifier, VOICE, GUEST, deflect=["default"])
    await classifier.refuse(frozenset((table, GATEWAY[version]) for table in range(1, 5)))
    kept = counting("udp dport 9 meta mark 0xabcd1234 ct mark 0x5678")
    assert rig.priority_of(packet(version, dst=OUTSIDE[version])) == 0xABCD4321
    assert kept() == 1
    assert await classifier.counters() == {"voice": (0, 0), "default": (0, 0)}


async def test_only_the_hooks_that_the_settings_need_are_registered(rig, classifier):
    def hooks():
        return sorted((chain["hook"], chain["prio"]) for chain in listed("chain").values() if "hook" in chain)

    await apply(classifier, VOICE, GUEST, guards={"main": EVERYTHING})
    assert hooks() == [("postrouting", 90)]
    await classifier.refuse(frozenset({(FAST, GATEWAY[4])}))
    assert hooks() == [("forward", 30_000), ("output", 30_000), ("postrouting", 90)]
    await classifier.refuse(frozenset())
    assert hooks() == [("postrouting", 90)]


async def test_a_push_interface_that_is_made_anew_is_still_classified(rig, classifier):
    await apply(classifier)
    ip("link delete bestqos0")
    rig.add_push_interface()
    assert rig.table_of(packet(dscp=46)) == FAST


@both_families
@pytest.mark.parametrize("sender", ["host", "router"])
async def test_a_firewalls_mark_routes_packets_onto_and_away_from_the_domain(
    rig, classifier, version, sender
):
    rig.route_by_mark(version)
    await apply(classifier)
    onto = counting(f"oifname bestqos0 meta mark 0x10000 meta priority {priority_for(2)}")
    away = counting("oifname main meta mark 0x20000 meta priority 0")
    client = rig.socket(getattr(rig, sender), version)
    for at in (OUTSIDE, SERVER):
        server = rig.listener(version, 9, at)
        client.sendto(b"marked", (at[version], 9))
        assert server.recv(100) == b"marked"
    assert (onto(), away(), (await classifier.counters())["default"].packets) == (1, 1, 1)


async def test_a_firewall_that_sets_the_whole_mark_and_the_dscp_comes_first(rig, classifier):
    for hook, kind in (("prerouting", "filter"), ("output", "route")):
        firewall(hook, "udp dport 8 meta mark set 7 ip dscp set ef", kind=kind)
    await apply(classifier, edges={"edge": False})
    server, sent = (
        rig.listener(4, 8),
        counting(f"meta mark 7 meta priority & 0xffff0000 == {priority_for(FAST)}"),
    )
    assert rig.table_of(packet(dport=8)) == FAST
    rig.socket(rig.router).sendto(bytes(1000), (SERVER[4], 8))
    while len(server.recv(2000)) != 1000:
        pass
    assert sent() == 2


@both_families
@pytest.mark.parametrize("sender", ["host", "router"])
async def test_rules_see_the_ttl_that_a_packet_came_with(rig, classifier, version, sender):
    await apply(classifier, {"never": "IP.ttl == 0", "lower": "IP.ttl < 64", "usual": "IP.ttl == 64"})
    server = rig.listener(version, 9)
    rig.socket(getattr(rig, sender), version).sendto(b"x", (SERVER[version], 9))
    server.recv(100)
    assert [name for name, counts in (await classifier.counters()).items() if counts.packets] == ["usual"]


async def test_what_the_routers_tunnel_sends_counts_as_its_own(rig, classifier):
    await apply(classifier, {"tunnel": "UDP.dport == 4789"})
    server = rig.listener(4, 4789)
    ip(
        f"link add tunnel type vxlan id 1 remote {SERVER[4]} dstport 4789\nlink set tunnel up\n"
        "route add 10.7.0.0/24 dev tunnel"
    )
    rig.inject(packet(dst="10.7.0.1"))
    server.recv(2000)
    assert (await classifier.counters())["tunnel"].packets > 0


@both_families
async def test_tags_see_the_inside_address_of_translated_traffic(rig, classifier, version):
    """The host is masqueraded, and has a port of the router forwarded to it."""
    ip_word = "ip" if version == 4 else "ip6"
    firewall("postrouting", "oifname bestqos0 masquerade", kind="nat", priority=100)
    firewall("prerouting", f"udp dport 8 dnat {ip_word} to {HOST[version]}", kind="nat", priority=-100)
    policy = policy_of({}, [f"IP.src == {HOST[version]}"])
    await classifier.apply(policy, Steering({("default", 0, 0): 2, ("default", 1, 0): 3}, UNMARKED))
    tagged_packets = counting(f"meta priority {priority_for(3)}")
    client, server = rig.socket(rig.host, version), rig.listener(version, 9)
    client.bind((HOST[version], 8))
    client.sendto(b"question", (SERVER[version], 9))
    _, (outside, port, *_) = server.recvfrom(100)
    assert outside != HOST[version]
    server.sendto(b"answer", (outside, port))
    assert client.recv(100) == b"answer"
    visitor = rig.socket(rig.server, version)
    visitor.sendto(b"forwarded", (outside, 8))
    data, source = client.recvfrom(100)
    client.sendto(data, source)
    assert visitor.recv(100) == b"forwarded"
    assert tagged_packets() == 2


@both_families
async def test_rules_see_the_destination_after_translation(rig, classifier, version):
    to = f"{'ip' if version == 4 else 'ip6'} to {SERVER[version]}"
    firewall("prerouting", f"udp dport 9 dnat {to}", kind="nat", priority=-100)
    await apply(classifier, {"inside": f"IP.dst == {SERVER[version]}"})
    assert rig.table_of(packet(version, dst=OUTSIDE[version])) == FAST


async def test_what_stays_on_the_link_has_no_class(rig, classifier):
    await apply(classifier, edges={"edge": False})
    firewall("postrouting", f"meta priority set {priority_for(FAST)}")
    unclassified = counting("oifname bestqos0 udp dport 9 meta priority 0")
    for version, address in (
        (4, "224.0.0.5"),
        (4, "169.254.1.1"),
        (4, "255.255.255.255"),
        (6, "ff02::1"),
        (6, "fe80::1"),
    ):
        sock, before = rig.socket(rig.router, version), unclassified()
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"bestqos0")
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        sock.sendto(b"local", (address, 9))
        assert unclassified() > before, address
    discovery = counting("oifname bestqos0 ip6 daddr fd03::2 icmpv6 type nd-neighbor-advert meta priority 0")
    with rig.inside(rig.server):
        ip("neighbour flush dev domain")
    rig.socket(rig.server, 6).sendto(b"asks for the router's address", ("fd03::1", 9))
    eventually(lambda: discovery() > 0)
    assert rig.table_of(packet(4, dst="169.254.1.1")) == NO_CLASS
    assert rig.table_of(packet(4, src="169.254.1.1")) == 2


@both_families
async def test_an_untrusted_edge_has_its_dscp_cleared_and_nothing_else(rig, classifier, version):
    await apply(classifier, edges={"edge": False})
    with rig.inside(rig.server):
        wire = rig.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM))
        wire.bind(("domain", 0x0800 if version == 4 else 0x86DD))
    wire.settimeout(20)
    assert rig.table_of(packet(version, dscp=46)) == 2
    expected = packet(version, **{"ttl" if version == 4 else "hlim": 63})
    while UDP not in (IP if version == 4 else IPv6)(data := wire.recv(2000)):
        pass
    assert data == bytes(expected)


async def test_guarding_before_there_are_routes_leaves_an_earlier_table_alone(rig, classifier):
    assert not await classifier.guard(policy_of(VOICE, [GUEST], guards={"main": EVERYTHING}))
    policy = policy_of(VOICE, ["UDP.dport == 8"], guards={"main": EVERYTHING & ~tagged(0)})
    assert await classifier.guard(policy)
    assert rig.table_of(packet(dscp=46)) == NO_CLASS
    with pytest.raises(PermissionError):
        rig.socket(rig.router).sendto(b"forbidden", (OUTSIDE[4], 8))
    await classifier.apply(policy, steering_of(policy))
    await classifier.close(remove=False)
    await classifier.start()
    assert not await classifier.guard(policy)
    assert rig.table_of(packet(dscp=46)) == FAST


async def test_standing_by_replaces_only_a_lost_table_and_gives_no_class(rig, classifier):
    policy = await apply(classifier)
    await classifier.close(remove=False)
    await classifier.start()
    await classifier.stand_by(policy)
    assert rig.table_of(packet(dscp=46)) == FAST
    nft("delete table inet bestqosd")
    firewall("forward", f"meta priority set {priority_for(FAST)}")
    assert await classifier.repair() == 1
    assert rig.table_of(packet(dscp=46)) == NO_CLASS


async def test_flows_keep_their_slot_until_it_goes_or_is_merged(rig, classifier):
    policy = policy_of(VOICE, deflect=["default"])

    async def steer(current, *live, merged=None):
        tables = {("default", 0, slot): 100 + slot for slot in (current, *live)} | {("voice", 0, 0): FAST}
        await classifier.apply(policy, Steering(tables, UNMARKED, current, merged or {}))

    def slots(*ports):
        return [rig.table_of(packet(sport=port)) - 100 for port in ports]

    rig.listener(4, 9)
    await steer(1)
    assert slots(1) == [1]
    await steer(2, 1)
    assert slots(1, 2) == [1, 2]
    await steer(7, 1, 2)
    assert slots(1, 2, 3) == [1, 2, 7]
    assert rig.table_of(packet(sport=2, dscp=46)) == FAST
    assert await classifier.slot_packets() == {1: 3, 2: 2, 3: 0, 4: 0, 5: 0, 6: 0, 7: 1}
    await steer(7, 2, merged={1: 2})
    assert slots(1, 2, 3) == [2, 2, 7]
    await steer(1, 2)
    assert slots(1, 2, 3) == [2, 2, 1]

    rig.route_host_into_domain()
    reply = packet(src=SERVER[4], dst=HOST[4], sport=9, dport=2)
    assert rig.table_of(reply) == 101
    assert slots(2) == [2]
    assert rig.table_of(IP(src=HOST[4], dst=SERVER[4]) / TCP(flags="SF")) == 101, "an untrackable packet"

    policy = policy_of({"new": "SCTP", **VOICE}, deflect=["default"])
    await steer(1, 2)
    assert slots(1, 2, 3) == [2, 2, 1]
    assert [flow for flow in await classifier.flows(10) if flow["source_port"] == 2] == [
        {
            "protocol": "udp",
            "source": HOST[4],
            "source_port": 2,
            "destination": SERVER[4],
            "destination_port": 9,
            "class": "default",
            "by_worker": False,
            "slot": 2,
            "reply_slot": 1,
        }
    ]
    assert len(await classifier.flows(2)) == 2


async def test_connections_are_tracked_only_when_needed_and_hellos_never(rig, classifier):
    def tracked():
        with open("/proc/sys/net/netfilter/nf_conntrack_count") as count:
            return int(count.read())

    await apply(classifier, VOICE, GUEST, guards={"main": tagged(0)})
    rig.table_of(packet())
    assert tracked() == 0
    assert await classifier.flows(10) == [] and "not tracked" in classifier.flows_reason
    await apply(classifier, deflect=["default"])
    neighbor = rig.socket(rig.router, 6)
    neighbor.bind(("::", DEFAULT_PORT))
    rig.inject(packet(6, src="fe80::2", dst="ff02::1", dport=DEFAULT_PORT))
    neighbor.recv(100)
    assert tracked() == 0
    rig.table_of(packet())
    eventually(lambda: tracked() == 1)


async def test_new_steering_changes_no_rule_and_a_missing_class_goes_as_default(rig, classifier):
    policy = await apply(classifier)
    rules = {line for line in table_text().splitlines() if "# handle" in line}
    await classifier.apply(policy, Steering({("default", 0, 0): 9}, 8))
    assert rig.table_of(packet(dscp=46)) == 9
    assert rules <= set(table_text().splitlines())
    await classifier.apply(policy, Steering({}, 8))
    assert rig.table_of(packet()) == 8


async def test_a_successor_takes_over_with_no_gap_and_keeps_the_counters(rig, classifier):
    await apply(classifier, {**VOICE, "old": "SCTP"}, deflect=["old"])
    await classifier.close(remove=False)
    left = table_text()
    await classifier.start()
    assert await classifier.repair() == 0 and table_text() == left

    tables, data = [], bytes(packet(dscp=46))
    with repeating(lambda: tables.append(rig.table_of(data))):
        for port in range(5):
            await apply(classifier, {**VOICE, "other": f"TCP.dport == {port}"})
    assert set(tables) == {FAST}
    assert (await classifier.counters())["voice"][0] == len(tables)
    assert "_old_" not in table_text() and "slot" not in table_text()
    await classifier.close(remove=True)
    assert run("nft", "list", "tables") == "table inet observer\n"


@pytest.mark.parametrize(
    "damage",
    [
        "delete table inet bestqosd",
        "flush table inet bestqosd",
        f"flush map inet bestqosd {identifier('steering', 'voice')}",
        "insert rule inet bestqosd classify drop",
        "add chain inet bestqosd classify { policy drop; }",
        "add table inet bestqosd { flags dormant; }",
        "add chain inet bestqosd not-ours { type filter hook prerouting priority -200; policy drop; }",
    ],
)
async def test_damage_is_repaired_once(rig, classifier, damage):
    await apply(classifier)
    nft("add table ip bestqosd\nadd chain inet observer unrelated")
    assert await classifier.repair() == 0
    nft(damage)
    assert [await classifier.repair(), await classifier.repair()] == [1, 0]
    assert rig.table_of(packet(dscp=46)) == FAST


async def test_damage_is_announced_and_other_transactions_are_not(rig, classifier):
    waiting = asyncio.create_task(classifier.wait_for_damage())
    await apply(classifier)
    nft("add chain inet observer unrelated")
    await apply(classifier, {"other": "SCTP"})
    assert await classifier.repair() == 0 and not waiting.done()
    nft("flush ruleset")
    await asyncio.wait_for(waiting, 20)
    assert await classifier.repair() == 1


async def test_the_largest_policy_loads_and_is_not_mistaken_for_damage(rig, classifier):
    tags = [f"IP.ttl == {n + 1}" for n in range(8)]
    hardest = " and ".join(f"not TCP.dport == {port}" for port in range(59)) + " and IP.ttl == 8"
    policy = policy_of(
        {f"c{n}": f"UDP.dport == {n}" for n in range(62)} | {"hardest": hardest}, tags, ["default"]
    )
    tables = {
        (entry.name, n, 0): 1 + (entry.name == "hardest") + 2 * n
        for entry in policy.classes
        for n in range(256)
    }
    await classifier.apply(policy, Steering(tables, UNMARKED))
    assert await classifier.repair() == 0
    assert rig.table_of(packet(dport=100, ttl=8)) == 258


async def test_names_stay_text(rig, classifier):
    names = ['a" } ; flush ruleset ; #', "line\nflush ruleset", "{$x}", "voix é", "voix è"]
    await apply(
        classifier, {name: f"UDP.dport == {n}" for n, name in enumerate(names)}, guards={"a;{b}#$": 0}
    )
    assert [rig.table_of(packet(dport=n)) for n in range(5)] == [1, 2, 3, 4, 5]
    assert [(await classifier.counters())[name][0] for name in names] == [1] * 5
    before = table_text()
    with pytest.raises(BestqosError, match="cannot match an interface named"):
        await classifier.apply(replace(ClassifierSettings(), edges={'e" drop "': True}), Steering({}, 1))
    assert await classifier.repair() == 0 and table_text() == before


async def test_a_missing_tool_is_named(monkeypatch):
    monkeypatch.setattr("shutil.which", lambda *_, **__: None)
    with pytest.raises(BestqosError, match="install the nftables package"):
        await Classifier().start()


def test_a_missing_privilege_is_named_and_scapy_is_never_imported(rig):
    program = (
        "import asyncio, os, sys\n"
        "from bestqosd.classifier import Classifier, check_rule, parse_rule\n"
        "check_rule(parse_rule('DNS'))\n"
        "print('scapy' in sys.modules)\n"
        "os.setuid(65534)\n"
        "asyncio.run(Classifier().start())"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "False\n"
    assert "needs root, or the CAP_NET_ADMIN" in done.stderr

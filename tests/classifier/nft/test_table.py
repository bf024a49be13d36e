"""The classifier's table in a real kernel, with rules that need no worker."""

import asyncio
import errno
import socket
import subprocess
import sys
from dataclasses import replace

import pytest
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import ICMPv6ND_NA, IPv6

from bestqosd.classifier import Classifier, ClassifierSettings
from bestqosd.errors import BestqosError
from bestqosd.protocol.fib import Steering
from bestqosd.protocol.wire import PORT
from bestqosd.routing.traffic import EVERYTHING, tagged
from tests.classifier.rig import FAST, HOST, SERVER, UNMARKED, ip, nft, policy_of, run, steering_of
from tests.support.background import repeating
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns

VOICE = {"voice": "IP.dscp == EF or UDP.dport in 16384..32767"}
GUEST = "IP.src in {10.1.0.2, fd01::2} and not UDP.dport == 7"
both_families = pytest.mark.parametrize("version", [4, 6])


def packet(version=4, dscp=0, sport=999, dport=9, **ends):
    ends = {"src": HOST[version], "dst": SERVER[version], **ends}
    head = IP(tos=dscp << 2 | 1, **ends) if version == 4 else IPv6(tc=dscp << 2 | 1, fl=0xABCDE, **ends)
    return head / UDP(sport=sport, dport=dport)


async def apply(classifier, classes=VOICE, *tags, **more):
    policy = policy_of(classes, tags, **more)
    await classifier.apply(policy, steering_of(policy))
    return policy


def listener(rig, version, port):
    sock = rig.socket(rig.server, version)
    sock.bind((SERVER[version], port))
    return sock


def table_text():
    return run("nft", "--stateless", "--handle", "list", "table", "inet", "bestqosd")


@both_families
@pytest.mark.parametrize("sender", ["host", "router"])
async def test_each_class_leaves_by_its_table_and_is_counted_once(rig, classifier, version, sender):
    await apply(classifier)
    client = rig.socket(getattr(rig, sender), version)
    for port, interface in ((9, "main"), (20000, "fast")):
        server, before = listener(rig, version, port), rig.sent_bytes(interface)
        for _ in range(5):
            client.sendto(bytes(1000), (SERVER[version], port))
            _, source = server.recvfrom(2000)
            server.sendto(b"answer", source)
            client.recv(100)
        assert rig.sent_bytes(interface) - before > 5000
    counters = await classifier.counters()
    assert counters["voice"] == (5, 5 * (1028 if version == 4 else 1048))
    # The router's neighbour discovery is left alone, and the answers came from the core.
    assert counters["default"][0] == 5


async def test_packets_from_the_core_are_steered_and_not_counted(rig, classifier):
    await apply(classifier, edges={})
    assert rig.table_of(packet(dscp=46)) == FAST
    assert await classifier.counters() == {"voice": (0, 0), "default": (0, 0)}


async def test_other_bits_of_both_marks_are_kept(rig, classifier):
    nft(
        "add chain inet observer before { type filter hook prerouting priority -160; }\n"
        "add rule inet observer before meta mark set 0xabcd1234 ct mark set 0x5678"
    )
    policy = policy_of({"c": "not TCP"}, [GUEST], deflect=["c"], guards={"main": tagged(0)})
    await classifier.apply(policy, Steering({("c", 1, 3): 77}, UNMARKED, UNMARKED, slot=3))
    nft(
        "add chain inet observer last { type filter hook postrouting priority 0; }\n"
        "add rule inet observer last meta mark 0x004d1234 ct mark & 0xffff == 0x5678 counter"
    )
    assert rig.mark_of(packet()) == 77 << 16 | 0x1234
    eventually(lambda: "packets 1 " in run("nft", "list", "chain", "inet", "observer", "last"))


async def test_a_firewall_that_sets_the_whole_mark_and_the_dscp_comes_first(rig, classifier):
    for hook, kind in (("prerouting", "filter"), ("output", "route")):
        nft(
            f"add chain inet observer {hook} {{ type {kind} hook {hook} priority mangle; }}\n"
            f"add rule inet observer {hook} udp dport 8 meta mark set 7 ip dscp set ef"
        )
    await apply(classifier, edges={"edge": False})
    assert rig.mark_of(packet(dport=8)) == FAST << 16 | 7
    server, before = listener(rig, 4, 8), rig.sent_bytes("fast")
    rig.socket(rig.router).sendto(bytes(1000), (SERVER[4], 8))
    while len(server.recv(2000)) != 1000:
        pass
    assert rig.sent_bytes("fast") - before > 1000


@both_families
async def test_tags_see_the_inside_address_of_translated_traffic(rig, classifier, version):
    """The host is masqueraded, and has a port of the router forwarded to it."""
    ip_word = "ip" if version == 4 else "ip6"
    nft(
        "add chain inet observer leaving { type nat hook postrouting priority srcnat; }\n"
        "add rule inet observer leaving oifname main masquerade\n"
        "add chain inet observer entering { type nat hook prerouting priority dstnat; }\n"
        f"add rule inet observer entering udp dport 8 dnat {ip_word} to {HOST[version]}\n"
        "add chain inet observer last { type filter hook postrouting priority 0; }\n"
        f"add rule inet observer last oifname edge meta l4proto udp meta mark != {3 << 16} drop"
    )
    policy = policy_of({}, [f"IP.dst == {HOST[version]}"])
    await classifier.apply(policy, Steering({("default", 0, 0): 2, ("default", 1, 0): 3}, UNMARKED, UNMARKED))
    client, server = rig.socket(rig.host, version), listener(rig, version, 9)
    client.bind((HOST[version], 8))
    client.sendto(b"question", (SERVER[version], 9))
    _, (outside, port, *_) = server.recvfrom(100)
    assert outside != HOST[version]
    server.sendto(b"answer", (outside, port))
    assert client.recv(100) == b"answer"
    rig.socket(rig.server, version).sendto(b"forwarded", (outside, 8))
    assert client.recv(100) == b"forwarded"


async def test_what_stays_on_the_link_is_left_alone(rig, classifier):
    await apply(classifier, edges={"edge": False})
    for local in (
        packet(4, dst="224.0.0.5"),
        packet(4, dst="169.254.1.1"),
        packet(4, dst="255.255.255.255"),
        packet(6, dst="ff02::1"),
        packet(6, dst="fe80::1"),
        IPv6(src=HOST[6], dst="fd01::1", hlim=255) / ICMPv6ND_NA(),
    ):
        assert rig.mark_of(local) == 0, local
    assert rig.table_of(packet(4, src="169.254.1.1")) == 2


@both_families
async def test_an_untrusted_edge_has_its_dscp_cleared_and_nothing_else(rig, classifier, version):
    await apply(classifier, edges={"edge": False})
    with rig.inside(rig.server):
        wire = rig.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM))
        wire.bind(("main", 0x0800 if version == 4 else 0x86DD))
    wire.settimeout(20)
    assert rig.table_of(packet(version, dscp=46)) == 2
    expected = packet(version, **{"ttl" if version == 4 else "hlim": 63})
    while UDP not in (IP if version == 4 else IPv6)(data := wire.recv(2000)):
        pass
    assert data == bytes(expected)


@both_families
async def test_a_guard_rejects_what_a_link_forbids_even_by_the_default_route(rig, classifier, version):
    await apply(classifier, {"unused": "SCTP"}, GUEST, guards={"main": EVERYTHING & ~tagged(0)})
    servers = {port: listener(rig, version, port) for port in (7, 8)}
    client = rig.socket(rig.host, version)
    client.connect((SERVER[version], 8))
    client.send(b"guest")
    with pytest.raises(OSError) as refusal:
        client.recv(100)
        client.send(b"guest")
    assert refusal.value.errno in (errno.EHOSTUNREACH, errno.EACCES)

    client = rig.socket(rig.host, version)
    client.sendto(bytes(3000), (SERVER[version], 7))
    client.sendto(b"after the fragments, whose tags are unknown", (SERVER[version], 7))
    assert servers[7].recv(4000).startswith(b"after")
    servers[8].setblocking(False)
    with pytest.raises(BlockingIOError):
        servers[8].recv(100)


async def test_a_guard_covers_the_routers_own_packets_on_an_interface_that_comes_later(rig, classifier):
    await apply(classifier, {"unused": "SCTP"}, "UDP.dport == 8", guards={"late": EVERYTHING & ~tagged(0)})
    ip(
        "link add late type veth peer name far\nlink set late up\nlink set far up\n"
        "route add 10.7.0.0/24 dev late"
    )
    client = rig.socket(rig.router)
    client.sendto(b"admitted", ("10.7.0.1", 7))
    with pytest.raises(PermissionError):
        client.sendto(b"forbidden", ("10.7.0.1", 8))


@both_families
@pytest.mark.parametrize("forbidding", ["main", "fast"])
async def test_a_guard_judges_the_routers_own_packets_by_the_link_they_take(
    rig, classifier, version, forbidding
):
    """Their first lookup, before they have a mark, leads to `main`."""
    policy = policy_of({}, ["UDP.dport == 8"], guards={forbidding: EVERYTHING & ~tagged(0)})
    await classifier.apply(policy, Steering({("default", 1, 0): FAST}, UNMARKED, UNMARKED))
    client, server = rig.socket(rig.router, version), listener(rig, version, 8)
    if forbidding == "fast":
        with pytest.raises(PermissionError):
            client.sendto(b"tagged", (SERVER[version], 8))
    else:
        client.sendto(b"tagged", (SERVER[version], 8))
        assert server.recv(100) == b"tagged"


async def test_guarding_before_there_are_routes_leaves_an_earlier_table_alone(rig, classifier):
    assert not await classifier.guard(policy_of(VOICE, [GUEST], guards={"main": EVERYTHING}))
    policy = policy_of(VOICE, ["UDP.dport == 8"], guards={"main": EVERYTHING & ~tagged(0)})
    assert await classifier.guard(policy)
    assert rig.mark_of(packet(dscp=46)) == 0
    with pytest.raises(PermissionError):
        rig.socket(rig.router).sendto(b"forbidden", (SERVER[4], 8))
    await classifier.apply(policy, steering_of(policy))
    await classifier.close(remove=False)
    await classifier.start()
    assert not await classifier.guard(policy)
    assert rig.table_of(packet(dscp=46)) == FAST


async def test_flows_keep_their_slot_until_it_goes_or_is_merged(rig, classifier):
    policy = policy_of(VOICE, deflect=["default"])

    async def steer(current, *live, merged=None):
        tables = {("default", 0, slot): 100 + slot for slot in (current, *live)} | {("voice", 0, 0): FAST}
        await classifier.apply(policy, Steering(tables, UNMARKED, UNMARKED, current, merged or {}))

    def slots(*ports):
        return [rig.table_of(packet(sport=port)) - 100 for port in ports]

    listener(rig, 4, 9)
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
    rig.mark_of(packet())
    assert tracked() == 0
    assert await classifier.flows(10) == [] and "not tracked" in classifier.flows_reason
    await apply(classifier, deflect=["default"])
    rig.mark_of(packet(6, src="fe80::2", dst="ff02::1", dport=PORT))
    assert tracked() == 0
    rig.mark_of(packet())
    eventually(lambda: tracked() == 1)


async def test_new_steering_changes_no_rule_and_a_missing_class_goes_as_default(rig, classifier):
    policy = await apply(classifier)
    rules = {line for line in table_text().splitlines() if "# handle" in line}
    await classifier.apply(policy, Steering({("default", 0, 0): 9}, 8, 8))
    assert rig.table_of(packet(dscp=46)) == 9
    assert rules <= set(table_text().splitlines())
    await classifier.apply(policy, Steering({}, 8, 8))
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
        "flush map inet bestqosd unmarked",
        "insert rule inet bestqosd arriving drop",
        "add chain inet bestqosd arriving { policy drop; }",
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
    await classifier.apply(policy, Steering(tables, UNMARKED, UNMARKED))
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
        await classifier.apply(replace(ClassifierSettings(), edges={'e" drop "': True}), Steering({}, 1, 1))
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

"""Packets that are part of the way through the table at the moment when it changes."""

import json
from dataclasses import replace

import pytest
from scapy.layers.inet import IP, UDP

from bestqosd.classifier.nft import marks, ruleset
from bestqosd.errors import BestqosError
from bestqosd.protocol.fib import Steering
from bestqosd.routing.traffic import EVERYTHING, tagged
from tests.classifier.rig import HOST, SERVER, nft, policy_of, run
from tests.support.background import repeating

pytestmark = pytest.mark.netns

ROUNDS = 15
FIRST_TABLE = 2000
GUEST = "IP.src in {10.1.0.0/24, 10.7.0.0/16} and UDP.dport in {5..9, 20..30}"
PACKET = bytes(IP(src=HOST[4], dst=SERVER[4]) / UDP(sport=999, dport=9))
# A packet spends most of its time in these, so a commit is likely to find one there.
SLOW = {f"slow{n}": " or ".join(f"UDP.sport == {20 * n + k}" for k in range(20)) for n in range(40)}


def steering(number):
    """Guests of the default class have a table from FIRST_TABLE up, and all the rest one from 1000 up."""
    tables = {("default", 0, 1): 1000 + number, ("default", 1, 1): FIRST_TABLE + number}
    return Steering(tables, 1000 + number, 1000 + number, slot=1)


def listed(kind, table="bestqosd"):
    listing = json.loads(run("nft", "--json", "list", "table", "inet", table))["nftables"]
    return {item[kind]["name"]: item[kind] for item in listing if kind in item}


@pytest.mark.parametrize("rewriting", [False, True], ids=["new tables", "new tables and rules"])
async def test_every_packet_gets_its_old_table_or_its_new_one_and_meets_the_guard(rig, classifier, rewriting):
    async def change(number):
        classes = {**SLOW, "changing": f"TCP.dport == {number * rewriting}"}
        policy = policy_of(classes, [GUEST], ["default"], guards={"main": EVERYTHING & ~tagged(0)})
        await classifier.apply(policy, steering(number))

    await change(0)
    right = f"{marks.TABLE.pack(FIRST_TABLE)}-{marks.TABLE.pack(FIRST_TABLE + ROUNDS)}"
    nft(f"""
        add counter inet observer right
        add counter inet observer wrong
        add counter inet observer leaked
        add chain inet observer leaving {{ type filter hook postrouting priority 100; }}
        add rule inet observer after udp dport 9 meta mark {right} counter name right
        add rule inet observer after udp dport 9 meta mark != {right} counter name wrong
        add rule inet observer leaving udp dport 9 counter name leaked
    """)
    with repeating(lambda: rig.inject(PACKET)):
        for number in range(1, ROUNDS + 1):
            await change(number)
    found = {name: counter["packets"] for name, counter in listed("counter", "observer").items()}
    assert found["right"] > ROUNDS
    assert (found["wrong"], found["leaked"]) == (0, 0)


async def test_a_packet_that_no_map_answers_for_keeps_no_working_value_as_its_mark(rig, classifier):
    await classifier.apply(policy_of({}, [GUEST], ["default"]), steering(0))
    assert rig.table_of(PACKET) == FIRST_TABLE
    nft("\n".join(f"flush map inet bestqosd {name}" for name in listed("map")))
    assert rig.mark_of(PACKET) == 0


async def test_a_ruleset_that_is_refused_again_and_again_piles_nothing_up(rig, classifier, monkeypatch):
    policy = policy_of({}, [GUEST], ["default"])
    await classifier.apply(policy, steering(0))
    chains = len(listed("chain"))
    with monkeypatch.context() as patch:
        patch.setattr(ruleset, "_AFTER_DNAT", "nonsense")
        for _ in range(4):
            with pytest.raises(BestqosError, match="refused"):
                await classifier.apply(replace(policy, edges={}), steering(0))
            assert rig.table_of(PACKET) == FIRST_TABLE
            assert len(listed("chain")) < chains + 4
    await classifier.apply(policy, steering(1))
    assert (len(listed("chain")), rig.table_of(PACKET)) == (chains, FIRST_TABLE + 1)

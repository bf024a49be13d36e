"""Changes are made before anything is broken, and what the kernel refuses is survived."""

import asyncio
import logging

import pytest

from bestqosd.protocol.fib import Action, Changes, Member, NextHop, Push, Swap
from tests.forwarding.snapshot import our_routes, ruled_tables
from tests.forwarding.stepping import never_interrupted
from tests.forwarding.traffic import Flow, Tap
from tests.forwarding.triangle import ADDRESSES, B_TO, DETOUR, DIRECT, POP, PREFIXES, RELAY, V4, V6, steering

pytestmark = pytest.mark.netns


def hop(ifindex):
    return NextHop(ifindex, "fe80::9", bytes.fromhex("02aa00000909"))


def test_no_packet_is_lost_at_any_step_of_a_change(network):
    far = PREFIXES["c"]
    with never_interrupted(network):
        network.a.apply(routes={(DIRECT, prefix): network.push("a", DETOUR) for prefix in far})
        network.c.apply(labels={40: Action.POP})
        network.b.apply(labels={B_TO["c"]: Swap.to(network.hop("b", "c"), 40)})
        moved = {(DIRECT, prefix): None for prefix in far} | {
            (9, prefix): network.push("a", RELAY) for prefix in far
        }
        network.a.apply(routes=moved, steering=steering(9, 9, [9]))
        wider = {(9, prefix): network.push("a", DIRECT) for prefix in ("10.0.0.0/8", "fd00::/8")}
        at_home = {(9, prefix): Action.THROW for prefix in PREFIXES["a"]}
        network.a.apply(routes={(9, prefix): None for prefix in far} | wider | at_home)
        for _ in range(3):
            assert network.a.repair() == 0
    with Flow(network, "left", "right", V6) as flow, Tap(network.c, "to-a") as tap:
        assert flow.deliver()
        assert tap.stacks(flow.token) == [(POP["c"],)]


@pytest.mark.parametrize("refused", [False, True])
def test_a_default_route_never_takes_local_traffic_as_it_comes_goes_or_is_repaired(network, backend, refused):
    default = Action.REFUSE if refused else network.push("a", DETOUR)
    routes = {(DIRECT, prefix): default for prefix in ("0.0.0.0/0", "::/0")}
    routes |= {(DIRECT, prefix): Action.THROW for prefix in PREFIXES["a"]}
    a, before = network.a, our_routes(network.a)
    with never_interrupted(network, [("right", "left")]):
        a.apply(routes=routes)
        a.apply(routes=dict.fromkeys(reversed(routes)))
        a.apply(routes=routes)
        a.run("sh", "-ec", "ip route flush table 2130001; ip -6 route flush table 2130001")
        assert a.repair() >= len(routes)
        a.stop(remove=False)
        network.start("a", backend)
        a.apply(sweep=True)
    assert our_routes(a) == before


def test_routes_are_diverted_unwritten_only_when_all_with_that_push_move_together(network, backend):
    def path_is_direct():
        with Flow(network, "left", "right", V4) as flow, Tap(network.c, "to-a") as tap:
            assert flow.deliver()
            return bool(tap.stacks(flow.token))

    def divert(routes):
        return network.a.wait(network.a.dataplane.divert(routes))

    direct, detour = network.push("a", DIRECT), network.push("a", DETOUR)
    moved = {(DIRECT, prefix): detour for prefix in PREFIXES["c"]}
    assert divert(dict(list(moved.items())[:1])) == set()
    assert divert(moved | {(9, "10.9.0.0/16"): direct}) == set()
    assert path_is_direct()
    assert divert(moved) == (moved.keys() if backend == "ebpf" else set())
    assert path_is_direct() == (backend != "ebpf")
    assert network.a.repair() == 0
    network.a.apply(routes=dict.fromkeys(moved, direct))
    assert path_is_direct()


def test_a_tables_rule_stays_until_it_is_neither_named_nor_filled(node, backend):
    node.open(backend)
    node.apply(routes={(5, "10.0.0.0/8"): Action.REFUSE}, steering=steering(1, 2, [5, 6, 4095]))
    assert ruled_tables(node) == {1, 2, 5, 6, 4095}
    node.apply(steering=steering(1, 1, []))
    assert ruled_tables(node) == {1, 5}
    node.apply(routes={(5, "10.0.0.0/8"): None, (5, "10.9.0.0/16"): None})
    assert ruled_tables(node) == {1}


def test_refused_entries_are_counted_logged_once_and_installed_later(node, backend, caplog):
    dataplane = node.open(backend)
    changes = {
        "labels": {20: Swap.to(hop(77), 30)},
        "routes": {(1, "10.0.0.0/8"): Push.to(hop(77), (30,), 1400)},
    }
    with caplog.at_level(logging.WARNING):
        node.apply(**changes, inputs=frozenset({77}))
        failed, logged = dataplane.failed, len(caplog.records)
        assert failed >= 3 and dataplane.counters["refused"] >= 3
        assert "label 20" in caplog.text and "10.0.0.0/8" in caplog.text
        node.apply(**changes)
        assert (node.repair(), dataplane.failed, len(caplog.records)) == (0, failed, logged)
    assert [route["type"] for route in node.ip_json("route show table 2130001")] == ["prohibit"]

    node.ip("link add late index 77 up type veth peer late-end", "link set late-end up")
    node.settle()
    assert node.repair() >= 3
    assert (dataplane.failed, dataplane.entry(20)) == (0, Swap.to(hop(77), 30))
    node.ip("link delete late")
    node.repair()
    node.apply(labels={20: None}, routes={(1, "10.0.0.0/8"): None}, inputs=frozenset())
    assert dataplane.failed == 0


def test_a_refused_replacement_does_not_leave_the_old_entry(node, backend):
    dataplane = node.open(backend)
    for ifindex in (node.index("one"), 77):
        node.apply(
            labels={20: Swap.to(hop(ifindex), 30)},
            routes={(1, "fd09::/64"): Push.to(hop(ifindex), (30,), 1400)},
        )
    assert dataplane.entry(20) is None
    assert [route["type"] for route in node.ip_json("-6 route show table 2130001")] == ["prohibit"]


@pytest.mark.parametrize("diverted", [False, True])
def test_a_group_of_two_is_refused_and_leaves_no_stale_entry(node, backend, caplog, diverted):
    dataplane = node.open(backend)
    one, two = (Member(hop(node.index(name)), (30,)) for name in ("one", "two"))
    keys = [(1, "10.0.0.0/8"), (1, "fd09::/64")]

    def route_types():
        return [route.get("type") for v in "46" for route in node.ip_json(f"-{v} route show table 2130001")]

    single = {"labels": {20: Swap((one,))}, "routes": dict.fromkeys(keys, Push((one,), 1400))}
    double = {"labels": {20: Swap((one, two))}, "routes": dict.fromkeys(keys, Push((one, two), 1400))}
    node.apply(**single)
    if diverted:
        assert node.wait(dataplane.divert(double["routes"])) == set()
    node.apply(**double)
    assert dataplane.failed == 3 and dataplane.counters["refused"] >= 3
    assert "cannot install label 20: its next-hop group has 2 members" in caplog.text
    assert (dataplane.entry(20), route_types()) == (None, ["prohibit", "prohibit"])
    assert (node.repair(), dataplane.failed) == (0, 3)

    node.apply(**single)
    assert (dataplane.failed, dataplane.entry(20)) == (0, Swap((one,)))
    assert route_types() == [None, "prohibit", None, "prohibit"]


def test_sources_may_come_late_and_go_early(network):
    late = {V4: "10.255.0.99", V6: "fd00::99"}
    a = network.a

    def sources():
        with Flow(network, "a", "c", V4) as four, Flow(network, "a", "c", V6) as six:
            return {V4: four.deliver(), V6: six.deliver()}

    a.wait(a.dataplane.set_sources([*late.values(), *ADDRESSES["a"].values()]))
    assert sources() == ADDRESSES["a"]
    a.ip(f"address add {late[V4]} dev lo", f"address add {late[V6]} dev lo nodad")
    a.repair()
    assert sources() == late
    a.ip(
        *(
            f"address delete {address}/{32 if family == V4 else 128} dev lo"
            for family, address in late.items()
        )
    )
    a.apply(routes={(DIRECT, prefix): network.push("a", DETOUR) for prefix in PREFIXES["c"]})
    assert (sources(), a.dataplane.failed) == (ADDRESSES["a"], 0)


def test_a_change_made_during_a_long_repair_is_neither_delayed_nor_undone(node, backend):
    dataplane = node.open(backend)
    push = Push.to(hop(node.index("one")), (30,), 1400)
    prefixes = [f"10.{n >> 8}.{n & 255}.0/24" for n in range(800)]
    node.apply(routes={(1, prefix): push for prefix in prefixes})
    node.ip(f"route delete {prefixes[-1]} table 2130001 metric 1")

    async def both():
        repair = asyncio.create_task(dataplane.repair())
        changed = 0
        while not repair.done():
            routes = {(1, prefixes[changed]): None, (1, "9" + prefixes[changed][2:]): push}
            await dataplane.apply(Changes(routes=routes))
            changed += 1
            await asyncio.sleep(0)
        return repair.result(), changed

    repaired, changed = node.wait(both())
    assert repaired == 1 and changed > 5
    expected = prefixes[changed:] + ["9" + prefix[2:] for prefix in prefixes[:changed]]
    assert our_routes(node) == {(1, prefix) for prefix in expected}
    assert len(node.ip_json("route show table 2130001")) == 2 * len(expected)

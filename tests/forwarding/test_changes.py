"""Changes are made before anything is broken, and what the kernel refuses is survived."""

import asyncio
import logging
from contextlib import closing

import pytest

from bestqosd.forwarding import Placement
from bestqosd.protocol.fib import Action, Changes, Member, NextHop, Push, Route, Swap
from tests.forwarding.netns import Node
from tests.forwarding.snapshot import gateways, our_routes
from tests.forwarding.stepping import never_interrupted
from tests.forwarding.traffic import Flow, Tap
from tests.forwarding.triangle import (
    ADDRESSES,
    B_TO,
    DETOUR,
    DIRECT,
    GATEWAY,
    POP,
    PREFIXES,
    RELAY,
    V4,
    V6,
    routing,
    steering,
)

pytestmark = pytest.mark.netns


def hop(ifindex):
    return NextHop(ifindex, "fe80::9", bytes.fromhex("02aa00000909"))


def test_no_packet_is_lost_at_any_step_of_a_change(network):
    a, far, gateway = network.a, PREFIXES["c"], GATEWAY["c"]
    with never_interrupted(network):
        a.apply(pushes={(DIRECT, gateway): network.push("a", DETOUR)})
        network.c.apply(labels={40: Action.POP})
        network.b.apply(labels={B_TO["c"]: Swap.to(network.hop("b", "c"), 40)})
        moved = {(DIRECT, gateway): None, (9, gateway): network.push("a", RELAY)}
        a.apply(pushes=moved, steering=steering(9, [9]))
        other = routing(far, gateway=7, mtu=1400)
        pushes = {(9, 7): network.push("a", DIRECT), (9, gateway): None}
        a.apply(routes=other["routes"], gateways=other["gateways"] | {gateway: None}, pushes=pushes)
        a.apply(routes=dict.fromkeys(far) | dict.fromkeys(("10.0.0.0/8", "fd00::/8"), Route(7, 1400)))
        a.wait(a.dataplane.place(Placement(metric=9)))
        assert a.repair() == 0
    assert [route["metric"] for route in a.ip_json("route show proto 213")] == [9]
    assert len(gateways(a)) == 2
    with Flow(network, "left", "right", V6) as flow, Tap(network.c, "to-a") as tap:
        assert flow.deliver()
        assert tap.stacks(flow.token) == [(POP["c"],)]


def test_a_default_route_never_takes_a_longer_ones_traffic_as_it_comes_goes_or_is_repaired(network, backend):
    nowhere = routing(["0.0.0.0/0", "::/0"], gateway=7)
    a, before = network.a, our_routes(network.a)
    with never_interrupted(network):
        a.apply(**nowhere)
        a.apply(routes=dict.fromkeys(nowhere["routes"]))
        a.apply(**nowhere)
        a.wait(a.dataplane.place(Placement(halved=frozenset(nowhere["routes"]))))
        a.ip("route delete 0.0.0.0/1", "route delete ::/1")
        assert a.repair() == 2
        a.stop(remove=False)
        network.start("a", backend)
        a.apply(sweep=True)
    assert our_routes(a) == before


def test_a_default_route_has_the_first_metric_or_the_last_or_is_two_halves(node, backend):
    def routes():
        return {(one["dst"], one["metric"], one.get("type")) for one in node.ip_json("route show proto 213")}

    node.open(backend)
    node.apply(routes={"0.0.0.0/1": Action.REFUSE})
    node.apply(**routing(["0.0.0.0/0"]))
    assert routes() == {("0.0.0.0/1", 2048, "prohibit"), ("default", 1, None)}
    node.wait(node.dataplane.place(Placement(halved=frozenset({"0.0.0.0/0"}))))
    assert routes() == {("0.0.0.0/1", 2048, "prohibit"), ("128.0.0.0/1", 2048, None)}
    node.apply(routes={"0.0.0.0/1": None})
    assert routes() == {("0.0.0.0/1", 2048, None), ("128.0.0.0/1", 2048, None)}
    node.wait(node.dataplane.place(Placement(default_yields=True)))
    assert routes() == {("default", 2**32 - 1, None)}
    node.wait(node.dataplane.place(Placement(table=1000)))
    assert (routes(), len(node.ip_json("route show table 1000")), node.repair()) == (set(), 1, 0)
    node.stop(remove=False)
    node.open(backend)
    node.apply(sweep=True)
    assert not our_routes(node)


def test_another_route_with_our_metric_is_left_alone(node, backend, caplog):
    prefixes = ["10.0.0.0/8", "fd09::/64"]
    node.ip(*(f"route add blackhole {prefix} metric 2048" for prefix in prefixes))
    dataplane = node.open(backend)
    node.apply(**routing(prefixes))
    assert (dataplane.failed, our_routes(node)) == (2, {})
    assert "another route has metric 2048" in caplog.text
    node.ip(*(f"route delete blackhole {prefix} metric 2048" for prefix in prefixes))
    assert (node.repair(), dataplane.failed, list(our_routes(node))) == (2, 0, prefixes)


def test_a_table_is_remembered_until_it_is_neither_named_nor_filled(node, backend):
    def inherited():
        node.stop(remove=False)
        return node.open(backend).inherited.tables

    node.open(backend)
    node.apply(
        pushes={(5, 7): Push.to(hop(node.index("one")), (30,), 1400)}, steering=steering(1, [5, 6, 4095])
    )
    node.apply(steering=steering(1, [4095]))
    assert inherited() == {1, 5, 4095}
    node.apply(steering=steering(2, []), sweep=True)
    assert inherited() == {2}


def test_gateways_that_want_one_ipv4_address_get_two_and_keep_them_across_a_restart(node, backend):
    def addresses():
        return {route["dst"]: route["gateway"] for route in node.ip_json("route show proto 213")}

    rivals = [("10.1.0.0/16", 7), ("10.2.0.0/16", 7 + 251 * 254)]
    seen = []
    for order in (rivals, rivals[::-1]):
        node.open(backend)
        for prefix, gateway in order:
            node.apply(**routing([prefix], gateway))
        seen.append(addresses())
        node.stop(remove=False)
    assert seen[0] == seen[1] and len(set(seen[0].values())) == 2


def test_a_gateway_avoids_the_hosts_own_link_local_addresses(node, backend):
    def gateway():
        node.open(backend)
        node.apply(**routing(["10.1.0.0/16"]))
        (route,) = node.ip_json("route show proto 213")
        node.stop(remove=True)
        return route["gateway"]

    first = gateway()
    node.ip(f"address add {first}/32 dev one")
    assert gateway() != first


def test_routes_go_in_where_there_has_never_been_an_address(backend):
    with closing(Node()) as node:
        dataplane = node.open(backend)
        node.apply(**routing(["10.1.0.0/16", "fd09::/64"]))
        assert (dataplane.failed, list(our_routes(node))) == (0, ["10.1.0.0/16", "fd09::/64"])


def test_refused_entries_are_counted_logged_once_and_installed_later(node, backend, caplog):
    dataplane = node.open(backend)
    changes = {"labels": {20: Swap.to(hop(77), 30)}, "pushes": {(1, 7): Push.to(hop(77), (30,), 1400)}}
    with caplog.at_level(logging.WARNING):
        node.apply(**changes, inputs=frozenset({77}))
        failed, logged = dataplane.failed, len(caplog.records)
        assert failed >= 3 and dataplane.counters["refused"] >= 3
        assert "label 20" in caplog.text and "table 1 for gateway 7" in caplog.text
        node.apply(**changes)
        assert (node.repair(), dataplane.failed, len(caplog.records)) == (0, failed, logged)

    node.ip("link add late index 77 up type veth peer late-end", "link set late-end up")
    node.settle()
    assert node.repair() >= 3
    assert (dataplane.failed, dataplane.entry(20)) == (0, Swap.to(hop(77), 30))
    node.ip("link delete late")
    node.repair()
    node.apply(labels={20: None}, pushes={(1, 7): None}, inputs=frozenset())
    assert dataplane.failed == 0


@pytest.mark.parametrize("sound", [0, 1], ids=["alone", "in a group"])
def test_a_refused_replacement_does_not_leave_the_old_entry(network, caplog, sound):
    a, key, good = network.a, (DIRECT, GATEWAY["c"]), network.push("a", DIRECT).group
    bad = (*good[:sound], Member(hop(77), (30,)))
    with Flow(network, "left", "right", V4) as flow:
        for group in (good, bad, good):
            a.apply(labels={20: Swap(group)}, pushes={key: Push(group, 1400)})
            assert (a.repair(), a.dataplane.failed) == (0, 0 if group is good else 2)
            assert a.dataplane.entry(20) == (Swap(good) if group is good else None)
            assert flow.deliver() if group is good else flow.is_lost()
    assert "cannot install label 20" in caplog.text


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
    a.apply(**routing(PREFIXES["c"], mtu=1400))
    assert (sources(), a.dataplane.failed) == (ADDRESSES["a"], 0)


def test_a_change_made_during_a_long_repair_is_neither_delayed_nor_undone(node, backend):
    dataplane = node.open(backend)
    prefixes = [f"10.{n >> 8}.{n & 255}.0/24" for n in range(800)]
    node.apply(**routing(prefixes, 7, 1400))
    node.ip(f"route delete {prefixes[-1]}")

    async def both():
        repair = asyncio.create_task(dataplane.repair())
        changed = 0
        while not repair.done():
            routes = {prefixes[changed]: None, "9" + prefixes[changed][2:]: Route(7, 1400)}
            await dataplane.apply(Changes(routes=routes))
            changed += 1
            await asyncio.sleep(0)
        return repair.result(), changed

    repaired, changed = node.wait(both())
    assert repaired == 1 and changed > 5
    expected = prefixes[changed:] + ["9" + prefix[2:] for prefix in prefixes[:changed]]
    assert our_routes(node) == dict.fromkeys(expected, "unicast")

"""Whatever others remove or change is put right, and nothing leaks meanwhile."""

from contextlib import closing

import pytest

from bestqosd.forwarding.shared.damage import DamagePoll
from bestqosd.protocol.fib import PUSH_INTERFACE, PUSH_PEER, Action
from tests.forwarding.netns import Node
from tests.forwarding.snapshot import our_routes
from tests.forwarding.traffic import Flow, Tap, transfer
from tests.forwarding.triangle import B_TO, DETOUR, DIRECT, POP, V4, V6, steering
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns

DAMAGE = [
    "ip route flush proto 213; ip -6 route flush proto 213",
    "ip route replace blackhole 10.3.0.0/24 metric 2048 proto 213",
    "ip -6 route replace fd03::/64 via fe80::2 dev to-b metric 2048 proto 213",
    f"ip neighbour flush dev {PUSH_INTERFACE} nud permanent",
    f"tc qdisc delete dev {PUSH_INTERFACE} clsact",
    f"tc filter delete dev {PUSH_INTERFACE} egress",
    "echo 0 >/proc/sys/net/ipv4/ip_forward; echo 0 >/proc/sys/net/ipv6/conf/all/forwarding",
    f"ip link set {PUSH_INTERFACE} down",
    f"ip link set {PUSH_INTERFACE} mtu 68",
    f"ip link set {PUSH_INTERFACE} down; ip link set {PUSH_INTERFACE} name other",
    f"ip link delete {PUSH_INTERFACE}",
]
BACKEND_DAMAGE = {
    "ebpf": [
        "tc filter delete dev to-c ingress",
    ],
    "kernel": [
        f"tc filter delete dev {PUSH_INTERFACE} egress chain {DIRECT}",
        f"ip link set {PUSH_PEER} mtu 68",
        f"ip -M route delete {POP['a']}",
        "echo 0 >/proc/sys/net/mpls/platform_labels",
        "echo 0 >/proc/sys/net/mpls/conf/to-c/input",
    ],
}


def passes(network, timeout_s=10):
    for family in (V4, V6):
        for ends in (("left", "right"), ("right", "left")):
            with Flow(network, *ends, family) as flow:
                if not flow.deliver(timeout_s=timeout_s):
                    return False
    return True


def test_each_kind_of_damage_is_repaired(network, backend):
    assert passes(network)
    for damage in DAMAGE + BACKEND_DAMAGE[backend]:
        network.a.run("sh", "-ec", damage)
        assert not passes(network, timeout_s=0.1), damage
        assert network.a.dataplane.needs_repair, damage
        assert network.a.repair() > 0, damage
        eventually(lambda: passes(network, timeout_s=1))
        assert (network.a.repair(), network.a.dataplane.failed) == (0, 0), damage


def test_a_sysctl_calls_for_repair_and_an_untouched_kernel_does_not(node, backend):
    node.open(backend)
    eventually(lambda: node.repair() == 0 and not node.dataplane.needs_repair)
    node.sysctl("ipv4/conf/all/rp_filter", 1)
    assert node.dataplane.needs_repair
    assert node.repair() == 1


@pytest.mark.usefixtures("_namespaces")
@pytest.mark.parametrize(
    ("change", "internal", "harms"),
    [
        ("link set one down", "lo", False),
        ("link set one down", "one", True),
        ("link set two down", "one", True),
        ("link set one address 02:bb:00:00:00:01", "lo", True),
        ("address delete fd00::9/64 dev two", "lo", True),
        ("link delete one", "lo", True),
    ],
)
def test_only_a_link_that_merely_goes_down_calls_for_no_comparison(change, internal, harms):
    with closing(Node()) as node:
        node.sysctl("ipv6/conf/default/addr_gen_mode", 1)
        node.ip("link add one up type veth peer two", "link set two up")
        node.ip("address add fe80::9/64 dev one nodad", "address add fd00::9/64 dev two nodad")
        node.settle()
        node.ip("link set lo mtu 9000")  # It waits for the lock under which the last notification is sent.
        with node.entered(), closing(DamagePoll()) as poll:
            index = node.index(internal)
            node.ip(change)
            if harms:
                eventually(lambda: poll.disturbed(index))
            else:
                eventually(lambda: node.ip_json("link show two")[0]["operstate"] != "UP")
                assert not poll.disturbed(index)


def test_an_address_that_changed_while_its_link_was_down_is_in_use_once_that_returns(network):
    network.a.apply(steering=steering(DETOUR))
    b = network.b
    b.ip("link set to-c down", "link set to-c address 02:bb:00:00:00:01")
    b.repair()
    b.ip("link set to-c up", "address add fe80::2/64 dev to-c nodad")
    b.settle()
    network.c.settle()
    b.repair()
    with Flow(network, "left", "right", V4) as flow, Tap(network.c, "to-b") as tap:
        assert flow.deliver()
        assert tap.frames(flow.token)[0][6:12].hex() == "02bb00000001"


def test_what_was_on_a_deleted_interface_is_not_refused_before_the_router_hears_of_it(network, caplog):
    b = network.b
    b.ip("link delete to-a")
    b.repair()
    assert (b.dataplane.counters["refused"], caplog.messages) == (0, [])
    b.apply(labels={B_TO["a"]: None}, inputs=frozenset([b.index("to-c")]))
    assert b.dataplane.failed == 0


@pytest.mark.parametrize(
    "damage",
    [
        f"ethtool -K {PUSH_INTERFACE} tx on tso on",
        f"ip link set {PUSH_PEER} mtu 68",
        f"tc qdisc delete dev {PUSH_PEER} clsact",
    ],
)
def test_the_way_across_the_internal_pair_is_repaired(network, damage):
    network.a.run(*damage.split())
    assert network.a.repair() > 0
    assert transfer(network, "left", "right", V4) < 0.2


def test_a_stray_route_of_ours_goes_and_other_peoples_stay(node, backend):
    node.open(backend)
    node.apply(routes={"10.0.0.0/8": Action.REFUSE})
    node.ip(
        "route add throw 11.0.0.0/8 proto 213",
        "route add throw 12.0.0.0/8 proto static",
    )
    assert node.repair() == 1
    assert our_routes(node) == {"10.0.0.0/8": "prohibit"}
    assert len(node.ip_json("route show")) == 2


def test_nothing_escapes_by_a_default_route_when_the_label_path_is_gone(network):
    network.a.ip("route add 0.0.0.0/0 via inet6 fe80::2 dev to-b", "route add ::/0 via fe80::2 dev to-b")
    for damage in ("ip link set to-c down", f"tc filter delete dev {PUSH_INTERFACE} egress"):
        network.a.run(*damage.split())
        for family in (V4, V6):
            with Flow(network, "left", "right", family) as flow, Tap(network.b, "to-a") as tap:
                assert flow.is_lost()
                assert tap.frames(flow.token) == []


def test_interfaces_may_be_renamed_readdressed_and_made_anew(network):
    network.a.apply(steering=steering(DETOUR))
    network.c.apply(steering=steering(DETOUR))
    b = network.b
    to_a = b.index("to-a")
    b.ip(
        "link set to-a down",
        "link set to-a name west",
        "link set west up",
        "address add fe80::2/64 dev west nodad",
    )
    b.repair()
    eventually(lambda: passes(network, timeout_s=1))

    b.ip("link delete west")
    network.connect("a", "b")
    assert b.index("to-a") != to_a
    for router in "ab":
        network.nodes[router].apply(**network.wanted(router) | {"steering": steering(DETOUR)})
        assert network.nodes[router].dataplane.failed == 0
    eventually(lambda: passes(network, timeout_s=1))

    b.ip("link set to-c address 02:bb:00:00:00:01")
    b.repair()
    with Flow(network, "left", "right", V4) as flow, Tap(network.c, "to-b") as tap:
        assert flow.deliver()
        assert tap.frames(flow.token)[0][6:12].hex() == "02bb00000001"
    assert b.dataplane.entry(B_TO["c"]).group[0].labels == (POP["c"],)

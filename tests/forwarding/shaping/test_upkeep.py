"""Taking an interface's queues over, keeping them right, and giving them back."""

import errno

import pytest

from bestqosd.forwarding.shaping import Discipline, overhead_bytes, sorter
from bestqosd.forwarding.shaping.trees import tree
from bestqosd.netlink.interfaces import ETHERNET, Link
from tests.forwarding.shaping.qdiscs import choose, is_shaped, shape, shown, tc, unshape

OPERATORS = [
    [],
    ["root handle 7: pfifo limit 77"],
    ["root handle 7: tbf rate 7777kbit burst 1514 latency 70ms"],
    ["root handle 7: tbf rate 40Gbit burst 1mb limit 2mb peakrate 50Gbit mtu 9014"],
    ["root handle 7: tbf rate 1Mbit burst 5000 limit 9000", "parent 7:1 handle 3: bfifo limit 12345"],
    ["root handle 7: mq", "parent 7:2 handle 3: pfifo limit 5"],
]


@pytest.fixture
def router(node):
    node.ip("link add wide up numtxqueues 4 type veth peer wide-end", "link set wide-end up")
    node.open("ebpf")
    choose(node, Discipline.FIFO)
    return node


def restart(node):
    node.stop(remove=False)
    node.open("ebpf")
    choose(node, Discipline.FIFO)


@pytest.mark.netns
def test_the_qdiscs_that_were_found_come_back_with_their_options_even_after_a_restart(router):
    for lines in OPERATORS:
        tc(router, *(f"qdisc add dev wide {line}" for line in lines))
        before = shown(router, "wide")
        shape(router, "wide", 19_000)
        assert is_shaped(router, "wide")
        restart(router)
        shape(router, "wide", 10_000)
        router.stop(remove=True)
        assert shown(router, "wide") == before
        assert not router.ip_json("-6 route show table all proto 213")
        tc(router, *(["qdisc del dev wide root"] if lines else []))
        router.open("ebpf")


@pytest.mark.netns
def test_a_process_that_is_not_asked_to_shape_gives_back_what_the_last_one_took(router):
    tc(router, "qdisc add dev one root handle 7: pfifo limit 77", "qdisc add dev two root pfifo limit 5")
    before = shown(router, "one"), shown(router, "two")
    shape(router, "one", 19_000)
    restart(router)
    assert is_shaped(router, "one")
    unshape(router)
    assert (shown(router, "one"), shown(router, "two")) == before


@pytest.mark.netns
def test_the_best_discipline_that_the_kernel_has_is_taken(node):
    def has(kind):
        return (
            node.run("sh", "-c", f"tc qdisc add dev two root {kind} && tc qdisc del dev two root; echo $?")
            == "0\n"
        )

    best = Discipline.CAKE if has("cake") else Discipline.FQ_CODEL if has("fq_codel") else Discipline.FIFO
    node.open("ebpf")
    shape(node, "one", 19_000)
    assert list(node.dataplane.shaper.disciplines.values()) == [best]
    assert node.repair() == 0


@pytest.mark.netns
def test_whatever_is_done_to_the_queues_is_put_right(router):
    shape(router, "one", 19_000)
    right = shown(router, "one")
    for damage in [
        "qdisc del dev one root",
        "qdisc replace dev one root handle 1: pfifo",
        "qdisc change dev one root handle b501: tbf rate 1Mbit burst 5000 limit 9000",
        "qdisc replace dev one parent b501:1 handle 9: pfifo",
        "qdisc change dev one parent b502:3 handle b513: bfifo limit 100",
        "qdisc del dev one parent b502:2",
        "class change dev one parent b502: classid b502:10 htb rate 1Gbit quantum 1500",
        "class del dev one classid b502:1",
        "class add dev one parent b502:10 classid b502:77 htb rate 1Mbit",
        "filter del dev one parent b502:",
        "filter add dev one parent b502: prio 1 u32 match u32 0 0 flowid b502:4",
    ]:
        tc(router, damage)
        assert shown(router, "one") != right
        assert (router.repair(), router.repair()) == (1, 0), damage
        assert shown(router, "one") == right, damage


@pytest.mark.netns
def test_the_least_and_the_greatest_bandwidth_are_taken_and_need_no_repair(router):
    for kbps, mtu in ((1, 68), (4_000_000_000, 65535)):
        shape(router, "one", kbps, mtu)
        assert is_shaped(router, "one")
        assert router.wait(router.dataplane.shaper.repair(everything=True)) == 0


@pytest.mark.netns
@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (
            ["qdisc add dev one root handle 1: htb", "class add dev one classid 1:1 root htb rate 1Mbit"],
            "its htb qdisc could not be put back",
        ),
        (["qdisc add dev one root stab overhead 10 linklayer atm pfifo"], "the size table of its qdisc"),
    ],
)
def test_what_could_not_be_put_back_is_left_alone_until_the_operator_removes_it(router, lines, cause):
    tc(router, *lines)
    before = shown(router, "one")
    shape(router, "one", 19_000)
    router.repair()
    (trouble,) = router.dataplane.shaper.troubles.values()
    assert trouble.startswith(f"one is not shaped: {cause}") and "`tc qdisc del dev one root`" in trouble
    assert shown(router, "one") == before
    assert not router.dataplane.shaper.names
    tc(router, "qdisc del dev one root")
    router.repair()
    assert is_shaped(router, "one") and not router.dataplane.shaper.troubles


@pytest.mark.netns
def test_a_kernel_that_refuses_part_of_the_queues_leaves_the_interface_as_it_was(router, monkeypatch):
    def with_unknown_leaf(discipline, shape):
        *rest, leaf = tree(discipline, shape)
        return (*rest, leaf._replace(kind="nonesuch"))

    tc(router, "qdisc add dev one root handle 7: pfifo limit 77")
    before = shown(router, "one")
    monkeypatch.setattr("bestqosd.forwarding.shaping.trees.tree", with_unknown_leaf)
    shape(router, "one", 19_000)
    assert "sch_htb" in router.dataplane.shaper.troubles[router.index("one")]
    assert shown(router, "one") == before


@pytest.mark.netns
def test_without_its_classifier_an_interface_is_not_touched(router, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(sorter.libbpf, "load", refuse)
    shape(router, "one", 19_000)
    assert "CAP_SYS_ADMIN" in router.dataplane.shaper.troubles[router.index("one")]
    assert not is_shaped(router, "one")


@pytest.mark.parametrize(
    ("kind", "hardware", "remote", "over_ipv4", "expected"),
    [
        ("veth", ETHERNET, b"", False, 0),
        ("tun", ETHERNET, b"", False, 0),
        ("wireguard", 65534, b"", True, 14 + 20 + 8 + 32 + 15),
        ("tun", 65534, b"", False, 14 + 40 + 8 + 32 + 15),
        ("vxlan", ETHERNET, bytes(4), False, 50),
        ("vxlan", ETHERNET, bytes(16), False, 70),
        ("vlan", ETHERNET, b"", False, 4),
    ],
)
def test_a_tunnels_packets_count_with_their_outer_headers(kind, hardware, remote, over_ipv4, expected):
    assert overhead_bytes(Link(1, "x", b"", 1420, True, True, hardware, kind, remote), over_ipv4) == expected

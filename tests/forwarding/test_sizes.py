"""Full-sized packets: segmentation, checksums and path MTU discovery."""

import errno

import pytest

from tests.forwarding.traffic import Flow, transfer
from tests.forwarding.triangle import DETOUR, DIRECT, PREFIXES, RELAY, V4, V6, steering

pytestmark = pytest.mark.netns


@pytest.mark.parametrize("offloads", ["on", "off"])
def test_bulk_tcp_arrives_whole(network, offloads):
    for node, interface in ((network.left, "to-a"), (network.right, "to-c")):
        node.run("ethtool", "-K", interface, "tx", offloads, "tso", offloads, "gso", offloads)
    # With checksumming left to a veth, nobody would ever compute or check one.
    network.c.run("ethtool", "-K", "to-right", "tx", "off")
    for table in (DETOUR, RELAY):
        network.a.apply(steering=steering(table, table))
        for family in (V4, V6):
            for source in ("left", "a"):
                assert transfer(network, source, "right", family) < 0.2


def test_path_mtu_is_discovered_exactly(network):
    for table, mtu in ((DETOUR, 1496), (RELAY, 1492)):
        network.a.apply(steering=steering(table, table))
        for family in (V4, V6):
            for source in ("left", "a"):
                with Flow(network, source, "right", family) as flow:
                    assert flow.deliver(mtu)
                    assert flow.error(mtu + 1) == errno.EMSGSIZE
                    assert flow.path_mtu() == mtu


def test_a_small_link_beyond_the_egress_is_discovered(network, backend):
    network.c.ip("link set to-right mtu 1300")
    for family in (V4, V6):
        for source in ("left", "a"):
            with Flow(network, source, "right", family) as flow:
                assert flow.error(1400) == errno.EMSGSIZE
                # Linux takes its own label off a learnt MTU too.
                assert flow.path_mtu() == (1296 if (backend, source) == ("kernel", "a") else 1300)


def test_bulk_tcp_finds_a_small_link_beyond_the_egress(network):
    network.c.ip("link set to-right mtu 1300")
    for family in (V4, V6):
        transfer(network, "left", "right", family, size=500_000)
        with Flow(network, "left", "right", family) as flow:
            assert flow.path_mtu() == 1300


def test_jumbo_frames_pass(network):
    for name, towards in (
        ("left", "a"),
        ("a", "left"),
        ("a", "c"),
        ("c", "a"),
        ("c", "right"),
        ("right", "c"),
    ):
        network.nodes[name].ip(f"link set to-{towards} mtu 9500")
    push = network.push("a", DIRECT)._replace(mtu=9496)
    network.a.apply(routes={(DIRECT, prefix): push for prefix in PREFIXES["c"]})
    for family in (V4, V6):
        with Flow(network, "left", "right", family) as flow:
            assert flow.deliver(9496)

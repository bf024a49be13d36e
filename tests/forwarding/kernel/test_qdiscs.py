"""Shaping among the qdiscs that only the guest's kernel has."""

import pytest

from bestqosd.forwarding.shaping import Discipline
from tests.forwarding.shaping.qdiscs import choose, is_shaped, shape, shown, tc, unshape

pytestmark = pytest.mark.netns

OPERATORS = {
    "cake": "cake bandwidth 7Mbit diffserv8 dual-srchost wash ack-filter overhead 18 mpu 64 rtt 50ms",
    "codel": "fq_codel limit 999 flows 64 target 7ms ce_threshold 2ms noecn",
    "fq": "fq maxrate 5Mbit flow_limit 50",
}


def test_an_operators_qdisc_comes_back_and_ours_is_repaired_in_place(node):
    def everything():
        return [line for line in tc(node, "qdisc show").splitlines() if " 7: " in line or "b5" in line]

    node.ip(*(f"link add {name} type veth peer {name}-end" for name in OPERATORS))
    node.ip(*(f"link set {name}{end} up" for name in OPERATORS for end in ("", "-end")))
    tc(node, *(f"qdisc add dev {name} root handle 7: {text}" for name, text in OPERATORS.items()))
    before = everything()
    node.open("kernel")
    shaper = node.dataplane.shaper
    for name in OPERATORS:
        shape(node, name, 19_000)
        assert shaper.disciplines == {node.index(name): Discipline.CAKE}

    for discipline, damage in (
        (Discipline.CAKE, "qdisc change dev one root cake bandwidth 1Mbit besteffort wash overhead 4"),
        (Discipline.FQ_CODEL, "qdisc change dev one parent b502:2 handle b512: fq_codel target 1s noecn"),
    ):
        unshape(node)
        choose(node, discipline)
        shape(node, "one", 19_000, overhead=89)
        right = everything()
        tc(node, damage)
        assert [node.wait(shaper.repair(everything=True)) for _ in range(2)] == [1, 0]
        assert everything() == right
    unshape(node)
    assert everything() == before

    tc(node, "filter add dev codel parent 7: u32 match u32 0 0 flowid 7:1")
    before = shown(node, "codel")
    shape(node, "codel", 19_000)
    assert "the filters of its fq_codel qdisc" in shaper.troubles[node.index("codel")]
    assert shown(node, "codel") == before and not is_shaped(node, "codel")

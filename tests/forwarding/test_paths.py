"""Packets take the path that their table and labels say."""

import errno
import socket
import struct

import pytest

from bestqosd.forwarding.names import PUSH_INTERFACE
from bestqosd.protocol.fib import LAST_LABEL, Action, Push, Swap
from tests.forwarding import captures
from tests.forwarding.traffic import MPLS, Flow, Tap, labels_of
from tests.forwarding.triangle import (
    ADDRESSES,
    B_TO,
    DETOUR,
    DIRECT,
    POP,
    PREFIXES,
    RELAY,
    V4,
    V6,
    mac,
    mark,
    steering,
)
from tests.support.waiting import eventually

pytestmark = pytest.mark.netns

WIRE = {
    DIRECT: {"ac": [(POP["c"],)], "ab": [], "bc": []},
    DETOUR: {"ac": [], "ab": [(B_TO["c"],)], "bc": [(POP["c"],)]},
    RELAY: {"ac": [], "ab": [(POP["b"], B_TO["c"])], "bc": [(POP["c"],)]},
}
REFUSED = {V4: errno.EHOSTUNREACH, V6: errno.EACCES}


def wire(network, flow):
    with Tap(network.c, "to-a") as ac, Tap(network.b, "to-a") as ab, Tap(network.c, "to-b") as bc:
        assert flow.deliver()
        return {"ac": ac.stacks(flow.token), "ab": ab.stacks(flow.token), "bc": bc.stacks(flow.token)}


@pytest.fixture(scope="module")
def marking(steady):
    """A packet's DSCP names its table. The low bits of the mark are someone else's."""
    rules = [f"{ip} dscp {n} meta mark set {mark(n) | 0xBEEF}" for ip in ("ip", "ip6") for n in WIRE]
    chain = "type filter hook prerouting priority -150;" + ";".join(rules)
    steady.a.run("nft", f"table inet test {{ chain marks {{ {chain}; }}; }}")
    return steady


def test_a_hosts_packet_follows_its_mark(marking, family):
    for table, expected in WIRE.items():
        with Flow(marking, "left", "right", family, dscp=table) as flow:
            assert wire(marking, flow) == expected


def test_the_routers_own_packet_follows_its_mark(steady, family):
    for table, expected in WIRE.items():
        with Flow(steady, "a", "c", family, mark=mark(table)) as flow:
            assert wire(steady, flow) == expected


def test_the_routers_own_packet_comes_from_its_preferred_source(steady, family):
    with Flow(steady, "c", "left", family) as flow:
        assert flow.deliver() == ADDRESSES["c"][family]


def test_tshark_decodes_the_frames(steady, tmp_path):
    captures.record(steady, tmp_path / "frames.pcap")
    captures.check(tmp_path / "frames.pcap")


def test_entries_are_read_back(steady):
    entry = steady.b.dataplane.entry
    assert entry(B_TO["c"]) == Swap.to(steady.hop("b", "c"), POP["c"])
    assert entry(POP["b"]) is Action.POP
    assert [entry(label) for label in (99, LAST_LABEL, -1, 2**40)] == [None] * 4


def test_forwarded_and_own_packets_have_tables_of_their_own(network):
    network.a.apply(steering=steering(unmarked=DETOUR, own=RELAY))
    for family in (V4, V6):
        with (
            Flow(network, "left", "right", family) as hosts,
            Flow(network, "a", "right", family, mark=7) as own,
        ):
            assert (wire(network, hosts), wire(network, own)) == (WIRE[DETOUR], WIRE[RELAY])
    network.a.apply(routes={(RELAY, prefix): None for prefix in PREFIXES["c"]})
    for family in (V4, V6):
        with Flow(network, "a", "right", family) as own:
            assert own.error() == errno.ENETUNREACH


def test_refuse_answers_and_throw_leaves_it_to_the_main_table(network):
    network.a.ip("route add 0.0.0.0/0 via inet6 fe80::2 dev to-b", "route add ::/0 via fe80::2 dev to-b")
    everything = {(DIRECT, prefix): network.push("a", DIRECT) for prefix in ("0.0.0.0/0", "::/0")}
    at_home = {(DIRECT, prefix): Action.THROW for prefix in PREFIXES["a"]}
    for action in (Action.REFUSE, Action.THROW):
        network.a.apply(routes=everything | at_home | {(DIRECT, prefix): action for prefix in PREFIXES["c"]})
        for family in (V4, V6):
            with Flow(network, "left", "right", family) as flow, Tap(network.b, "to-a") as tap:
                if action is Action.REFUSE:
                    assert flow.error() == REFUSED[family]
                    assert tap.stacks(flow.token) == []
                else:
                    flow.send()
                    eventually(lambda flow=flow, tap=tap: tap.stacks(flow.token) == [()])


def test_a_default_route_of_ours_does_not_catch_link_local_packets(network):
    with network.b.socket(V6, socket.SOCK_DGRAM) as neighbor, network.a.socket(V6, socket.SOCK_DGRAM) as own:
        neighbor.bind(("::", 0))
        neighbor.settimeout(10)
        for entry in (Action.REFUSE, network.push("a", DIRECT), network.push("a", DETOUR)):
            network.a.apply(routes={(DIRECT, "::/0"): entry})
            with Tap(network.b, "to-a") as tap:
                own.sendto(b"hello there", ("fe80::2", neighbor.getsockname()[1], 0, network.a.index("to-b")))
                assert neighbor.recv(100) == b"hello there"
                assert tap.stacks(b"hello there") == [()]


def test_the_highest_label_and_a_relay_that_is_the_egress_work(network):
    network.c.apply(labels={LAST_LABEL: Action.POP})
    for labels in ((LAST_LABEL,), (LAST_LABEL, POP["c"])):
        push = Push.to(network.hop("a", "c"), labels, 1400)
        network.a.apply(routes={(DIRECT, prefix): push for prefix in PREFIXES["c"]})
        for family in (V4, V6):
            with Flow(network, "left", "right", family) as flow:
                assert wire(network, flow)["ac"] == [labels]


def test_a_firewall_sees_popped_packets_come_from_the_internal_pair(network):
    chain = f'type filter hook forward priority 0; iifname "{PUSH_INTERFACE}" drop'
    network.c.run("nft", f"table inet test {{ chain guard {{ {chain}; }}; }}")
    for family in (V4, V6):
        with Flow(network, "left", "right", family) as flow, Flow(network, "right", "left", family) as back:
            assert back.deliver() and flow.is_lost()


def test_a_popped_packet_can_be_pushed_again_and_brings_no_redirect(network):
    to_b, to_c = (
        Push.to(network.hop("a", "b"), (POP["b"],), 1496),
        Push.to(network.hop("b", "c"), (POP["c"],), 1496),
    )
    back = Push.to(network.hop("b", "a"), (POP["a"],), 1496)
    network.a.apply(routes={(DIRECT, prefix): to_b for prefix in PREFIXES["c"]})
    network.b.apply(
        routes={
            (DIRECT, prefix): push for end, push in (("a", back), ("c", to_c)) for prefix in PREFIXES[end]
        }
    )
    for family in (V4, V6):
        with Flow(network, "left", "right", family) as flow, Tap(network.b, PUSH_INTERFACE) as inside:
            assert wire(network, flow) == {"ac": [], "ab": [(POP["b"],)], "bc": [(POP["c"],)]}
            # A redirect would quote the packet.
            assert len({len(frame) for frame in inside.frames(flow.token)}) == 1


def test_a_loop_ends(network):
    network.a.apply(labels={50: Swap.to(network.hop("a", "b"), B_TO["c"])})
    network.b.apply(labels={B_TO["c"]: Swap.to(network.hop("b", "a"), 50)})
    with Flow(network, "a", "c", V6, mark=mark(DETOUR)) as flow, Tap(network.b, "to-a") as tap:
        assert flow.is_lost()
        eventually(
            lambda: [labels_of(frame)[0].ttl for frame in tap.frames(flow.token)] == [*range(255, 0, -1)]
        )


def test_labelled_frames_are_accepted_only_on_inputs_and_only_if_addressed_to_us(network):
    with Flow(network, "a", "c", V4) as flow, Tap(network.c, "to-a") as tap:
        assert flow.deliver()
        (frame,) = tap.frames(flow.token)
    # The same packet again, sent by the host on c's edge.
    with (
        network.c.socket(V4, socket.SOCK_RAW, socket.IPPROTO_UDP) as arrivals,
        Tap(network.right, "to-c") as host,
    ):
        arrivals.settimeout(0.3)

        def accepted(destination, payload=frame[14:]):
            host.socket.send(bytes.fromhex(destination.replace(":", "")) + frame[6:12] + MPLS + payload)
            try:
                return flow.token in arrivals.recv(2000)
            except TimeoutError:
                return False

        core = network.wanted("c")["inputs"]
        assert not accepted(mac("c", "right"))
        network.c.apply(inputs=core | {network.c.index("to-right")})
        eventually(lambda: accepted(mac("c", "right")))
        assert not accepted(mac("c", "a"))
        assert not accepted(mac("c", "right"), struct.pack(">I", 999 << 12 | 0x1FF) + frame[18:])
        assert not accepted(mac("c", "right"), frame[14:18])
        network.c.apply(inputs=core)
        assert not accepted(mac("c", "right"))


def test_reverse_path_filtering_gives_way_on_inputs_only(cables, backend):
    cables.c.sysctl("ipv4/conf/all/rp_filter", 1)
    for router in "ac":
        cables.start(router, backend)
    with Flow(cables, "left", "right", V4) as flow, Flow(cables, "right", "left", V4) as back:
        assert flow.deliver() and back.deliver()
        cables.c.apply(routes={(DIRECT, "10.1.0.0/24"): None})
        assert flow.deliver()
        cables.c.sysctl("ipv4/conf/all/rp_filter", 1)
        assert flow.is_lost()
        assert cables.c.repair() == 1
        assert flow.deliver()
    assert cables.c.sysctl("ipv4/conf/to-right/rp_filter") == 1
    cables.c.apply(inputs=frozenset())
    assert cables.c.sysctl("ipv4/conf/to-a/rp_filter") == 1

"""Routes lead to gateways, and stay as they are while paths change."""

import pytest

from bestqosd.protocol.edge import gateways
from bestqosd.protocol.edge.gateways import LINGER_S
from bestqosd.protocol.fib import Action, Push
from bestqosd.protocol.settings import LOST_S, ClassSettings, LinkSettings
from bestqosd.protocol.wire.messages import Prefixes
from bestqosd.routing.choice import Requirement
from bestqosd.routing.weights import Metric
from bestqosd.sim.walks import walk
from tests.support.simulated import assert_exact, build, change_link, end, path, started

RING = "a-b:1 b-c:1 c-d:9 d-e:9 e-a:9"
ANYCAST = "192.0.2.53/32"


def originate(network, name, *prefixes, **kinds):
    machine = network.machines[name]
    machine.router.set_prefixes(frozenset([machine.prefix, *prefixes]), network.now, **kinds)
    network.wake(machine)


def written_routes(machine):
    written, apply = [], machine.kernel.apply

    def note_and_apply(changes):
        written.extend(changes.routes)
        apply(changes)

    machine.kernel.apply = note_and_apply
    return written


def reached(machine, prefix, class_name="default"):
    entry = machine.kernel.entry(machine.kernel.steering.tables[class_name, 0, 0], prefix)
    return walk(machine, entry.group).arrived.name if isinstance(entry, Push) else entry


def test_a_failure_and_a_change_of_metric_write_no_route_and_resend_no_prefix():
    network = started(RING)
    originate(network, "c", *(f"11.0.{n}.0/24" for n in range(200)))
    assert_exact(network)
    written = [written_routes(machine) for machine in network.machines.values()]
    resent = []
    for machine in network.machines.values():
        receive = machine.router._vectors.receive

        def note(adjacency, report, now, receive=receive):
            resent.extend([report] * isinstance(report.fact, Prefixes))
            receive(adjacency, report, now)

        machine.router._vectors.receive = note
    network.set_cable(end(network, "b", "c").cable, "down")
    assert_exact(network)
    assert path(network, "a", "c") == "aedc"
    change_link(network, "a", "e", delay_us=5000)
    network.run(10)
    assert (written, resent) == ([[]] * 5, [])


def test_routes_outlast_their_last_path_for_a_moment_and_return_with_it():
    network = started("a-b b-c")
    a, prefix, cable = network.machines["a"], network.machines["c"].prefix, end(network, "b", "c").cable
    route = a.kernel.routes[prefix]
    network.set_cable(cable, "down")
    network.run(0.9 * LOST_S)
    assert (a.kernel.routes[prefix], reached(a, prefix)) == (route, None)
    network.run(0.2 * LOST_S)
    assert prefix not in a.kernel.routes
    network.set_cable(cable, "up")
    assert_exact(network)
    assert a.kernel.routes[prefix] == route


def test_each_class_picks_its_own_originator_and_a_gateway_lingers_after_its_last_route():
    cheap = ClassSettings("cheap", Requirement(prefer=Metric.COST))
    network = started("a-b:1:100:9 a-c:9:100:1", classes=(cheap, ClassSettings("default")))
    a = network.machines["a"]
    for name in "bc":
        originate(network, name, ANYCAST)
    assert_exact(network)
    assert (reached(a, ANYCAST), reached(a, ANYCAST, "cheap")) == ("b", "c")
    shared = a.kernel.routes[ANYCAST].gateway
    originate(network, "b")
    network.run(1)
    assert reached(a, ANYCAST) == "c" and shared in a.kernel.gateways
    network.run(LINGER_S)
    assert shared not in {*a.kernel.gateways, *(gateway for _, gateway in a.kernel.pushes)}


@pytest.mark.parametrize("summary", [False, True])
def test_a_prefix_of_our_own_never_leads_into_the_domain(summary):
    network = started("a-b")
    a = network.machines["a"]
    originate(network, "b", ANYCAST)
    assert_exact(network)
    originate(network, "a", ANYCAST, summaries=frozenset([ANYCAST] * summary))
    assert_exact(network)
    assert a.kernel.routes.get(ANYCAST) == (Action.REFUSE if summary else None)
    originate(network, "a")
    assert_exact(network)
    assert reached(a, ANYCAST) == "b"


def test_a_route_has_the_least_mtu_of_its_classes_paths():
    cheap = ClassSettings("cheap", Requirement(prefer=Metric.COST))
    network = build("a-b:1:100:9 a-c", classes=(cheap, ClassSettings("default")))
    narrow = network.connect([(name, LinkSettings(9000, 100_000, 1)) for name in "ab"], mtu=1400)
    network.start_all()
    a, b, c = network.machines.values()
    for state, mtu in (("up", 1396), ("down", 1496)):
        network.set_cable(narrow, state)
        assert network.settle()
        assert (a.kernel.routes[b.prefix].mtu, a.kernel.routes[c.prefix].mtu) == (mtu, 1496)


def test_a_restart_leaves_every_route_as_it_was():
    network = started(RING)
    for name in "bd":
        originate(network, name, ANYCAST)
    network.run(2 * LINGER_S)
    a = network.machines["a"]
    before, apply = dict(a.kernel.routes), a.kernel.apply

    def apply_and_compare(changes):
        apply(changes)
        assert a.kernel.routes == before and reached(a, ANYCAST) == "b"

    a.kernel.apply = apply_and_compare
    network.kill(a)
    network.start(a)
    assert_exact(network)


def test_originators_whose_digests_collide_get_gateways_of_their_own(monkeypatch):
    monkeypatch.setattr(gateways, "gateway_number", lambda origins, attempt: attempt)
    network = started(RING)
    assert sorted(network.machines["a"].kernel.gateways) == [1, 2, 3, 4]

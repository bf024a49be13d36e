"""Small simulated networks, written out link by link."""

from dataclasses import replace

from bestqosd.protocol.fib import Push
from bestqosd.protocol.settings import Settings
from bestqosd.routing.weights import Weight
from bestqosd.sim.network import Network
from bestqosd.sim.oracle import inexact
from bestqosd.sim.walks import first_path, walk
from bestqosd.topology.model import Direction, Link, Topology


def build(links, **settings):
    """`links` reads "a-b b-c:5 c-d:5:10:3": delay in ms, bandwidth in Mbit/s and cost. Nothing runs yet."""
    cables = []
    for word in links.split():
        ends, *values = word.split(":")
        delay_ms, mbps, cost = [*map(int, values), *(1, 100, 1)[len(values) :]]
        direction = Direction(Weight(1000 * delay_ms, 1000 * mbps, cost))
        cables.append(Link(*ends.split("-"), direction, direction))
    routers = tuple(dict.fromkeys(name for cable in cables for name in (cable.a, cable.b)))
    return Network(Topology("test", routers, tuple(cables)), Settings("", **settings), seed=1)


def started(links, **settings):
    network = build(links, **settings)
    network.start_all()
    assert_exact(network)
    return network


def assert_exact(network):
    assert network.settle()
    assert network.invariants.examples == []
    assert list(inexact(list(network.machines.values()))) == []


def end(network, near, far):
    ends = network.machines[near].ends.values()
    return next(one for one in ends if any(peer.machine.name == far for peer in one.peers.values()))


def change_link(network, near, far, **values):
    one = end(network, near, far)
    network.set_link(one, replace(one.machine.settings.links[one.interface.name], **values))


def reconfigure(network, name, **values):
    machine = network.machines[name]
    network.configure(machine, replace(machine.settings, **values))


def entry(network, source, target, tags=0, name="default"):
    """What the source's kernel does with a new flow of a class."""
    kernel = network.machines[source].kernel
    return kernel.entry(
        kernel.steering.tables[name, tags, kernel.steering.slot], network.machines[target].prefix
    )


def path(network, source, target, tags=0):
    """The routers that the kernels take the default class through first, or None if some flow is lost."""
    machine, push = network.machines[source], entry(network, source, target, tags)
    if not isinstance(push, Push):
        return None
    heads = "".join(one.near.machine.name for one in first_path(machine, push.group))
    arrived = walk(machine, push.group).arrived
    return arrived and heads + arrived.name


def links_used(network, source, target, tags=0):
    """Those that some flow of the default class crosses, as in "ab"."""
    crossed = walk(network.machines[source], entry(network, source, target, tags).group).crossed
    return {near.machine.name + far.machine.name for near in crossed for far in near.peers.values()}


def crossed(network, source, target, tags=0, name="default"):
    """The routers that send a packet on, repairs included, and then where it arrives; None if it is lost."""
    push = entry(network, source, target, tags, name)
    walked = isinstance(push, Push) and walk(network.machines[source], push.group, push.traffic)
    if not (walked and walked.arrived):
        return None
    return "".join(near.machine.name for near in walked.crossed) + walked.arrived.name

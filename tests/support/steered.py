"""Small simulated networks, and flows that are steered through their kernels as the classifier does it."""

from bestqosd.protocol.fib import Push
from bestqosd.protocol.settings import Settings
from bestqosd.protocol.wire import unseal
from bestqosd.routing.traffic import EVERYTHING
from bestqosd.routing.weights import Weight
from bestqosd.sim.network import Network
from bestqosd.sim.walks import first_path, walk
from bestqosd.topology.model import Direction, Link, Topology


def link(a, b, delay_ms, cost=10, policy=EVERYTHING):
    direction = Direction(Weight(round(delay_ms * 1000), 10_000, cost), policy=policy)
    return Link(a, b, direction, direction)


def build(links, seed=0, weather=None, **settings):
    routers = tuple(dict.fromkeys(name for one in links for name in (one.a, one.b)))
    return Network(Topology("test", routers, tuple(links)), Settings("", **settings), seed, weather)


def started(network):
    network.start_all()
    assert network.settle(60)
    return network


def end(network, head, tail):
    ends = network.machines[head].ends.values()
    return next(one for one in ends if any(peer.machine.name == tail for peer in one.peers.values()))


def packet(datagram):
    return unseal(datagram.data, datagram.source, {})


class Flow:
    """It takes the current slot with its first packet, and keeps it while that slot exists."""

    def __init__(self, network, source, destination, class_name="default", tags=0):
        self._source, self._destination = network.machines[source], network.machines[destination]
        self._kind = (class_name, tags)
        self.slot = self._source.kernel.steering.slot

    @property
    def entry(self):
        kernel = self._source.kernel
        steering = kernel.steering
        for slot in (steering.merged.get(self.slot, self.slot), steering.slot, 0):
            if table := steering.tables.get((*self._kind, slot)):
                self.slot = slot
                return kernel.entry(table, self._destination.prefix)
        raise AssertionError(f"nothing steers {self._kind}")

    @property
    def labels(self):
        (member,) = self.entry.group
        return member.labels

    @property
    def crossed(self):
        """The near end of each link that the first members cross, or None if it does not arrive."""
        entry = self.entry
        if not isinstance(entry, Push):
            return None
        crossed = [one.near for one in first_path(self._source, entry.group)]
        return crossed if walk(self._source, entry.group).arrived is self._destination else None

    @property
    def path(self):
        """For routers with one-letter names, as in "abd"."""
        crossed = self.crossed
        return crossed and "".join(one.machine.name for one in crossed) + self._destination.name

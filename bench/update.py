"""One router in a large domain: from the datagrams that report a link change to the kernel.

Run as root: python -m bench.update [--routers N] [--changes N] [--failures N] [--metrics delay,cost]

The router, its signed datagrams and its data plane are real. Its neighbours are stand-ins that send what
real ones would: the changed link, and every label of theirs that it alters. The peer is the bare search
on the same graph. Times are processor time, the kernel's included.

First the delays of links rise, one direction at a time. Then links fail, in both directions, and each is
mended before the next; the mending is not timed. None of them is the router's own.
"""

import argparse
import gc
import itertools
import random
import socket
import statistics
import time
from collections import Counter
from contextlib import closing
from functools import reduce

from msgspec.structs import replace

from bench.networks import random_network
from bestqosd.forwarding import open_dataplane
from bestqosd.protocol.adjacency.neighbors import Down, Endpoint, Heard, Neighbors, Up
from bestqosd.protocol.diagnostics import Diagnostics
from bestqosd.protocol.ordering import Ordering
from bestqosd.protocol.router import Router
from bestqosd.protocol.settings import ClassSettings, Interface, LinkSettings, Settings
from bestqosd.protocol.wire.messages import Advert, Link, Node, Prefixes, Report, Revision, Update, briefest
from bestqosd.routing.bestset import Graph, search
from bestqosd.routing.choice import Requirement
from bestqosd.routing.notation import parse_metrics
from bestqosd.routing.weights import LINK_LIMIT, Metric, Weight, extend
from tests.forwarding import netns
from tests.protocol.updates import spelled_out

KEYS = {1: b"k" * 32}
BATCH = 100
DEGREE = 8
FLOOD_MS = 150_000
SHARES = ((0, 0.1), (0.1, 0.5), (0.5, 1), (0, 1))
"""The rows of a table: from what percentage of the routes to what percentage a change touches."""


class Domain:
    """The true topology. The router under test is number 0, and has the average degree."""

    def __init__(self, routers, metrics):
        arcs = random_network(routers, DEGREE).links
        degrees = Counter(head for head, _, _ in arcs)
        typical = next(router for router in range(routers) if degrees[router] == DEGREE)
        swap = {0: typical, typical: 0}
        self.arcs = [(swap.get(head, head), swap.get(tail, tail), weight) for head, tail, weight in arcs]
        self.routers, self.metrics = routers, metrics
        self.graph, self.versions, self.down = Graph(), Counter(), set()
        for slot, arc in enumerate(self.arcs):
            self.graph.set_link(slot, *arc)

    def search(self, source):
        return search(self.graph, source, self.metrics)

    def set_weight(self, slot, weight):
        self.arcs[slot] = (*self.arcs[slot][:2], weight)
        self.graph.set_link(slot, *self.arcs[slot])
        self.versions[slot] += 1

    def both_ways(self, slot):
        ends = set(self.arcs[slot][:2])
        return [other for other, (head, tail, _) in enumerate(self.arcs) if {head, tail} == ends]

    def fail(self, slot):
        self.down.add(slot)
        self.graph.remove_link(slot)
        self.versions[slot] += 1

    def mend(self, slot):
        self.down.remove(slot)
        self.set_weight(slot, self.arcs[slot][2])

    def hops_down(self):
        return {(f"r{self.arcs[slot][0]}", f"r{self.arcs[slot][1]}") for slot in self.down}

    def report(self, slot):
        """Nobody uses a failed link, so its report is flooded."""
        (head, tail, weight), up = self.arcs[slot], slot not in self.down
        link = Link(f"r{head}", self.versions[slot], 1, slot, f"r{tail}", "eth1", up, *weight, b"", 0)
        return Report(link, up, 0 if up else FLOOD_MS)


class StandIn:
    """A neighbour that speaks the real transport and has a real best set, but no data plane."""

    def __init__(self, domain, number, ifindex):
        self.domain, self.number, self.ifindex = domain, number, ifindex
        settings = Settings(f"r{number}", {"eth": LinkSettings()}, keys=KEYS, hello_s=30, dead_s=120)
        self.transport = Neighbors(settings, 1, random.Random(number), Diagnostics())
        self.transport.configure(settings, {1: Interface(1, "eth", "fe80::2", b"\2\0\0\0\0\2", 1500)}, 0)
        self.session = self.best = None
        self.labels, self.numbers, self.reported = {}, itertools.count(17), set()

    def receive(self, data, now):
        for news in self.transport.receive(data, Endpoint(1, "fe80::1"), now, now):
            match news:
                case Up(adjacency):
                    self._introduce(adjacency.session)
                case Down(ending=ending):
                    raise SystemExit(f"the adjacency ended: {ending.value}")
                case Heard(updates=updates):
                    heard = (
                        one
                        for update in map(spelled_out, updates)
                        for one in (*update.labels, *update.revised)
                    )
                    if retired := [one.label for one in heard if one.retired]:
                        self.session.sender.write(Update(released=retired))

    def _introduce(self, session):
        self.session = session
        name, words = f"r{self.number}", tuple(metric.word for metric in self.domain.metrics)
        for n in range(1, self.domain.routers):
            prefixes = Prefixes(f"r{n}", 1, 0, (f"10.{n >> 8}.{n & 255}.0/24",))
            node = Node(f"r{n}", 1, 1, words, (), False)
            session.sender.write(Update(nodes=[Report(node, True)], prefixes=[Report(prefixes, True)]))
        egress = Advert(16, name, "", *Weight(), b"", 0, 0, LINK_LIMIT, False)
        session.sender.write(Update(labels=[egress], clean=True))
        self.follow()
        session.sender.write(Update(synced=True))

    def follow(self, news=()):
        """Search again, and send what has changed."""
        previous, self.best = self.best, self.domain.search(self.number)
        slots = set(self.best.link_changes(previous)[0]) - self.reported
        self.reported |= slots
        links = [*news, *(self.domain.report(slot) for slot in sorted(slots) if self.domain.arcs[slot][0])]
        altered = dict.fromkeys([*self.best.changed(previous), *self._cut_off()])
        adverts = [one for destination in altered for one in self._adverts(destination)]
        for start in range(0, max(len(links), len(adverts)), BATCH):
            update = Update(links=links[start : start + BATCH])
            for one in adverts[start : start + BATCH]:
                (update.revised if isinstance(one, Revision) else update.labels).append(one)
            self.session.sender.write(update)

    def _cut_off(self):
        """The destinations with a label over a failed link. Where another path ties, no weight changes."""
        if down := self.domain.hops_down():
            for destination, labels in self.labels.items():
                if any(not down.isdisjoint(itertools.pairwise(path)) for path in labels):
                    yield destination

    def _adverts(self, destination):
        """As in a real router, a new route takes over a lost one's label where the rank allows."""
        weights = {}
        for slots in self.best.paths(destination):
            arcs = [self.domain.arcs[slot] for slot in slots]
            path = (f"r{self.number}", *(f"r{tail}" for _, tail, _ in arcs))
            if "r0" not in path:
                weights[path] = reduce(extend, (weight for _, _, weight in arcs))
        old = self.labels.get(destination, {})
        new = self.labels[destination] = {}
        spare = [one for path, one in old.items() if path not in weights]
        for path, weight in weights.items():
            before = old.get(path)
            if before is None and (fitting := [one for one in spare if one.rank >= len(path) - 1]):
                spare.remove(before := fitting[0])
            label, rank = (before.label, before.rank) if before else (next(self.numbers), len(path) - 1)
            new[path] = Advert(
                label, path[-1], "\t".join((*path[:-1], "")), *weight, b"", 0, rank, 1500, False
            )
            if new[path] != before:
                yield briefest(before, new[path])
        for one in spare:
            yield briefest(one, replace(one, retired=True))


class Bench:
    def __init__(self, domain, dataplane, own_arcs):
        self.domain, self.dataplane, self.now = domain, dataplane, 0.0
        classes = [
            ClassSettings(name, Requirement(prefer=metric))
            for name, metric in (("voice", Metric.DELAY), ("default", Metric.COST))
        ]
        links = {f"core{tail}": LinkSettings(weight[0], 10**6, *weight[2:]) for _, tail, weight in own_arcs}
        settings = Settings(
            "r0",
            links,
            tuple(classes),
            keys=KEYS,
            metrics=domain.metrics,
            max_routes=0,
            hello_s=30,
            dead_s=120,
        )
        self.ordering = Ordering()
        self.router = Router(settings, random.Random(0), self.now)
        interfaces = [
            Interface(socket.if_nametoindex(name), name, "fe80::1", bytes(6), 1500) for name in links
        ]
        self.router.set_interfaces(interfaces, self.now)
        self.neighbors = {
            one.index: StandIn(domain, tail, one.index)
            for one, (_, tail, _) in zip(interfaces, own_arcs, strict=True)
        }

    async def exchange(self):
        """Run to rest. Returns the router's processor time up to its last write to the kernel.

        If the change needs no write, it is the time that the router takes to find that out. Labels for ties
        are left out: they carry no traffic, and the router waits for quiet before it looks for them.
        """
        spent = until_kernel = until_decided = 0.0
        reacting = True
        while True:
            self.now += 0.001
            arriving = [
                (index, datagram.data)
                for index, neighbor in self.neighbors.items()
                for datagram in neighbor.transport.transmit(self.now)
            ]
            began = time.thread_time()
            for index, data in arriving:
                self.router.receive(data, index, "fe80::2", self.now)
            # The order is that of the daemon's step.
            revision = self.router._revision
            changes = self.router.think(self.now)
            writes = bool(changes)
            self.ordering.hold_back(changes, changes.strict, self.now)
            if changes:
                await self.dataplane.apply(changes)
            if reacting and writes:
                until_kernel = spent + time.thread_time() - began
            elif reacting and self.router._revision != revision:
                until_decided = spent + time.thread_time() - began
            leaving = self.router.transmit(self.now)
            spent += time.thread_time() - began
            self.router.take_events()
            for datagram in leaving:
                self.neighbors[datagram.ifindex].receive(datagram.data, self.now)
            idle = all(one.session and one.session.sender.idle for one in self.neighbors.values())
            offers = self.router._offers
            if idle and (until_kernel or until_decided) and not (offers.has_work or offers.waiting):
                reacting = False
            if idle and self.router.converged:
                return until_kernel or until_decided

    async def tell(self, slots):
        """Have the neighbours report these links. Returns the time that `exchange` measures."""
        news = [self.domain.report(slot) for slot in slots]
        for neighbor in self.neighbors.values():
            neighbor.follow(news)
        gc.freeze()  # or the router would be charged for collecting among the stand-ins' objects
        spent = await self.exchange()
        self.now += 1.5
        await self.exchange()
        return spent

    def check(self, best, destinations):
        down = self.domain.hops_down()
        for destination in destinations:
            offers = self.router.snapshot().routes(f"r{destination}")
            hops = {hop for offer in offers for hop in itertools.pairwise(offer.path)}
            assert down.isdisjoint(hops), f"a route to r{destination} crosses a failed link"
            held = {offer.weight for offer in offers}
            points = [
                {tuple(w[m] for m in self.domain.metrics) for w in ws}
                for ws in (held, [r.weight for r in best.routes(destination)])
            ]
            assert points[0] == points[1], f"the routes to r{destination} are wrong"
        assert self.dataplane.failed == 0


def draw_link(best, rng):
    """Drawn through a route, so that links are picked in proportion to the routes that use them."""
    return rng.choice(rng.choice(best.paths(rng.choice(best.destinations()))))


def search_again(domain, before):
    """The new best sets, how many of the routes before are gone from them, and the search's time."""
    began = time.thread_time()
    after = domain.search(0)
    search_s = time.thread_time() - began
    touched = sum(len(set(before.routes(one)) - set(after.routes(one))) for one in after.changed(before))
    return after, touched, search_s


async def raise_delays(bench, count):
    domain, rng, samples = bench.domain, random.Random(1), []
    best = domain.search(0)
    while len(samples) < count:
        slot = draw_link(best, rng)
        old = domain.arcs[slot][2]
        if not domain.arcs[slot][0]:
            continue
        domain.set_weight(slot, old._replace(delay_us=old.delay_us + rng.randint(50, 500)))
        after, touched, search_s = search_again(domain, best)
        if not 0 < touched < best.route_count / 100:
            domain.set_weight(slot, old)
            domain.versions[slot] -= 2
            continue
        best = after
        samples.append((touched, await bench.tell([slot]), search_s))
    return samples


async def fail_links(bench, count):
    domain, rng, samples = bench.domain, random.Random(2), []
    best = domain.search(0)
    while len(samples) < count:
        drawn = draw_link(best, rng)
        if not domain.arcs[drawn][0]:
            continue
        slots = domain.both_ways(drawn)
        for slot in slots:
            domain.fail(slot)
        after, touched, search_s = search_again(domain, best)
        samples.append((touched, await bench.tell(slots), search_s))
        bench.check(after, after.changed(best))
        for slot in slots:
            domain.mend(slot)
        await bench.tell(slots)
    return samples


async def measure(domain, own_arcs, changes, failures):
    dataplane = await open_dataplane("auto")
    bench = Bench(domain, dataplane, own_arcs)
    await bench.exchange()
    slowed = await raise_delays(bench, changes)
    best = domain.search(0)
    bench.check(best, best.destinations())
    failed = await fail_links(bench, failures)
    bench.check(best, best.destinations())
    await dataplane.close(remove=True)
    return best.route_count, slowed, failed


def show(what, samples, routes, shares):
    search_s = statistics.median(sample[2] for sample in samples)
    print(f"routes touched {what:>9}   median ms   in searches: median   worst   within 10")
    for low, high in shares:
        if times := [spent for touched, spent, _ in samples if low <= 100 * touched / routes < high]:
            middle = statistics.median(times)
            ratios = f"{middle / search_s:21.1f} {max(times) / search_s:7.1f}"
            ratios += f" {statistics.mean(spent <= 10 * search_s for spent in times):11.0%}"
            print(f"{low:4}% to {high:3}% {len(times):10} {middle * 1000:11.2f} {ratios}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--routers", type=int, default=1600)
    parser.add_argument("--changes", type=int, default=60, help="how many delays rise")
    parser.add_argument("--failures", type=int, default=60, help="how many links fail")
    parser.add_argument("--metrics", type=parse_metrics, default="delay,cost")
    arguments = parser.parse_args()
    gc.set_threshold(20_000, 20, 50)
    domain = Domain(arguments.routers, arguments.metrics)
    for slot, (head, _, weight) in enumerate(domain.arcs):
        if head == 0:
            domain.set_weight(slot, weight._replace(bandwidth_kbps=10**6))
    own_arcs = [arc for arc in domain.arcs if arc[0] == 0]
    with closing(netns.Node()) as node:
        for _, tail, _ in own_arcs:
            node.ip(f"link add core{tail} up type veth peer far{tail}", f"link set far{tail} up")
        routes, slowed, failed = node.wait(measure(domain, own_arcs, arguments.changes, arguments.failures))
    search_s = statistics.median(sample[2] for sample in slowed or failed)
    print(f"{domain.routers} routers, {routes} routes; the search takes {search_s * 1000:.2f} ms")
    if slowed:
        show("changes", slowed, routes, SHARES)
    if failed:
        show("failures", failed, routes, (*SHARES, (1, 100), (0, 100)))


if __name__ == "__main__":
    main()

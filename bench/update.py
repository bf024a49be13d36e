"""One router in a large domain: from the datagrams that report a link change to the kernel.

Run as root: python -m bench.update [--routers N] [--changes N] [--failures N] [--metrics delay,cost]

The router and its data plane are real, and its neighbours are the stand-ins of bench/domain/harness.py. The
peer is the bare search on the same graph. Times are processor time, the kernel's included.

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
from contextlib import closing

from bench.domain.harness import Bench, Domain, Surroundings, draw_link
from bestqosd.forwarding import open_dataplane
from bestqosd.routing.notation import parse_metrics
from tests.forwarding import netns

SHARES = ((0, 0.1), (0.1, 0.5), (0.5, 1), (0, 1))
"""The rows of a table: from what percentage of the routes to what percentage a change touches."""


def check(bench, dataplane, best, destinations):
    domain = bench.surroundings.domain
    down = domain.hops_down()
    for destination in destinations:
        offers = bench.router.snapshot().routes(f"r{destination}")
        hops = {hop for offer in offers for hop in itertools.pairwise(offer.path)}
        assert down.isdisjoint(hops), f"a route to r{destination} crosses a failed link"
        held = {offer.weight for offer in offers}
        points = [
            {tuple(w[m] for m in domain.metrics) for w in ws}
            for ws in (held, [r.weight for r in best.routes(destination)])
        ]
        assert points[0] == points[1], f"the routes to r{destination} are wrong"
    assert dataplane.failed == 0


def search_again(domain, before):
    """The new best sets, how many of the routes before are gone from them, and the search's time."""
    began = time.thread_time()
    after = domain.search(0)
    search_s = time.thread_time() - began
    touched = sum(len(set(before.routes(one)) - set(after.routes(one))) for one in after.changed(before))
    return after, touched, search_s


async def raise_delays(bench, count):
    domain, rng, samples = bench.surroundings.domain, random.Random(1), []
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


async def fail_links(bench, dataplane, count):
    domain, rng, samples = bench.surroundings.domain, random.Random(2), []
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
        check(bench, dataplane, after, after.changed(best))
        for slot in slots:
            domain.mend(slot)
        await bench.tell(slots)
    return samples


async def measure(domain, changes, failures):
    dataplane = await open_dataplane("auto")
    bench = Bench(Surroundings(domain, socket.if_nametoindex), dataplane.apply)
    await bench.exchange()
    slowed = await raise_delays(bench, changes)
    best = domain.search(0)
    check(bench, dataplane, best, best.destinations())
    failed = await fail_links(bench, dataplane, failures)
    check(bench, dataplane, best, best.destinations())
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
    with closing(netns.Node()) as node:
        for name, (tail, _) in domain.own_links().items():
            node.ip(f"link add {name} up type veth peer far{tail}", f"link set far{tail} up")
        routes, slowed, failed = node.wait(measure(domain, arguments.changes, arguments.failures))
    search_s = statistics.median(sample[2] for sample in slowed or failed)
    print(f"{domain.routers} routers, {routes} routes; the search takes {search_s * 1000:.2f} ms")
    if slowed:
        show("changes", slowed, routes, SHARES)
    if failed:
        show("failures", failed, routes, (*SHARES, (1, 100), (0, 100)))


if __name__ == "__main__":
    main()

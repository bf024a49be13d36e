"""How long traffic stops when a link on its path fails, beside FRR's and BIRD's OSPF.

    python -m bench.recovery [--parts down,cut,one-way] [--trials 6] [--peers frr,bird] [--ring even|uneven]

Each daemon gets a ring of six with the same cables, and the rings take turns. A stream of 1,000
datagrams a second goes two hops; its first or its second link fails, and it must go round the other way.
The outage is the time between the datagrams on either side of the longest run of losses. What is lost
outside that run is counted too, until `--after` seconds after the failure and the path has settled.

The link loses its carrier (down), or goes silent: both ways (cut), in the stream's direction (one-way), or
against it (reverse). For silence bestqosd runs with its defaults and with `detect = "30ms"`. FRR joins for
cut, with BFD at 10 ms x 3.

On the even ring the cables have no real delay and each link fails in turn. The way round ties with a path in
use, so its labels exist in advance. The uneven ring has real delays of 8, 1, 10, 9, 7 and 10 ms and so no
tie, and its 1 ms link goes down every time. Silence takes each link in turn on either ring, because a link
that goes silent again and again is avoided for longer and longer.

FRR has its SPF and LSA throttles at 0. The peer frr-wq0 also has the hidden `zebra work-queue 0`, which
takes away the pause before zebra installs routes. BIRD 2 cannot search more often than once a second.
"""

import argparse
import itertools
import json
import random
import statistics
import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

from bench.domain.peers import make_way, start_bird, start_frr
from bench.failures.protection import configure_core, wait_until_protected
from tests.support import frr
from tests.support.labs import Lab
from tests.support.waiting import eventually

RING = [f"r{number}" for number in range(6)]
BFD_INTERVAL_MS, BFD_MULTIPLIER = 10, 3

FRR_BFD = f"""bfd
 profile fast
  receive-interval {BFD_INTERVAL_MS}
  transmit-interval {BFD_INTERVAL_MS}
  detect-multiplier {BFD_MULTIPLIER}
"""


class Ring(NamedTuple):
    """Link n leads from router n to the next."""

    delays_ms: tuple[int, ...]
    emulated: bool
    failures: tuple[tuple[int, int], ...]
    """Taken in turn: the link that fails, and the router at which the stream starts."""
    rest_s: float
    """The pause after each round of failures."""

    def start(self):
        rows = (f"{around(n - 1)},{around(n)},{self.delays_ms[n - 1]}ms\n" for n in range(len(RING)))
        return Lab.start("source,target,delay\n" + "".join(rows), impair=self.emulated)


# Successive failures share no router, so that no damping or hold-down is left from the one before.
ROTATION = tuple((link, link - (n + n // 6) % 2) for n, link in enumerate((0, 2, 4, 1, 5, 3) * 2))
RINGS = {
    "even": Ring((1,) * 6, emulated=False, failures=ROTATION, rest_s=1),
    # The same link fails again and again, so only a longer rest keeps it from being damped.
    "uneven": Ring((8, 1, 10, 9, 7, 10), emulated=True, failures=((1, 1), (1, 0)), rest_s=6),
}


def around(number):
    return RING[number % len(RING)]


def replace_daemons(lab, start_peer):
    make_way(lab)
    for router in RING:
        start_peer(lab, router)


PEERS = {"frr": start_frr, "frr-wq0": partial(start_frr, zebra="zebra work-queue 0\n"), "bird": start_bird}


def wait_for_whole_ring(lab):
    for number in range(len(RING)):
        hops = [around(number + step) for step in range(3)]
        eventually(lambda hops=hops: lab.path(hops[0], hops[-1]) == hops, 60, 0.2)


def wait_for_bfd(lab):
    """A session starts with slow timers, so being up is not enough."""
    wanted = {"status": "up", "detect-multiplier": BFD_MULTIPLIER, "remote-detect-multiplier": BFD_MULTIPLIER}
    for side, way in itertools.product(("", "remote-"), ("receive", "transmit")):
        wanted[f"{side}{way}-interval"] = BFD_INTERVAL_MS

    def check(router):
        sessions = json.loads(frr.vtysh(lab, router, "bfdd", "show bfd peers json"))
        assert [session.items() >= wanted.items() for session in sessions] == [True, True], sessions

    for router in RING:
        eventually(partial(check, router), 60, 0.2)


class Contender(NamedTuple):
    prepare: Callable[[Lab], None]
    """Turns a new lab into this contender's."""
    wait_until_ready: Callable[[Lab], None] = lambda _: None


class Outcome(NamedTuple):
    position: str
    """Whether the "first" or the "second" link of the path failed."""
    outage_ms: float
    lost_besides: int
    duplicates: int


PARTS = {
    "down": "A link goes down",
    "cut": "A silent cut",
    "one-way": "A silent cut in the stream's direction only",
    "reverse": "A silent cut against the stream's direction only",
}


def contenders(part, peers):
    ours = {"bestqosd": Contender(lambda _: None, wait_until_protected)}
    if part == "down":
        return {name: Contender(partial(replace_daemons, start_peer=PEERS[name])) for name in peers} | ours
    ours["bestqosd 30ms"] = Contender(partial(configure_core, detect="30ms"), wait_until_protected)
    return {
        f"{name} bfd": Contender(
            partial(replace_daemons, start_peer=partial(PEERS[name], bfd=FRR_BFD)), wait_for_bfd
        )
        for name in peers
        if part == "cut" and name.startswith("frr")
    } | ours


def run_trial(lab, part, link, first, after_s):
    ends, source, target = (around(link), around(link + 1)), around(first), around(first + 2)
    state, one_way = "down" if part == "down" else "cut", part in ("one-way", "reverse")
    with lab.stream(source, target) as stream:
        # The failure must not come at a fixed point between two echoes or BFD packets.
        time.sleep(0.1 + random.uniform(0, 0.1))
        lab.link(*(reversed(ends) if part == "reverse" else ends), state, one_way=one_way)
        # Polling for arrivals would compete with the daemons for the processor.
        time.sleep(after_s)
        stream.wait(100)
        eventually(lambda: lab.path(source, target) == [around(first - step) for step in range(5)])
    lab.link(*ends, "up")
    result = stream.result
    # Within a run of losses, a datagram's number and its place in the list rise together.
    runs = Counter(number - place for place, number in enumerate(result.missing))
    besides = result.lost - max(runs.values(), default=0)
    return Outcome(
        "first" if first == link else "second", 1000 * result.longest_gap_s, besides, result.duplicates
    )


def run_part(part, ring, peers, trials, after_s):
    if part != "down":
        ring = ring._replace(failures=ROTATION, rest_s=0)
    entered = contenders(part, peers)
    outcomes = {name: [] for name in entered}
    with ExitStack() as stack:
        labs = {name: stack.enter_context(ring.start()) for name in entered}
        for name, lab in labs.items():
            entered[name].prepare(lab)
        for link, first in itertools.islice(itertools.cycle(ring.failures), trials):
            for name, lab in labs.items():
                wait_for_whole_ring(lab)
                entered[name].wait_until_ready(lab)
                outcomes[name].append(run_trial(lab, part, link, first, after_s))
            time.sleep(ring.rest_s)
    return outcomes


def summary(name, outcomes):
    def median(position):
        return statistics.median(one.outage_ms for one in outcomes if one.position == position)

    _, outages, besides, duplicates = zip(*outcomes, strict=True)
    print(
        f"  {name:14}median {statistics.median(outages):7.1f} ms ({min(outages):.1f} to {max(outages):.1f});"
        f" first link {median('first'):.1f}, second link {median('second'):.1f};"
        f" in all {sum(besides)} lost outside the outage, {sum(duplicates)} duplicates"
    )
    return statistics.median(outages)


def some_of(choices):
    def parse(text):
        names = [name for name in text.split(",") if name]
        if not set(names) <= set(choices):
            raise argparse.ArgumentTypeError(f"takes any of {', '.join(choices)}")
        return names

    return parse


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument(
        "--parts", type=some_of(PARTS), default="down,cut,one-way", help=f"any of {', '.join(PARTS)}"
    )
    parser.add_argument("--trials", type=int, default=6, help="at least 2")
    parser.add_argument("--peers", type=some_of(PEERS), default="frr,bird", help=f"any of {', '.join(PEERS)}")
    parser.add_argument("--ring", choices=RINGS, default="even")
    parser.add_argument("--after", type=float, default=0.5, help="seconds; 5 outlasts the dead interval")
    arguments = parser.parse_args()
    if arguments.trials < 2:
        parser.error("--trials must be at least 2")
    sys.stdout.reconfigure(line_buffering=True)
    for part in arguments.parts:
        outcomes = run_part(part, RINGS[arguments.ring], arguments.peers, arguments.trials, arguments.after)
        print(f"{PARTS[part]}, {arguments.trials} times:")
        medians = {name: summary(name, each) for name, each in outcomes.items()}
        for ours, peer in itertools.permutations(medians, 2):
            if ours.startswith("bestqosd") and not peer.startswith("bestqosd") and medians[peer]:
                print(f"  {ours} / {peer}: {medians[ours] / medians[peer]:.3f}")


if __name__ == "__main__":
    main()

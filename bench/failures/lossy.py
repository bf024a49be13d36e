"""How long a call stays on a path that starts to lose frames. It needs root.

    python -m bench.failures.lossy [--trials 6] [--parts default,max-loss]

A call of 200 datagrams a second has two paths of two links. The first or the second link of the one in use
starts to lose frames in both directions. Each trial has a new lab, so that no damping is left from the last.

In the part "default" nothing is configured, and the link loses 20%. In "max-loss" links are measured, the
call's class has a `max_loss` of 1%, and the link loses 3%, too little to count as lossy.

The time to leave runs from the start of the loss until a capture shows that the link no longer carries the
call, which is looked at about ten times a second. The call then goes on, so that a return would show.
"""

import argparse
import math
import random
import statistics
import time
from collections.abc import Sequence
from typing import NamedTuple

from bench.failures.protection import (
    NEAR_PATH,
    Link,
    configure_core,
    links_in_use,
    two_paths,
    wait_until_protected,
)
from tests.support.labs import EF, Lab
from tests.support.waiting import eventually

RATE, CALL_BYTES = 200, 172
AFTERWARDS_S = 2
BOUNDED = """
    [router]
    metrics = ["delay", "bandwidth", "cost", "loss"]

    [[class]]
    name = "voice"
    match = "IP.dscp == EF"
    prefer = "delay"
    max_loss = "1%"
"""


class Part(NamedTuple):
    title: str
    policy: str | None
    loss: str
    patience_s: int


class Trial(NamedTuple):
    leaving_s: float
    """Infinite if the call stayed, or came back."""
    losing_s: float
    lost: int


PARTS = {
    "default": Part("Nothing configured", None, "20%", patience_s=5),
    "max-loss": Part("Measured links and a max_loss of 1%", BOUNDED, "3%", patience_s=20),
}


def run_trial(part: Part, link: Link) -> Trial:
    with Lab.start(two_paths(), part.policy) as lab:
        if part.policy:
            configure_core(lab, delay="measure")
        wait_until_protected(lab)
        with lab.stream("a", "d", rate=RATE, size=CALL_BYTES, dscp=EF) as call:
            eventually(lambda: links_in_use(lab, call) == set(NEAR_PATH), 60)
            # The loss must not start at a fixed point between the routers' counts.
            time.sleep(1 + random.random())
            lab.set_loss(*link, part.loss)
            started = time.monotonic()
            while link in links_in_use(lab, call) and time.monotonic() < started + part.patience_s:
                time.sleep(0.05)
            leaving_s = time.monotonic() - started
            time.sleep(AFTERWARDS_S)
            if leaving_s >= part.patience_s or link in links_in_use(lab, call):
                leaving_s = math.inf
    return Trial(leaving_s, call.result.loss_span_s, call.result.lost)


def spread(values: Sequence[float], form: str) -> str:
    return f"median {statistics.median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--trials", type=int, default=6, help="for each part")
    parser.add_argument("--parts", default=",".join(PARTS), help=f"any of {', '.join(PARTS)}")
    arguments = parser.parse_args()
    if not set(arguments.parts.split(",")) <= PARTS.keys():
        parser.error(f"--parts takes any of {', '.join(PARTS)}")
    for part in (PARTS[name] for name in arguments.parts.split(",")):
        trials = [run_trial(part, NEAR_PATH[number % 2]) for number in range(arguments.trials)]
        leaving_s, losing_s, lost = zip(*trials, strict=True)
        left = sum(map(math.isfinite, leaving_s))
        print(f"{part.title}, and a link loses {part.loss}:")
        print(f"  left within {part.patience_s} s: {left} of {len(trials)}")
        print(f"  seconds to leave: {spread(leaving_s, '.2f')}")
        print(f"  seconds from the first lost datagram to the last: {spread(losing_s, '.2f')}")
        print(f"  datagrams lost: {spread(lost, 'g')}", flush=True)


if __name__ == "__main__":
    main()

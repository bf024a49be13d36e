"""A call across a transit link with a slow modem, with and without `shape`. It needs root.

    python -m bench.queues [--seconds N] [--kind ethernet|wireguard]

The link from b to c carries 20 Mbit/s and queues 200 ms. The call goes from a to c, alone, then beside eight
CUBIC transfers, and then beside a UDP flood of 40 Mbit/s. It lasts from before they start until they have
ended. The same runs follow with b's interface shaped to 19 Mbit/s. "Rest" is the load's payload, as received.

A virtual machine that its host keeps waiting delays the call whatever the queues do. So a run that lost over
1% of the processors' time in that way is made again, up to five times, and the one that lost least is shown.
"""

import argparse
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from tests.support.flows import StreamResult
from tests.support.labs import EF, Lab

CALL_RATE, CALL_BYTES = 50, 172
"""G.711 in RTP."""
MOST_RUNS, CALM = 5, 0.01
TOPOLOGY = """
    source,target,delay,bandwidth,kind
    a,b,1ms,1Gbit,
    b,c,5ms,20Mbit,{kind}
"""
POLICY = """
    [[class]]
    name = "voice"
    match = "IP.dscp == EF"
    queue = "realtime"
"""
LOADS = {
    "nothing": (),
    "8 CUBIC transfers": ("-P", 8, "-C", "cubic"),
    "40 Mbit/s of UDP": ("-u", "-b", "40M", "-l", 1300),  # The largest round size that needs no fragments.
}


def percentile_ms(call: StreamResult, share: float) -> float:
    return sorted(call.delays_ms)[math.ceil(share * len(call.delays_ms)) - 1]


def stolen_s() -> float:
    """For how long the host of this virtual machine has kept its processors waiting, in sum."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def call_beside(lab: Lab, load: Sequence[object], seconds: int) -> tuple[StreamResult, float]:
    """The call, and the Mbit/s that the load got."""
    with lab.stream("a", "c", rate=CALL_RATE, size=CALL_BYTES, dscp=EF) as call:
        if load:
            rest_mbps = lab.throughput_mbps("a", "c", seconds=seconds, options=load)
        else:
            call.wait(CALL_RATE * seconds, timeout_s=2 * seconds + 10)
            rest_mbps = 0
    return call.result, rest_mbps


def calmest_run(lab: Lab, load: Sequence[object], seconds: int) -> tuple[StreamResult, float, float]:
    """Also returns the share of the processors' time that was stolen."""
    runs: list[tuple[StreamResult, float, float]] = []
    while len(runs) < MOST_RUNS and all(stolen > CALM for _, _, stolen in runs):
        before_s = stolen_s()
        call, rest_mbps = call_beside(lab, load, seconds)
        runs.append((call, rest_mbps, (stolen_s() - before_s) / seconds / (os.cpu_count() or 1)))
    return min(runs, key=lambda run: run[2])


def shape(lab: Lab, router: str, toward: str) -> str:
    """Returns the discipline."""
    (name,) = (
        row["interface"] for row in lab.request(router, "show neighbors")["neighbors"] if row["id"] == toward
    )
    with lab.editing(router) as config:
        config["interface"][name] |= {"bandwidth": "19Mbit", "shape": True}
    (row,) = (one for one in lab.request(router, "show interfaces")["interfaces"] if one["name"] == name)
    return row["discipline"]


def rows(kind: str, seconds: int) -> Iterator[str]:
    with Lab.start(TOPOLOGY.format(kind="" if kind == "ethernet" else kind), POLICY) as lab:
        lab.set_queue("b", "c", "200ms")
        for shaped in (False, True):
            queues = shape(lab, "b", "c") if shaped else "none"
            alone_ms = None
            for name, load in LOADS.items():
                lab.wait_converged()
                call, rest_mbps, stolen = calmest_run(lab, load, seconds)
                high_ms = percentile_ms(call, 0.99)
                alone_ms = alone_ms or high_ms
                delays = (f"{ms:.1f}" for ms in (percentile_ms(call, 0.5), high_ms, high_ms - alone_ms))
                cells = (
                    kind,
                    queues,
                    name,
                    f"{call.lost} of {call.sent}",
                    *delays,
                    f"{rest_mbps:.1f}",
                    f"{stolen:.1%}",
                )
                yield f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=int, default=14, help="the length of each run")
    parser.add_argument("--kind", choices=("ethernet", "wireguard"), help="only this kind of link")
    arguments = parser.parse_args()
    delays = "Median, ms | 99th percentile, ms | Rise, ms"
    print(f"| Link | Queues | Beside | Call lost | {delays} | Rest, Mbit/s | Processors stolen |")
    print("|---" * 9 + "|")
    for kind in [arguments.kind] if arguments.kind else ["ethernet", "wireguard"]:
        for row in rows(kind, arguments.seconds):
            print(row, flush=True)


if __name__ == "__main__":
    main()

"""The experiment of "Multi-Service Routing", on real daemons and shaped links. It needs root.

    python -m bench.congestion [--capacity 4Mbit] [--step N] [--hold SECONDS] [--plot FILE]

1 Mbit/s of priority traffic runs throughout. Best-effort flows of 500 kbit/s join, `--step` at a time,
until there are 18, which is far more than the short path carries. The run is made with deflection and then
without. Nothing else differs: both kinds of traffic share one first-in, first-out queue on each link.

One at a time, flows step aside before the link is critical. With `--step 6` it is, and running flows move.
"""

import argparse
import time
from collections import defaultdict
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from statistics import mean, median

from tests.support.flows import Crossing, StreamResult
from tests.support.labs import EF, Lab

FLOWS, FLOW_KBPS, FLOW_BYTES = 18, 500, 1400
PRIORITY_KBPS, PRIORITY_BYTES = 1000, 250
HEADER_BYTES = 28
IDLE_S, RAMP_S = 4, 18
TOPOLOGY = """
    source,target,delay,bandwidth
    a,b,6ms,{capacity}
    b,d,6ms,100Mbit
    a,c,14ms,20Mbit
    c,d,14ms,100Mbit
"""
CLASSES = """
    [[class]]
    name = "priority"
    match = "IP.dscp == EF"
    priority = true
    [[class]]
    name = "default"
"""


@dataclass
class Flow:
    start_s: float
    rate: float
    result: StreamResult
    moves_s: list[float]

    def packets(self, begin_s: float, end_s: float) -> tuple[int, list[float]]:
        """How many were sent in that time, and the delays of those that arrived."""
        first, last = (
            min(max(0, round((at - self.start_s) * self.rate)), self.result.sent) for at in (begin_s, end_s)
        )
        before, within = (
            sum(low <= n < high for n in self.result.missing) for low, high in ((0, first), (first, last))
        )
        return last - first, self.result.delays_ms[first - before : last - before - within]


@dataclass
class Run:
    priority: Flow
    others: list[Flow]
    seconds: int


def run(deflect: bool, capacity: str, step: int, hold_s: int) -> Run:
    seconds, streams = IDLE_S + RAMP_S + hold_s, []
    policy = CLASSES + "[congestion]" * deflect
    with Lab.start(TOPOLOGY.format(capacity=capacity), policy) as lab, lab.capture() as capture:
        with ExitStack() as stack:
            began = time.monotonic()
            plan = [(0, PRIORITY_KBPS, PRIORITY_BYTES, EF)]
            # Staggered, since sources that send in step would queue behind each other even on an idle link.
            plan += [(IDLE_S + n // step * step + n / 800, FLOW_KBPS, FLOW_BYTES, 0) for n in range(FLOWS)]
            for start_s, kbps, size, dscp in plan:
                time.sleep(max(0, began + start_s - time.monotonic()))
                rate = kbps * 125 / size
                options = {"size": size - HEADER_BYTES, "limit_s": seconds - start_s, "await_first": False}
                stream = stack.enter_context(lab.stream("a", "d", rate=rate, dscp=dscp, **options))
                streams.append((start_s, rate, stream))
            time.sleep(began + seconds + 1 - time.monotonic())
        leaving = [crossing for crossing in capture.crossings() if crossing.head == "a"]
    flows = [Flow(at, rate, one.result, moves_s(leaving, one.marker)) for at, rate, one in streams]
    return Run(flows[0], flows[1:], seconds)


def moves_s(leaving: list[Crossing], marker: bytes) -> list[float]:
    """When a flow changed links. Its datagrams are taken in the order sent, which follows the marker."""
    own = sorted((one.frame.partition(marker)[2][:4], one) for one in leaving if marker in one.frame)
    return [after.time_ns / 1e9 for (_, before), (_, after) in pairwise(own) if before.tail != after.tail]


def delivered(flows: list[Flow], begin_s: float, end_s: float) -> float:
    counts = [flow.packets(begin_s, end_s) for flow in flows]
    return sum(len(delays) for _, delays in counts) / sum(sent for sent, _ in counts)


def figures(one: Run) -> dict[str, str]:
    loaded = (IDLE_S + RAMP_S, one.seconds)
    idle_ms, loaded_ms = one.priority.packets(0, IDLE_S)[1], one.priority.packets(*loaded)[1]
    moves = [flow.moves_s for flow in (one.priority, *one.others)]
    most = max((sum(at <= other <= at + 60 for other in own) for own in moves for at in own), default=0)
    return {
        "priority delay, idle: mean": f"{mean(idle_ms):.2f} ms",
        "priority delay, full load: mean": f"{mean(loaded_ms):.2f} ms",
        "  against idle": f"{mean(loaded_ms) / mean(idle_ms) - 1:+.1%}",
        "  median": f"{median(loaded_ms):.2f} ms",
        "  99th percentile": f"{sorted(loaded_ms)[len(loaded_ms) * 99 // 100]:.2f} ms",
        "priority lost, full load": f"{1 - delivered([one.priority], *loaded):.2%}",
        "priority lost, whole run": f"{one.priority.result.lost} packets",
        "best effort delivered, full load": f"{delivered(one.others, *loaded):.2%}",
        "best effort delivered, whole run": f"{delivered(one.others, 0, one.seconds):.2%}",
        "flows that moved": str(sum(map(bool, moves))),
        "most moves of a flow in a minute": str(most),
    }


def curves(one: Run) -> dict[str, list[float]]:
    points = defaultdict(list)
    for second in range(one.seconds):
        sent, delays = one.priority.packets(second, second + 1)
        others = [flow.packets(second, second + 1) for flow in one.others]
        points["Priority delay (ms)"].append(mean(delays or [float("nan")]))
        points["Priority loss (%)"].append(100 * (1 - len(delays) / sent) if sent else float("nan"))
        points["Best effort (Mbit/s)"].append(sum(len(got) for _, got in others) * FLOW_BYTES / 125_000)
        points["offered"].append(sum(count for count, _ in others) * FLOW_BYTES / 125_000)
    return points


def plot(runs: dict[str, Run], title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 6), layout="constrained")
    panels = figure.subplots(3, sharex=True)
    for name, one in runs.items():
        points = curves(one)
        offered = points.pop("offered")
        for axes, (label, curve) in zip(panels, points.items(), strict=True):
            axes.plot(curve, label=name, linewidth=2)
            axes.set_ylabel(label)
            axes.grid(alpha=0.3)
    panels[-1].plot(offered, ":", color="black", label="offered")
    panels[0].set(title=title, ylim=(0, None))
    panels[-1].set_xlabel("Time (s)")
    panels[-1].legend(frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--capacity", default="4Mbit", help="of the short path")
    parser.add_argument("--step", type=int, default=1, choices=range(1, FLOWS + 1), metavar="N")
    parser.add_argument("--hold", type=int, default=45, help="seconds at full load")
    parser.add_argument("--plot", type=Path, default=Path("build/congestion.png"))
    arguments = parser.parse_args()
    runs = {
        name: run(deflect, arguments.capacity, arguments.step, arguments.hold)
        for name, deflect in (("deflection on", True), ("deflection off", False))
    }
    columns = [figures(one) for one in runs.values()]
    print(f"{'':34}" + "".join(f"{name:>16}" for name in runs))
    for row in columns[0]:
        print(f"{row:34}" + "".join(f"{column[row]:>16}" for column in columns))
    plot(runs, f"Best effort ramps past a short path of {arguments.capacity}/s", arguments.plot)
    print(f"plotted in {arguments.plot}")


if __name__ == "__main__":
    main()

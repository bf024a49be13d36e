"""Run many seeded simulations, each with its own topology, settings, weather and faults.

python -m bench.simulations                 seeds 0 to 999
python -m bench.simulations --first 7 --count 1     replay one, and print its events if it fails
"""

import argparse
import gc
import multiprocessing
import sys
import time
from collections import Counter
from functools import partial

from tests.sim.chaos import trial


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--most-routers", type=int, default=40)
    parser.add_argument("--jobs", type=int, default=None)
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    gc.set_threshold(100_000, 10, 10)
    started, failed, flooding = time.monotonic(), 0, 0
    sizes: Counter[int] = Counter()
    with multiprocessing.Pool(arguments.jobs) as pool:
        for result in pool.imap_unordered(partial(trial, most_routers=arguments.most_routers), seeds):
            sizes[result.routers] += 1
            flooding += result.full_topology
            if result.problems:
                failed += 1
                print(f"seed {result.seed}:", *result.events, *result.problems[:5], sep="\n  ", flush=True)
    for low, high in ((5, 10), (11, 20), (21, 30), (31, 40)):
        print(f"{low} to {high} routers: {sum(sizes[size] for size in range(low, high + 1))}")
    print(f"{flooding} with flooding, {len(seeds) - flooding} with link vectors")
    print(f"{len(seeds) - failed} passed, {failed} failed, in {time.monotonic() - started:.0f} s")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()

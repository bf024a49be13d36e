"""Whether sound links are taken for silent or lossy ones when everything is busy. It needs root.

    python -m bench.failures.false_alarms [--seconds 600]

Two labs with default settings run side by side, each a ring of four with links of 20 Mbit/s. In one the
daemons know that bandwidth, and in the other they are told 1 Gbit/s. A busy loop runs for each processor.

In each round of about 15 s, traffic crosses two links in both directions: CUBIC transfers, or UDP at twice
the links' rate. Meanwhile one daemon is paused or restarted. Eight rounds have each load with each
disturbance, and then it is the next router's turn. No link ever fails, so every alarm is false.

A round's row shows how full the fullest link was in each direction, over the whole round. A pause that
outlasts the dead interval ends adjacencies, and so may stop the traffic for a while.
"""

import argparse
import itertools
import json
import os
import signal
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial

from bench.failures.protection import configure_core, two_paths, wait_until_protected
from bestqosd.lab.system.namespaces import run_batch
from bestqosd.lab.wiring import modem
from tests.support.labs import Lab
from tests.support.waiting import eventually

MBPS, LOAD_S, LEAD_S, PORT = 20, 14, 3, 5201
ALARMS = ("links_silent", "links_lossy", "links_diverted")
BANDWIDTHS = (f"{MBPS}Mbit", "1Gbit")
# Without a class of the policy's own, a lab's flows would step aside and leave the links less than full.
POLICY = '[[class]]\nname = "default"'
LOADS = {
    "TCP": ("-P", 4, "-C", "cubic"),
    "UDP": ("-u", "-b", f"{2 * MBPS}M", "-l", 1300),
}
BUSY_LOOP = "import time\nend = time.monotonic() + {seconds}\nwhile time.monotonic() < end: pass"


class Network:
    """A lab, and the alarms of all the daemons that it has had."""

    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        self._of_ended: Counter[str] = Counter()

    def alarms(self) -> Counter[str]:
        return sum(map(self._alarms_of, self.lab.routers), self._of_ended)

    def pause(self, router: str, seconds: float) -> None:
        pid = self.lab.pid(router)
        os.kill(pid, signal.SIGSTOP)
        try:
            time.sleep(seconds)
        finally:
            os.kill(pid, signal.SIGCONT)

    def restart(self, router: str, ending: signal.Signals) -> None:
        self._of_ended += self._alarms_of(router)
        os.kill(self.lab.pid(router), ending)
        eventually(lambda: self.lab.pid(router) is None)
        self.lab.start_router(router)

    def run_round(self, load: str, disturbance: str, router: str) -> list[float]:
        """Returns the share of its rate that the fullest link carried, in each direction."""
        with self._loaded(load) as client:
            before, started = self._carried_bytes(), time.monotonic()
            time.sleep(LEAD_S)
            DISTURBANCES[disturbance](self, router)
            # The client may hang on to a control connection that the flood has starved.
            with suppress(subprocess.TimeoutExpired):
                client.wait(started + LOAD_S - time.monotonic())
            capacity = MBPS * 125_000 * (time.monotonic() - started)
            shares = [
                (now - then) / capacity for then, now in zip(before, self._carried_bytes(), strict=True)
            ]
        return [max(shares[0::2]), max(shares[1::2])]

    @contextmanager
    def _loaded(self, load: str) -> Iterator[subprocess.Popen]:
        lab, source, target = self.lab, self.lab.host("a"), self.lab.host("d")
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        eventually(lambda: lab.ping("a", "d", count=1, wait_s=1), 60)
        with ExitStack() as stack:
            server = stack.enter_context(lab.spawn(target, "iperf3", "-s", "-1", "-p", PORT, **quiet))
            stack.callback(server.kill)
            eventually(lambda: lab.run(target, "ss", "-Hltn", f"sport = {PORT}").stdout)
            options = ("-c", lab.address(target), "-p", PORT, "-t", LOAD_S, "--bidir", *LOADS[load])
            client = stack.enter_context(lab.spawn(source, "iperf3", *options, **quiet))
            stack.callback(client.kill)
            yield client

    def _carried_bytes(self) -> list[int]:
        """By jack. Even jacks send away from a, and odd ones towards it."""
        shown = json.loads(run_batch(self.lab.running.places.closet, "ip", ["stats show group link"]))
        sent = {row["ifname"]: row["stats64"]["tx"]["bytes"] for row in shown}
        return [sent[modem.name(jack)] for jack in range(2 * len(self.lab.running.blueprint.cables))]

    def _alarms_of(self, router: str) -> Counter[str]:
        counters = eventually(lambda: self.lab.request(router, "show status"), 60)["counters"]
        return Counter({name: counters.get(name, 0) for name in ALARMS})


DISTURBANCES = {
    "paused for 2 s": partial(Network.pause, seconds=2),
    "SIGUSR1": partial(Network.restart, ending=signal.SIGUSR1),
    "paused for 6 s": partial(Network.pause, seconds=6),
    "SIGKILL": partial(Network.restart, ending=signal.SIGKILL),
}


@contextmanager
def busy_processors(limit_s: float) -> Iterator[None]:
    with ExitStack() as stack:
        for _ in os.sched_getaffinity(0):
            # The scheduler may share time out by session, and each daemon has one of its own.
            command = [sys.executable, "-c", BUSY_LOOP.format(seconds=limit_s)]
            stack.callback(stack.enter_context(subprocess.Popen(command, start_new_session=True)).kill)
        yield


def described(alarms: Counter[str]) -> str:
    return ", ".join(f"{alarms[name]} {name.removeprefix('links_')}" for name in ALARMS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=int, default=600, help="no round starts after this time")
    seconds = parser.parse_args().seconds
    with ExitStack() as stack:
        networks = []
        for bandwidth in BANDWIDTHS:
            lab = stack.enter_context(Lab.start(two_paths(bandwidth=f"{MBPS}Mbit"), POLICY))
            configure_core(lab, bandwidth=bandwidth)
            wait_until_protected(lab)
            networks.append(Network(lab))
        print("| Time, s | Load | Daemon | Configured | Full, each way | Alarms so far |")
        print("|---" * 6 + "|")
        started = time.monotonic()
        with busy_processors(seconds + 4 * LOAD_S), ThreadPoolExecutor(len(networks)) as pool:
            for router, disturbance, load in itertools.cycle(itertools.product("badc", DISTURBANCES, LOADS)):
                rounds = [pool.submit(network.run_round, load, disturbance, router) for network in networks]
                for bandwidth, network, outcome in zip(BANDWIDTHS, networks, rounds, strict=True):
                    full = ", ".join(f"{share:.0%}" for share in outcome.result())
                    what = (
                        f"{time.monotonic() - started:.0f} | {load} | {router}: {disturbance} | {bandwidth}"
                    )
                    print(f"| {what} | {full} | {described(network.alarms())} |", flush=True)
                if (elapsed_s := time.monotonic() - started) >= seconds:
                    break
        print()
        for bandwidth, network in zip(BANDWIDTHS, networks, strict=True):
            print(
                f"Configured as {bandwidth}, in {elapsed_s:.0f} s: {described(network.alarms())}", flush=True
            )
        # A daemon that had stopped watching its links would raise no alarm either.
        for network in networks:
            wait_until_protected(network.lab)


if __name__ == "__main__":
    main()

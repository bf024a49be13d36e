"""Three routers that switch labels, beside the same three forwarding plain IP, in alternating rounds.

Run as root: python -m bench.forwarding [--seconds N] [--rounds N] [--dataplane ebpf|kernel]

Both iperf3 processes, and so all the forwarding, share one processor, and rates are per second of
their processor time, so other work on the machine matters little. Hosts keep their offloads. Core
links have them off, as in containerlab, so they carry packets of the MTU, as a cable does. The eBPF
data plane joins TCP segments after the pop, whatever the links do; in the third row they have GRO,
which does as much for plain IP at every router. In the last row plain IP passes 64 kB packets from
end to end without ever segmenting them.
"""

import argparse
import json
import os
import statistics
import subprocess
from contextlib import closing

from tests.forwarding.triangle import ADDRESSES, CORE, DETOUR, PREFIXES, V4, Triangle, steering

CASES = {
    "TCP": ("tx off gro off", "Gbit/s", []),
    "64-byte UDP frames": (
        "tx off gro off",
        "kpps",
        ["--udp", "--bitrate", "0", "--length", "18", "--window", "4M"],
    ),
    "TCP, core GRO on": ("tx off gro on", "Gbit/s", []),
    "TCP, core offloads on": ("tx on gro off", "Gbit/s", []),
}


def route_plainly(network):
    for router, towards, end in (("a", "b", "c"), ("b", "c", "c"), ("c", "b", "a"), ("b", "a", "a")):
        node, via = network.nodes[router], network.hop(router, towards).address
        node.sysctl("ipv4/ip_forward", 1)
        node.ip(f"route add {PREFIXES[end][0]} via inet6 {via} dev to-{towards}")


def switch_labels(network, dataplane):
    for router in CORE:
        network.start(router, dataplane)
        network.nodes[router].apply(steering=steering(DETOUR, DETOUR))


def rate(network, unit, options, seconds):
    def start(node, *arguments):
        with node.entered():
            command = ["taskset", "-c", str(max(os.sched_getaffinity(0))), "iperf3", *arguments]
            return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)

    before = os.times()
    with start(network.right, "--server", "--one-off", "--forceflush", "--interval", "0") as server:
        while "listening" not in server.stdout.readline():
            assert server.poll() is None
        target = ADDRESSES["right"][V4]
        with start(network.left, "--client", target, "--time", str(seconds), "--json", *options) as client:
            report = json.load(client.stdout)
        if "error" in report:
            server.kill()
            raise SystemExit(report["error"])
        server.communicate()
    after = os.times()
    busy_s = after.children_user + after.children_system - before.children_user - before.children_system
    received = report["end"]["sum_received"]["bytes"]
    return (received * 8e-9 if unit == "Gbit/s" else received / 18e3) / busy_s


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--dataplane", default="ebpf")
    arguments = parser.parse_args()
    with closing(Triangle()) as plain, closing(Triangle()) as labelled:
        route_plainly(plain)
        switch_labels(labelled, arguments.dataplane)
        print(f"{'':24}{'plain IP':>10}{arguments.dataplane:>10}{'':9}ratio (lowest, highest)")
        for name, (offloads, unit, options) in CASES.items():
            for network in (plain, labelled):
                for router, others in CORE.items():
                    for other in others:
                        network.nodes[router].run("ethtool", "-K", f"to-{other}", *offloads.split())
            rounds = [
                [rate(network, unit, options, arguments.seconds) for network in (plain, labelled)]
                for _ in range(arguments.rounds)
            ]
            medians = "".join(f"{statistics.median(rates):10.2f}" for rates in zip(*rounds, strict=True))
            ratios = [ours / theirs for theirs, ours in rounds]
            spread = f"({min(ratios):.2f}, {max(ratios):.2f})"
            print(f"{name:24}{medians} {unit:8}{statistics.median(ratios):5.2f} {spread}")


if __name__ == "__main__":
    main()

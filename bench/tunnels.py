"""Over wireguard-go: TCP along a line of three beside static routes, and an idle hub beside babeld.

Run as root: python -m bench.tunnels line [--seconds N] [--rounds N]
             python -m bench.tunnels hub [--peers N] [--idle S] [--patience S] [--cases one,each,babeld]

The line's rounds alternate over the very same tunnels: static routes for a second address of each host stand
beside the domain's. The hub's peers are real daemons, which take 60 MB each with their tunnel. babeld finds
its neighbours by multicast, so it needs a device for each peer. It has its default timers, and
split horizon, without which it does not converge here.
"""

import argparse
import json
import os
import re
import statistics
import subprocess
import tempfile
import time
from contextlib import closing
from itertools import filterfalse
from pathlib import Path

from tests.forwarding.traffic import Flow
from tests.forwarding.triangle import V4, V6
from tests.support.waiting import eventually
from tests.tunnels.sites import Sites

WILDCARD = '[interface."wg*"]'
STATIC = {V4: "10.99.0.{}", V6: "fd99::{}"}
CASES = {
    "one": "bestqosd, one device",
    "each": "bestqosd, a device each",
    "babeld": "babeld, a device each",
}


def megabits(sites, source, target, seconds):
    listen = ("iperf3", "--server", "--one-off", "--forceflush", "--interval", "0")
    with sites.spawn("c-host", *listen, stdout=subprocess.PIPE, text=True) as server:
        while "listening" not in server.stdout.readline():
            assert server.poll() is None
        options = ("--bind", source, "--time", str(seconds), "--congestion", "cubic", "--json")
        try:
            report = json.loads(sites.nodes["a-host"].run("iperf3", "--client", target, *options))
        finally:
            server.kill()
    return report["end"]["sum_received"]["bits_per_second"] / 1e6


def line(sites, seconds, rounds):
    for name in "abc":
        sites.add(name)
        sites.configure(name, WILDCARD)
    sites.join("a", "b")
    sites.join("b", "c")
    for family, static in STATIC.items():
        for end, n, way in (("a", 1, ("ba", "cb")), ("c", 3, ("ab", "bc"))):
            address = static.format(n)
            sites.nodes[f"{end}-host"].ip(f"address add {address} dev lo")
            sites.nodes[end].ip(f"route add {address} via {sites.addresses[f'{end}-host'][family]}")
            for router, towards in way:
                sites.nodes[router].ip(f"route add {address} dev wg-{towards}")
    sites.start(*"abc")
    sites.wait_converged()
    print(f"{'':6}{'static':>9}{'bestqosd':>10}{'':9}ratio (lowest, highest)")
    for name, family in (("IPv4", V4), ("IPv6", V6)):
        ways = (
            [STATIC[family].format(n) for n in (1, 3)],
            [sites.addresses[f"{n}-host"][family] for n in "ac"],
        )
        rates = [[megabits(sites, *ends, seconds) for ends in ways] for _ in range(rounds)]
        theirs, ours = (statistics.median(column) for column in zip(*rates, strict=True))
        ratios = [labelled / plain for plain, labelled in rates]
        spread = f"({min(ratios):.2f}, {max(ratios):.2f})"
        print(f"{name:6}{theirs:9.0f}{ours:10.0f} Mbit/s  {statistics.median(ratios):5.2f} {spread}")


class Hub:
    def __init__(self, sites, case):
        self.sites, self.case = sites, case
        sites.add("h")
        if case == "one":
            sites.wireguard("h", "wg0", "10.9.0.1/24")
        sites.configure("h", '[interface.wg0]\nneighbors = ["10.9.0.0/24"]' if case == "one" else WILDCARD)

    def connect(self, name, with_host):
        sites = self.sites
        if self.case == "one":
            sites.add_spoke(name, "h", with_host)
            sites.configure(name, '[interface.wg0]\nneighbors = ["10.9.0.1"]')
            return
        sites.add(name, with_host)
        sites.join(name, "h")
        sites.configure(name, WILDCARD)
        if self.case == "babeld":
            sites.nodes[name].ip("address add fe80::2/64 dev wg-h nodad")
            sites.nodes["h"].ip(f"address add fe80::1/64 dev wg-{name} nodad")

    def start(self, name, peers=()):
        sites = self.sites
        if self.case != "babeld":
            sites.start(name)
            eventually((sites.directory / f"{name}.sock").exists, 120)
        else:
            self._start_babeld(name, peers)
        # A real hub does not share its processors with its peers. The systemd unit gives it -5.
        os.setpriority(os.PRIO_PROCESS, sites.daemons[name].pid, -5 if peers else 19)

    def _start_babeld(self, name, peers):
        sites = self.sites
        own = ("10.255.0.0/24", "fd00::/64")
        lines = [*(f"redistribute local ip {one} allow" for one in own), "redistribute local deny"]
        options = [word for one in ("default type tunnel split-horizon true", *lines) for word in ("-C", one)]
        devices = [f"wg-{peer}" for peer in peers or "h"]
        command = ("babeld", "-c", "/dev/null", "-I", "", "-S", "", *options, *devices)
        sites.daemons[name] = sites.spawn(name, *command, stderr=subprocess.DEVNULL)

    def wait_for_routes(self, timeout_s):
        """Until each router's kernel has a route to every other's loopbacks. Returns those that lack one."""
        deadline, waiting = time.monotonic() + timeout_s, list(self.sites.daemons)
        while (waiting := list(filterfalse(self._has_routes, waiting))) and time.monotonic() < deadline:
            time.sleep(2)
        return waiting

    def _has_routes(self, name):
        queries = ("-4 route show root 10.255.0.0/24", "-6 route show root fd00::/64")
        routes = [route for query in queries for route in self.sites.nodes[name].ip_json(query)]
        usable = {route["dst"] for route in routes if route.get("dev", "lo") != "lo"}
        return len(usable) == 2 * (len(self.sites.daemons) - 1)


def processor_s(pid):
    return sum(map(int, Path(f"/proc/{pid}/stat").read_text().split()[13:15])) / os.sysconf("SC_CLK_TCK")


def hub(sites, case, peers, idle_s, patience_s):
    star, names = Hub(sites, case), [f"s{n}" for n in range(peers)]
    for name in names:
        star.connect(name, with_host=name in names[:2])
    for name in names:
        star.start(name)
    began = time.monotonic()
    star.start("h", names)
    lacking = star.wait_for_routes(patience_s)
    if case != "babeld":
        sites.wait_converged(600)
    took = f"all routes {time.monotonic() - began:.0f} s after the hub's start"
    if lacking:
        took = f"{len(lacking)} routers lacked routes after {patience_s} s"
    time.sleep(30)
    pid = sites.daemons["h"].pid
    before = processor_s(pid)
    time.sleep(idle_s)
    load = (processor_s(pid) - before) / idle_s
    megabytes = int(re.search(r"VmRSS:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1000
    print(f"{CASES[case]:26}{load:6.1%} of a core {megabytes:6.1f} MB; {took}", flush=True)
    if case == "babeld":
        return
    with Flow(sites, "s0-host", "s1-host", V4) as flow, flow.losing_nothing(200):
        star.connect("late", with_host=True)
        star.start("late")
        assert not star.wait_for_routes(patience_s)
    assert sites.reaches("late", "s0", V6)
    lost = sites.log("h").count("reason=silence")
    print(
        f"{'':26}one more peer cost a call between two others no packet; {lost} sessions fell silent in all"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shape", choices=("line", "hub"))
    parser.add_argument("--seconds", type=int, default=3)
    parser.add_argument("--rounds", type=int, default=11)
    parser.add_argument("--peers", type=int, default=200)
    parser.add_argument("--idle", type=int, default=60)
    parser.add_argument("--patience", type=int, default=300)
    parser.add_argument("--cases", default=",".join(CASES))
    arguments = parser.parse_args()
    for case in arguments.cases.split(",") if arguments.shape == "hub" else [None]:
        with tempfile.TemporaryDirectory() as directory, closing(Sites(Path(directory), "")) as sites:
            if case:
                hub(sites, case, arguments.peers, arguments.idle, arguments.patience)
            else:
                line(sites, arguments.seconds, arguments.rounds)


if __name__ == "__main__":
    main()

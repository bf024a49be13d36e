"""Namespaces and cables, and what is done to a cable to slow, cut or unplug it.

Rate, delay and faults are all applied in the wiring closet, where a router can neither see nor undo them. A
frame enters at its sender's jack, where it may be lost at random, waits in that jack's modem, is delayed, and
leaves by the cable's other jack, whose queue drops it if the cable is cut. A router's own interfaces get no
qdisc.
"""

import json
import os
import sys
import time
from collections.abc import Iterator
from typing import Literal

from bestqosd.errors import BestqosError
from bestqosd.lab.blueprint import Blueprint, Cable, CableState, End, Node
from bestqosd.lab.places import Places
from bestqosd.lab.system.namespaces import disable_offloads, run_batch, set_sysctls
from bestqosd.lab.system.processes import last_log_line, launch, living_pid
from bestqosd.lab.wiring import delay_line, loss, modem
from bestqosd.lab.wiring.delay_line import jack_name

Impairment = Literal["none", "netem", "delay-line"]

ROUTER_SYSCTLS = {
    "net.ipv4.ip_forward": 1,
    "net.ipv4.conf.all.rp_filter": 0,
    "net.ipv4.conf.default.rp_filter": 0,
    "net.ipv6.conf.all.disable_ipv6": 0,
    "net.ipv6.conf.all.forwarding": 1,
}
_HOST_SYSCTLS = {"net.ipv6.conf.all.disable_ipv6": 0}
_NO_DAD = {"net.ipv6.conf.all.accept_dad": 0, "net.ipv6.conf.default.accept_dad": 0}

# The kernel reports a lost carrier at once only on a veth whose ifindex differs from its peer's.
FIRST_JACK_INDEX = 100_000


def build(places: Places, blueprint: Blueprint, impair: bool) -> Impairment:
    netns = {name: places.netns(node) for name, node in blueprint.nodes.items()}
    run_batch(None, "ip", (f"netns add {name}" for name in (places.closet, *netns.values())))
    set_sysctls(places.closet, {"net.ipv6.conf.default.disable_ipv6": 1})
    for node in blueprint.nodes.values():
        set_sysctls(netns[node.name], _NO_DAD | (_HOST_SYSCTLS if node.is_host else ROUTER_SYSCTLS))
    run_batch(places.closet, "ip", _veth_commands(blueprint, netns))
    impairment: Impairment = "none"
    if impair and blueprint.cables:
        impairment = "netem" if _has_netem(places) else "delay-line"
        _add_modems(places, blueprint)
    _join_jacks(places, blueprint, impairment)
    for node in blueprint.nodes.values():
        _configure_node(netns[node.name], node, blueprint.ends_at(node.name))
    return impairment


def apply_state(places: Places, impairment: Impairment, number: int, cable: Cable, was: CableState) -> None:
    if "cut" in (was, cable.state):
        # No frame may slip through between cut and down. So the jacks go down before their queues stop
        # dropping, and come up only after the queues have started to.
        if cable.state == "down":
            _set_jacks(places, number, "down")
        run_batch(places.closet, "tc", _jack_queues(impairment, number, cable))
    _set_jacks(places, number, "down" if cable.state == "down" else "up")


def apply_delays(places: Places, impairment: Impairment, number: int, cable: Cable) -> None:
    if impairment == "netem":
        run_batch(places.closet, "tc", _jack_queues(impairment, number, cable))
    else:
        delay_line.set_delay(places.delay_table, 2 * number, cable.a.delay_us)
        delay_line.set_delay(places.delay_table, 2 * number + 1, cable.b.delay_us)


def apply_loss(places: Places, number: int, cable: Cable, sender: End) -> None:
    jack = 2 * number + cable.ends.index(sender)
    run_batch(places.closet, "tc", [loss.filter_command(jack, sender.loss)])


def apply_queues(places: Places, number: int, cable: Cable) -> None:
    ends = enumerate(cable.ends, 2 * number)
    run_batch(places.closet, "tc", (modem.queue_command(jack, end, cable.mtu) for jack, end in ends))


def read_addresses(netns: str) -> tuple[str | None, str | None]:
    """A node's first global address of each family; those on the loopback come first."""
    found = [
        address
        for interface in json.loads(run_batch(netns, "ip", ["address show"]))
        for address in interface["addr_info"]
        if address.get("scope") == "global"
    ]

    def first(family: str) -> str | None:
        return next((address["local"] for address in found if address["family"] == family), None)

    return first("inet"), first("inet6")


def _veth_commands(blueprint: Blueprint, netns: dict[str, str]) -> Iterator[str]:
    def plug(end: End, cable: Cable) -> str:
        return f"name {end.interface} netns {netns[end.node]} mtu {cable.mtu}"

    for number, cable in enumerate(blueprint.cables):
        for jack, end in enumerate(cable.ends, 2 * number):
            own = f"name {jack_name(jack)} index {FIRST_JACK_INDEX + jack} mtu 65535 up"
            yield f"link add {own} type veth peer {plug(end, cable)}"
    for index, cable in enumerate(blueprint.access, FIRST_JACK_INDEX + 2 * len(blueprint.cables)):
        yield f"link add {plug(cable.b, cable)} index {index} type veth peer {plug(cable.a, cable)}"


def _has_netem(places: Places) -> bool:
    try:
        run_batch(places.closet, "tc", ["qdisc add dev lo root netem", "qdisc delete dev lo root"])
    except BestqosError:
        return False
    return True


def _add_modems(places: Places, blueprint: Blueprint) -> None:
    links, queues = [], []
    for number, cable in enumerate(blueprint.cables):
        for jack, end in enumerate(cable.ends, 2 * number):
            links += modem.veth_commands(jack)
            queues += modem.tc_commands(jack, end, cable.mtu)
            # A redirected frame would stay charged to the socket that sent it, and a full queue would hold
            # that socket back as no real modem can. A copy belongs to no socket, so that goes on instead.
            queues += _pass_frames(jack_name(jack), f"mirror dev {modem.name(jack)} drop")
    run_batch(places.closet, "ip", links)
    run_batch(places.closet, "tc", queues)


def _join_jacks(places: Places, blueprint: Blueprint, impairment: Impairment) -> None:
    if impairment == "delay-line":
        _start_delay_line(places, [end.delay_us for cable in blueprint.cables for end in cable.ends])
        return
    lines = []
    for jack in range(2 * len(blueprint.cables)):
        source = modem.outlet_name(jack) if impairment == "netem" else jack_name(jack)
        lines += _pass_frames(source, f"redirect dev {jack_name(jack ^ 1)}")
    if impairment == "netem":
        for number, cable in enumerate(blueprint.cables):
            lines += _jack_queues(impairment, number, cable)
    run_batch(places.closet, "tc", lines)


def _pass_frames(source: str, how: str) -> list[str]:
    return [
        f"qdisc add dev {source} ingress",
        f"filter add dev {source} ingress protocol all u32 match u32 0 0 action mirred egress {how}",
    ]


def _start_delay_line(places: Places, delays_us: list[int]) -> None:
    delay_line.create_table(places.delay_table, delays_us)
    log, pid_file = places.delay_table.with_suffix(".log"), places.delay_table.with_suffix(".pid")
    module = [sys.executable, "-P", "-m", delay_line.__name__, str(places.delay_table)]
    launch(["ip", "netns", "exec", places.closet, *module], os.environ, log, pid_file)
    while delay_line.READY not in log.read_text():
        if living_pid(pid_file) is None:
            raise BestqosError(f"the delay line did not start: {last_log_line(log)}")
        time.sleep(0.01)


def _jack_queues(impairment: Impairment, number: int, cable: Cable) -> Iterator[str]:
    for jack, sender in enumerate((cable.b, cable.a), 2 * number):
        if impairment == "netem":
            percent = 100 if cable.is_cut(sender) else 0
            queue = f"netem limit 100000 delay {sender.delay_us}us loss {percent}%"
        else:
            queue = f"pfifo limit {0 if cable.is_cut(sender) else 1000}"
        yield f"qdisc replace dev {jack_name(jack)} root handle 1: {queue}"


def _set_jacks(places: Places, number: int, state: str) -> None:
    run_batch(places.closet, "ip", (f"link set {jack_name(2 * number + side)} {state}" for side in (0, 1)))


def _configure_node(netns: str, node: Node, ends: list[tuple[End, Cable]]) -> None:
    disable_offloads(netns, (end.interface for end, _ in ends if end.bandwidth_kbps is not None))
    interfaces = ("lo", *(end.interface for end, _ in ends))
    run_batch(netns, "ip", (*(f"link set dev {name} up" for name in interfaces), *node.addressing))
    set_sysctls(netns, node.sysctls)

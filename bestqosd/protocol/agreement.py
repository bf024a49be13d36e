"""Where routers differ, or the domain outgrows a limit. Routing goes on regardless, so each is only shown."""

from collections import Counter
from collections.abc import Iterator

from bestqosd.protocol.fib import LABEL_BYTES, SMALLEST_IPV6_MTU
from bestqosd.protocol.router import Router
from bestqosd.protocol.snapshot import Snapshot
from bestqosd.protocol.wire.messages import Node

_ECHO_KBIT = 3.5
"""What is sent to a neighbour in each `detect`, with the answers to its own echoes if it has the same."""


def disagreements(router: Router) -> list[str]:
    found: dict[str, list[str]] = {}
    snapshot = router.snapshot()
    mine = snapshot.node(snapshot.settings.id)
    if mine:
        for theirs in snapshot.nodes_unlike(mine):
            for difference in _differences(mine, theirs):
                found.setdefault(difference, []).append(theirs.router)
    lines = [f"{_some(names)}: {difference}" for difference, names in sorted(found.items())]
    lines += [f"the domain has more than {one}; the rest are ignored" for one in snapshot.exceeded_limits()]
    return [*lines, *_mtu_troubles(snapshot), *_echo_troubles(snapshot)]


def _echo_troubles(snapshot: Snapshot) -> Iterator[str]:
    watched = Counter(one.interface for one in snapshot.adjacencies() if one.watched)
    for interface, count in watched.items():
        link = snapshot.settings.link(interface.name)
        if link and link.detect_s and count * _ECHO_KBIT / link.detect_s > link.speed_kbps(interface) / 10:
            yield f"echoes take over a tenth of the bandwidth of {interface.name}; raise its detect"


def _mtu_troubles(snapshot: Snapshot) -> Iterator[str]:
    # No ICMP error makes a host's IPv6 packets smaller than 1,280 bytes, and no router may fragment them.
    needed = SMALLEST_IPV6_MTU + LABEL_BYTES * (2 if snapshot.settings.relay_tables else 1)
    narrow: dict[str, None] = {}
    for neighbor in snapshot.adjacencies():
        here, there = neighbor.interface, neighbor.hello
        if max(SMALLEST_IPV6_MTU, here.mtu) != there.mtu:
            yield f"{there.router}: MTU {there.mtu}, but {here.mtu} on {here.name} here; the lower is used"
        nominal = min(here.mtu, there.mtu)
        if neighbor.largest is not None:
            lost = f"over {neighbor.largest}" if neighbor.largest else f"of {SMALLEST_IPV6_MTU}"
            outcome = "routes allow for it" if neighbor.largest else "such packets are lost"
            yield (
                f"the link to {there.router} on {here.name} silently drops packets {lost} bytes, "
                f"though its MTU is {nominal}; {outcome}"
            )
        if neighbor.mtu and neighbor.mtu < needed:
            actual = neighbor.largest or nominal
            loss = f"loses large IPv6 packets; with labels they need {needed + actual - neighbor.mtu}"
            narrow[f"{here.name} has an MTU of {actual}, and {loss}"] = None
    yield from narrow
    beyond = snapshot.path_mtus(SMALLEST_IPV6_MTU)
    if beyond and not narrow:
        yield (
            f"paths to {_some(list(beyond))} have an MTU of {min(beyond.values())}, "
            f"and lose large IPv6 packets, which need {SMALLEST_IPV6_MTU}"
        )


def _differences(mine: Node, theirs: Node) -> list[str]:
    found = []
    if mine.metrics != theirs.metrics:
        found.append(f"metrics {', '.join(theirs.metrics)}, but {', '.join(mine.metrics)} here")
    if mine.relay_tables != theirs.relay_tables:
        kinds = ("best-set", "relay")
        found.append(f"{kinds[theirs.relay_tables]} tables, but {kinds[mine.relay_tables]} tables here")
    found += [
        f"tag {name} has id {number}, but tag {my_name} has id {my_number} here"
        for name, number in theirs.tags
        for my_name, my_number in mine.tags
        if (name == my_name) != (number == my_number)
    ]
    my_names, my_numbers = {name for name, _ in mine.tags}, {number for _, number in mine.tags}
    found += [
        f"tag {name} (id {number}) is not defined here"
        for name, number in theirs.tags
        if name not in my_names and number not in my_numbers
    ]
    return found


def _some(names: list[str]) -> str:
    return ", ".join(sorted(names)[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")

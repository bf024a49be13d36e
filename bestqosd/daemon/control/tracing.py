"""The JSON of `trace`: a class's labels, followed from each member of its group."""

import asyncio
import time
from collections.abc import Sequence

from bestqosd.daemon.control.explaining import Target
from bestqosd.daemon.control.route_views import Json
from bestqosd.daemon.driver import Driver
from bestqosd.errors import BestqosError
from bestqosd.protocol.wire.messages import Hop
from bestqosd.units import quoted

_TIMEOUT_S = 3.0


async def trace(driver: Driver, destination: str, class_name: str, tags: Sequence[str]) -> Json:
    router, target = driver.router, Target(driver, destination, tags)
    origin, choice = target.choice(class_name)
    if target.local:
        raise BestqosError(f"{quoted(destination)} is local, or in the main table, so it has no labels")
    if choice is None:
        raise BestqosError(
            f"class {quoted(class_name)} has no route to {quoted(destination)}; see `bestqos explain`"
        )
    serials = [router.start_trace(choice.push._replace(group=(member,))) for member in choice.push.group]
    driver.wake()
    slowest_us = max(member.weight.delay_us for member in choice.group)
    deadline = time.monotonic() + _TIMEOUT_S + 2e-6 * min(slowest_us, 5_000_000)
    try:
        while True:
            traces = list(map(router.snapshot().trace, serials))
            if all(map(_complete, traces)) or time.monotonic() >= deadline:
                break
            await asyncio.sleep(0.01)
    finally:
        for serial in serials:
            router.end_trace(serial)
    group: list[Json] = [
        {
            "share": round(member.share, 4),
            "delivered": (hops[max(hops)].action, hops[max(hops)].router) == ("deliver", origin),
            "hops": [_hop_json(distance, hops[distance]) for distance in sorted(hops)],
        }
        for member, hops in zip(choice.group, traces, strict=True)
    ]
    return {
        "destination": destination,
        "class": class_name,
        "delivered": all(one["delivered"] for one in group),
        "hops": group[0]["hops"],
        "group": group,
    }


def _hop_json(distance: int, hop: Hop) -> Json:
    ways = hop.group or ()
    total = sum(way.weight for way in ways)
    return {
        "hop": distance,
        "router": hop.router,
        "action": hop.action,
        "labels": hop.labels,
        "interface": hop.interface,
        "group": [
            {
                "interface": way.interface,
                "next_hop": way.next_hop,
                "labels": way.labels,
                "share": round(way.weight / total, 4),
            }
            for way in ways
        ],
    }


def _complete(hops: dict[int, Hop]) -> bool:
    return max(hops) < len(hops) and hops[max(hops)].action not in ("push", "swap")

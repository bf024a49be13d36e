"""The JSON of `show` for everything but routes."""

import os
import time
from typing import Annotated

from msgspec import Meta

from bestqosd import __version__
from bestqosd.daemon.driver import Driver
from bestqosd.protocol.links import bandwidth_kbps
from bestqosd.protocol.messages import Link, unpack_policy
from bestqosd.protocol.router import Router
from bestqosd.protocol.settings import ClassSettings
from bestqosd.routing.expression import describe_policy
from bestqosd.routing.traffic import Level
from bestqosd.routing.weights import Metric, Weight, weight_json

Json = dict[str, object]
_ALL_METRICS = tuple(Metric)


def status(driver: Driver) -> Json:
    router, settings, now = driver.router, driver.config.settings, time.monotonic()
    counters = {
        **router.journal.counters,
        **driver.sockets.counters,
        **driver.dataplane.counters,
        **driver.classifier.stats,
        "netlink_overflows": driver.watch.overflows,
        "retransmissions": router.journal.counters["retransmissions"]
        + sum(session.sender.retransmissions for session in router.neighbors.sessions.values()),
    }
    best = router.domain.best
    thinned = 0 if best is None or settings.relay_tables else best.thinned_count
    troubles = [
        *driver.config.warnings,
        *router.journal.warnings(now),
        *driver.misfits,
        *driver.sockets.trouble.values(),
        driver.classifier_trouble,
        driver.state_trouble,
        driver.dataplane.failed and f"the kernel has refused {driver.dataplane.failed} entries; see the log",
        thinned
        and f"the budget of {settings.max_routes} routes has thinned the sets of {thinned} destinations",
    ]
    return {
        "id": settings.id,
        "version": __version__,
        "pid": os.getpid(),
        "dataplane": driver.dataplane.name,
        "dataplane_reason": driver.dataplane.reason,
        "uptime_s": round(now - driver.started_at, 1),
        "metrics": [metric.word for metric in settings.metrics],
        "topology": "full" if settings.full_topology else "vectors",
        "tables": "relay" if settings.relay_tables else "best-set",
        "authenticated": bool(settings.keys),
        "drained": router.links.drained,
        "restarting": router.handover.adopted is not None,
        "neighbors": len(router.neighbors.sessions),
        "destinations": len(router.offers.selected),
        "routes": sum(map(len, router.offers.selected.values())),
        "labels": len(router.labels.by_number) + (router.labels.egress is not None),
        "prefixes": len(router.edge.prefixes.origins),
        "thinned": thinned,
        "converged": driver.converged,
        "revision": router.revision,
        "warnings": [trouble for trouble in troubles if trouble],
        "counters": dict(sorted(counters.items())),
    }


def interfaces(driver: Driver) -> Json:
    router, settings = driver.router, driver.config.settings
    rows = []
    for name, state in sorted(driver.watch.states.items()):
        row: Json = {"name": name, "role": "core" if name in settings.links else "edge", "state": state}
        if present := driver.watch.links.get(name):
            row |= {"index": present.index, "mtu": present.mtu}
        if (interface := driver.watch.interfaces.get(name)) and (link := settings.links.get(name)):
            ports = [port for port in router.handover.live.values() if port.key[0] == interface.index]
            speed = bandwidth_kbps(link, interface)
            configured = Weight(link.delay_us or 0, speed, link.cost, link.jitter_us, link.loss)
            row |= weight_json(next((port.weight for port in ports if port.mtu), configured), _ALL_METRICS)
            row |= {
                "measured": link.delay_us is None,
                "allow": describe_policy(link.policy, settings.tags),
                "load": _load(router, interface.index),
                "level": router.links.level(interface.index).name.lower(),
                "neighbors": len(ports),
            }
        rows.append(row)
    return {"interfaces": rows}


def neighbors(router: Router) -> Json:
    now, names = time.monotonic(), {index: one.name for index, one in router.neighbors.interfaces.items()}
    ports = [*router.handover.live.values(), *(port for port in router.handover.ended if port.table)]
    rows = [
        {
            "id": port.neighbor,
            "interface": port.session.interface.name,
            "address": port.session.address,
            "state": "up" if port.live else "stale",
            "uptime_s": round(now - port.session.started_at, 1) if port.live else 0,
            "labels": len(port.table),
        }
        for port in ports
    ]
    rows += [
        {
            "id": candidate.router,
            "interface": names[index],
            "address": address,
            "state": "damped" if candidate.damped else "one-way",
            "uptime_s": 0,
            "labels": 0,
        }
        for (index, address), candidate in router.neighbors.candidates.items()
        if (index, address) not in router.neighbors.sessions
    ]
    return {"neighbors": sorted(rows, key=lambda row: (str(row["interface"]), str(row["id"])))}


def topology(driver: Driver) -> Json:
    router, settings = driver.router, driver.config.settings
    lives = {node.router: node.life for node in router.vectors.nodes()}
    indexes = {one.name: index for index, one in router.neighbors.interfaces.items()}
    links = [
        link
        for record in router.vectors.records.values()
        if isinstance(link := record.fact, Link) and lives.get(link.router) == link.life
        if not link.up or router.domain.uses(record)
    ]
    prefixes = {**router.edge.prefixes.by_router, settings.id: driver.watch.advertised}
    return {
        "source": settings.id,
        "complete": settings.full_topology,
        "routers": [
            {
                "id": name,
                "prefixes": sorted(prefixes.get(name, ())),
                "reachable": name in router.domain.reachable,
            }
            for name in sorted({*lives, *(link.tail for link in links)})
        ],
        "links": [
            {
                "from": link.router,
                "to": link.tail,
                "interface": link.interface,
                "up": link.up,
                **weight_json(link.weight, _ALL_METRICS),
                "allow": describe_policy(unpack_policy(link.policy), settings.tags),
                "level": Level(link.level).name.lower(),
                "load": _load(router, indexes.get(link.interface)) if link.router == settings.id else None,
            }
            for link in sorted(links, key=lambda link: (link.router, link.tail, link.interface))
        ],
    }


async def classes(driver: Driver) -> Json:
    counters = await driver.classifier.counters()
    return {
        "classes": [
            {
                "name": one.name,
                "match": driver.config.matches.get(one.name),
                "prefer": one.requirement.prefer.word,
                "bounds": bounds_json(one),
                "fallback": "refuse" if one.requirement.refuse else "nearest",
                "deflect": one.deflect,
                "packets": counters.get(one.name, (0, 0))[0],
                "bytes": counters.get(one.name, (0, 0))[1],
                "misses": _misses(driver.router, one),
            }
            for one in driver.config.settings.classes
        ]
    }


async def flows(driver: Driver, limit: Annotated[int, Meta(ge=0, le=100_000)] = 1000) -> Json:
    return {"flows": await driver.classifier.flows(limit), "reason": driver.classifier.flows_reason}


def bounds_json(one: ClassSettings) -> dict[str, int]:
    bounds = dict(one.requirement.bounds)
    return weight_json(Weight(*(bounds.get(metric, 0) for metric in Metric)), list(bounds))


def _misses(router: Router, one: ClassSettings) -> list[str]:
    """The destinations to which no route for untagged traffic meets the class's bounds."""
    weights = {
        destination: [offer.weight for offer in offers if offer.policy & 1]
        for destination, offers in router.offers.selected.items()
    }
    return sorted(
        name for name, routes in weights.items() if routes and all(map(one.requirement.misses, routes))
    )


def _load(router: Router, index: int | None) -> float | None:
    occupancy = None if index is None else router.links.occupancy.get(index)
    return None if index is None else round(occupancy.load if occupancy else 0.0, 3)

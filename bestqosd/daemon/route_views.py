"""The JSON of `show routes` and `show labels`."""

import difflib

from bestqosd.errors import BestqosError
from bestqosd.protocol.port import Offer
from bestqosd.protocol.router import Router
from bestqosd.protocol.selection import shares
from bestqosd.routing.expression import describe_policy
from bestqosd.routing.traffic import EVERYTHING, Level
from bestqosd.routing.weights import weight_json
from bestqosd.units import quoted

Json = dict[str, object]


def routes(router: Router, destination: str | None = None) -> Json:
    selected, best = router.offers.selected, router.domain.best
    names = sorted(selected) if destination is None else [known_router(router, destination)]
    sets = {name: best_set(router, name) for name in names}
    return {
        "source": router.settings.id,
        "compute_ms": round(best.compute_ms, 3) if best else 0.0,
        "routes": {name: ordinary for name, (ordinary, _) in sets.items()},
        "detours": {name: detours for name, (_, detours) in sets.items() if detours},
        "thinned": [
            name for name in names if router.domain.thinned(name) or name in router.offers.approximate
        ],
    }


def best_set(router: Router, destination: str) -> tuple[list[Json], list[Json]]:
    """The routes of the best set, and those that are kept only as ways around congestion."""
    ordinary, detours = [], []
    for offer, share in shares(router.offers.selected.get(destination, ()), router.settings.metrics).items():
        if share & EVERYTHING:
            ordinary.append(route_json(router, offer, share & EVERYTHING))
        else:
            detours.append(route_json(router, offer, offer.policy))
    return ordinary, detours


def route_json(router: Router, offer: Offer, traffic: int) -> Json:
    labels = router.labels.by_destination.get(offer.destination, ())
    return {
        **weight_json(offer.weight, router.settings.metrics),
        "path": [router.settings.id, *offer.path],
        "allow": describe_policy(traffic, router.settings.tags),
        "label": next((label.number for label in labels if label.offer is offer and not label.retired), None),
        "out_label": offer.label,
        "interface": offer.port.session.interface.name,
        "next_hop": offer.port.neighbor,
        "mtu": offer.mtu,
        "level": Level(offer.level).name.lower(),
    }


def labels(router: Router) -> Json:
    me, egress = router.settings.id, router.labels.egress
    rows: list[Json] = []
    if egress:
        rows.append({"label": egress.label, "destination": me, "action": "pop", "state": "active", "rank": 0})
    rows += [
        {
            "label": number,
            "destination": label.offer.destination,
            "action": "swap",
            "state": "retired" if label.retired else "active",
            "rank": label.rank,
            "out_label": label.offer.label,
            "interface": label.offer.port.session.interface.name,
            "next_hop": label.offer.port.neighbor,
            "allow": describe_policy(label.policy, router.settings.tags),
        }
        for number, label in sorted(router.labels.by_number.items())
    ]
    return {"labels": rows}


def known_router(router: Router, name: str) -> str:
    known = {*router.vectors.by_router, *router.offers.selected}
    if name in known:
        return name
    close = difflib.get_close_matches(name[:64], known, n=1)
    hint = f"did you mean {quoted(close[0])}?" if close else "`bestqos show topology` lists those known here"
    raise BestqosError(f"no router is called {quoted(name)}; {hint}")

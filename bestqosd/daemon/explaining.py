"""Which path a class takes to a destination, and why that one."""

from collections.abc import Collection, Sequence
from ipaddress import ip_network

from bestqosd.daemon.route_views import Json, best_set, known_router, route_json
from bestqosd.errors import BestqosError
from bestqosd.protocol.edge import Choice
from bestqosd.protocol.layout import relays
from bestqosd.protocol.router import Router
from bestqosd.protocol.settings import ClassSettings
from bestqosd.routing.choice import choose
from bestqosd.routing.notation import format_metric
from bestqosd.routing.weights import Metric, Weight, weight_json
from bestqosd.units import quoted


class Target:
    """A router, an address or a prefix, as the edge tables see it for traffic with some tags."""

    def __init__(self, router: Router, own: Collection[str], destination: str, tags: Sequence[str]):
        self._router = router
        self.assignment = sum({1 << _tag_id(router, name) for name in tags})
        self.prefix: str | None = None
        self.origins: tuple[str, ...] = (destination,)
        if destination not in router.vectors.by_router:
            try:
                network = ip_network(destination.partition("%")[0], strict=False)
            except ValueError:
                known_router(router, destination)
            else:
                self._look_up(str(network), own)

    @property
    def local(self) -> bool:
        return not self.origins or self.origins == (self._router.settings.id,)

    def choice(self, class_name: str) -> tuple[str | None, Choice | None]:
        """The router that a new flow of the class goes to, and how."""
        edge = self._router.edge
        key = edge.layout.key(class_named(self._router, class_name).name, self.assignment)
        origin = (self.prefix and self.origins and edge.origin(key, self.prefix)) or next(
            iter(self.origins), None
        )
        return origin, None if origin is None else edge.tables[key].choices.get(origin)

    def _look_up(self, prefix: str, own: Collection[str]) -> None:
        book = self._router.edge.prefixes
        self.prefix = book.longest_match(prefix)
        if self.prefix is None:
            raise BestqosError(
                f"no router advertises a prefix that holds {prefix}, and the main table has none"
            )
        if self.prefix in own:
            self.origins = (self._router.settings.id,)
        else:
            self.origins = () if self.prefix in book.thrown else book.origins.get(self.prefix, ())


def class_named(router: Router, name: str) -> ClassSettings:
    for one in router.settings.classes:
        if one.name == name:
            return one
    names = ", ".join(quoted(one.name) for one in router.settings.classes)
    raise BestqosError(f"no class is called {quoted(name)}; this router has {names}")


def explain(
    router: Router, own: Collection[str], destination: str, class_name: str | None, tags: Sequence[str]
) -> Json:
    target = Target(router, own, destination, tags)
    classes = router.settings.classes if class_name is None else (class_named(router, class_name),)
    rows = [_explain_class(router, target, one) for one in classes]
    origin = target.choice(classes[-1].name)[0]
    return {
        "destination": destination,
        "router": origin,
        "prefix": target.prefix,
        "tags": list(tags),
        "classes": rows,
        "routes": [] if origin is None else best_set(router, origin)[0],
    }


def _explain_class(router: Router, target: Target, one: ClassSettings) -> Json:
    origin, choice = target.choice(one.name)
    route = None
    if choice is not None:
        route = route_json(router, choice.offer, choice.offer.policy)
        route |= weight_json(choice.weight, router.settings.metrics)
        route["path"] = [router.settings.id, *choice.offer.path, *choice.onward[1:]]
    return {
        "class": one.name,
        "router": origin,
        "route": route,
        "meets_bounds": choice is not None and not one.requirement.misses(choice.weight),
        "reason": _reason(router, target, one, origin, choice),
        "relay": choice.onward[0] if choice and choice.onward else None,
        "labels": list(choice.push.group[0].labels) if choice else [],
    }


def _reason(
    router: Router, target: Target, one: ClassSettings, origin: str | None, choice: Choice | None
) -> str:
    if origin is None or target.local:
        return "it is local, or the main table's route is as long or longer, so no label is pushed"
    requirement = one.requirement
    selected = router.offers.selected.get(origin, ())
    permitted = [offer for offer in selected if offer.policy >> target.assignment & 1]
    if choice is None:
        if permitted:
            nearest = min((offer.weight for offer in permitted), key=requirement.order)
            return f"refused: no route meets the bounds; the nearest has {_shortfall(one, nearest)}"
        return "refused: no link policy admits this traffic" if selected else "the router is unreachable"
    if choice.onward:
        return f"the cheapest route is too slow; probes found one in time through {choice.onward[0]}"
    if choice.offer not in selected:
        return "a last resort: the best set has no route for now, but this label may still forward"
    standard = choose(permitted, requirement)
    if standard and standard.level > choice.offer.level and standard.weight != choice.weight:
        return f"new flows step aside: the usual route, through {' '.join(standard.path)}, is congested"
    if requirement.misses(choice.weight):
        return f"no route meets the bounds; this is the nearest, with {_shortfall(one, choice.weight)}"
    fitting = sum(not requirement.misses(offer.weight) for offer in permitted)
    among = f"the {fitting} routes" if fitting > 1 else "the only route"
    within = " within the bounds" if requirement.bounds else ""
    if relays(router.settings, (requirement, 0)) and fitting < len(permitted):
        return "the least-delay route: the cheapest misses the delay bound, and no cheaper relay is known"
    best = "highest" if requirement.prefer is Metric.BANDWIDTH else "lowest"
    return f"{best} {requirement.prefer.word} of {among}{within}" if fitting > 1 else among + within


def _shortfall(one: ClassSettings, weight: Weight) -> str:
    limits = dict(one.requirement.bounds)
    return " and ".join(
        f"{miss.word} {format_metric(miss, weight[miss])} against {format_metric(miss, limits[miss])}"
        for miss in one.requirement.misses(weight)
    )


def _tag_id(router: Router, name: str) -> int:
    settings = router.settings
    usable = [tag for tag, number in settings.tags.items() if settings.matched_tags >> number & 1]
    if name not in usable:
        raise BestqosError(f"this router sets no tag {quoted(name)}; it sets {', '.join(usable) or 'none'}")
    return settings.tags[name]

"""The sections that become the protocol's `Settings`: [router], [interface.NAME] and [congestion]."""

import functools
from collections.abc import Callable, Mapping

from bestqosd.config.allow import read_allow
from bestqosd.config.document import Table, suggestion
from bestqosd.errors import BestqosError
from bestqosd.forwarding.names import INTERNAL_INTERFACES
from bestqosd.protocol import settings
from bestqosd.protocol.settings import CongestionSettings, LinkSettings
from bestqosd.routing.notation import parse_link_metric, parse_metric_name, parse_metrics
from bestqosd.routing.weights import DEFAULT_METRICS, Metric
from bestqosd.units import format_duration, format_fraction, parse_duration_us, parse_fraction

RELAY_METRICS = (Metric.DELAY, Metric.COST)
MAX_INTERFACES = 1024

_LINK_KEYS = (*(metric.word for metric in Metric), "allow")
_HELLOS_TO_DEAD = 4
_INTERFACE_HINTS = {
    "metric": 'did you mean "cost"?',
    "latency": 'did you mean "delay"?',
    **dict.fromkeys(("passive", "stub"), 'for an interface with no routers behind it, write role = "edge"'),
    **dict.fromkeys(("hello", "dead"), "this key belongs under [router]"),
}


def read_id(router: Table) -> str:
    router.require("id")
    name = router.text("id")
    if not name.isprintable() or name != name.strip():
        raise router.error("id", "must be printable text with no space at either end")
    if len(name.encode()) > settings.MAX_ID_BYTES:
        raise router.error("id", f"is longer than {settings.MAX_ID_BYTES} bytes")
    return name


def read_metrics(router: Table) -> tuple[Metric, ...]:
    metrics: tuple[Metric, ...] = DEFAULT_METRICS
    if "metrics" in router:
        with_commas = isinstance(router.values["metrics"], str)
        words = (
            router.text("metrics")
            if with_commas
            else [m.word for m in router.items("metrics", parse_metric_name)]
        )
        with router.blaming("metrics"):
            metrics = parse_metrics(words)
    if not has_relay_tables(router):
        return metrics
    if not set(RELAY_METRICS) <= set(metrics):
        raise router.error("metrics", 'tables = "relay" needs both delay and cost')
    if "metrics" in router and metrics != RELAY_METRICS:
        router.warn("metrics", 'tables = "relay" uses only delay and cost')
    return RELAY_METRICS


def has_relay_tables(router: Table) -> bool:
    return router.choice("tables", "best-set", "relay") == "relay"


def read_timers(router: Table) -> tuple[float, float, float]:
    """The hello, dead and grace intervals."""
    hello_s = _seconds(
        router, "hello", settings.Settings.hello_s, settings.MIN_HELLO_S, settings.MAX_DEAD_S / 2
    )
    usual_s = min(_HELLOS_TO_DEAD * hello_s, settings.MAX_DEAD_S)
    dead_s = _seconds(router, "dead", usual_s, 0, settings.MAX_DEAD_S)
    if dead_s < 2 * hello_s:
        least = format_duration(2e6 * hello_s)
        raise router.error(
            "dead", f"must be at least two hellos, {least}, or one late hello drops a neighbour"
        )
    return hello_s, dead_s, _seconds(router, "grace", settings.Settings.grace_s, 0, settings.MAX_GRACE_S)


def read_interfaces(
    document: Table, tags: Mapping[str, int]
) -> tuple[dict[str, LinkSettings], dict[str, bool]]:
    """The core interfaces; and the edge interfaces, each with whether it trusts DSCP."""
    links, edges = {}, {}
    if isinstance(document.values.get("interface"), list):
        raise document.error("interface", "each has a section in single brackets, such as [interface.eth1]")
    section = document.table("interface")
    if len(section.values) > MAX_INTERFACES:
        raise section.error(None, f"there are {len(section.values)}, and the limit is {MAX_INTERFACES}")
    for name, values in section.values.items():
        if not isinstance(values, dict):
            raise section.error(
                name, "belongs in a section that names its interface, such as [interface.eth1]"
            )
        table = section.table(name)
        _check_name(table, name)
        table.allow("role", "trust_dscp", *_LINK_KEYS, hints=_INTERFACE_HINTS)
        if table.choice("role", "core", "edge") == "edge":
            for key in _LINK_KEYS:
                if key in table:
                    raise table.error(key, 'describes a link between routers, but the role is "edge"')
            edges[name] = table.flag("trust_dscp", True)
        elif "trust_dscp" in table:
            raise table.error("trust_dscp", 'applies only with role = "edge"')
        else:
            links[name] = _read_link(table, tags)
    return links, edges


def _check_name(table: Table, name: str) -> None:
    for key, value in table.values.items():
        if isinstance(value, dict):
            raise table.error(key, f'a name with a dot goes in quotes: [interface."{name}.{key}"]')
    if (
        not 0 < len(name.encode()) < 16
        or not name.isprintable()
        or set(name) & set(" /:")
        or name in (".", "..")
    ):
        raise table.error(None, "Linux names an interface with 1 to 15 bytes, and no space, slash or colon")
    if set(name) & set('*?"\\'):
        raise table.error(None, "name each interface in full, without wildcards, quotes or backslashes")
    if name in INTERNAL_INTERFACES:
        raise table.error(None, "bestqosd makes this interface for its own use")


def _read_link(table: Table, tags: Mapping[str, int]) -> LinkSettings:
    def parser(metric: Metric) -> Callable[[str], int]:
        return functools.partial(parse_link_metric, metric)

    usual = LinkSettings()
    delay_us = table.quantity("delay", _parse_delay, usual.delay_us)
    for key in ("jitter", "loss"):
        if delay_us is None and key in table:
            raise table.error(key, 'is measured when delay = "measure"; remove one or the other')
    return LinkSettings(
        delay_us=delay_us,
        bandwidth_kbps=table.quantity("bandwidth", parser(Metric.BANDWIDTH), None),
        cost=table.quantity("cost", parser(Metric.COST), usual.cost),
        jitter_us=table.quantity("jitter", parser(Metric.JITTER), usual.jitter_us),
        loss=table.quantity("loss", parser(Metric.LOSS), usual.loss),
        policy=read_allow(table, tags),
    )


def _parse_delay(text: str) -> int | None:
    if text.strip().lower() == "measure":
        return None
    if text.isalpha():
        raise BestqosError(
            f"unknown value {text!r}; {suggestion(text, ('measure', 'a duration such as 4ms'))}"
        )
    return parse_link_metric(Metric.DELAY, text)


def read_congestion(document: Table) -> CongestionSettings | None:
    if "congestion" not in document:
        return None
    table, usual = document.table("congestion"), CongestionSettings()
    table.allow("deflection", "critical", "hysteresis", "stability", "interval", "smoothing")
    found = CongestionSettings(
        deflection=table.quantity("deflection", parse_fraction, usual.deflection),
        critical=table.quantity("critical", parse_fraction, usual.critical),
        hysteresis=table.quantity("hysteresis", parse_fraction, usual.hysteresis),
        stability_s=_seconds(table, "stability", usual.stability_s, 0, 3600),
        interval_s=_seconds(table, "interval", usual.interval_s, 0.01, 60),
        smoothing=table.quantity("smoothing", parse_fraction, usual.smoothing),
    )
    for lower, higher in (("deflection", "critical"), ("hysteresis", "deflection")):
        low, high = getattr(found, lower), getattr(found, higher)
        if low >= high:
            cause = f"{lower} ({format_fraction(low)}) must be below {higher} ({format_fraction(high)})"
            raise table.error(lower if lower in table else higher, cause)
    if not found.smoothing:
        raise table.error("smoothing", "must be above 0, or the average would never move")
    return found


def _seconds(table: Table, key: str, default: float, lowest: float, highest: float) -> float:
    value = table.quantity(key, lambda text: parse_duration_us(text) / 1e6, default)
    if not lowest <= value <= highest:
        low, high, found = (format_duration(seconds * 1e6) for seconds in (lowest, highest, value))
        raise table.error(key, f"must be from {low} to {high}, not {found}")
    return value

"""The sections that become the protocol's `Settings`: [router] and [congestion]."""

from bestqosd.config.document import Table
from bestqosd.protocol import settings
from bestqosd.protocol.fib import LABEL_PORT
from bestqosd.protocol.settings import CongestionSettings
from bestqosd.routing.notation import parse_metric_name, parse_metrics
from bestqosd.routing.weights import DEFAULT_METRICS, Metric
from bestqosd.units import format_duration, format_fraction, parse_duration_us, parse_fraction

RELAY_METRICS = (Metric.DELAY, Metric.COST)

_HELLOS_TO_DEAD = 4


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


def read_port(router: Table) -> int:
    port = router.integer("port", settings.DEFAULT_PORT, 1, 65535)
    if port == LABEL_PORT:
        raise router.error("port", f"{port} is the port of labelled packets")
    return port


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

"""`bestqos show`: what a running router holds."""

from typing import Annotated, Any

import typer

from bestqosd.cli.cells import cell, heading, print_rows, with_members
from bestqosd.cli.output import JsonFlag, print_json, printable
from bestqosd.control import request
from bestqosd.routing.weights import Metric

METRIC_KEYS = tuple(metric.json_key for metric in Metric)
_RECENT_SHOWN = 10

app = typer.Typer(no_args_is_help=True, help="Show what the router holds.")


def ask(context: typer.Context, command: str, as_json: bool, **arguments: Any) -> Any:
    """The daemon's answer, for the caller to print; with --json it is printed here, and the command ends."""
    answer = request(context.obj, command, **arguments)
    if as_json:
        print_json(answer)
        raise typer.Exit
    return answer


@app.command()
def status(context: typer.Context, as_json: JsonFlag = False) -> None:
    """Health, sizes, warnings and counters."""
    answer = ask(context, "show status", as_json)
    warnings, counters = answer.pop("warnings"), answer.pop("counters")
    for key, value in answer.items():
        print(f"{heading(key).capitalize():18}{printable(cell(key, value))}")
    print()
    print_rows(({"counter": name, "count": n} for name, n in counters.items() if n), ("counter", "count"), "")
    for warning in warnings:
        print(f"\nWarning: {printable(warning)}")


@app.command()
def interfaces(context: typer.Context, as_json: JsonFlag = False) -> None:
    """Configured interfaces, with their metrics, load and queues."""
    keys = ("name", "role", "state", "mtu", *METRIC_KEYS, "allow", "load", "level", "neighbors")
    rows = ask(context, "show interfaces", as_json)["interfaces"]
    print_rows(rows, keys, "No interface is configured.")
    queues = [
        {**queue, "interface": row["name"], "discipline": row["discipline"], "queue": queue["name"]}
        for row in rows
        for queue in row.get("queues", ())
    ]
    if queues:
        print()
        print_rows(queues, ("interface", "discipline", "queue", "packets", "drops", "backlog_bytes"), "")
    for row in rows:
        if row.get("unanswered"):
            print(f"\nCalled on {printable(row['name'])}, with no session: {', '.join(row['unanswered'])}")


@app.command()
def neighbors(context: typer.Context, as_json: JsonFlag = False) -> None:
    """Adjacent routers."""
    keys = ("id", "interface", "address", "state", "uptime_s", "labels", "encapsulation", "mtu", "delay_us")
    rows = ask(context, "show neighbors", as_json)["neighbors"]
    print_rows(rows, (*keys, "condition"), "No neighbour has been heard.")


@app.command()
def repairs(context: typer.Context, as_json: JsonFlag = False) -> None:
    """Each link's way round, or why it has none, and the latest diversions."""
    answer = ask(context, "show repairs", as_json)
    rows = []
    for link in answer["repairs"]:
        # A way has an interface of its own, which must not take the place of the link's.
        first, *others = [{**way, "interface": None, "by": way["interface"]} for way in link["ways"]] or [{}]
        rows += [first | link, *others]
    keys = ("interface", "neighbor", "state", "diverted", "packets", "path", "by", "out_label", "delay_us")
    print_rows(rows, (*keys, "allow", "reason"), "No neighbour is up.")
    if recent := answer["recent"][:_RECENT_SHOWN]:
        print()
        print_rows(recent, ("time", "age_s", "event", "interface", "neighbor", "cause", "loss_ppm"), "")


@app.command()
def topology(context: typer.Context, as_json: JsonFlag = False) -> None:
    """The routers, prefixes and links that this router knows."""
    answer = ask(context, "show topology", as_json)
    print_rows(answer["routers"], ("id", "reachable", "prefixes"), "")
    print()
    print_rows(
        answer["links"], ("from", "to", "interface", "up", *METRIC_KEYS, "allow", "level"), "No links."
    )
    if not answer["complete"]:
        print("\nThese are the links that this router and its neighbours use; the domain may have more.")


@app.command()
def routes(
    context: typer.Context,
    destination: Annotated[str | None, typer.Argument(help="Only the routes to this router.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """The best set to each router."""
    answer = ask(context, "show routes", as_json, destination=destination)
    rows = [
        {**route, "destination": "" if position else name, "note": note}
        for name in answer["routes"]
        for position, (route, note) in enumerate(
            [(route, None) for route in answer["routes"][name]]
            + [(route, "around congestion") for route in answer["detours"].get(name, ())]
        )
    ]
    keys = ("destination", *METRIC_KEYS, "allow", "interface", "out_label", "share", "path", "note")
    print_rows(with_members(rows), keys, "No routes.")
    if answer["thinned"]:
        print(
            f"\nNot the whole best set, because of a route budget: {printable(cell('', answer['thinned']))}"
        )


@app.command()
def labels(context: typer.Context, as_json: JsonFlag = False) -> None:
    """This router's MPLS labels."""
    keys = ("label", "destination", "action", "out_label", "interface", "next_hop", "share")
    rows = with_members(
        {**row, "explicit_path": cell("path", row.get("path"))}
        for row in ask(context, "show labels", as_json)["labels"]
    )
    print_rows(rows, (*keys, "allow", "rank", "state", "explicit_path"), "No labels.")


@app.command()
def groups(context: typer.Context, as_json: JsonFlag = False) -> None:
    """Where a class's flows share several paths."""
    keys = ("class", "destination", "share", *METRIC_KEYS, "interface", "path")
    print_rows(with_members(ask(context, "show groups", as_json)["groups"]), keys, "Each class has one path.")


@app.command()
def classes(context: typer.Context, as_json: JsonFlag = False) -> None:
    """Traffic classes, their counters, and the destinations where they miss their bounds."""
    settings = ("name", "match", "prefer", "bounds", "fallback", "deflect", "queue", "spread", "duplicate")
    keys = (*settings, "packets", "bytes", "misses")
    print_rows(ask(context, "show classes", as_json)["classes"], keys, "")


@app.command()
def flows(
    context: typer.Context,
    limit: Annotated[int, typer.Option(min=1, max=100_000, help="List at most this many.")] = 1000,
    as_json: JsonFlag = False,
) -> None:
    """Tracked connections and their classes."""
    answer = ask(context, "show flows", as_json, limit=limit)
    keys = (
        "protocol",
        "source",
        "source_port",
        "destination",
        "destination_port",
        "class",
        "by_worker",
        "slot",
    )
    print_rows(answer["flows"], keys, f"No flows: {answer['reason']}." if answer["reason"] else "No flows.")

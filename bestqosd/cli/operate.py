"""The commands that question or change a running router."""

import json
from typing import Annotated

import typer

from bestqosd.cli.cells import cell, print_rows, with_members
from bestqosd.cli.output import JsonFlag, print_json, printable, warn
from bestqosd.cli.show import METRIC_KEYS, ask
from bestqosd.control import request, stream

Destination = Annotated[str, typer.Argument(help="A router, an address or a prefix.")]
ClassName = Annotated[str | None, typer.Option("--class", metavar="NAME", help="The traffic class.")]
Tags = Annotated[str, typer.Option(metavar="A,B", help="The tags that the traffic has.")]


def explain(
    context: typer.Context,
    destination: Destination,
    class_name: ClassName = None,
    tags: Tags = "",
    as_json: JsonFlag = False,
) -> None:
    """Which path each class takes to a destination, and why that one."""
    answer = ask(
        context, "explain", as_json, destination=destination, class_name=class_name, tags=_names(tags)
    )
    if answer["prefix"]:
        print(
            printable(f"{destination} is in {answer['prefix']}, of {answer['router'] or 'the main table'}.")
        )
        print()
    for one in answer["classes"]:
        route = one["route"]
        print(printable(f"{one['class']}: {cell('path', route['path']) if route else 'no labelled path'}"))
        if route:
            print("  " + cell("", {key: route[key] for key in METRIC_KEYS if key in route}))
            relay = f", relay {one['relay']}" if one["relay"] else ""
            print(printable(f"  push {cell('', one['labels'])} on {route['interface']}{relay}"))
        for member in one["group"] if len(one.get("group", ())) > 1 else ():
            share, path = (cell(key, member[key]) for key in ("share", "path"))
            print(printable(f"  {share:>4} of flows: {path}, on {member['interface']}"))
        if copy := one.get("copy"):
            path, delay = (cell(key, copy[key]) for key in ("path", "delay_us"))
            push = f"push {copy['out_label']} on {copy['interface']}"
            print(printable(f"  copy: {path}, delay {delay}, {push}"))
        if one.get("queue", "normal") != "normal":
            print(f"  queue: {one['queue']}")
        print(printable(f"  why: {one['reason']}"))
    if answer["routes"]:
        print(f"\nThe best set to {printable(answer['router'])}:")
        print_rows(answer["routes"], (*METRIC_KEYS, "allow", "path"), "")


def trace(
    context: typer.Context,
    destination: Destination,
    class_name: ClassName = None,
    tags: Tags = "",
    as_json: JsonFlag = False,
) -> None:
    """Follow a class's installed labels through the routers, hop by hop."""
    answer = request(context.obj, "trace", destination=destination, class_name=class_name, tags=_names(tags))
    paths = answer.get("group", [answer])
    if as_json:
        print_json(answer)
    for number, path in enumerate(() if as_json else paths):
        if len(paths) > 1:
            print("\n" * bool(number) + f"{cell('share', path['share'])} of flows:")
        print_rows(
            with_members(path["hops"]), ("hop", "router", "action", "labels", "interface", "share"), ""
        )
    for path in paths:
        if not path["delivered"]:
            warn(f"the trace to {destination} ends at {path['hops'][-1]['router']}")
    if not answer["delivered"]:
        raise typer.Exit(1)


def monitor(
    context: typer.Context,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON document for each event.")] = False,
) -> None:
    """Print events as they happen, until interrupted."""
    for event in stream(context.obj, "monitor", None):
        if as_json:
            print(json.dumps(event), flush=True)
            continue
        clock, name = cell("time", event.pop("time")), event.pop("event").replace("_", " ")
        print(printable(f"{clock} {name}  {cell('', event)}").rstrip(), flush=True)
    warn("the daemon has stopped")


def reload(context: typer.Context, as_json: JsonFlag = False) -> None:
    """Read the configuration again and apply what differs."""
    answer = ask(context, "reload", as_json)
    for warning in answer["warnings"]:
        warn(warning)
    print("Reloaded." if answer["changed"] else "Nothing has changed.")


def drain(context: typer.Context, as_json: JsonFlag = False) -> None:
    """Move transit traffic to other routers, without loss."""
    ask(context, "drain", as_json)
    print("Drained: transit traffic passes here only where it has no other path.")


def undrain(context: typer.Context, as_json: JsonFlag = False) -> None:
    """Carry transit traffic again."""
    ask(context, "undrain", as_json)
    print("Carrying transit traffic.")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]

"""`bestqos classify`: try a configuration's classes and tags on a capture."""

from collections import Counter
from ipaddress import ip_address
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bestqosd.cli.output import JsonFlag, print_json, print_table, warn

if TYPE_CHECKING:
    from bestqosd.classifier.replay.router import Outcome


def classify(
    capture: Annotated[Path, typer.Argument(help="A pcap or pcapng file, compressed with gzip or not.")],
    config: Annotated[Path, typer.Option("--config", "-c", help="A file with [[class]] and [[tag]] tables.")],
    as_json: JsonFlag = False,
) -> None:
    """Show the class and the tags that a router would give each packet of a capture."""
    from bestqosd.classifier.replay.capture import read_capture
    from bestqosd.classifier.replay.router import replay
    from bestqosd.config import load_policy

    policy = load_policy(config)
    outcomes = replay(read_capture(capture, warn), policy)
    if as_json:
        print_json({"packets": [_entry(outcome) for outcome in outcomes]})
        return
    # A capture has far more packets than anyone would read, so people get a row for each flow.
    counts, first = Counter(outcomes), {}
    for number, outcome in reversed(list(enumerate(outcomes, 1))):
        first[outcome] = number
    rows = [
        [
            first[outcome],
            count,
            *_flow(outcome),
            outcome.class_name or "-",
            ", ".join(outcome.tags),
            outcome.note,
        ]
        for outcome, count in counts.items()
    ]
    print_table(["First", "Packets", "Protocol", "Source", "Destination", "Class", "Tags", "Note"], rows)
    totals = Counter(outcome.class_name for outcome in outcomes)
    print()
    print_table(["Class", "Packets"], [[entry.name, totals[entry.name]] for entry in policy.classes])


def _entry(outcome: "Outcome") -> dict[str, object]:
    note = {"note": outcome.note} if outcome.note else {}
    return {"class": outcome.class_name, "tags": list(outcome.tags), **note}


def _flow(outcome: "Outcome") -> list[str]:
    from bestqosd.classifier.language.headers import PORTED, protocol_name

    flow = outcome.flow
    if flow is None:
        return ["", "", ""]
    cells = [protocol_name(flow.protocol)]
    for packed, port in ((flow.source, flow.source_port), (flow.destination, flow.destination_port)):
        address = ip_address(packed)
        host = f"[{address}]" if address.version == 6 else str(address)
        cells.append(f"{host}:{port}" if flow.protocol in PORTED and port else str(address))
    return cells

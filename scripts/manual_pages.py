"""Writes the three manual pages, from the commands' own help and from docs/.

python -m scripts.manual_pages DIRECTORY
"""

import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import typer
from markdown_it import MarkdownIt
from markdown_it.tree import SyntaxTreeNode

from bestqosd import __version__
from bestqosd.cli.app import app
from bestqosd.daemon.main import grammar

DOCS = Path(__file__).parents[1] / "docs"

_FONTS = {"strong": "B", "em": "I"}
_ESCAPES = {"\\": r"\e", "-": r"\-", "'": r"\(aq", '"': r"\(dq", "`": r"\(ga", "~": r"\(ti", "^": r"\(ha"}


def escaped(text: str) -> str:
    plain = "".join(_ESCAPES.get(one, one) if one.isascii() else rf"\[u{ord(one):04X}]" for one in text)
    return re.sub(r"(?m)^\.", r"\\&.", plain)


def _inline(node: SyntaxTreeNode) -> str:
    inner = "".join(map(_inline, node.children))
    match node.type:
        case "text":
            return escaped(node.content)
        case "code_inline":
            return rf"\fB{escaped(node.content)}\fR"
        case "softbreak":
            return " "
        case "link":
            page = str(node.attrs["href"]).partition("#")[0]
            return f"{inner} [{escaped(page)}]" if page and not page.endswith(inner) else inner
        case "image":
            return ""
        case kind if kind in _FONTS:
            return rf"\f{_FONTS[kind]}{inner}\fR"
    return inner


def _table(node: SyntaxTreeNode) -> Iterator[str]:
    """Each row becomes a paragraph under its first cell, since a terminal is too narrow for the columns."""
    lines = (row for part in node.children for row in part.children)
    headings, *rows = ([_inline(cell) for cell in row.children] for row in lines)
    yield from (".TP", rf"\fI{headings[0]}\fR", rf"\fI{headings[-1]}\fR")
    for first, *middle, last in rows:
        notes = (f"{name.lower()}: {cell}" for name, cell in zip(headings[1:], middle, strict=False) if cell)
        yield from (".TP", first + (f" ({note})" if (note := "; ".join(notes)) else ""))
        yield last if last else r"\&"


def _blocks(nodes: Iterable[SyntaxTreeNode], paragraph: str = ".PP") -> Iterator[str]:
    for node in nodes:
        match node.type:
            case "heading":
                if node.tag != "h1":
                    yield f'{".SH" if node.tag == "h2" else ".SS"} "{_inline(node)}"'
            case "paragraph":
                yield from (paragraph, _inline(node))
            case "fence":
                yield from (".IP", ".EX", escaped(node.content.rstrip()), ".EE")
            case "table":
                yield from _table(node)
            case "bullet_list" | "ordered_list":
                for number, item in enumerate(node.children, 1):
                    yield rf".IP {number}. 4" if node.type == "ordered_list" else r".IP \(bu 2"
                    yield from list(_blocks(item.children, ".IP"))[1:]
            case other:
                raise SystemExit(f"a manual page cannot show Markdown's {other}")


def from_markdown(text: str) -> Iterator[str]:
    return _blocks(SyntaxTreeNode(MarkdownIt().enable("table").parse(text)).children)


def _options(records: Iterable[tuple[str, str]]) -> Iterator[str]:
    for names, meaning in records:
        yield from (".TP", rf"\fB{escaped(names)}\fR", escaped(" ".join(meaning.split())) or r"\&")


def _command(command: Any, name: str, parent: Any = None) -> Iterator[str]:
    context = command.context_class(command, parent, name, **command.context_settings)
    usage = escaped(" ".join(command.collect_usage_pieces(context)))
    synopsis = rf"\fB{escaped(context.command_path)}\fR {usage}"
    inner = getattr(command, "commands", {})
    if not parent:
        yield from (".SH SYNOPSIS", synopsis, ".SH DESCRIPTION")
    else:
        yield from (f'.SS "{escaped(context.command_path)}"', synopsis)
    for paragraph in command.help.split("\n\n"):
        yield from (".PP", escaped(" ".join(paragraph.split())))
    yield from _options(filter(None, (one.get_help_record(context) for one in command.params)))
    if not parent:
        yield ".SH COMMANDS"
    for word, subcommand in inner.items():
        yield from _command(subcommand, word, context)


def _daemon() -> Iterator[str]:
    parser = grammar()
    usage = parser.format_usage().partition(parser.prog)[2]
    yield from (".SH SYNOPSIS", rf"\fB{parser.prog}\fR {escaped(' '.join(usage.split()))}")
    yield from (".SH DESCRIPTION", escaped(parser.description or ""))
    yield from _options(
        (f"{', '.join(one.option_strings)} {one.metavar or ''}".strip(), one.help or "")
        for one in parser._actions  # noqa: SLF001
    )
    yield from from_markdown((DOCS / "operating.md").read_text())


def pages() -> dict[str, str]:
    """By file name."""
    bodies = {
        ("bestqos", 1, "inspect, operate and plan for bestqosd"): _command(
            typer.main.get_command(app), "bestqos"
        ),
        ("bestqosd.toml", 5, "configuration of bestqosd"): [
            ".SH DESCRIPTION",
            *from_markdown((DOCS / "configuration.md").read_text()),
        ],
        ("bestqosd", 8, "QoS routing daemon"): _daemon(),
    }
    written = {}
    for (name, section, summary), body in bodies.items():
        others = (rf"\fB{other}\fR({number})" for other, number, _ in bodies if other != name)
        lines = [
            f'.TH {name.upper()} {section} "" "bestqosd {__version__}"',
            *(".nh", ".ad l", ".SH NAME", rf"{name} \- {summary}", *body),
            *(
                '.SH "SEE ALSO"',
                ", ".join(others),
                ".PP",
                "The whole manual is in /usr/share/doc/bestqosd/docs.",
            ),
        ]
        written[f"{name}.{section}"] = "\n".join(lines) + "\n"
    return written


if __name__ == "__main__":
    for file_name, text in pages().items():
        Path(sys.argv[1], file_name).write_text(text)

"""Where each key of a TOML document stands, which tomllib does not say.

The text is known to be valid, so it is enough to cut it into statements and let tomllib read their keys.
"""

import re
import tomllib
from collections.abc import Iterator
from typing import Any

KeyPath = tuple[str | int, ...]

_TOKEN = re.compile(
    r'''"""(?:\\.|[^\\])*?"{3,5}|'{3}.*?'{3,5}|"(?:\\.|[^"\\])*"|'[^']*'|#[^\n]*|[^\s"'#\[\]{},=]+|\S|\n''',
    re.DOTALL,
)


def find_line(text: str, path: KeyPath) -> int | None:
    """The line of this key or list item; failing that, of the nearest thing that holds it."""
    lines: dict[KeyPath, int] = {}
    for found, line in _positions(text):
        for length in range(1, len(found) + 1):
            lines.setdefault(found[:length], line)
        if path in lines:
            break
    return next((lines[path[:n]] for n in range(len(path), 0, -1) if path[:n] in lines), None)


def _positions(text: str) -> Iterator[tuple[KeyPath, int]]:
    table: KeyPath = ()
    last_index: dict[KeyPath, int] = {}
    for statement in _statements(text):
        words = [word for word, _ in statement]
        if words[0] == "[":
            table = _only_path(tomllib.loads("".join(words)))
            if words[1] == "[":
                last_index[table] = last_index.get(table, -1) + 1
                table = (*table, last_index[table])
            yield table, statement[0][1]
        else:
            equals = words.index("=")
            key = table + _only_path(tomllib.loads("".join(words[:equals]) + "=0"))
            yield key, statement[0][1]
            for index, line in enumerate(_item_lines(statement[equals + 1 :])):
                yield (*key, index), line


def _statements(text: str) -> Iterator[list[tuple[str, int]]]:
    statement: list[tuple[str, int]] = []
    line, depth = 1, 0
    for word in (found[0] for found in _TOKEN.finditer(text + "\n")):
        if word == "\n" and not depth and statement:
            yield statement
            statement = []
        elif word[0] not in "#\n":
            statement.append((word, line))
            depth += _nesting(word)
        line += word.count("\n")


def _item_lines(value: list[tuple[str, int]]) -> Iterator[int]:
    depth, previous = 0, ""
    for word, line in value:
        if depth == 1 and previous in ("[", ","):
            yield line
        depth += _nesting(word)
        previous = word


def _nesting(word: str) -> int:
    return (word in ("[", "{")) - (word in ("]", "}"))


def _only_path(nested: Any) -> KeyPath:
    path: list[str] = []
    while isinstance(nested, dict) and nested:
        ((key, nested),) = nested.items()
        path.append(key)
    return tuple(path)

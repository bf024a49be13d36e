"""A TOML file as tables whose complaints name the file, the line and the key."""

import difflib
import re
import tomllib
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import msgspec

from bestqosd.config.positions import KeyPath, find_line
from bestqosd.errors import BestqosError
from bestqosd.text import read_text

MAX_FILE_BYTES = 4 << 20

_T = TypeVar("_T")
_D = TypeVar("_D")

_KIND_WORDS: Mapping[object, str] = {
    str: "text in quotes",
    int: "a whole number",
    bool: "true or false",
    str | int | float: 'a value such as "4ms", "10Gbit" or "50%"',
    str | bool: "an expression in quotes",
    str | int: "a name in quotes or a number",
    str | list[str]: 'a list of quoted values, such as ["a", "b"]',
}
_FOUND_WORDS = {str: "text", int: "a number", float: "a fraction", list: "this list", dict: "a table"}


class Origin(NamedTuple):
    """Where a value stands in the file that it was read from."""

    file: Path
    source: str
    path: KeyPath

    @property
    def place(self) -> str:
        line = find_line(self.source, self.path)
        return f"{self.file}:{line}" if line else str(self.file)


@dataclass(frozen=True)
class Table:
    file: Path
    source: str = field(repr=False)
    values: Mapping[str, Any] = field(repr=False)
    path: KeyPath = ()
    warnings: list[str] = field(default_factory=list)
    """Shared by all the tables of a file."""
    included: dict[KeyPath, Origin] = field(default_factory=dict, repr=False)
    """The values that came from other files, with all that they hold. It is shared too."""

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def error(self, key: str | None, cause: str, item: int | None = None) -> BestqosError:
        """A complaint about one key, one item of its list, or with no key the table itself."""
        path = self.path if key is None else (*self.path, key)
        place = self.origin(path if item is None else (*path, item)).place
        name = ".".join(part if part.isprintable() else repr(part) for part in path if isinstance(part, str))
        return BestqosError(f"{place}: {name}: {cause}")

    def origin(self, path: KeyPath) -> Origin:
        for length in range(len(path), 0, -1):
            if found := self.included.get(path[:length]):
                return found._replace(path=found.path + path[length:])
        return Origin(self.file, self.source, path)

    def warn(self, key: str | None, cause: str) -> None:
        self.warnings.append(str(self.error(key, cause)))

    @contextmanager
    def blaming(self, key: str | None, item: int | None = None) -> Iterator[None]:
        try:
            yield
        except BestqosError as error:
            raise self.error(key, str(error), item) from None

    def allow(self, *known: str, hints: Mapping[str, str] | None = None) -> None:
        for key in self.values:
            if key not in known:
                hint = (hints or {}).get(key) or suggestion(key, known)
                if key == "include":
                    hint = "it belongs at the top of the file, before any section"
                raise self.error(key, f"unknown {'key' if self.path else 'section'}; {hint}")

    def require(self, *keys: str) -> None:
        for key in keys:
            if key not in self:
                raise self.error(key, "is required")

    def table(self, key: str) -> "Table":
        """A section; one that is absent reads as empty."""
        values = self.values.get(key, {})
        if not isinstance(values, dict):
            name = ".".join(map(str, (*self.path, key)))
            raise self.error(key, f"must be a section headed [{name}], in single brackets")
        return replace(self, values=values, path=(*self.path, key))

    def tables(self, key: str, limit: int) -> list["Table"]:
        entries = self.values.get(key, [])
        if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
            raise self.error(key, f"each one is a section headed [[{key}]], in double brackets")
        if len(entries) > limit:
            raise self.error(key, f"there are {len(entries)}, and the limit is {limit}", limit)
        return [replace(self, values=entry, path=(*self.path, key, n)) for n, entry in enumerate(entries)]

    def typed(self, key: str, kind: Any, default: Any = None) -> Any:
        if key not in self:
            return default
        value = self.values[key]
        try:
            return msgspec.convert(value, kind)
        except msgspec.ValidationError:
            found = str(value).lower() if isinstance(value, bool) else _FOUND_WORDS.get(type(value), "a date")
            raise self.error(key, f"must be {_KIND_WORDS[kind]}, not {found}") from None

    def flag(self, key: str, default: bool) -> bool:
        return bool(self.typed(key, bool, default))

    def text(self, key: str, default: str = "") -> str:
        value: str = self.typed(key, str, default)
        if key in self and not value.strip():
            raise self.error(key, "is empty")
        return value

    def integer(self, key: str, default: int, lowest: int, highest: int) -> int:
        value: int = self.typed(key, int, default)
        if not lowest <= value <= highest:
            raise self.error(key, f"must be from {lowest} to {highest}, not {value}")
        return value

    def choice(self, key: str, *options: str) -> str:
        """One of `options`, in any letter case. The first is the default."""
        value = self.text(key, options[0]).strip().lower()
        if value not in options:
            raise self.error(key, f"unknown value {value!r}; {suggestion(value, options)}")
        return value

    def quantity(self, key: str, parse: Callable[[str], _T], default: _D) -> _T | _D:
        if key not in self:
            return default
        value = self.typed(key, str | int | float)
        with self.blaming(key):
            return parse(str(value))

    def items(self, key: str, parse: Callable[[str], _T]) -> list[_T]:
        """A list, in which a lone value may stand for a list of one."""
        value = self.typed(key, str | list[str], [])
        parsed = []
        for index, item in enumerate([value] if isinstance(value, str) else value):
            with self.blaming(key, index):
                parsed.append(parse(item.strip()))
        return parsed

    def location(self, key: str, default: Path) -> Path:
        """A path; a relative one starts from the directory of the file that gives it."""
        if key not in self:
            return default
        if not self.text(key).isprintable():
            raise self.error(key, "holds a control character")
        return self.origin((*self.path, key)).file.absolute().parent / self.text(key)


def read_file(file: Path) -> Table:
    source = read_text(file, MAX_FILE_BYTES)
    try:
        return Table(file, source, tomllib.loads(source))
    except tomllib.TOMLDecodeError as error:
        raise BestqosError(_syntax_message(file, source, str(error))) from None
    except (RecursionError, ValueError):
        raise BestqosError(f"{file}: a value is nested too deeply or is too long to read") from None


def suggestion(word: str, known: Collection[str]) -> str:
    word = word.lower()
    close = difflib.get_close_matches(word, known, 1) or [name for name in known if word in name.split("_")]
    return f'did you mean "{close[0]}"?' if close else f"the choices are {', '.join(known)}"


def _syntax_message(file: Path, source: str, message: str) -> str:
    """The line itself is not quoted: it could be a secret, pasted in the wrong place."""
    place = re.search(r" \(at line (\d+), column (\d+)\)$", message)
    if not place:
        return f"{file}: not valid TOML: {message}"
    line, cause = source.split("\n")[int(place[1]) - 1], message[: place.start()]
    if re.search("[\u2018\u2019\u201c\u201d]", line):
        cause += "; replace the curly quotes with straight ones"
    elif "\u00a0" in line:
        cause += "; replace the no-break space with a plain one"
    elif re.match(r"\s*\[interface\.[^\"']*[*?]", line):
        cause += '; a pattern goes in quotes, as in [interface."wg*"]'
    elif "overwrite" in cause:
        cause = "this key or section is given twice"
    elif re.match(r"\s*[\w.-]+\s*=\s*[^\s\"'{]", line) and "'" not in line and '"' not in line:
        cause += '; text, addresses and values with a unit go in quotes, as in delay = "4ms"'
    return f"{file}:{place[1]}: not valid TOML at column {place[2]}: {cause[0].lower()}{cause[1:]}"

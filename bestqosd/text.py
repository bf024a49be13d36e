"""Reading a text file as editors and spreadsheets really save it."""

import codecs
import os
from collections.abc import Callable

from bestqosd.errors import BestqosError

MIB = 1 << 20

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32-LE"),
    (codecs.BOM_UTF32_BE, "UTF-32-BE"),
    (codecs.BOM_UTF16_LE, "UTF-16-LE"),
    (codecs.BOM_UTF16_BE, "UTF-16-BE"),
    (codecs.BOM_UTF8, "UTF-8"),
)


def read_text(
    path: str | os.PathLike[str], limit: int = 16 * MIB, *, on_legacy: Callable[[str], None] | None = None
) -> str:
    """The file's text, with "\\n" line ends and no byte-order mark. Errors name the file.

    `limit` is in bytes. Bytes that are not Unicode are refused, unless `on_legacy` is given: then
    they are read as Windows-1252, and it is called with a sentence that says so.
    """
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise BestqosError(f"{path}: {getattr(error, 'strerror', None) or error}") from None
    if len(data) > limit:
        size = f"{limit // MIB} MiB" if limit % MIB == 0 else f"{limit} bytes"
        raise BestqosError(f"{path}: the file is larger than the limit of {size}")
    encoding = _unicode_encoding(data)
    try:
        text = data.decode(encoding or "UTF-8")
    except UnicodeDecodeError as error:
        # Accents that do decode show a damaged UTF-8 file, which a code page would garble.
        if on_legacy is None or encoding is not None or not data.decode(errors="ignore").isascii():
            line = _unix_lines(data[: error.start].decode(encoding or "UTF-8", "replace")).count("\n") + 1
            raise BestqosError(
                f"{path}: line {line}: byte 0x{data[error.start]:02x} is not {encoding or 'UTF-8'} text; "
                "save the file as UTF-8"
            ) from None
        on_legacy("the file is not UTF-8; read it as Windows-1252")
        text = data.decode("cp1252", "replace")
    # DOS tools end a file with Ctrl-Z.
    text = _unix_lines(text).lstrip("\ufeff").removesuffix("\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise BestqosError(f"{path}: line {line}: a NUL byte; this is not a text file")
    return text


def _unicode_encoding(data: bytes) -> str | None:
    """The encoding that a mark shows or, for unmarked UTF-16, the zero half of each ASCII character."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[:512:2], data[1:512:2]
    for high, low, encoding in ((odd, even, "UTF-16-LE"), (even, odd, "UTF-16-BE")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 8:
            return encoding
    return None


def _unix_lines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")

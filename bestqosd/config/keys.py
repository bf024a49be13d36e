"""The [[key]] sections and their files. No message here ever holds a key."""

import codecs
import os
import re
import stat
from pathlib import Path

from bestqosd.config.document import Table
from bestqosd.protocol.settings import MAX_KEYS

MIN_KEY_BYTES = 16
MAX_KEY_BYTES = 1024

_HOW = "make one with `(umask 077; head -c 32 /dev/urandom | base64 > FILE)`"
_LIKE_A_KEY = re.compile(r"[A-Za-z0-9+/=]{24,}")


def read_keys(document: Table) -> dict[int, bytes]:
    keys: dict[int, bytes] = {}
    router, tables = document.table("router"), document.tables("key", MAX_KEYS)
    authenticated = router.choice("authentication", "hmac", "none") == "hmac"
    if authenticated and not tables:
        raise router.error(
            "authentication", 'there is no [[key]]; add one, or set authentication = "none" to run without'
        )
    if tables and not authenticated:
        raise router.error("authentication", 'is "none", but there is a [[key]]; remove one or the other')
    for table in tables:
        table.allow("id", "file", hints=dict.fromkeys(("secret", "key"), 'put it in a file, named by "file"'))
        table.require("id", "file")
        key_id = table.integer("id", 0, 0, 255)
        if key_id in keys:
            raise table.error("id", f"another key has id {key_id}")
        keys[key_id] = _read_key(table)
    return keys


def _read_key(table: Table) -> bytes:
    path = table.location("file", Path())
    try:
        mode = os.stat(path).st_mode
        if not stat.S_ISREG(mode):
            raise table.error("file", f"{path} is not a regular file")
        with path.open("rb") as file:
            content = file.read(MAX_KEY_BYTES + 1)
    except OSError as error:
        if _LIKE_A_KEY.fullmatch(table.text("file")) and not _has_directory(table.text("file")):
            raise table.error("file", "there is no such file; give the key's path, not the key") from None
        hint = f"; {_HOW}" if isinstance(error, FileNotFoundError) else ""
        raise table.error("file", f"{path}: {error.strerror}{hint}") from None
    if len(content) > MAX_KEY_BYTES:
        raise table.error("file", f"{path} is longer than {MAX_KEY_BYTES} bytes, so it is not a key")
    key = _as_typed(content)
    if len(key) < MIN_KEY_BYTES:
        raise table.error("file", f"{path} holds {len(key)} bytes and a key needs {MIN_KEY_BYTES}; {_HOW}")
    if mode & stat.S_IWOTH:
        raise table.error("file", f"any user can change {path}; run `chmod 600` on it")
    if mode & stat.S_IROTH:
        table.warn("file", f"any user can read {path}; run `chmod 600` on it")
    return key


def _has_directory(text: str) -> bool:
    """Tells a path from a pasted key. Base64 has slashes too, but does not start with a real directory."""
    return text.startswith("/") and os.path.isdir("/" + text.split("/")[1])


def _as_typed(content: bytes) -> bytes:
    """The same line of text is the same key, however an editor saved it. Anything else is taken whole."""
    utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if utf16 else "utf-8-sig").strip()
    except UnicodeDecodeError:
        return content
    return "\n".join(text.splitlines()).encode() if "".join(text.split()).isprintable() else content

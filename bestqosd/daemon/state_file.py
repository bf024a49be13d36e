"""The little that a daemon saves for its successor. Without it, the successor starts cold."""

import contextlib
import logging
import os
import zlib
from pathlib import Path
from typing import Annotated

import msgspec

from bestqosd.protocol.fib import LABEL_BLOCK, LAST_LABEL, Saved

log = logging.getLogger(__name__)

VERSION = 1
_MAX_BYTES = 1 << 20


class _Document(msgspec.Struct):
    version: int
    label_blocks: list[Annotated[int, msgspec.Meta(ge=0, le=LAST_LABEL // LABEL_BLOCK)]]
    fingerprint: str
    neighbors: list[tuple[int, str]]
    drained: bool
    checksum: int


class StateFile:
    def __init__(self, path: Path):
        self.path = path
        self.trouble: str | None = None
        """Why the last write failed. Each `store` then tries again."""
        self.saved: Saved | None
        self.saved, self.drained = self._read() or (None, False)

    def store(self, saved: Saved, drained: bool) -> None:
        """Atomic but not synced: after a power cut the kernel state that it describes is gone too."""
        if (saved, drained) == (self.saved, self.drained) and not self.trouble:
            self.saved = saved  # The same object is quicker to compare next time.
            return
        self.saved, self.drained = saved, drained
        document = _Document(VERSION, *_fields(saved, drained), _checksum(saved, drained))
        draft = self.path.with_name(self.path.name + ".new")
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(msgspec.json.encode(document) + b"\n")
            os.replace(draft, self.path)
            self.trouble = None
        except OSError as error:
            known, self.trouble = self.trouble, f"{self.path}: {error.strerror}; the next start will be cold"
            if self.trouble != known:
                log.warning("%s", self.trouble)
            for path in (self.path, draft):
                with contextlib.suppress(OSError):
                    path.unlink()

    def _read(self) -> tuple[Saved, bool] | None:
        try:
            with self.path.open("rb") as file:
                document = msgspec.json.decode(file.read(_MAX_BYTES), type=_Document)
        except FileNotFoundError:
            return None
        except (OSError, ValueError, RecursionError, msgspec.DecodeError) as error:
            log.warning("%s is damaged (%s); starting cold", self.path, error)
            return None
        saved = Saved(frozenset(document.label_blocks), document.fingerprint, frozenset(document.neighbors))
        if document.version != VERSION:
            log.warning("%s has format %d, not %d; starting cold", self.path, document.version, VERSION)
        elif document.checksum != _checksum(saved, document.drained):
            log.warning("%s is damaged (wrong checksum); starting cold", self.path)
        elif not os.access(self.path.parent, os.W_OK, effective_ids=True):
            log.warning("%s cannot be replaced, so it may be out of date; starting cold", self.path)
        else:
            return saved, document.drained
        return None


def _fields(saved: Saved, drained: bool) -> tuple[list[int], str, list[tuple[int, str]], bool]:
    return sorted(saved.blocks), saved.fingerprint, sorted(saved.neighbors), drained


def _checksum(saved: Saved, drained: bool) -> int:
    return zlib.crc32(msgspec.json.encode(_fields(saved, drained)))

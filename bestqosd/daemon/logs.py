"""Log lines for journald, which adds its own time and reads a priority, and for terminals and files."""

import logging
import os
import sys

_PRIORITIES = ((logging.CRITICAL, 2), (logging.ERROR, 3), (logging.WARNING, 4), (logging.INFO, 6), (0, 7))


class _Formatter(logging.Formatter):
    default_msec_format = "%s.%03d"

    def __init__(self, journal: bool) -> None:
        super().__init__()
        self._journal = journal

    def format(self, record: logging.LogRecord) -> str:
        if self._journal:
            prefix = f"<{next(priority for level, priority in _PRIORITIES if record.levelno >= level)}>"
        else:
            prefix = f"{self.formatTime(record)} {record.levelname.lower():7} "
        lines = [record.getMessage()]
        if record.exc_info:
            lines += ["| " + line for line in self.formatException(record.exc_info).split("\n")]
        return "\n".join(prefix + _printable(line) for line in lines)


def set_up_logging(level: str = "info") -> None:
    """Log to standard error. Calling it again changes the level. Libraries report only trouble."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(_stderr_is_journal()))
    threshold = logging.getLevelNamesMapping()[level.upper()]
    logging.basicConfig(level=max(threshold, logging.WARNING), handlers=[handler], force=True)
    logging.getLogger("bestqosd").setLevel(threshold)


def _stderr_is_journal() -> bool:
    """The variable is inherited by shells in a terminal too, so it must name this very stream."""
    try:
        status = os.fstat(sys.stderr.fileno())
    except (OSError, ValueError):
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"


def _printable(text: str) -> str:
    """A name that came from a file or a neighbour can neither start a line nor drive a terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)

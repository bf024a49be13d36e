"""The one kind of error that users see as a message instead of a traceback."""

from collections.abc import Iterator
from contextlib import contextmanager


class BestqosError(Exception):
    """A mistake in the input or something the machine lacks. The text names the cause."""


@contextmanager
def blaming(culprit: object) -> Iterator[None]:
    """Start the message of any error inside with the file or option that is at fault."""
    try:
        yield
    except BestqosError as error:
        raise BestqosError(f"{culprit}: {error}") from None

"""The one kind of error that users see as a message instead of a traceback."""


class BestqosError(Exception):
    """A mistake in the input or something the machine lacks. The text names the cause."""

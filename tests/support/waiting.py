"""Tests poll for what they expect instead of sleeping."""

import asyncio
import inspect
import time

from bestqosd.errors import BestqosError


def eventually(check, timeout_s=20, interval_s=0.05):
    """Call `check` until it neither fails nor returns something false other than None."""
    deadline = time.monotonic() + timeout_s
    while True:
        try:
            return _passed(check())
        except (AssertionError, BestqosError):
            if time.monotonic() > deadline:
                raise
        time.sleep(interval_s)


async def eventually_async(check, timeout_s=20, interval_s=0.02):
    """`eventually` inside an event loop; `check` may be a coroutine function."""
    deadline = time.monotonic() + timeout_s
    while True:
        try:
            result = check()
            return _passed(await result if inspect.isawaitable(result) else result)
        except (AssertionError, BestqosError):
            if time.monotonic() > deadline:
                raise
        await asyncio.sleep(interval_s)


def _passed(result):
    assert result is None or result, f"still {result!r}"
    return result

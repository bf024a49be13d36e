"""Traffic that goes on while a test changes something."""

import threading
from contextlib import contextmanager


@contextmanager
def repeating(action):
    """Call `action` over and over in another thread, which starts in this one's network namespace."""
    done = threading.Event()

    def repeat():
        while not done.is_set():
            action()

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()

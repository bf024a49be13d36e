"""Telling systemd that the daemon is ready, reloading or still alive. Elsewhere these do nothing."""

import logging
import os
import socket
import time

log = logging.getLogger(__name__)


def notify(text: str) -> None:
    """Send lines such as "READY=1" or "WATCHDOG=1". It never blocks and never raises."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")):
        return
    if "RELOADING=1" in text.split("\n") and "MONOTONIC_USEC=" not in text:
        text += f"\nMONOTONIC_USEC={time.monotonic_ns() // 1000}"
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as sock:
            sock.sendto(text.encode(errors="replace"), "\0" + address[1:] if address[0] == "@" else address)
    except OSError as error:
        log.warning("cannot notify systemd at %s: %s", address, error.strerror or error)


def watchdog_interval_s() -> float | None:
    """How often to send "WATCHDOG=1": a third of the unit's limit. None when nothing is watching."""
    limit_us = os.environ.get("WATCHDOG_USEC", "")
    if not limit_us.isdecimal() or os.environ.get("WATCHDOG_PID", str(os.getpid())) != str(os.getpid()):
        return None
    return int(limit_us) / 3e6 or None

"""The thread of detector.c, and what it needs opened."""

import mmap
import os
import secrets
import socket
import struct
import threading
from contextlib import ExitStack, suppress

from pyroute2.netlink import rtnl

from bestqosd.forwarding.links._detector import ffi, lib
from bestqosd.forwarding.shared import libbpf
from bestqosd.netlink.sockets import ROUTING, open_socket
from bestqosd.protocol.fib import Reading, Watch

LINK_NUMBERS = lib.LINK_NUMBERS
_SO_SNDBUFFORCE, _BUFFER_BYTES = 32, 8 << 20
_RECEIVED = struct.Struct("=8xI")


class Detector:
    def __init__(self, states: libbpf.Map) -> None:
        self.trouble: str | None = None
        self._state_bytes = states.shape.value_size
        with ExitStack() as resources:
            self._states = resources.enter_context(
                mmap.mmap(states.descriptor, LINK_NUMBERS * self._state_bytes)
            )
            memory = resources.enter_context(ffi.from_buffer(self._states))
            links = resources.enter_context(open_socket(ROUTING, [rtnl.RTNLGRP_LINK]))
            nudge, self.news = (os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC) for _ in range(2))
            for descriptor in (nudge, self.news):
                resources.callback(os.close, descriptor)
            packets = self._open_packets(resources)
            self._detector = lib.detector_new(memory, packets, links.fileno(), nudge, self.news)
            if self._detector == ffi.NULL:
                raise MemoryError
            resources.callback(lib.detector_free, self._detector)
            self._thread = threading.Thread(target=self._run, name="detector", daemon=True)
            self._thread.start()
            self._resources = resources.pop_all()

    def send_by(self, far: int) -> None:
        lib.detector_set(self._detector, far, False)

    def clear(self, link: int) -> None:
        """For another neighbour. Its count starts anywhere, so that it cannot pass for an earlier one's."""
        start, received = link * self._state_bytes, _RECEIVED.pack(secrets.randbits(32))
        self._states[start : start + self._state_bytes] = received.ljust(self._state_bytes, b"\0")

    def watch(self, link: int, watch: Watch | None) -> None:
        if watch is None:
            lib.detector_watch(self._detector, link, 0, 0, 0, False)
        else:
            cookie = watch.session and watch.session % (2**32 - 1) + 1
            timing = round(watch.detect_s * 1e9), watch.no_carrier
            lib.detector_watch(self._detector, link, watch.via.ifindex, cookie, *timing)

    def read(self, link: int) -> Reading:
        one = lib.detector_read(self._detector, link)
        counts = one.silences, one.sent, one.lost, one.sent_bytes
        return Reading(bool(one.answered), bool(one.silent), *counts, bool(one.queued), one.repaired)

    def take_news(self) -> None:
        with suppress(BlockingIOError):
            os.eventfd_read(self.news)

    def close(self) -> None:
        lib.detector_set(self._detector, 0, True)
        self._thread.join()
        self._resources.close()

    def _open_packets(self, resources: ExitStack) -> int:
        try:
            packets = resources.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0))
        except OSError as error:
            self.trouble = (
                f"silent and lossy links go unnoticed, since echoes cannot be sent ({error.strerror}); "
                "they need CAP_NET_RAW, and AF_PACKET in the unit's RestrictAddressFamilies"
            )
            return -1
        # Echoes that wait in one link's queue must not use up the room of the others'.
        with suppress(PermissionError):
            packets.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, _BUFFER_BYTES)
        return packets.fileno()

    def _run(self) -> None:
        # Without this, a busy machine only makes it slower to notice.
        with suppress(PermissionError):
            os.sched_setscheduler(0, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(1))
        lib.detector_run(self._detector)

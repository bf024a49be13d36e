"""Link delay for kernels without netem: one process in the wiring closet carries every cable's frames.

Usage: python -m bestqosd.lab.wiring.delay_line TABLE

The table is a file with one delay for each jack. The process maps it, so a change needs no message.
"""

import mmap
import os
import resource
import signal
import socket
import struct
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from bestqosd.lab.wiring import modem

READY = "carrying frames"

_DELAY_NS = struct.Struct("q")
_ETH_P_ALL = 3
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE, _SO_TIMESTAMPNS = 32, 33, 35
_BUFFER_BYTES = 8 << 20


def jack_name(jack: int) -> str:
    """A jack is an interface in the wiring closet. Jacks 2n and 2n + 1 face ends a and b of cable n."""
    return f"port{jack}"


def create_table(table: Path, delays_us: list[int]) -> None:
    table.write_bytes(b"".join(_DELAY_NS.pack(delay_us * 1000) for delay_us in delays_us))


def set_delay(table: Path, jack: int, delay_us: int) -> None:
    with table.open("r+b") as file, mmap.mmap(file.fileno(), 0) as memory, memoryview(memory) as view:
        # One aligned store, so that the reader never sees half of a value.
        view.cast("q")[jack] = delay_us * 1000


def _open_source(jack: int) -> socket.socket:
    """Takes frames as the modem sends them. At its outlet, those sent by two processors could swap places."""
    packets = _packet_socket(_SO_RCVBUFFORCE, socket.SO_RCVBUF)
    packets.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    packets.bind((modem.name(jack), _ETH_P_ALL))
    return packets


def _open_sink(jack: int) -> socket.socket:
    """Sends from the cable's other jack. Bound to no protocol, it receives nothing."""
    packets = _packet_socket(_SO_SNDBUFFORCE, socket.SO_SNDBUF)
    packets.bind((jack_name(jack ^ 1), 0))
    return packets


def _packet_socket(forced_buffer: int, plain_buffer: int) -> socket.socket:
    packets = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    try:
        packets.setsockopt(socket.SOL_SOCKET, forced_buffer, _BUFFER_BYTES)
    except PermissionError:
        packets.setsockopt(socket.SOL_SOCKET, plain_buffer, _BUFFER_BYTES)
    return packets


def main() -> None:
    from bestqosd.lab._delay_line import ffi, lib

    with open(sys.argv[1], "r+b") as file:
        delays = mmap.mmap(file.fileno(), 0)
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    jacks = range(len(delays) // _DELAY_NS.size)
    sources, sinks = [_open_source(jack) for jack in jacks], [_open_sink(jack) for jack in jacks]
    stop, wake = os.pipe2(os.O_NONBLOCK)
    signal.set_wakeup_fd(wake)
    signal.signal(signal.SIGTERM, lambda *_: None)
    # A cable must not wait for the processor behind the routers that it connects.
    with suppress(PermissionError):
        os.sched_setscheduler(0, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(1))
    print(READY, flush=True)
    reading, writing = ([packets.fileno() for packets in sockets] for sockets in (sources, sinks))
    error = lib.delay_line_run(len(jacks), reading, writing, ffi.from_buffer("int64_t[]", delays), stop)
    # Closing a packet socket waits for an RCU grace period; closed together, they share one.
    with ThreadPoolExecutor(128) as pool:
        pool.map(socket.socket.close, sources + sinks)
    sys.exit(os.strerror(error) if error else 0)


if __name__ == "__main__":
    main()

"""Starting a lab's processes, and ending them without ever hitting a reused process id."""

import ctypes
import os
import select
import signal
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

_EXIT_TIMEOUT_S = 5.0

# A Python built against old system headers, as conda-forge's is, has neither pidfds nor posix_spawn's setsid.
_PIDFD_SEND_SIGNAL, _PIDFD_OPEN = 424, 434
_P_PIDFD = 3
_libc = ctypes.CDLL(None, use_errno=True)


def launch(command: list[str], environment: Mapping[str, str], log: Path, pid_file: Path) -> None:
    """Start a process that outlives this one and holds none of its terminal or pipes."""
    pid = os.posix_spawnp(
        "setsid",
        ["setsid", *command],
        environment,
        file_actions=[
            (os.POSIX_SPAWN_OPEN, 0, os.devnull, os.O_RDONLY, 0),
            (os.POSIX_SPAWN_OPEN, 1, str(log), os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600),
            (os.POSIX_SPAWN_DUP2, 1, 2),
        ],
        setsigmask=(),
        setsigdef=(signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGPIPE),
    )
    pid_file.write_text(f"{pid} {_start_time(pid)}\n")


def living_pid(pid_file: Path) -> int | None:
    try:
        pid, started = pid_file.read_text().split()
    except (FileNotFoundError, ValueError):
        return None
    return int(pid) if _start_time(int(pid)) == started else None


def end_process(pid_file: Path, first: signal.Signals) -> None:
    if pid := living_pid(pid_file):
        _end([pid], lambda pid: living_pid(pid_file) == pid, first)


def end_processes_in(namespaces: Collection[tuple[int, int]]) -> None:
    """End every other process in these network namespaces, given by device and inode."""

    def is_inside(pid: int) -> bool:
        try:
            found = os.stat(f"/proc/{pid}/ns/net")
        except OSError:
            return False
        return (found.st_dev, found.st_ino) in namespaces and pid != os.getpid()

    # A process may fork while it is being ended, so look again until nobody is left.
    for first in (signal.SIGTERM, *[signal.SIGKILL] * 10):
        pids = [int(name) for name in os.listdir("/proc") if name.isdigit() and is_inside(int(name))]
        if not pids:
            return
        _end(pids, is_inside, first)


def last_log_line(log: Path, offset: int = 0) -> str:
    with log.open("rb") as file:
        file.seek(max(offset, log.stat().st_size - 4096))
        lines = file.read().decode(errors="replace").splitlines()
    # Strip the box that Python draws round the traceback of an exception group.
    said = (line.lstrip("|+- ").strip() for line in reversed(lines))
    return next(filter(None, said), "it logged nothing")


def _end(pids: Sequence[int], is_ours: Callable[[int], bool], first: signal.Signals) -> None:
    """Check `is_ours` after opening each pidfd: unlike a process id, that cannot come to mean another."""
    with ExitStack() as handles:
        waiting = set()
        for pid in pids:
            with suppress(ProcessLookupError):
                handle = _system_call(_PIDFD_OPEN, pid, 0)
                handles.callback(os.close, handle)
                if is_ours(pid):
                    waiting.add(handle)
        for number in (first, signal.SIGKILL):
            for handle in waiting:
                with suppress(ProcessLookupError):
                    _system_call(_PIDFD_SEND_SIGNAL, handle, number, 0, 0)
                    _system_call(_PIDFD_SEND_SIGNAL, handle, signal.SIGCONT, 0, 0)
            _await_exit(waiting)


def _await_exit(waiting: set[int]) -> None:
    poller = select.poll()
    for handle in waiting:
        poller.register(handle, select.POLLIN)
    deadline = time.monotonic() + _EXIT_TIMEOUT_S
    while waiting and (left_s := deadline - time.monotonic()) > 0:
        for handle, _ in poller.poll(left_s * 1000):
            poller.unregister(handle)
            waiting.remove(handle)
            with suppress(OSError):
                os.waitid(_P_PIDFD, handle, os.WEXITED | os.WNOHANG)


def _system_call(*numbers: int) -> int:
    result: int = _libc.syscall(*map(ctypes.c_long, numbers))
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def _start_time(pid: int) -> str | None:
    """In clock ticks since boot; None once the process has exited."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
    except OSError:
        return None
    return None if fields[0] in (b"Z", b"X") else fields[19].decode()

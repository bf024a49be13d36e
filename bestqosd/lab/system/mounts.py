"""Runs a command with the binds of a containerlab node, which only that command sees.

Usage: python -m bestqosd.lab.system.mounts SCRATCH MOUNTS_AS_JSON COMMAND...

A bind needs a mount point. Where the machine has none, the nearest directory above is covered by a
tmpfs that holds binds of all its entries, and the mount point is made there: the machine's own file
system is never written to.
"""

import ctypes
import json
import os
import signal
import sys
from pathlib import Path

_CLONE_NEWNS = 0x20000
_RDONLY, _REMOUNT, _BIND, _MOVE, _RECURSIVE, _SLAVE = 0x1, 0x20, 0x1000, 0x2000, 0x4000, 0x80000

_libc = ctypes.CDLL(None, use_errno=True)


def _mount(source: str | Path, target: Path, flags: int, kind: bytes | None = None) -> None:
    if _libc.mount(os.fsencode(source), os.fsencode(target), kind, ctypes.c_ulong(flags), None):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), str(target))


def _make_mount_point(path: Path, like: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    if like.is_dir():
        path.mkdir()
    else:
        path.touch()


def _cover(directory: Path, scratch: Path) -> None:
    _mount("lab", scratch, 0, b"tmpfs")
    scratch.chmod(directory.stat().st_mode)
    for entry in list(directory.iterdir()):
        copy = scratch / entry.name
        try:
            if entry.is_symlink():
                copy.symlink_to(entry.readlink())
            else:
                _make_mount_point(copy, entry)
                _mount(entry, copy, _BIND | _RECURSIVE)
        except FileNotFoundError:
            continue
    here = os.getcwd()
    os.chdir(scratch)
    _mount(".", directory, _MOVE)
    if directory == Path("/"):
        os.chroot(".")
    os.chdir(here)


def _bind_all(scratch: Path, mounts: list[tuple[str, str, bool]]) -> None:
    if _libc.unshare(_CLONE_NEWNS):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), "mount namespace")
    _mount("none", Path("/"), _SLAVE | _RECURSIVE)
    private: set[int] = set()
    for source, name, read_only in sorted(mounts, key=lambda mount: len(Path(mount[1]).parts)):
        target = Path(name).resolve()
        if not target.exists():
            above = next(parent for parent in target.parents if parent.exists())
            if above.stat().st_dev not in private:
                _cover(above, scratch)
                private.add(above.stat().st_dev)
            _make_mount_point(target, Path(source))
        _mount(source, target, _BIND | _RECURSIVE)
        if read_only:
            _mount("none", target, _REMOUNT | _BIND | _RDONLY)


def main() -> None:
    scratch, mounts, *command = sys.argv[1:]
    try:
        _bind_all(Path(scratch), json.loads(mounts))
    except OSError as error:
        sys.exit(f"bestqos: cannot bind {error.filename}: {error.strerror}")
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    try:
        os.execvp(command[0], command)
    except OSError as error:
        sys.exit(f"bestqos: {command[0]}: {error.strerror}")


if __name__ == "__main__":
    main()

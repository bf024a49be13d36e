"""Bringing a lab up, and taking it down so that nothing is left."""

import os
import secrets
import shlex
import shutil
import signal
import subprocess
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import FrameType

from bestqosd.errors import BestqosError
from bestqosd.lab import tunnels
from bestqosd.lab.blueprint import Blueprint, Mount, Node
from bestqosd.lab.convergence import check_forwarding, wait_until_converged
from bestqosd.lab.places import KEY_FILE, LABS_DIRECTORY, Places, write_key
from bestqosd.lab.running import RunningLab
from bestqosd.lab.system.namespaces import NETNS_DIRECTORY, run_batch
from bestqosd.lab.system.prerequisites import require_machine, require_memory
from bestqosd.lab.system.processes import end_processes_in, last_log_line
from bestqosd.lab.wiring import closet
from bestqosd.toml_text import toml_text
from bestqosd.units import quoted

_COMMAND_TIMEOUT_S = 60
_INTERRUPTS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class _Interrupted(BaseException):
    """Not a BestqosError, which the wait for convergence would catch and take for a slow daemon."""


def bring_up(
    blueprint: Blueprint, *, impair: bool = True, progress: Callable[[str], None] = lambda _: None
) -> RunningLab:
    """Return once the network has converged and forwards. On any failure nothing is left."""
    places = Places(blueprint.name)
    require_machine("ip", "tc", "nft", "setsid")
    if any(cable.a.tunnel for cable in blueprint.cables):
        require_machine("wg", *(() if Path("/sys/module/wireguard").exists() else ("wireguard-go",)))
    require_memory(len(blueprint.routers))
    _claim(places)
    with _interrupts_raising() as stop_interrupts, ExitStack() as lock:
        try:
            lock.enter_context(places.locked(wait=True))
            progress("building namespaces and cables")
            lab = _build(places, blueprint, impair)
            routers = blueprint.routers
            for router in routers:
                lab.launch(router)
            wait_until_converged(lab, routers, 60 + 5 * len(routers), progress)
            progress("checking that packets are forwarded")
            check_forwarding(lab)
        except BaseException as error:
            stop_interrupts()
            _remove(places)
            if isinstance(error, _Interrupted):
                raise BestqosError(f"interrupted by {error}; lab {places.lab} was removed") from None
            if isinstance(error, OSError):
                raise BestqosError(f"lab {places.lab} could not be built: {error}") from None
            raise
    return lab


def take_down(name: str) -> None:
    places = Places(name)
    if not places.directory.exists() and not places.namespaces():
        raise places.absent()
    require_machine("ip")
    places.directory.mkdir(parents=True, exist_ok=True)
    with places.locked(wait=False):
        _remove(places)


@contextmanager
def _interrupts_raising() -> Iterator[Callable[[], None]]:
    """Turn the first signal into an exception. Once cleaning up has begun, further ones are dropped."""
    armed = True

    def disarm() -> None:
        nonlocal armed
        armed = False

    def interrupt(number: int, _: FrameType | None) -> None:
        if armed:
            disarm()
            raise _Interrupted(signal.Signals(number).name)

    with ExitStack() as handlers:
        if threading.current_thread() is threading.main_thread():
            for number in _INTERRUPTS:
                under_nohup = number == signal.SIGHUP and signal.getsignal(number) == signal.SIG_IGN
                if not under_nohup:
                    handlers.callback(signal.signal, number, signal.signal(number, interrupt))
        yield disarm


def _claim(places: Places) -> None:
    try:
        if places.namespaces():
            raise FileExistsError
        LABS_DIRECTORY.mkdir(exist_ok=True)
        places.directory.mkdir(mode=0o700)
    except FileExistsError:
        raise BestqosError(
            f"a lab named {places.lab} exists; remove it with `bestqos lab down {places.lab}`, "
            "or give this one another --name"
        ) from None
    except OSError as error:
        raise BestqosError(f"{error.filename}: {error.strerror}") from None


def _build(places: Places, blueprint: Blueprint, impair: bool) -> RunningLab:
    places.scratch.mkdir()
    key = secrets.token_hex(32)
    for router in blueprint.routers:
        _write_router_files(places, router, key)
    lab = RunningLab(blueprint, closet.build(places, blueprint, impair))
    for name, arguments in tunnels.script_arguments(blueprint):
        _make_tunnel(lab, blueprint.nodes[name], arguments)
    for node in blueprint.nodes.values():
        for line in node.commands:
            # containerlab also carries on, and files rely on that, as when they delete a route through eth0.
            if cause := _failure(lab, node, shlex.split(line), f"exec {quoted(line)}"):
                blueprint.notes.append(cause)
        node.address, node.address6 = closet.read_addresses(places.netns(node))
    lab.save()
    return lab


def _write_router_files(places: Places, router: Node, key: str) -> None:
    home, config = places.home(router), places.written_config(router)
    home.mkdir()
    if router.document is None:
        return
    if router.bound_config:
        others = (mount for mount in router.mounts if mount.target != router.bound_config)
        router.mounts = (*others, Mount(str(config), router.bound_config))
    else:
        router.document["router"] |= {"socket": str(places.socket(router)), "state": str(home / "state.json")}
        write_key(home / KEY_FILE, key)
    config.write_text(toml_text(router.document), encoding="utf-8")
    router.document = None


def _make_tunnel(lab: RunningLab, router: Node, arguments: list[str]) -> None:
    sockets = lab.places.home(router) / "wireguard"
    if not sockets.exists():
        sockets.mkdir()
        router.mounts += (Mount(str(sockets), tunnels.SOCKETS),)
    command = ["sh", "-c", tunnels.SCRIPT, tunnels.SCRIPT_NAME, *arguments]
    if cause := _failure(lab, router, command, f"making the tunnel {arguments[0]}"):
        raise BestqosError(cause)


def _failure(lab: RunningLab, node: Node, command: list[str], what: str) -> str | None:
    """Run a command in a node, and say what went wrong, if anything did."""
    # A file takes the output: a pipe would be held open by whatever the line leaves in the background.
    log = lab.places.directory / f"{node.slug}.exec.log"
    with log.open("w") as output:
        try:
            failed = subprocess.run(
                lab.command(node, command),
                env=lab.environment(node),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                timeout=_COMMAND_TIMEOUT_S,
                start_new_session=True,
            ).returncode
        except subprocess.TimeoutExpired:
            raise BestqosError(
                f"node {quoted(node.name)}: {what} did not end within {_COMMAND_TIMEOUT_S} s"
            ) from None
    return f"node {quoted(node.name)}: {what} failed: {last_log_line(log)}" if failed else None


def _remove(places: Places) -> None:
    names = places.namespaces()
    with ExitStack() as held:
        # Hold each namespace open, or a new one could reuse its inode number and have its processes ended.
        files = [held.enter_context((NETNS_DIRECTORY / name).open("rb")) for name in names]
        found = [os.fstat(file.fileno()) for file in files]
        identities = {(each.st_dev, each.st_ino) for each in found}
        end_processes_in(identities)
        # The terminal's Ctrl-C must not reach `ip` half way through.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, _INTERRUPTS)
        held.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        run_batch(None, "ip", (f"netns delete {name}" for name in names))
        end_processes_in(identities)
    shutil.rmtree(places.directory)

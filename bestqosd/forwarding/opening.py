"""Choosing a backend and taking charge of the namespace."""

import errno
import socket
from contextlib import ExitStack, closing
from typing import Literal

from bestqosd.errors import BestqosError
from bestqosd.forwarding.dataplane import Dataplane
from bestqosd.forwarding.ebpf.backend import EbpfBackend
from bestqosd.forwarding.ebpf.entries import earlier_switch
from bestqosd.forwarding.ebpf.program import Program, find_generations
from bestqosd.forwarding.kernel.backend import KernelBackend, earlier_kernel_switch
from bestqosd.forwarding.links import Links
from bestqosd.forwarding.requirements import common_lack, ebpf_lack, has_mpls, kernel_lack
from bestqosd.forwarding.shared.backend import Backend, Namespace, Switch
from bestqosd.forwarding.shared.kinds import carries_frames, carries_ip
from bestqosd.forwarding.shared.libbpf import Map
from bestqosd.netlink.interfaces import all_links
from bestqosd.netlink.sockets import Netlink
from bestqosd.protocol.sections import is_pattern
from bestqosd.protocol.settings import Settings

Choice = Literal["auto", "kernel", "ebpf"]

KERNEL_BY_DEFAULT = "the kernel has MPLS routing"
"""The reason that `auto` gives when it has not tried `ebpf`."""

_LOCK_NAME = "bestqosd-dataplane"


async def open_dataplane(choice: Choice, settings: Settings | None = None) -> Dataplane:
    """Take charge of this network namespace's forwarding, adopting whatever an earlier process left.

    Raises BestqosError, having changed nothing, if the machine lacks something or a daemon runs here.
    """
    try:
        with ExitStack() as resources:
            resources.enter_context(_lock())
            netlink = resources.enter_context(closing(Netlink()))
            if lack := common_lack(netlink):
                raise BestqosError(str(lack))
            namespace = Namespace(netlink)
            try:
                links = resources.enter_context(closing(Links(namespace)))
                unwatched = links.detector.trouble
            except OSError as error:
                links = None
                unwatched = (
                    f"links are neither watched nor repaired, since eBPF failed: {error.strerror or error}"
                )
            borrowed = links.program.maps if links else []
            backend, reason, earlier = _choose(
                choice, settings or Settings(""), namespace, borrowed, resources
            )
            dataplane = Dataplane(namespace, backend, links, unwatched, earlier, reason, resources)
        try:
            await dataplane.start()
        except BaseException:
            adopted = namespace.pair.inherited or any(vars(dataplane.inherited).values())
            await dataplane.close(remove=not adopted)
            raise
        return dataplane
    except OSError as error:
        raise BestqosError(f"cannot set up the data plane: {error.strerror or error}") from error


def _lock() -> socket.socket:
    """An abstract socket's name belongs to a network namespace, and is freed however its holder ends."""
    lock = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
    try:
        lock.bind("\0" + _LOCK_NAME)
    except OSError as error:
        lock.close()
        if error.errno != errno.EADDRINUSE:
            raise
        raise BestqosError(
            f"another bestqosd is running in this network namespace (see `ss -xap | grep {_LOCK_NAME}`)"
        ) from None
    return lock


def _use_for_ebpf(settings: Settings) -> str | None:
    """Why copies or labels in UDP are wanted, or may be once a pattern matches."""
    for one in settings.classes:
        if one.duplicate:
            return f"class {one.name} is duplicated"
    present = {link.name: link for link in all_links()}
    for name, wanted in settings.links.items():
        link = present.get(name)
        if wanted.asks_for_udp:
            return f"{name} asks for labels in UDP"
        if wanted.encapsulation == "mpls":
            continue
        if is_pattern(name):
            return f"{name} may need labels in UDP"
        if link and carries_ip(link) and not (carries_frames(link) or link.kind in KernelBackend.tunnels):
            return f"{name} needs labels in UDP"
    return None


def _choose(
    choice: Choice, settings: Settings, namespace: Namespace, borrowed: list[Map], resources: ExitStack
) -> tuple[Backend, str, list[Switch]]:
    """The backend, the reason for it, and the switches that others before it left in use."""
    no_kernel = kernel_lack(namespace.netlink) if choice != "ebpf" else None
    if choice == "kernel" and no_kernel:
        raise BestqosError(f'dataplane = "kernel" cannot be used, since {no_kernel}')
    generations = dict(find_generations(namespace.filter_store))
    for maps in generations.values():
        for found in maps.values():
            resources.callback(found.close)

    backend: Backend
    earlier: list[Switch] = []
    program, reason = None, KERNEL_BY_DEFAULT
    if ebpf_first := no_kernel.problem if no_kernel else choice == "auto" and _use_for_ebpf(settings):
        reason = ebpf_first
    if choice == "ebpf" or ebpf_first:
        try:
            program = resources.enter_context(closing(Program(generations, borrowed)))
        except OSError as error:
            lack = ebpf_lack(error)
            if choice == "ebpf":
                raise BestqosError(f'dataplane = "ebpf" cannot be used, since {lack}') from None
            if no_kernel or settings.duplicates or any(link.asks_for_udp for link in settings.links.values()):
                raise BestqosError(
                    f"no data plane can be used. kernel: {no_kernel or reason}. ebpf: {lack}"
                ) from None
            reason = f"{reason}, but {lack}"
    if program:
        backend = EbpfBackend(namespace, program)
        generations.pop(program.generation, None)
        if has_mpls():
            earlier.append(earlier_kernel_switch(namespace))
    else:
        backend = resources.enter_context(closing(KernelBackend(namespace, borrowed)))
    earlier += (earlier_switch(maps, namespace) for maps in generations.values())

    return backend, reason if choice == "auto" else "chosen in the configuration", earlier

"""A lab that has been built: its saved description, and what can be done to it."""

import difflib
import json
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from bestqosd import control
from bestqosd.errors import BestqosError
from bestqosd.lab.blueprint import Blueprint, Cable, CableState, End, Mount, Node, outside_path
from bestqosd.lab.places import Places
from bestqosd.lab.system.processes import end_process, last_log_line, launch, living_pid
from bestqosd.lab.wiring import closet, modem
from bestqosd.units import format_duration, quoted

MAX_DELAY_US = 60_000_000
_START_TIMEOUT_S = 60


class _Chosen(NamedTuple):
    number: int
    cable: Cable
    senders: tuple[End, ...]
    """The ends whose frames a change applies to."""


@dataclass
class RunningLab:
    blueprint: Blueprint
    impairment: closet.Impairment

    @classmethod
    def open(cls, name: str) -> "RunningLab":
        places = Places(name)
        try:
            return msgspec.json.decode(places.record.read_bytes(), type=cls)
        except PermissionError:
            raise BestqosError(f"lab {name} is open to root only; use sudo") from None
        except (FileNotFoundError, msgspec.DecodeError):
            if not places.directory.exists():
                raise places.absent() from None
            raise BestqosError(
                f"lab {name} is not fully built; if `lab up` has ended, run `bestqos lab down {name}`"
            ) from None

    def save(self) -> None:
        draft = self.places.record.with_suffix(".new")
        draft.write_bytes(msgspec.json.encode(self))
        draft.replace(self.places.record)

    @property
    def places(self) -> Places:
        return Places(self.blueprint.name)

    def node(self, name: str) -> Node:
        nodes = self.blueprint.nodes
        found = nodes.get(name) or next((node for node in nodes.values() if node.slug == name), None)
        if found is None:
            close = difflib.get_close_matches(name[:100], nodes, 1)
            hint = f"did you mean {quoted(close[0])}?" if close else "`bestqos lab status` lists them"
            raise BestqosError(f"lab {self.blueprint.name} has no node {quoted(name)}; {hint}")
        return found

    def router(self, name: str) -> Node:
        if self.node(name).is_host:
            raise BestqosError(f"{quoted(name)} is a host, not a router")
        return self.node(name)

    def config(self, router: Node) -> Path:
        """The file that the router's daemon reads, as seen from outside the lab."""
        bound = router.bound_config and outside_path(router.mounts, router.bound_config)
        return bound or self.places.written_config(router)

    def pid(self, router: Node) -> int | None:
        return living_pid(self.places.pid_file(router))

    def command(self, node: Node, arguments: Sequence[str]) -> list[str]:
        """The command line that runs `arguments` in the node, as the same process."""
        mounts = list(node.mounts)
        if node.bound_config:
            # As in a container, the node gets its own default directory for the socket and the state.
            mounts.append(Mount(str(self.places.home(node)), str(control.DEFAULT_SOCKET.parent)))
        binder = [sys.executable, "-P", "-m", "bestqosd.lab.system.mounts", str(self.places.scratch)]
        binder.append(json.dumps([astuple(mount) for mount in mounts]))
        return ["ip", "netns", "exec", self.places.netns(node), *(binder if mounts else ()), *arguments]

    def environment(self, node: Node) -> dict[str, str]:
        # If this process is a systemd service, the lab's daemons must not report to systemd as that service.
        inherited = {k: v for k, v in os.environ.items() if k not in ("NOTIFY_SOCKET", "JOURNAL_STREAM")}
        path = os.pathsep.join((os.environ.get("PATH", os.defpath), str(Path(sys.executable).parent)))
        return inherited | node.environment | {"PATH": path, "BESTQOS_SOCKET": str(self.places.socket(node))}

    def launch(self, router: Node) -> None:
        config = router.bound_config or str(self.config(router))
        command = self.command(router, [sys.executable, "-P", "-m", "bestqosd.daemon", "-c", config])
        launch(command, self.environment(router), self.places.log(router), self.places.pid_file(router))

    def start(self, name: str) -> None:
        """Start a router's daemon again, and return once it answers."""
        router = self.router(name)
        log = self.places.log(router)
        with self.places.locked(wait=True):
            # A daemon that has just been sent a signal may need a moment to exit.
            if not _within(2, lambda: self.pid(router) is None):
                raise BestqosError(f"router {quoted(name)} is already running, as process {self.pid(router)}")
            logged = log.stat().st_size
            self.launch(router)
        answered = _within(_START_TIMEOUT_S, lambda: not self.pid(router) or bool(self.ask_status(router)))
        if not answered or not self.pid(router):
            raise BestqosError(f"router {quoted(name)} did not start: {last_log_line(log, logged)}")

    def stop(self, name: str, *, kill: bool = False) -> None:
        end_process(self.places.pid_file(self.router(name)), signal.SIGKILL if kill else signal.SIGTERM)

    def ask_status(self, router: Node) -> dict[str, Any] | None:
        try:
            return dict(control.request(self.places.socket(router), "show status", timeout_s=10))
        except BestqosError:
            return None

    def set_link(
        self, a: str, b: str, state: CableState, interface: str | None = None, *, one_way: bool = False
    ) -> None:
        """The state "up" also ends any loss, and returns to the topology's delay."""
        if one_way and state == "down":
            raise BestqosError("a link cannot go down one way, since both ends lose the carrier; use cut")
        with self._changing_cables(a, b, interface, one_way) as cables:
            for number, cable, senders in cables:
                if state == "up":
                    self._mend(number, cable, senders)
                was = cable.state
                cable.set_state(state, senders)
                closet.apply_state(self.places, self.impairment, number, cable, was)

    def set_delay(
        self, a: str, b: str, delay_us: int, interface: str | None = None, *, one_way: bool = False
    ) -> None:
        """Change the real delay. What the routers are configured with stays."""
        if delay_us > MAX_DELAY_US:
            raise BestqosError(f"a link's delay can be at most {format_duration(MAX_DELAY_US)}")
        with self._changing_cables(a, b, interface, one_way) as cables:
            if self.impairment == "none":
                raise BestqosError(f"lab {self.blueprint.name} emulates no delay: it has --no-impair")
            for number, cable, senders in cables:
                for end in senders:
                    if end.topology_delay_us is None:
                        end.topology_delay_us = end.delay_us
                    end.delay_us = delay_us
                closet.apply_delays(self.places, self.impairment, number, cable)

    def set_loss(
        self, a: str, b: str, share: float, interface: str | None = None, *, one_way: bool = False
    ) -> None:
        """Drop this share of the frames, at random. What the routers are configured with stays."""
        with self._changing_cables(a, b, interface, one_way) as cables:
            # Without modems the delay line reads frames at the jacks, before any filter there.
            if self.impairment == "delay-line" and not modem.exists(self.places.closet, 0):
                raise BestqosError(
                    f"lab {self.blueprint.name} was built by an older release, whose links cannot lose "
                    "frames; take it down and bring it up again"
                )
            for number, cable, senders in cables:
                self._set_loss(number, cable, senders, share)

    def set_queue(self, a: str, b: str, queue_us: int, interface: str | None = None) -> None:
        """Change the depth of the wire's queue, both ways, to what the link sends in that time."""
        name = self.blueprint.name
        with self._changing_cables(a, b, interface) as cables:
            if self.impairment == "none":
                raise BestqosError(f"lab {name} emulates no queue: it has --no-impair")
            if not modem.exists(self.places.closet, 0):
                raise BestqosError(
                    f"lab {name} was built by an older release, whose queues are fixed; "
                    "take it down and bring it up again"
                )
            for end in (end for chosen in cables for end in chosen.senders):
                modem.check_queue(end, queue_us)
            for number, cable, _ in cables:
                cable.a.queue_us = cable.b.queue_us = queue_us
                closet.apply_queues(self.places, number, cable)

    def _set_loss(self, number: int, cable: Cable, senders: Sequence[End], share: float) -> None:
        for end in senders:
            if end.loss != share:
                end.loss = share
                closet.apply_loss(self.places, number, cable, end)

    def _mend(self, number: int, cable: Cable, senders: Sequence[End]) -> None:
        self._set_loss(number, cable, senders, 0.0)
        for end in senders:
            if end.topology_delay_us is not None:
                end.delay_us, end.topology_delay_us = end.topology_delay_us, None
                closet.apply_delays(self.places, self.impairment, number, cable)

    @contextmanager
    def _changing_cables(
        self, a: str, b: str, interface: str | None, one_way: bool = False
    ) -> Iterator[list[_Chosen]]:
        """The numbered cables from a to b, read afresh under the lock and saved afterwards."""
        ends = self.router(a).name, self.router(b).name
        with self.places.locked(wait=True):
            self.blueprint = self.open(self.blueprint.name).blueprint
            chosen = [
                _Chosen(number, cable, (near,) if one_way else cable.ends)
                for number, cable in enumerate(self.blueprint.cables)
                for near, far in cable.directions
                if (near.node, far.node) == ends and interface in (None, near.interface, near.core)
            ]
            if not chosen:
                where = f" on {quoted(interface)}" if interface else ""
                raise BestqosError(f"{quoted(a)} has no link to {quoted(b)}{where}")
            yield chosen
            self.save()

    def status(self) -> dict[str, Any]:
        def place(node: Node) -> dict[str, Any]:
            return {"netns": self.places.netns(node), "address": node.address, "address6": node.address6}

        def router_status(router: Node) -> dict[str, Any]:
            hosts = self.blueprint.hosts_of(router.name)
            return place(router) | {
                "socket": str(self.places.socket(router)),
                "config": str(self.config(router)),
                "log": str(self.places.log(router)),
                "pid": self.pid(router),
                "host": {"name": hosts[0].name, **place(hosts[0])} if hosts else None,
            }

        return {
            "name": self.blueprint.name,
            "impairment": self.impairment,
            "routers": {router.name: router_status(router) for router in self.blueprint.routers},
            "hosts": {name: place(node) for name, node in self.blueprint.nodes.items() if node.is_host},
            "links": [
                {
                    "a": cable.a.node,
                    "b": cable.b.node,
                    "a_interface": cable.a.core,
                    "b_interface": cable.b.core,
                    "kind": "wireguard" if cable.a.tunnel else "ethernet",
                    "state": cable.state,
                    "cut_from": [end.node for end in cable.ends if cable.is_cut(end)],
                    "delay_us": cable.a.delay_us,
                    "reverse_delay_us": cable.b.delay_us,
                    "loss": cable.a.loss,
                    "reverse_loss": cable.b.loss,
                    "bandwidth_kbps": cable.a.bandwidth_kbps,
                    "queue_us": None if self.impairment == "none" else modem.queue_us(cable.a, cable.mtu),
                    "mtu": cable.mtu,
                }
                for cable in self.blueprint.cables
            ],
        }


def _within(timeout_s: float, condition: Callable[[], bool]) -> bool:
    deadline = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.02)
    return True

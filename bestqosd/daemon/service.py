"""The life of the daemon: start, reload, and the three ways to stop."""

import asyncio
import gc
import logging
import resource
import signal
import socket
import sys
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from bestqosd import __version__
from bestqosd.classifier import Classifier, with_interfaces
from bestqosd.config import Config, load_config
from bestqosd.daemon import systemd, upkeep
from bestqosd.daemon.control.commands import Commands
from bestqosd.daemon.control.server import ControlServer
from bestqosd.daemon.driver import Driver
from bestqosd.daemon.logs import set_up_logging
from bestqosd.daemon.sampling import Sampler
from bestqosd.errors import BestqosError
from bestqosd.forwarding import open_dataplane
from bestqosd.units import quoted

if TYPE_CHECKING:
    from bestqosd.daemon.web import Server

log = logging.getLogger(__name__)

_GOODBYE_S = 0.3
"""How long the kernel goes on forwarding once neighbours know, while they find other paths."""
_ANSWER_S = 3.0
_REPEAT_S = 0.05


async def run(config: Config) -> bool:
    """Returns whether the daemon should start again, to take another backend."""
    loop = asyncio.get_running_loop()
    signals: asyncio.Queue[signal.Signals] = asyncio.Queue()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1, signal.SIGHUP):
        loop.add_signal_handler(number, signals.put_nowait, number)
    # A tunnel has two sockets, and there may be a thousand.
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    classifier = Classifier()
    async with AsyncExitStack() as stack:
        remove = False
        await classifier.start()
        stack.push_async_callback(lambda: classifier.close(remove))
        # The data plane turns forwarding on, and a default route may lead along a link that has a policy.
        remove = await classifier.guard(
            with_interfaces(config.classifier, dict(socket.if_nameindex()).values())
        )
        dataplane = await open_dataplane(config.dataplane, config.settings)
        stack.push_async_callback(lambda: dataplane.close(remove))
        # A failed start takes away only what it made. After that, even a crash leaves the kernel forwarding.
        remove = not dataplane.inherited.labels
        control = ControlServer(config.socket, config.socket_group)
        stack.callback(control.close)
        driver = Driver(config, dataplane, classifier)
        stack.callback(driver.close)
        service = Service(driver, control)
        stack.callback(service.close)
        await service.start()
        remove = False
        if await service.serve(signals) != signal.SIGUSR1:
            remove = True
            await _say_goodbye(driver)
    log.info("stopped; forwarding state %s", "removed" if remove else "left in place")
    return service.starts_again and not remove


async def _say_goodbye(driver: Driver) -> None:
    """Repeat the goodbye until each neighbour closes its session, since a busy one still uses our labels."""
    if not driver.router.goodbyes():
        return
    with suppress(TimeoutError):
        async with asyncio.timeout(_ANSWER_S):
            while goodbyes := driver.router.goodbyes():
                driver.sockets.send(goodbyes)
                await asyncio.sleep(_REPEAT_S)
    await asyncio.sleep(_GOODBYE_S)


class Service:
    def __init__(self, driver: Driver, control: ControlServer):
        self._driver = driver
        self._control = control
        self._sampler = Sampler(driver)
        self._commands = Commands(driver, self.reload, self._sampler.refresh)
        self._web: Server | None = None
        self._reloading = asyncio.Lock()
        self.starts_again = False

    async def start(self) -> None:
        driver = self._driver
        self._web = await self._open_web(driver.config)
        await driver.start()
        await self._control.serve(self._commands.ask)
        gc.freeze()
        sys.setswitchinterval(0.002)
        name, dataplane = driver.config.settings.id, driver.dataplane
        text = f"bestqosd {__version__} is router {name}; data plane {dataplane.name}: {dataplane.reason}"
        driver.events.publish({"event": "started", "text": text})
        if driver.warm:
            log.info("adopted %d labels from the previous process", len(dataplane.inherited.labels))
        for warning in driver.config.warnings:
            driver.events.publish({"event": "warning", "text": warning})
        systemd.notify("READY=1")

    def close(self) -> None:
        self._sampler.close()
        self._close_web()

    def _close_web(self) -> None:
        if self._web:
            self._web.close()

    async def serve(self, signals: asyncio.Queue[signal.Signals]) -> signal.Signals:
        """Run until a signal says to stop, and return that signal."""
        driver = self._driver
        for chore in (self._sampler.run, upkeep.Inspector(driver).run, driver.watch.poll):
            driver.chores.add(chore)
        loops = (upkeep.review_routes, upkeep.repair, upkeep.watch_classifier, upkeep.send_refusals)
        jobs = (
            driver.run(),
            *(loop(driver) for loop in loops),
            upkeep.feed_watchdog(),
            self._change_backend(signals),
        )
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(job) for job in jobs]
            while (received := await signals.get()) == signal.SIGHUP:
                try:
                    await self.reload()
                except BestqosError as error:
                    log.error("%s", error)
            systemd.notify("STOPPING=1")
            await driver.finish()
            for task in tasks:
                task.cancel()
        return received

    async def _change_backend(self, signals: asyncio.Queue[signal.Signals]) -> None:
        """A tunnel may come after the daemon. The next process adopts the kernel's state, and sees it."""
        driver = self._driver
        await driver.outgrown.wait()
        with suppress(BestqosError):
            # It reads the file again, which must not put anything in force that no reload has.
            if await asyncio.to_thread(load_config, driver.config.path) == driver.config:
                log.info("a core interface needs labels in UDP; starting again with the ebpf data plane")
                self.starts_again = True
                signals.put_nowait(signal.SIGUSR1)

    async def reload(self) -> dict[str, object]:
        async with self._reloading:
            systemd.notify("RELOADING=1")
            try:
                return await self._reload()
            except BestqosError as error:
                raise BestqosError(f"{error}; the running configuration stays") from None
            finally:
                systemd.notify("READY=1")

    async def _reload(self) -> dict[str, object]:
        old = self._driver.config
        new = await asyncio.to_thread(load_config, old.path)
        fixed = {
            "id": old.settings.id == new.settings.id,
            "dataplane": new.dataplane in (old.dataplane, self._driver.dataplane.name),
            "socket": old.socket == new.socket,
            "state": old.state == new.state,
            "port": old.port == new.port,
        }
        for key, same in fixed.items():
            if not same:
                raise BestqosError(f"{old.path}: router.{key} can change only with a restart")
        for name, link in new.settings.links.items():
            if link.asks_for_udp and not self._driver.dataplane.sends_udp:
                cause = "labels in UDP need the ebpf data plane, which only a restart can bring in"
                raise BestqosError(f"{old.path}: interface.{name}: {cause}")
        for one in new.settings.classes:
            if one.duplicate and not self._driver.dataplane.abilities.copies:
                cause = "duplicate needs the ebpf data plane, which only a restart can bring in"
                raise BestqosError(f"{old.path}: class {quoted(one.name)}: {cause}")
        if new.http != old.http:
            await self._move_web(old, new)
        try:
            self._control.set_group(new.socket_group)
        except OSError as error:
            log.warning("cannot give %s to group %s: %s", new.socket, new.socket_group, error.strerror)
        set_up_logging(new.log_level)
        if new != old:
            await self._driver.configure(new)
        else:
            self._driver.config = replace(old, document=new.document, warnings=new.warnings)
        self._driver.events.publish({"event": "reloaded", "changed": new != old})
        for warning in new.warnings:
            self._driver.events.publish({"event": "warning", "text": warning})
        return {"changed": new != old, "warnings": list(new.warnings)}

    async def _move_web(self, old: Config, new: Config) -> None:
        self._close_web()
        try:
            self._web = await self._open_web(new)
        except BestqosError:
            self._web = await self._open_web(old)
            raise

    async def _open_web(self, config: Config) -> "Server | None":
        if config.http is None:
            return None
        from bestqosd.daemon.web import serve

        return await serve(*config.http, self._commands.ask)

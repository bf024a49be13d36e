"""The control commands by name. Their JSON is an interface: keys may be added, never changed."""

import inspect
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

import msgspec

from bestqosd.daemon.control import explaining, route_views, tracing, views
from bestqosd.daemon.driver import Driver
from bestqosd.errors import BestqosError
from bestqosd.protocol.settings import DEFAULT_CLASS
from bestqosd.units import quoted


class Commands:
    def __init__(self, driver: Driver, reload: Callable[[], Awaitable[object]], refresh: Callable[[], None]):
        """`refresh` brings loads and counts up to date, which a daemon at rest seldom does by itself."""
        self._driver = driver
        self._refresh = refresh
        router = driver.router
        self._handlers: dict[str, Callable[..., object]] = {
            "show status": partial(views.status, driver),
            "show interfaces": partial(views.interfaces, driver),
            "show neighbors": partial(views.neighbors, driver),
            "show topology": partial(views.topology, driver),
            "show classes": partial(views.classes, driver),
            "show misses": partial(views.misses, driver),
            "show config": partial(views.config, driver),
            "show log": partial(views.log, driver),
            "show flows": partial(views.flows, driver),
            "show routes": self._routes,
            "show labels": partial(route_views.labels, router),
            "show groups": partial(route_views.groups, router),
            "show repairs": partial(route_views.repairs, router, driver.events),
            "history": partial(views.history, driver),
            "clear neighbor": self._clear_neighbor,
            "explain": self._explain,
            "trace": self._trace,
            "reload": reload,
            "drain": partial(self._drain, True),
            "undrain": partial(self._drain, False),
            "monitor": driver.events.follow,
        }

    async def ask(self, command: str, /, **arguments: object) -> Any:
        if command not in self._handlers:
            raise BestqosError(f"unknown command {quoted(command)}; there are: {', '.join(self._handlers)}")
        handler = self._handlers[command]
        parameters = inspect.signature(handler).parameters
        try:
            inspect.signature(handler).bind(**arguments)
            checked = {
                name: msgspec.convert(value, parameters[name].annotation) for name, value in arguments.items()
            }
        except (TypeError, msgspec.ValidationError) as error:
            raise BestqosError(f"{command}: {error}") from None
        self._refresh()
        result = handler(**checked)
        return await result if inspect.isawaitable(result) else result

    async def _drain(self, drained: bool) -> dict[str, object]:
        self._driver.router.set_drained(drained, time.monotonic())
        self._driver.events.publish({"event": "drained" if drained else "undrained"})
        await self._driver.step()
        self._driver.wake()
        return {"drained": drained}

    async def _clear_neighbor(self, name: str) -> dict[str, object]:
        known = self._driver.router.snapshot().neighbors()
        route_views.check_known(name, {one.hello.router for one in known}, "neighbour", "neighbors")
        self._driver.router.clear_neighbor(name, time.monotonic())
        await self._driver.step()
        self._driver.wake()
        interfaces = {one.interface.name for one in known if one.hello.router == name}
        return {"neighbor": name, "interfaces": sorted(interfaces)}

    def _routes(self, destination: str | None = None) -> dict[str, object]:
        snapshot = self._driver.router.snapshot()
        if destination is None:
            return route_views.routes(snapshot, sorted(snapshot.destinations()), None, ())
        target = explaining.Target(self._driver, destination, ())
        names = () if target.prefix and target.local else target.origins
        return route_views.routes(snapshot, names, target.prefix, target.origins)

    def _explain(self, destination: str, class_name: str | None = None, tags: tuple[str, ...] = ()) -> object:
        return explaining.explain(self._driver, destination, class_name, tags)

    async def _trace(
        self, destination: str, class_name: str | None = None, tags: tuple[str, ...] = ()
    ) -> object:
        return await tracing.trace(self._driver, destination, class_name or DEFAULT_CLASS, tags)

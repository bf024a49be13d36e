"""The control socket: one JSON request a connection, answered by one line or a stream of them."""

import asyncio
import contextlib
import json
import logging
import os
import shutil
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path

from bestqosd.errors import BestqosError

log = logging.getLogger(__name__)

_MAX_REQUEST = 1 << 16
_MAX_CLIENTS = 64
_REQUEST_TIMEOUT_S = 10

Ask = Callable[..., Awaitable[object]]


class ControlServer:
    def __init__(self, path: Path, group: str | None):
        """Claims the path at once, so that a second daemon fails before it has changed anything."""
        self._path = path
        self._server: asyncio.Server | None = None
        self._clients: set[asyncio.Task[object]] = set()
        self._socket = socket.socket(socket.AF_UNIX)
        try:
            self._bind()
            self.set_group(group)
        except OSError as error:
            self._socket.close()
            raise BestqosError(f"cannot open the control socket {path}: {error.strerror or error}") from None

    def set_group(self, group: str | None) -> None:
        if group:
            shutil.chown(self._path, group=group)
        self._path.chmod(0o660 if group else 0o600)

    async def serve(self, ask: Ask) -> None:
        async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            task = asyncio.current_task()
            assert task is not None
            self._clients.add(task)
            with contextlib.suppress(ConnectionError, asyncio.CancelledError), contextlib.closing(writer):
                await self._converse(ask, reader, writer)
            self._clients.discard(task)

        self._server = await asyncio.start_unix_server(converse, sock=self._socket, limit=_MAX_REQUEST)

    def close(self) -> None:
        self._path.unlink(missing_ok=True)
        if self._server:
            self._server.close()
        self._socket.close()
        for task in self._clients:
            task.cancel()

    def _bind(self) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        if self._path.is_socket():
            with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK) as caller:
                try:
                    caller.connect(str(self._path))
                except ConnectionRefusedError:
                    self._path.unlink()
                else:
                    raise OSError("another daemon is listening there")
        elif self._path.exists():
            raise OSError("it exists and is not a socket")
        umask = os.umask(0o177)
        try:
            self._socket.bind(str(self._path))
        finally:
            os.umask(umask)
        self._socket.listen()

    async def _converse(self, ask: Ask, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        async def reply(**document: object) -> None:
            writer.write(json.dumps(document).encode() + b"\n")
            await writer.drain()

        async def relay(results: AsyncIterator[object]) -> None:
            async for result in results:
                await reply(result=result)

        try:
            command, arguments = await _read_request(reader)
            if len(self._clients) > _MAX_CLIENTS:
                raise BestqosError(f"more than {_MAX_CLIENTS} control connections are open")
            result = await ask(command, **arguments)
            if isinstance(result, AsyncIterator):
                await _until_hung_up(relay(result), reader)
            else:
                await reply(result=result)
        except BestqosError as error:
            await reply(error=str(error))
        except ConnectionError:
            raise
        except Exception:
            log.exception("a control command failed")
            await reply(error="the command failed inside the daemon; its log has the details")


async def _read_request(reader: asyncio.StreamReader) -> tuple[str, dict[str, object]]:
    try:
        async with asyncio.timeout(_REQUEST_TIMEOUT_S):
            request = json.loads(await reader.readline())
    except (ValueError, RecursionError, TimeoutError):
        request = None
    if not isinstance(request, dict) or not isinstance(request.get("command"), str):
        raise BestqosError('a request is one line of JSON under 64 KiB, such as {"command": "show status"}')
    return request.pop("command"), request


async def _until_hung_up(work: Awaitable[None], reader: asyncio.StreamReader) -> None:
    working, listening = asyncio.ensure_future(work), asyncio.ensure_future(reader.read(1))
    try:
        await asyncio.wait((working, listening), return_when=asyncio.FIRST_COMPLETED)
        if working.done():
            working.result()
    finally:
        working.cancel()
        listening.cancel()
        await asyncio.gather(working, listening, return_exceptions=True)

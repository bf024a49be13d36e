"""As much HTTP as a read-only endpoint needs: one bounded GET on each connection."""

import asyncio
import errno
import ipaddress
import logging
import re
import socket
from collections.abc import Awaitable, Callable, Mapping
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import parse_qsl

from bestqosd.errors import BestqosError

MAX_REQUEST_BYTES = 16384
MAX_CONNECTIONS = 64
REQUEST_TIMEOUT_S = 5.0
ANSWER_TIMEOUT_S = 30.0

_IP_FREEBIND = 15
_REQUEST_LINE = re.compile(r"([A-Z]+) (/[!-~]*) HTTP/1\.[01]")
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([^:]+))(?::[0-9]+)?")
_ALWAYS = (
    "Content-Security-Policy: default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "img-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'",
    "X-Content-Type-Options: nosniff",
    "Cross-Origin-Resource-Policy: same-origin",
    "Referrer-Policy: no-referrer",
    "Cache-Control: no-store",
    "Allow: GET",
    "Connection: close",
)

log = logging.getLogger(__name__)


class Response(NamedTuple):
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK


def refusal(status: HTTPStatus, reason: str) -> Response:
    return Response(reason.encode(errors="replace") + b"\n", status=status)


Site = Callable[[str, Mapping[str, str]], Awaitable[Response]]
"""Takes a path and its query."""


class Server:
    port: int

    def __init__(self, site: Site) -> None:
        self._site = site
        self._connections: dict[asyncio.Task[None], None] = {}

    async def listen(self, host: str, port: int) -> None:
        self._on_loopback = ipaddress.ip_address(host).is_loopback
        try:
            sock = _listening_socket(host, port)
        except OSError as error:
            cause = error.strerror
            raise BestqosError(f"http.listen: cannot listen on {host} port {port}: {cause}") from None
        self._listener = await asyncio.start_server(self._accept, sock=sock, limit=MAX_REQUEST_BYTES)
        self.port = sock.getsockname()[1]

    def close(self) -> None:
        self._listener.close()
        for task in self._connections:
            task.cancel()

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        def finished(task: asyncio.Task[None]) -> None:
            self._connections.pop(task, None)
            writer.transport.abort()

        if len(self._connections) >= MAX_CONNECTIONS:  # idle clients must not lock out a scraper
            oldest = next(iter(self._connections))
            del self._connections[oldest]
            oldest.cancel()
        task = asyncio.create_task(self._converse(reader, writer))
        task.add_done_callback(finished)
        self._connections[task] = None

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            async with asyncio.timeout(ANSWER_TIMEOUT_S):
                body, content_type, status = await self._answer(reader)
                head = (
                    f"HTTP/1.1 {status.value} {status.phrase}",
                    f"Content-Type: {content_type}",
                    f"Content-Length: {len(body)}",
                    *_ALWAYS,
                )
                writer.write("\r\n".join(head).encode() + b"\r\n\r\n" + body)
                writer.close()
                await writer.wait_closed()
        except (OSError, asyncio.IncompleteReadError):
            pass
        except Exception:
            log.exception("the HTTP endpoint could not answer a request")

    async def _answer(self, reader: asyncio.StreamReader) -> Response:
        try:
            async with asyncio.timeout(REQUEST_TIMEOUT_S):
                head = await reader.readuntil(b"\r\n\r\n")
        except asyncio.LimitOverrunError:
            return refusal(
                HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE, f"the limit is {MAX_REQUEST_BYTES} bytes"
            )
        first, *headers = head.decode("latin-1").split("\r\n")
        request = _REQUEST_LINE.fullmatch(first)
        if not request:
            return refusal(HTTPStatus.BAD_REQUEST, "this is not an HTTP/1 request")
        if request[1] != "GET":
            return refusal(HTTPStatus.METHOD_NOT_ALLOWED, "this endpoint is read-only; use GET")
        hosts = [line[5:].strip().lower() for line in headers if line.lower().startswith("host:")]
        if self._on_loopback and not all(map(_names_this_machine, hosts)):
            return refusal(
                HTTPStatus.FORBIDDEN, "on loopback, the Host header must be localhost or an address"
            )
        path, _, query = request[2].partition("?")
        return await self._site(path, dict(parse_qsl(query)))


def _listening_socket(host: str, port: int) -> socket.socket:
    family, *_, address = socket.getaddrinfo(host, port, flags=socket.AI_NUMERICHOST)[0]
    sock = socket.socket(family)
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        try:
            sock.bind(address)
        except OSError as error:
            if error.errno != errno.EADDRNOTAVAIL:
                raise
            # At boot the daemon starts before addresses are assigned, and routing must not wait for one.
            sock.setsockopt(socket.IPPROTO_IP, _IP_FREEBIND, 1)
            sock.bind(address)
            log.warning("http.listen: no interface has %s yet; the endpoint answers once one does", host)
        sock.listen()
    except OSError:
        sock.close()
        raise
    return sock


def _names_this_machine(header: str) -> bool:
    """A web page can point its own DNS name at 127.0.0.1. Any port will do, for the sake of SSH tunnels."""
    found = _HOST.fullmatch(header)
    name = found[1] or found[2] if found else ""
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return name == "localhost"
    return True

"""Serves the page and its one WebSocket, to this computer's user alone.

A request is a text frame, `{id, method, arguments}`. A reply is a binary frame: the length of its
JSON in four bytes, `{id, result or error, sizes}`, and then buffers of those sizes.
"""

import asyncio
import errno
import json
import secrets
import socket
import struct
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from aiohttp import WSCloseCode, WSMsgType, web

from jcseg_jax.errors import InputError
from jcseg_jax.paint.page_files import page_files
from jcseg_jax.paint.painter import Painter
from jcseg_jax.paint.status import downloads_in

MAX_REQUEST_BYTES = 4 << 20
_LOOPBACK, _USUAL_PORT, _MOST_OPEN_REQUESTS = "127.0.0.1", 8642, 32
_TYPES = {"html": "text/html", "js": "text/javascript", "css": "text/css"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}
# A report may come with someone else's model, so it gets no way to the painter or the network.
_FOR_REPORTS = (
    "sandbox allow-scripts; default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
    "script-src 'unsafe-inline'"
)
Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


def listen(port: int | None) -> socket.socket:
    """The usual port comes first, since a browser keeps unsaved strokes by the port."""
    if port is not None and not 0 <= port < 65536:
        raise InputError(f"--port {port}: expected a number from 0 to 65535.")
    try:
        return socket.create_server((_LOOPBACK, _USUAL_PORT if port is None else port))
    except OSError as error:
        if port is None:
            return listen(0)
        cause = "is in use" if error.errno == errno.EADDRINUSE else "cannot be used"
        raise InputError(f"--port {port}: {cause}. Choose another, or leave it out.") from None


class Server:
    def __init__(self, painter: Painter, listener: socket.socket) -> None:
        self._painter, self._listener, self._files = painter, listener, page_files()
        self._token, self._sockets = secrets.token_urlsafe(24), set[web.WebSocketResponse]()
        self.address = f"http://{_LOOPBACK}:{listener.getsockname()[1]}/?token={self._token}"

    async def serve(self, until: asyncio.Event, started: Callable[[], object]) -> None:
        app = web.Application(middlewares=[self._guard], client_max_size=1)
        app.router.add_get("/", self._index)
        app.router.add_get("/{token}/socket", self._socket)
        app.router.add_get("/{token}/report.html", self._report)
        app.router.add_get("/{token}/{name}", self._file)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
        await runner.setup()
        try:
            await web.SockSite(runner, self._listener).start()
            started()
            await until.wait()
        finally:
            for link in list(self._sockets):
                await link.close(code=WSCloseCode.GOING_AWAY)
            await runner.cleanup()

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Any port may be named, as one that is forwarded over SSH differs from ours."""
        host = request.headers.get("Host", "")
        name, _, port = host.partition(":")
        if name not in (_LOOPBACK, "localhost") or not (port or "0").isdecimal():
            raise web.HTTPForbidden(text="Open the painter under 127.0.0.1 or localhost.")
        if request.headers.get("Origin", f"http://{host}") != f"http://{host}":
            raise web.HTTPForbidden(text="Other sites cannot use the painter.")
        token = request.match_info.get("token") or request.query.get("token", "")
        if not secrets.compare_digest(token.encode(errors="replace"), self._token.encode()):
            raise web.HTTPForbidden(
                text="Open the whole address that `jcseg paint` printed, with its token. "
                "Each start gives a new one."
            )
        return await handler(request)

    async def _index(self, _: web.Request) -> web.Response:
        page = self._files["index.html"].replace("./", f"/{self._token}/")
        return web.Response(text=page, content_type="text/html", headers=_HEADERS)

    async def _file(self, request: web.Request) -> web.Response:
        if (name := request.match_info["name"]) not in self._files:
            raise web.HTTPNotFound(text="The painter has no such file.")
        kind = _TYPES[name.rpartition(".")[2]]
        return web.Response(text=self._files[name], content_type=kind, headers=_HEADERS)

    async def _report(self, _: web.Request) -> web.StreamResponse:
        if not (path := downloads_in(self._painter.workspace.project).get("report.html")):
            raise web.HTTPNotFound(text="There is no report yet. Train the full model first.")
        return web.FileResponse(path, headers=_HEADERS | {"Content-Security-Policy": _FOR_REPORTS})

    async def _socket(self, request: web.Request) -> web.WebSocketResponse:
        link = web.WebSocketResponse(max_msg_size=MAX_REQUEST_BYTES, compress=False, timeout=1)
        await link.prepare(request)
        self._sockets.add(link)
        tasks: set[asyncio.Task[None]] = set()
        try:
            async for message in link:
                if message.type == WSMsgType.ERROR:
                    break
                tasks.add(task := asyncio.create_task(self._answer(link, message.data)))
                task.add_done_callback(tasks.discard)
                if len(tasks) >= _MOST_OPEN_REQUESTS:
                    await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            self._sockets.discard(link)
        return link

    async def _answer(self, link: web.WebSocketResponse, text: str | bytes) -> None:
        number: Any = None
        try:
            request = json.loads(text)
            number, method = int(request["id"]), request["method"]
        except (ValueError, TypeError, LookupError, OverflowError, RecursionError):
            message = "The request is malformed. Expected JSON with `id`, `method` and `arguments`."
            head, buffers = {"error": {"kind": "refused", "message": message}}, tuple[bytes, ...]()
        else:
            answer = self._painter.call(method, request.get("arguments", {}))
            head, buffers = await asyncio.wrap_future(answer)
        start = json.dumps({"id": number, "sizes": list(map(len, buffers))} | head).encode()
        with suppress(ConnectionError):
            await link.send_bytes(b"".join([struct.pack("<I", len(start)), start, *buffers]))

"""The page's server: its guards, its few files, and the WebSocket over which all work is asked for.

It is Tornado, with BokehJS from the installed Bokeh. Bokeh's own server is not used: it answers under any Host header,
serves a session to whoever asks for its page, and lets an environment variable replace its list of origins.
"""

from __future__ import annotations

import asyncio
import json
import secrets
import socket
from concurrent.futures import Future
from importlib.resources import files
from typing import Any

from bokeh.settings import settings
from jinja2 import Environment, StrictUndefined
from tornado import httpserver, netutil, web, websocket

from kermack._version import __version__
from kermack.errors import ModelError
from kermack.live.charts import blank_charts
from kermack.live.opening import Opening, catalogue
from kermack.live.session import Session, Workers

_ADDRESS = "127.0.0.1"
_MOST_UPLOAD_BYTES = 10_000_000
_MOST_MESSAGE_BYTES = 4 * _MOST_UPLOAD_BYTES
_IDLE_SECONDS = 120  # with no page open, after which the workers are ended
_OWN = files("kermack.live") / "assets"
_FILES = {
    "bokeh.js": settings.bokehjs_path() / "js" / "bokeh.min.js",
    "report.css": files("kermack.present") / "templates" / "page.css",
    **{name: _OWN / name for name in ("page.css", "charts.js", "controls.js", "editor.js", "counts.js", "page.js")},
}


class _Guarded(web.RequestHandler):
    """Every request passes ``prepare``, the WebSocket's included."""

    def initialize(self, server: Server) -> None:
        self.server = server

    def set_default_headers(self) -> None:
        # The token is in the address, since a cookie would also go to every other port of this machine.
        self.set_header("Referrer-Policy", "no-referrer")
        self.set_header("Cache-Control", "no-store")
        self.set_header("X-Content-Type-Options", "nosniff")
        self.set_header("Cross-Origin-Resource-Policy", "same-origin")

    def prepare(self) -> None:
        headers = self.request.headers
        host = headers.get("Host")
        token = self.request.query_arguments.get("token", [b""])[-1]
        if host not in self.server.hosts:  # Another name that leads here is DNS rebinding.
            self._refuse(f"This page is served only as {_ADDRESS} or localhost, on its own port.")
        if any(origin != f"http://{host}" for origin in headers.get_list("Origin")):
            self._refuse("This page answers no other site.")
        if not secrets.compare_digest(token, self.server.token.encode()):
            self._refuse("This page needs its token. Open the whole address that kermack printed.")

    def _refuse(self, reason: str) -> None:
        self.set_status(403)
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        raise web.Finish(reason)


class _Page(_Guarded):
    def get(self) -> None:
        sources = f"script-src 'self'; style-src 'self' 'unsafe-inline'; connect-src ws://{self.request.host}"
        policy = f"default-src 'none'; {sources}; img-src data:; base-uri 'none'; form-action 'none'"
        self.set_header("Content-Security-Policy", policy)
        self.clear_header("Cross-Origin-Resource-Policy")  # A notebook frames the page.
        self.write(self.server.page)


class _File(_Guarded):
    def get(self, name: str) -> None:
        if name not in _FILES:
            self.send_error(404)
            return
        self.set_header("Content-Type", f"text/{'css' if name.endswith('.css') else 'javascript'}; charset=utf-8")
        self.write(_FILES[name].read_bytes())


class _Socket(_Guarded, websocket.WebSocketHandler):
    def open(self, *_: str, **__: str) -> None:
        self.set_nodelay(True)
        self.session = Session(self.server.workers, self.server.openings, self.server.options, self._send)
        self.server.sockets.add(self)
        self.server.watch_for_idleness()

    def _send(self, message: str | bytes) -> None:
        if self.ws_connection is not None and not self.ws_connection.is_closing():
            self.write_message(message).add_done_callback(lambda sent: sent.cancelled() or sent.exception())

    def on_message(self, message: str | bytes) -> None:
        try:
            self.session.take(json.loads(message))
        except (ValueError, LookupError, TypeError):
            self.close(1003, "That is no request of this page.")

    def on_close(self) -> None:
        if self in self.server.sockets:
            self.server.sockets.remove(self)
            self.session.close()
            self.server.watch_for_idleness()


class Server:
    """It holds its port from the start, so that ``url`` can be opened at once."""

    def __init__(self, opening: Opening, port: int, seed: int, threads: int) -> None:
        self.token = secrets.token_urlsafe(24)
        self.options: dict[str, Any] = {"seed": seed, "threads": threads}
        self.openings = [opening, *catalogue()]
        self.page = self._render()
        try:
            self._listeners = netutil.bind_sockets(port, _ADDRESS, socket.AF_INET)
        except OSError as error:
            raise ModelError(f"Cannot serve on port {port}: {error.strerror}. Choose another, or name none.") from None
        port = self._listeners[0].getsockname()[1]
        self.hosts = {name + f":{port}" * (port != 80) for name in (_ADDRESS, "localhost")}
        self.url = f"http://{_ADDRESS}:{port}/?token={self.token}"
        self.sockets: set[_Socket] = set()
        self.workers = Workers()
        self._idling: asyncio.Task[None] | None = None

    def watch_for_idleness(self) -> None:
        """A notebook's cell that is run again leaves its last server behind, which must not keep its workers."""

        async def end_workers() -> None:
            await asyncio.sleep(_IDLE_SECONDS)
            await self.workers.close()

        if self._idling is not None:
            self._idling.cancel()
        self._idling = None if self.sockets else asyncio.create_task(end_workers())

    def _render(self) -> str:
        start = {
            "models": [{"name": each.name, "text": each.text} for each in self.openings],
            "charts": blank_charts(),
            "mostUploadBytes": _MOST_UPLOAD_BYTES,
        }
        environment = Environment(autoescape=True, undefined=StrictUndefined)
        environment.policies["json.dumps_kwargs"] = {}  # No sorting: Bokeh defines each part where it first comes.
        template = environment.from_string((_OWN / "page.html").read_text("utf-8"))
        return template.render(token=self.token, files=_FILES, openings=self.openings, start=start, version=__version__)

    async def serve_until(self, stopping: Future[None]) -> None:
        routes = {"/": _Page, "/socket": _Socket, "/(.*)": _File}
        application = web.Application(
            [(path, handler, {"server": self}) for path, handler in routes.items()],
            websocket_max_message_size=_MOST_MESSAGE_BYTES,
            log_function=lambda _: None,  # A log of addresses would hold the token.
        )
        server = httpserver.HTTPServer(application, max_body_size=1024)
        server.add_sockets(self._listeners)
        try:
            await asyncio.wrap_future(stopping)
        finally:
            server.stop()
            for each in list(self.sockets):
                each.on_close()
                if each.ws_connection is not None and each.ws_connection.stream is not None:
                    each.ws_connection.stream.close()
            await server.close_all_connections()
            await self.workers.close()

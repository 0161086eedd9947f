"""Routes requests, behind the checks of host and token. Only GET and HEAD lead anywhere.

It runs among the system's own tasks, so that it answers all through a shutdown.
"""

import json
import socket
from collections.abc import Awaitable, Callable
from datetime import datetime
from functools import partial
from importlib.resources import files
from pathlib import PurePath

import trio
from starlette.datastructures import Headers
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route, Router
from starlette.types import Message, Receive, Scope, Send

from einkorn._core.errors import EinkornError, InvalidKey
from einkorn._core.failures import ErrorInfo
from einkorn._system import System
from einkorn._system.admin import is_ready
from einkorn.supervision import Runtime

from ._access import Access
from ._census import Census
from ._commands import Launch
from ._http import HttpServer
from ._meter import Meter
from ._request import Data, Refused
from ._serve import require
from ._views import Views

_STORE_TIMEOUT = 10
_OPEN_PATHS = ("/healthz", "/readyz")  # a prober knows neither token nor name, and learns one bit
_MEDIA = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_MEDIA[".svg"] = "image/svg+xml"
_POLICY = (
    b"default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    b"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    b"require-trusted-types-for 'script'"
)
_HEADERS = [
    (b"content-security-policy", _POLICY),
    (b"x-content-type-options", b"nosniff"),
    (b"cross-origin-resource-policy", b"same-origin"),
    (b"referrer-policy", b"no-referrer"),
    (b"cache-control", b"no-store"),
]
_UNKNOWN_HOST = (
    "The dashboard does not answer to this host name. Use its address, or allow the name with "
    "--dashboard-hosts, or with hosts= of einkorn.dashboard.serve.\n"
)
_NO_TOKEN = "Give the dashboard's token, as a bearer token or as the password of any user.\n"

Endpoint = Callable[[Request], Awaitable[Response]]


class App:
    def __init__(
        self, system: System, access: Access, metrics: Endpoint, views: Views | None
    ) -> None:
        self._system = system
        self._access = access
        routes = [
            Route("/healthz", _fixed(b"ok\n", "text/plain")),
            Route("/readyz", self._readiness),
            Route("/metrics", metrics),
        ]
        self._router = Router(routes + (_page(views) if views else []), redirect_slashes=False)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *_HEADERS]
            await send(message)

        if scope["type"] == "http":
            await (self._refusal(scope) or self._router)(scope, receive, send_with_headers)
        else:
            await send({"type": "websocket.close"})

    def _refusal(self, scope: Scope) -> Response | None:
        if scope["path"] in _OPEN_PATHS:
            return None
        headers = Headers(scope=scope)
        if not self._access.knows_host(headers.get("host", "")):
            return PlainTextResponse(_UNKNOWN_HOST, 403)
        if not self._access.admits(headers.get("authorization", "")):
            return PlainTextResponse(_NO_TOKEN, 401, {"www-authenticate": 'Basic realm="einkorn"'})
        return None

    async def _readiness(self, request: Request) -> Response:
        if is_ready(self._system):
            return PlainTextResponse("ready\n")
        return PlainTextResponse("not ready\n", 503)


def _fixed(body: bytes, media_type: str, status: int = 200) -> Endpoint:
    async def endpoint(request: Request) -> Response:
        return Response(body, status, media_type=media_type)

    return endpoint


def _metrics(system: System, meter: Meter, census: Census) -> Endpoint:
    try:
        require("metrics", "prometheus_client")
    except ImportError as error:
        return _fixed(f"{error}\n".encode(), "text/plain", 501)
    from ._metrics import CONTENT_TYPE, metrics_text

    async def endpoint(request: Request) -> Response:
        return Response(await metrics_text(system, meter, census), media_type=CONTENT_TYPE)

    return endpoint


def _page(views: Views) -> list[Route]:
    async def view(request: Request) -> Response:
        name = request.path_params["name"]
        return await _answer(views, partial(views.get, name, request.query_params))

    async def tombstone(request: Request) -> Response:
        digits = request.path_params["sequence"]
        is_number = digits.isascii() and digits.isdigit() and len(digits) < 19

        async def detail() -> Data:
            return {"tombstone": await views.tombstone(int(digits)) if is_number else None}

        return await _answer(views, detail)

    routes = [Route("/api/{name}", view), Route("/api/tombstones/{sequence}", tombstone)]
    for file in (files(__package__) / "static").iterdir():
        if (media_type := _MEDIA.get(PurePath(file.name).suffix)) is not None:
            path = "/" if file.name == "index.html" else f"/static/{file.name}"
            routes.append(Route(path, _fixed(file.read_bytes(), media_type)))
    return routes


async def _answer(views: Views, work_out: Callable[[], Awaitable[Data | None]]) -> Response:
    problem = f"The store gave no answer in {_STORE_TIMEOUT} seconds."
    with trio.move_on_after(_STORE_TIMEOUT):
        try:
            if (data := await work_out()) is None:
                return _json({"error": "There is no such view."}, 404)
            return _json({**data, **views.header()})
        except (Refused, InvalidKey) as error:
            return _json({"error": str(error), "still": True, **views.header()}, 400)
        except EinkornError as error:
            problem = str(error)
    return _json({"error": problem, **views.header()}, 503)


def _json(data: Data, status: int = 200) -> Response:
    """Answer with JSON that is all ASCII, since a user's text may hold a lone surrogate."""
    text = json.dumps(data, separators=(",", ":"), default=datetime.timestamp)
    return Response(text, status, media_type="application/json")


def start_site(
    system: System, listening: socket.socket, access: Access, page: bool, launch: Launch
) -> None:
    runtime, meter, census = system._runtime, Meter(), Census(system._node)
    views = Views(system, meter, census, launch) if page else None
    server = HttpServer(App(system, access, _metrics(system, meter, census), views), runtime.log)
    runtime.attach(meter)
    runtime.start_task(partial(_run, runtime, server, listening, views))


@trio.lowlevel.enable_ki_protection
async def _run(
    runtime: Runtime, server: HttpServer, listening: socket.socket, views: Views | None
) -> None:
    """Serve the dashboard. Whatever goes wrong in here, the system goes on."""
    try:
        async with trio.open_nursery() as nursery:
            if views is not None:
                nursery.start_soon(views.keep_sampling)
            await server.run(listening)
    except* KeyboardInterrupt:  # it lands in whichever task runs, but is meant for the program
        runtime.interrupt(KeyboardInterrupt())
    except* Exception as errors:
        info = ErrorInfo.of(errors)
        runtime.log.error("the dashboard has stopped: %s", info, details=info.traceback)

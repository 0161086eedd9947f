"""Runs the dashboard among the system's own tasks, so that it answers all through a shutdown."""

import socket
from functools import partial

import trio

from einkorn._core.failures import ErrorInfo
from einkorn._system import System
from einkorn.supervision import Runtime

from ._access import Access
from ._app import App
from ._http import HttpServer
from ._meter import Meter
from ._views import Views


def start_site(system: System, listening: socket.socket, access: Access, page: bool) -> None:
    runtime, meter = system._runtime, Meter()
    views = Views(system, meter) if page else None
    server = HttpServer(App(system, access, meter, views), runtime.log)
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

"""Defines `einkorn run`: host an app's grains until a signal comes."""

import logging
import os
import signal
import traceback
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, suppress
from pathlib import Path
from typing import Any

import click
import trio
from click.core import ParameterSource

from einkorn._core.errors import EinkornError, StoreLocked
from einkorn._core.failures import ErrorInfo, leaves
from einkorn._core.log import logger
from einkorn._system import System, expecting, open_system
from einkorn.dashboard._commands import Launch
from einkorn.dashboard._serve import Site
from einkorn.store import MEMORY, is_postgres, who_locks
from einkorn.supervision import declared

from .._app import App, declared_grains, load_app
from .._command import Problem, examples, stacked, store_option, without_password
from .._options import names, setting, setting_options
from .._output import remark, say

# Runs beside the system from when it is open, and is cancelled before it shuts down.
Service = Callable[[System], Awaitable[object]]
serving_options = stacked(
    setting("dashboard", "Serve the dashboard at this port or HOST:PORT.", metavar="ADDR"),
    setting("metrics", "Serve only /metrics, /healthz and /readyz there.", metavar="ADDR"),
    setting("dashboard-token", "What both ask for. Needed beyond loopback.", metavar="TOKEN"),
    setting("dashboard-hosts", "More host names that both answer to.", type=names),
)


@click.command(
    epilog=examples(
        "einkorn run shop.py --store data --reload --dashboard 8765",
        "einkorn run shop --store postgresql://db/shop --tls certs \\",
        "    --listen 0.0.0.0:7400 --advertise node1:7400",
    )
)
@click.argument("app", envvar="EINKORN_APP")
@store_option
@click.option("--reload", is_flag=True, help="Swap in the code as its files change.")
@serving_options
@setting_options
def run(app: str, store: str, reload: bool, **options: Any) -> None:
    """Host the grains of APP, a file or a module, until SIGTERM or Ctrl-C.

    A dict named `provide` in APP supplies the consumed fields. An option such as --dead-after can
    also be given as $EINKORN_DEAD_AFTER.
    """
    if options["dead_after"] is not None and not is_postgres(store):
        raise Problem("--dead-after is only for a store at a postgresql:// URL", 2)
    sites = _take_sites(options)
    loaded = load_app(app)
    settings = _settings(loaded, options)
    launch = Launch(loaded.module, store, options["tls"])
    services: list[Service] = []
    if reload:
        from .._reloading import Watcher

        services.append(Watcher(loaded).follow)
    if not logger.hasHandlers():  # the app may have set logging up for itself
        logging.basicConfig(format="%(asctime)s %(levelname)s %(name)s: %(message)s")
        logger.setLevel(logging.INFO)
    with suppress(KeyboardInterrupt):
        try:
            trio.run(_Hosting(store, settings, services, sites, launch).run)
        except BaseExceptionGroup as group:
            raise next(leaves(group)) from None
    say("Stopped")


def _settings(app: App, options: dict[str, Any]) -> dict[str, Any]:
    """Return the settings that were given, so that the defaults stand in one place."""
    specs = app.grains(options["classes"])
    settings = {name: value for name, value in options.items() if value is not None}
    if "classes" in settings:
        settings["classes"] = [spec.cls for spec in specs]
    return settings | {"provide": app.provide}


class _Hosting:
    """Hosts until SIGTERM. Ctrl-C is left to trio, which can interrupt a handler that spins."""

    def __init__(
        self,
        store: str,
        settings: dict[str, Any],
        services: list[Service],
        sites: list[Site],
        launch: Launch,
    ) -> None:
        self._store = store
        self._settings = settings
        self._services = services
        self._sites = sites
        self._launch = launch
        self._present_stage = trio.CancelScope()
        self._is_open = False

    async def run(self) -> None:
        with trio.open_signal_receiver(signal.SIGTERM) as signals:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._stop_at, signals)
                await self._host()
                nursery.cancel_scope.cancel()

    async def _stop_at(self, signals: AsyncIterator[int]) -> None:
        """Read every signal: trio would deliver an unread one again, and kill the process."""
        async for _ in signals:
            self._present_stage.cancel()

    async def _host(self) -> None:
        try:
            with self._present_stage:
                async with self._system() as system:
                    await self._serve(system)
        except Exception as error:
            if self._is_open:
                raise
            raise _cannot_start(next(leaves(error))) from None

    def _system(self) -> AbstractAsyncContextManager[System]:
        try:
            block = open_system(self._store, **self._settings)
            return block if "classes" in self._settings else expecting(block, declared_grains())
        except (TypeError, ValueError) as error:
            raise Problem(str(error), 2) from None
        except ImportError as error:
            raise Problem(str(error)) from None

    async def _serve(self, system: System) -> None:
        try:
            urls = [site.serve(system, self._launch) for site in self._sites]
        except OSError as error:
            raise Problem(str(error)) from None
        async with trio.open_nursery() as nursery:
            self._is_open, self._present_stage = True, nursery.cancel_scope
            for service in self._services:
                nursery.start_soon(service, system)
            self._announce(system)
            for site, url in zip(self._sites, urls, strict=True):
                say(f"Dashboard at {url}" if site.page else f"Metrics at {url}metrics")
            await trio.sleep_forever()

    def _announce(self, system: System) -> None:
        chosen = self._settings.get("classes")
        specs = [spec for spec in declared("grain") if chosen is None or spec.cls in chosen]
        lacking = {spec.name: system._runtime.lacks(spec) for spec in specs}
        names = ", ".join(sorted(name for name, lack in lacking.items() if lack is None))
        say(f"Hosting {names or 'no class'} on {without_password(self._store)} (pid {os.getpid()})")
        for name in sorted(name for name, lack in lacking.items() if lack is not None):
            remark(f"{name} is not hosted, as --capabilities does not grant all that it requires")
        if self._store == MEMORY:
            remark("Nothing is kept, and no client can connect: give --store a folder")


def _cannot_start(error: BaseException) -> BaseException:
    if isinstance(error, Problem):
        return error
    if isinstance(error, StoreLocked):
        return Problem(f"{who_locks(error)}; stop that first, or use another --store")
    if isinstance(error, EinkornError):
        return Problem(str(error))
    frame = traceback.extract_tb(error.__traceback__)[-1]
    where = f"{Path(frame.filename).name}, line {frame.lineno}"
    return Problem(f"the node could not start: {ErrorInfo.of(error)} ({where})")


def _take_sites(options: dict[str, Any]) -> list[Site]:
    """Take the dashboard's options out, and refuse bad ones before the store opens."""
    pages = [(options.pop("dashboard"), True), (options.pop("metrics"), False)]
    token, hosts = options.pop("dashboard_token"), options.pop("dashboard_hosts") or ()
    if token is None:  # click takes an empty variable for an unset one, which would let anyone in
        token = os.environ.get("EINKORN_DASHBOARD_TOKEN")
    try:
        sites = [Site(at, token, hosts, page) for at, page in pages if at is not None]
    except ValueError as error:
        hint = " (--dashboard-token or $EINKORN_DASHBOARD_TOKEN)" * ("token" in str(error))
        raise Problem(f"{error}{hint}", 2) from None
    except ImportError as error:
        raise Problem(str(error)) from None
    source = click.get_current_context().get_parameter_source
    for name in ("token", "hosts"):
        if not sites and source(f"dashboard_{name}") is ParameterSource.COMMANDLINE:
            raise Problem(f"--dashboard-{name} needs --dashboard or --metrics", 2)
    return sites

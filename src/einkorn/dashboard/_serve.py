"""Checks the dashboard's options, takes the port, and hands the rest to the system's loop."""

import os
import socket
import threading
from collections.abc import Iterable
from importlib import import_module
from typing import TYPE_CHECKING

from einkorn._system import System

from ._access import Access, Address, is_loopback, parse_address
from ._commands import Launch

if TYPE_CHECKING:
    from einkorn import blocking


def serve(
    system: "System | blocking.System",
    address: str | int = 8765,
    *,
    token: str | None = None,
    hosts: Iterable[str] = (),
    page: bool = True,
) -> str:
    """Serve the dashboard, `/healthz`, `/readyz` and `/metrics` until the system has shut down.

    Returns the URL. An address beyond loopback needs a `token`. `hosts` are further names by
    which it may be reached. With `page=False` there are only the health checks and the metrics.
    """
    inner = getattr(system, "_inner", system)  # behind the facade of ek.aio or ek.blocking
    if not isinstance(inner, System):
        raise TypeError(f"serve takes what open_system gives, not {type(system).__name__}")
    site, loop = Site(address, token, hosts, page), inner._runtime.loop
    if loop.thread == threading.get_ident():
        return site.serve(inner, Launch())
    return str(loop.portal.run_on_loop_now(site.serve, (inner, Launch()), {}))


class Site:
    """Checks what it can before there is a system, and then serves one."""

    def __init__(self, address: object, token: object, hosts: object, page: bool) -> None:
        self._address = parse_address(address)
        self._family, self._resolved = _resolve(self._address)
        self._access = Access(self._address, is_loopback(self._resolved), token, hosts)
        self.page = page
        if page:
            require("dashboard", "starlette", "hypercorn")
        else:
            require("metrics", "starlette", "hypercorn", "prometheus_client")

    def serve(self, system: System, launch: Launch) -> str:
        from ._app import start_site

        system._runtime.check_open()
        host, port = self._address
        try:
            listening = socket.create_server((self._resolved, port), family=self._family)
        except OSError as error:
            why = os.strerror(error.errno) if error.errno else error
            raise OSError(f"cannot listen on {self._address}: {why}") from None
        reachable = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        bound = Address(reachable, listening.getsockname()[1])
        start_site(system, listening, self._access, self.page, launch)
        return f"http://{bound}/"


def require(extra: str, *modules: str) -> None:
    try:
        for module in modules:
            import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs einkorn's extra `{extra}`; install it from your checkout of einkorn: "
            f'pip install "/path/to/einkorn[{extra}]" ({error})'
        ) from None


def _resolve(address: Address) -> tuple[socket.AddressFamily, str]:
    try:
        found = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise OSError(f"cannot listen on {address}: {error}") from None
    family, _, _, _, where = min(found, key=lambda one: one[0] != socket.AF_INET)
    return family, str(where[0])

"""Who may look, and what no visitor can do."""

import asyncio
import re
import socket
import sys

import httpx
import pytest
import trio
from processes import python
from sites import Site

import einkorn as ek
from einkorn import dashboard
from einkorn.dashboard import _http
from einkorn.dashboard._access import Access, Address

TOKEN = "correct-horse-battery"
GUARDED = ["", "static/main.js", "api/overview", "api/tombstones/1", "metrics"]


@pytest.mark.parametrize("address", [0, "0", ":0", "127.0.0.1:0"])
async def test_a_port_alone_means_loopback(system, address):
    url = dashboard.serve(system, address)
    assert re.fullmatch(r"http://127\.0\.0\.1:[1-9]\d*/", url)
    assert "<title>einkorn</title>" in (await Site(url).get()).text


async def test_a_foreign_host_name_is_refused(system):
    site = Site.of(system, hosts=["Shop.example"])
    for host in ("localhost", "localhost:9", "127.0.0.1", "[::1]:80", "shop.example.:443"):
        assert await site.status("api/overview", headers={"host": host}) == 200
    for host in ("evil.example", "localhost.evil.example", "127.0.0.1.example", "a@localhost", ""):
        for path in GUARDED:
            assert await site.status(path, headers={"host": host}) == 403


async def test_beyond_loopback_it_does_not_start_without_a_token(system):
    with pytest.raises(ValueError, match="needs a token"):
        dashboard.serve(system, "0.0.0.0:0")
    assert system._runtime.hooks is None


def test_beyond_loopback_any_number_is_a_host_but_no_unknown_name():
    with pytest.raises(ValueError, match="needs a token"):
        Access(Address("0.0.0.0", 1), False, None, ())
    access = Access(Address("0.0.0.0", 1), False, TOKEN, ())
    assert access.knows_host("192.0.2.7:1")
    assert not access.knows_host("evil.example:1")


async def test_a_token_guards_all_but_the_health_checks(system):
    site = Site.of(system, token=TOKEN)
    wrong = ["", "Bearer", f"Bearer {TOKEN}x", f"Token {TOKEN}", "Basic ???x", b"Basic \xe9"]
    for path in GUARDED:
        assert await site.status(path, params={"token": TOKEN}) == 401
        assert await site.status(path, headers={"authorization": f"Bearer {TOKEN}"}) == 200
        assert await site.status(path, auth=("anyone", TOKEN)) == 200
    for header in wrong:
        assert await site.status(headers={"authorization": header}) == 401
    for path in ("healthz", "readyz"):
        assert await site.status(path, headers={"host": "prober.example"}) == 200


async def test_it_is_read_only_and_allows_nothing_from_elsewhere(site):
    for path in GUARDED:
        for method in ("POST", "PUT", "DELETE"):
            assert await site.status(path, method=method) == 405
        policy = (await site.get(path)).headers["content-security-policy"]
        assert set(re.findall(r"-src ([^;]*)", policy)) == {"'none'", "'self'"}
    for path in ("static/%2e%2e/_app.py", "static/", "api/nothing"):
        assert await site.status(path) == 404


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"address": "localhost"}, ValueError, "no address"),
        ({"address": 70000}, ValueError, "no address"),
        ({"address": "http://localhost:1"}, ValueError, "no address"),
        ({"address": True}, TypeError, "must be a port"),
        ({"token": ""}, ValueError, "16 to"),
        ({"token": b"x" * 20}, TypeError, "must be text"),
        ({"hosts": "shop.example"}, TypeError, "list of names"),
        ({"hosts": ["*"]}, ValueError, "no host name"),
    ],
)
async def test_a_wrong_argument_is_named(system, options, error, words):
    with pytest.raises(error, match=words):
        dashboard.serve(system, **{"address": 0} | options)


async def test_a_taken_port_is_named_and_leaves_nothing_behind(system):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(OSError, match=f"127.0.0.1:{port}: Address already in use"):
            dashboard.serve(system, port)
    assert system._runtime.hooks is None


async def test_a_missing_extra_gives_its_install_line(system, monkeypatch):
    monkeypatch.setitem(sys.modules, "prometheus_client", None)
    answer = await Site.of(system).get("metrics")
    assert (answer.status_code, "einkorn[metrics]" in answer.text) == (501, True)
    with pytest.raises(ImportError, match=r"pip install .*einkorn\[metrics\]"):
        dashboard.serve(system, 0, page=False)
    monkeypatch.setitem(sys.modules, "hypercorn", None)
    with pytest.raises(ImportError, match=r"pip install .*einkorn\[dashboard\]"):
        dashboard.serve(system, 0)


def test_nothing_is_imported_until_it_is_served():
    code = "import sys, einkorn.cli, einkorn.dashboard; print(*sys.modules)"
    assert not {"starlette", "hypercorn", "prometheus_client"} & {
        *python("-c", code).stdout.split()
    }


async def test_during_a_shutdown_it_is_healthy_but_not_ready_and_afterwards_gone():
    seen = []

    @ek.actor
    class Last:
        async def on_stop(self, exit):
            seen.extend([await site.status("healthz"), await site.status("readyz")])

    async with ek.open_system(":memory:", shutdown_timeout=100) as system:
        site = Site.of(system)
        await system.spawn(Last)
        assert await site.status("readyz") == 200
    assert seen == [200, 503]
    socket.create_server(("127.0.0.1", site.port)).close()
    with pytest.raises(ek.SystemClosed):
        dashboard.serve(system, 0)


async def connect(site):
    return await trio.open_tcp_stream("127.0.0.1", site.port)


async def test_a_client_that_stops_reading_does_not_hold_up_the_shutdown(monkeypatch):
    monkeypatch.setattr("einkorn.dashboard._metrics.generate_latest", lambda _: bytes(2**24))
    monkeypatch.setattr(_http, "CONNECTION_SECONDS", 1000)
    async with ek.open_system(":memory:") as system:
        stream = await connect(Site.of(system))
        await stream.send_all(b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n")
        received = 0
        while received < 10_000:  # so the body is being written
            received += len(await stream.receive_some())
    async with stream:
        async for data in stream:
            received += len(data)
    assert received < 2**25


@pytest.fixture
async def stuck(system, monkeypatch):
    """A site whose /metrics never answers."""
    monkeypatch.setattr("einkorn.dashboard._metrics.survey", lambda _: trio.sleep_forever())
    return Site.of(system)


async def test_a_connection_beyond_the_limit_is_refused(stuck, monkeypatch):
    monkeypatch.setattr(_http, "MAX_CONNECTIONS", 1)
    async with await connect(stuck) as first:
        await first.send_all(b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n")
        with pytest.raises(httpx.TransportError):
            await stuck.get("healthz")


async def test_a_connection_ends_at_its_deadline(stuck, monkeypatch):
    monkeypatch.setattr(_http, "CONNECTION_SECONDS", 0.1)
    with pytest.raises((httpx.RemoteProtocolError, httpx.NetworkError)):
        await stuck.get("metrics")
    monkeypatch.undo()
    assert await stuck.status("healthz") == 200


async def test_what_is_not_http_harms_nothing(site):
    upgrade = b"Upgrade: websocket\r\nConnection: upgrade\r\nSec-WebSocket-Version: 13\r\n"
    key = b"Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n"
    for request, status in [
        (b"\x16\x03\x01 nonsense\r\n\r\n", b"400"),
        (b"GET / HTTP/1.0\r\n\r\n", b"403"),
        (b"GET / HTTP/1.1\r\nHost: localhost\r\n" + upgrade + key + b"\r\n", b"403"),
    ]:
        async with await connect(site) as stream:
            await stream.send_all(request)
            assert (await stream.receive_some()).split()[1] == status
    assert await site.status("healthz") == 200


def test_ctrl_c_that_lands_in_the_dashboard_ends_the_program(monkeypatch):
    def interrupted(self):
        raise KeyboardInterrupt

    async def main():
        async with ek.open_system(":memory:") as system:
            Site.of(system)
            await trio.sleep_forever()

    monkeypatch.setattr("einkorn.dashboard._history.History.sample", interrupted)
    with pytest.raises(KeyboardInterrupt):
        trio.run(main)


@ek.grain
class Bell:
    async def ring(self) -> None:
        pass


def test_a_system_of_asyncio_or_of_threads_is_served_alike():
    def rings(url):
        return trio.run(Site(url).metrics)["einkorn_calls_total", "Bell", "ring", "ok"]

    async def on_asyncio():
        async with ek.aio.open_system(":memory:") as system:
            url = dashboard.serve(system, 0)
            await system.lookup(Bell, 1).ring()
            return await asyncio.to_thread(rings, url)

    assert asyncio.run(on_asyncio()) == 1
    with ek.blocking.open_system(":memory:") as system:
        url = dashboard.serve(system, 0)
        system.call(system.lookup(Bell, 1).ring)
        assert rings(url) == 1


async def test_another_thread_or_what_is_no_system_is_refused(system):
    with pytest.raises(RuntimeError, match="another thread"):
        await trio.to_thread.run_sync(dashboard.serve, system, 0)
    with pytest.raises(TypeError, match="open_system"):
        dashboard.serve("data", 0)

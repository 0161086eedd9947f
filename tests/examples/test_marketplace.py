"""examples/marketplace, as its README runs it: from a copy, in real processes, over real HTTP."""

import itertools
import json
import os
import re
import shlex
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from http.client import HTTPConnection
from pathlib import Path

import pytest
from processes import PATIENCE, ROOT, kill_group, python, reserve_a_port, until
from websockets.sync.client import connect

SHOP = ROOT / "examples/marketplace"
README = (SHOP / "README.md").read_text("utf-8")
START_NODE, START_WEB, START_PROVIDER, START_WAREHOUSE = re.findall(r"^(.+) &$", README, re.M)
WORKERS = 4
CUSTOMERS = 8
STOCK, PRICE, CENTS = 1_000_000, 3, 1_000_000
PRODUCTS = ("cup", "hat")
LOG_WITH_PIDS = {
    "version": 1,
    "formatters": {"pid": {"format": "%(process)d %(message)s"}},
    "handlers": {"all": {"class": "logging.StreamHandler", "formatter": "pid"}},
    "root": {"handlers": ["all"], "level": "INFO"},
    "disable_existing_loggers": False,
}


class Deployment:
    def __init__(self, folder, port, provider_port):
        leftovers = shutil.ignore_patterns("data", "backup", "orders.db")
        self.folder = shutil.copytree(SHOP, folder / "shop", ignore=leftovers)
        self.port, self.provider_port, self.processes = port, provider_port, []
        self.env = os.environ | {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "no_proxy": "*",
            "PROVIDER_URL": f"http://127.0.0.1:{provider_port}",
            "WEBHOOK_URL": f"http://127.0.0.1:{port}/webhooks/payments",
        }

    def with_ports(self, text):
        for shown, port in [(8000, self.port), (8001, self.provider_port)]:
            text = text.replace(f"localhost:{shown}", f"127.0.0.1:{port}")
            text = text.replace(f"--port {shown}", f"--port  {port}")
        return text

    def start(self, log, line, *more):
        words = shlex.split(self.with_ports(line))
        env = self.env | dict([words.pop(0).split("=")] if "=" in words[0] else [])
        with open(self.folder / log, "a") as output:
            options = {"stdout": output, "stderr": output, "start_new_session": True}
            command = [*words, *map(str, more)]
            self.processes.append(subprocess.Popen(command, cwd=self.folder, env=env, **options))
        return self.processes[-1]

    def start_node(self):
        self.node = self.start("node.log", START_NODE)

    def start_warehouse(self):
        self.warehouse = self.start("warehouse.log", START_WAREHOUSE)

    def start_servers(self, workers):
        (config := self.folder / "logging.json").write_text(json.dumps(LOG_WITH_PIDS))
        options = ("--timeout-worker-healthcheck", PATIENCE, "--ws", "websockets-sansio")
        line = START_WEB.replace(f"--workers {WORKERS}", f"--workers {workers}")
        self.web = self.start("web.log", line, *options, "--log-config", config)
        self.start("provider.log", START_PROVIDER)
        until(lambda: self.web_log().count("startup complete") == workers)
        until(lambda: "running on" in self.web_log())
        until(lambda: "running on" in (self.folder / "provider.log").read_text())

    def shell(self, line):
        options = {"capture_output": True, "text": True, "timeout": PATIENCE, "env": self.env}
        done = subprocess.run(self.with_ports(line), shell=True, cwd=self.folder, **options)
        return done.stdout.strip()

    def back_up(self, name):
        python("-m", "einkorn", "store", "backup", name, "--store", "data", cwd=self.folder)
        return b"".join(file.read_bytes() for file in (self.folder / name).iterdir())

    def copied_orders(self):
        with (
            closing(sqlite3.connect(self.folder / "orders.db", timeout=PATIENCE)) as db,
            suppress(sqlite3.OperationalError),  # there is no table yet
        ):
            return dict(db.execute("select name, status from orders"))
        return {}

    def listed_orders(self):
        pages = [self.request("GET", "/admin/orders?size=7")]
        while after := pages[-1]["next"]:
            pages.append(self.request("GET", f"/admin/orders?size=7&after={after}"))
        return {one["order"]: one["status"] for page in pages for one in page["orders"]}

    def web_log(self):
        return (self.folder / "web.log").read_text()

    def request(self, method, path, body=None, key=None, port=None):
        """On a connection of its own, so that any worker may get it."""
        headers = {"Content-Type": "application/json"} | ({"Idempotency-Key": key} if key else {})
        with closing(HTTPConnection("127.0.0.1", port or self.port, timeout=PATIENCE)) as http:
            http.request(method, path, body and json.dumps(body), headers)
            response = http.getresponse()
            text = response.read()
        assert response.status in (200, 201, 202), (method, path, response.status, text)
        return json.loads(text)


@pytest.fixture
def shop(tmp_path, request):
    workers = 1 if request.node.get_closest_marker("full") else WORKERS  # which starts sooner
    with reserve_a_port() as web, reserve_a_port() as provider:
        shop = Deployment(tmp_path, web.getsockname()[1], provider.getsockname()[1])
        try:
            shop.start_node()
            shop.start_servers(workers)
            yield shop
        finally:
            for process in shop.processes:
                if process.poll() is None:
                    kill_group(process)


def follow_the_readme(shop):
    steps = re.findall(r"^\$ (.+)\n(.+)$", README, re.M)
    assert len(steps) == README.count("\n$ ") > 0
    for line, shown in steps:
        if "orders.db" in line:
            shop.start_warehouse()
        if "-X DELETE" in line:
            assert b"ann@example.org" in shop.back_up("before")
        pattern = ".*".join(map(re.escape, shop.with_ports(shown).split("...")))
        only_reads = not re.search("-X |--json|backup", line)  # and so can wait for the background
        deadline = time.monotonic() + PATIENCE * only_reads
        while not re.fullmatch(pattern, answer := shop.shell(line)):
            assert time.monotonic() < deadline, (line, answer)
            time.sleep(0.1)
    assert b"ann@example.org" not in (shop.folder / "backup/data.mdb").read_bytes()
    until(lambda: shop.copied_orders() == {})


def sign_up(shop, name):
    shop.request("PUT", f"/customers/{name}", {"email": f"{name}@example.org"})
    shop.request("POST", f"/customers/{name}/wallet", {"amount": CENTS})


def keep_buying(shop, name, products, orders, enough):
    """The cart is filled with no key, so only the worker's own resending protects it."""
    sign_up(shop, name)
    for number in itertools.count(1):
        for sku in products:
            cart = shop.request("POST", f"/customers/{name}/cart/{sku}", {"quantity": 1})
        assert cart == dict.fromkeys(products, 1)
        for _ in range(2):
            order = shop.request("POST", f"/customers/{name}/orders", key=f"order-{number}")
            assert (order["order"], order["total"]) == (f"{name}-{number}", 2 * PRICE)
        orders.append((name, number))
        if enough.is_set():
            return


def test_it_answers_as_its_readme_shows_and_counts_each_request_once_through_restarts(shop, full):
    assert "run market.py" in START_NODE and "web:app" in START_WEB
    assert "provider:app" in START_PROVIDER and "warehouse.py" in START_WAREHOUSE
    follow_the_readme(shop)
    for sku in PRODUCTS:
        shop.request("POST", f"/products/{sku}/stock", {"quantity": STOCK, "price": PRICE})
    orders, enough = [], threading.Event()
    address = f"ws://127.0.0.1:{shop.port}/products/cup/live"
    with (
        connect(address, proxy=None, max_queue=None) as live,
        ThreadPoolExecutor(CUSTOMERS) as pool,
    ):
        assert json.loads(live.recv(PATIENCE))["available"] == STOCK
        buyers = [
            pool.submit(keep_buying, shop, f"c{n}", PRODUCTS[:: (-1) ** n], orders, enough)
            for n in range(CUSTOMERS)
        ]

        def let_them_buy():
            goal = len(orders) + 30
            until(lambda: len(orders) >= goal or any(buyer.done() for buyer in buyers))

        try:
            let_them_buy()
            for how in [signal.SIGKILL, signal.SIGTERM, signal.SIGKILL] * (5 if full else 1):
                shop.node.send_signal(how)
                assert shop.node.wait(PATIENCE) == (0 if how == signal.SIGTERM else -how)
                shop.start_node()
                if full and how == signal.SIGTERM:
                    kill_group(shop.warehouse)
                    shop.start_warehouse()
                let_them_buy()
        finally:
            enough.set()
        for buyer in buyers:
            buyer.result()

        expected = {"price": PRICE, "available": STOCK - len(orders), "sold": len(orders)}
        while json.loads(live.recv(PATIENCE)) != expected | {"sku": "cup"}:
            pass

    for name, number in dict(orders).items():
        assert shop.request("GET", f"/orders/{name}-{number}")["customer"] == name
        left = CENTS - number * 2 * PRICE
        assert shop.request("GET", f"/customers/{name}/wallet") == {"balance": left}
    for sku in PRODUCTS:
        assert shop.request("GET", f"/products/{sku}") == expected | {"sku": sku}
    paid = {f"{name}-{number}": "paid" for name, number in orders}
    assert shop.listed_orders() == paid
    until(lambda: shop.copied_orders() == paid)

    shop.web.terminate()
    shop.web.wait(PATIENCE)
    log = shop.web_log()
    assert len(set(re.findall(r'^(\d+) .*"POST ', log, re.M))) > 1
    assert log.count("Application shutdown complete") == WORKERS
    assert "Traceback" not in log, log


def buy(shop, name, by_card=False):
    shop.request("POST", f"/customers/{name}/cart/cup", {"quantity": 1})
    return shop.request("POST", f"/customers/{name}/orders?by_card={by_card}")["order"]


@pytest.mark.full
def test_payments_end_right_through_kills(shop):
    """The node reaches the provider through payments.py."""

    def read(order, field):
        return shop.request("GET", f"/orders/{order}")[field]

    def restart(within):
        kill_group(shop.node)
        shop.env["PAY_WITHIN"] = str(within)
        shop.start_node()

    shop.request("POST", "/products/cup/stock", {"quantity": 10, "price": PRICE})
    sign_up(shop, "ann")
    first = buy(shop, "ann", by_card=True)
    restart(within=900)  # at about the time when the payment is opened
    assert until(lambda: read(first, "pay_at")).endswith("/payments/1")
    restart(within=3)
    assert shop.request("POST", "/payments/1", port=shop.provider_port)["paid"]
    assert read(first, "status") == "paid"

    second = buy(shop, "ann", by_card=True)
    until(lambda: read(second, "pay_at") or read(second, "status") == "expired")
    restart(within=3)
    until(lambda: read(second, "status") == "expired")
    assert shop.request("GET", "/products/cup")["available"] == 9
    assert "expired" in shop.shell("curl -X POST localhost:8001/payments/2")
    assert "no such payment" in shop.shell("curl -X POST localhost:8001/payments/3")


@pytest.mark.full
@pytest.mark.parametrize("away", [False, True], ids=["following", "away"])
def test_a_killed_erasure_leaves_no_byte_in_a_backup_or_in_the_warehouse(shop, away):
    gone, stays = "wilhelmina", "bartholomew"
    shop.start_warehouse()
    shop.request("POST", "/products/cup/stock", {"quantity": STOCK, "price": PRICE})
    for name, count in [(gone, 100), (stays, 2)]:
        sign_up(shop, name)
        for _ in range(count):
            buy(shop, name)
    order = buy(shop, gone, by_card=True)
    until(lambda: shop.request("GET", f"/orders/{order}")["pay_at"])
    shop.request("POST", "/payments/1", port=shop.provider_port)
    taken = json.dumps({"email": f"{gone}@example.org"})
    assert "same email" in shop.shell(f"curl -X PUT localhost:8000/customers/cy --json '{taken}'")
    until(lambda: shop.copied_orders().get(order) == "paid")
    assert f"{gone}@".encode() in shop.back_up("before")
    assert f"{gone}@".encode() in (shop.folder / "orders.db").read_bytes()

    if away:
        kill_group(shop.warehouse)
    shop.request("DELETE", f"/customers/{gone}")
    until(lambda: len(shop.request("GET", "/admin/orders?size=500")["orders"]) < 103)
    kill_group(shop.node)
    shop.start_node()
    until(lambda: "no such customer" in shop.shell(f"curl localhost:8000/customers/{gone}"))
    if away:
        shop.start_warehouse()

    left = {f"{stays}-1": "paid", f"{stays}-2": "paid"}
    assert shop.listed_orders() == left
    until(lambda: shop.copied_orders() == left)
    for kept in (shop.back_up("after"), (shop.folder / "orders.db").read_bytes()):
        assert f"{stays}@".encode() in kept
        assert gone.encode() not in kept
    assert (shop.folder / "warehouse.log").read_text() == ""


AWAY_FOR_THREE_NIGHTS = """
import trio, trio.testing
from market import *

async def main():
    await trio.sleep((36 - ek.now().hour) * 3600)  # to noon
    async with ek.open_system("data", provide=provide) as system:
        await system.lookup(Books, "shop").open()
        await system.lookup(Wallet, "ann").deposit(5)
        line = Line(sku="cup", quantity=1, price=5)
        await system.lookup(Order, "ann-1").place("ann", "ann@example.org", [line], False)
    clock.jump(3 * 86400)
    async with ek.open_system("data", provide=provide) as system:
        await ek.testing.settle(system)
        print(*(await system.lookup(Books, "shop").report()).values())

clock = trio.testing.MockClock(autojump_threshold=0)
trio.run(main, clock=clock)
"""


@pytest.mark.full
def test_the_nightly_job_makes_up_for_the_nights_that_it_missed(tmp_path):
    env = os.environ | {"PYTHONPATH": str(SHOP)}
    assert python("-c", AWAY_FOR_THREE_NIGHTS, cwd=tmp_path, env=env).stdout == "5 0 0\n"


def test_its_own_tests_pass_with_the_plugin_as_it_is_installed():
    options = ("-q", "-p", "no:cacheprovider", "-W", "error")
    assert "18 passed" in python("-m", "pytest", *options, cwd=SHOP).stdout

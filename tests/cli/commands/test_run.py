"""`einkorn run`, with real signals and real files."""

import fcntl
import os
import signal
from pathlib import Path

import pytest
from hosting import Run

SHOP = """
import contextlib, logging, os, trio
import einkorn as ek

def say(text):
    print(text, flush=True)

@contextlib.asynccontextmanager
async def open_rate():
    say("opening")
    await trio.sleep(float(os.environ.get("OPENING", 0)))
    yield 2.0
    say("closed")

provide = {float: ek.resource(open_rate)}

@ek.grain
class Shop:
    sold: int = 0
    rate: float = ek.consume()

    async def sell(self, count: int) -> float:
        self.sold += count
        return self.sold * self.rate

    async def sell_later(self, seconds: float) -> None:
        await ek.tell(self._sell_slowly, seconds)

    async def _sell_slowly(self, seconds: float) -> None:
        say("selling")
        await trio.sleep(seconds)
        self.sold += 1

    async def ask_itself(self) -> None:
        await ek.lookup(Shop, "other").stall()

    async def stall(self) -> None:
        await trio.sleep(3600)

    def on_deactivate(self):
        say("deactivated")

@ek.grain
@ek.requires("gpu")
class Model:
    async def run(self) -> str:
        return "ran"

if __name__ == "__main__":
    raise SystemExit("not for einkorn run")
"""


@pytest.fixture(autouse=True)
def store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("EINKORN_STORE", "data")
    Path("shop.py").write_text(SHOP)


def heeding_ctrl_c():
    """A test run in the background inherits an ignored SIGINT."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGINT], ids=["SIGTERM", "Ctrl-C"])
def test_a_signal_lets_the_running_turn_and_the_hooks_finish(einkorn, how):
    with Run("shop.py", preexec_fn=heeding_ctrl_c) as node:
        assert node.expect("Hosting") == f"Hosting Shop on data (pid {node.process.pid})"
        node.expect("Model is not hosted")
        assert einkorn.json("call", "Shop", "a", "sell", 2) == 4.0
        einkorn("call", "Shop", "a", "sell_later", 0.5)
        node.expect("selling")
        node.stop(how)
    assert node.lines[-3:] == ["deactivated", "closed", "Stopped"]
    assert einkorn.json("grains", "show", "Shop", "a")["fields"] == {"sold": 3}


LINGERING = """
from shop import *

@contextlib.asynccontextmanager
async def linger():
    yield 0
    say("lingering")
    while not os.path.exists("go"):
        await trio.sleep(0.01)
    await trio.sleep(0.05)

provide = {int: ek.resource(linger)}
"""


def test_a_second_sigterm_changes_nothing():
    """A wrapper may pass on one that the whole process group has had."""
    Path("app.py").write_text(LINGERING)
    with Run("app.py", "--shutdown-timeout", "1h") as node:
        for cue in ("Hosting", "lingering"):
            node.expect(cue)
            node.process.terminate()
        Path("go").touch()
        assert (node.wait(), node.lines[-1]) == (0, "Stopped")


def test_sigterm_ends_a_start_that_hangs():
    with Run("shop", env=os.environ | {"OPENING": "3600"}) as node:
        node.expect("opening")
        node.stop()
    assert node.lines == ["opening", "Stopped"]


def test_settings_come_from_flags_before_variables(einkorn):
    env = {"EINKORN_APP": "shop", "EINKORN_CAPABILITIES": "network, gpu"}
    env |= {"EINKORN_CALL_TIMEOUT": "1h", "EINKORN_SHUTDOWN_TIMEOUT": "0.2"}
    with Run("--call-timeout", "0.25s", env=os.environ | env) as node:
        node.expect("Hosting")
        assert einkorn.json("call", "Model", "m", "run") == "ran"
        assert "within 0.25 s" in einkorn.mistake("call", "Shop", "a", "ask_itself")
        assert " ERROR einkorn: " in node.expect("Shop/a.ask_itself crashed")
        node.stop()
    assert any("cut these turns short: Shop/other.stall" in line for line in node.lines)


def test_only_the_chosen_classes_are_hosted_and_only_by_one_node(einkorn):
    with Run("shop.py", "--classes", "Model", "--capabilities", "gpu") as node:
        assert node.expect("Hosting").startswith("Hosting Model on")
        assert "NotDelivered" in einkorn.mistake("call", "Shop", "a", "sell", 1)
        [line] = einkorn.apart("run", "shop.py", status=1).stderr.splitlines()
        assert f"locked by process {node.process.pid}; stop that first" in line


@pytest.mark.parametrize(
    ("code", "why"),
    [
        (None, "there is no file app.py"),
        ("def (", "SyntaxError: invalid syntax (app.py, line 1)"),
        ("\nimport nowhere", "No module named 'nowhere' (app.py, line 2)"),
        ("", "app.py defines no @ek.grain class"),
        ("from shop import *\nprovide = []", "`provide` in app.py is a list"),
        (
            "from shop import *\nprovide = {int: ek.resource(lambda: 1 / 0)}",
            "zero (app.py, line 2)",
        ),
    ],
)
def test_an_app_that_does_not_start_gets_one_line(einkorn, code, why):
    if code is not None:
        Path("app.py").write_text(code)
    [line] = einkorn.apart("run", "app.py", status=1).stderr.splitlines()
    assert why in line


def test_a_store_that_another_process_is_creating_is_named(einkorn):
    impatient = "import einkorn.store.lmdb._folder as folder\nfolder._CREATION_WAIT = 0"
    Path("app.py").write_text(f"import shop\n{impatient}")
    os.mkdir("data")
    fcntl.flock(folder := os.open("data", os.O_RDONLY), fcntl.LOCK_EX)
    [line] = einkorn.apart("run", "app.py", status=1).stderr.splitlines()
    os.close(folder)
    assert "is still creating the store" in line


def test_a_setting_that_does_not_parse_is_wrong_usage(einkorn, monkeypatch):
    monkeypatch.setenv("EINKORN_DEAD_AFTER", "soon")
    assert "'soon' is not a duration" in einkorn("run", "shop.py", status=2).err
    assert not Path("data").exists()


def test_a_clusters_setting_for_a_folder_is_wrong_usage(einkorn):
    [line] = einkorn.apart("run", "shop.py", "--dead-after", "3", status=2).stderr.splitlines()
    assert line.endswith("--dead-after is only for a store at a postgresql:// URL")


def test_reloading_without_its_extra_gives_the_install_line(einkorn):
    Path("app.py").write_text("import shop, sys\nsys.modules['watchfiles'] = None")
    [line] = einkorn.apart("run", "app.py", "--reload", status=1).stderr.splitlines()
    assert line.endswith('pip install "/path/to/einkorn[reload]"')


def save(path, text):
    """As editors do, so that half a file is never seen."""
    Path("draft").write_text(text)
    Path("draft").replace(path)


def edit(path, old, new):
    text = Path(path).read_text()
    assert old in text
    save(path, text.replace(old, new))


def test_a_reload_keeps_state_and_survives_broken_code(einkorn):
    def sell():
        return einkorn.json("call", "Shop", "a", "sell", 1)

    with Run("shop.py", "--reload", "--capabilities", "gpu") as node:
        node.expect("Hosting")
        assert sell() == 2
        # This one fails only after it has defined the classes, one of which has not run yet.
        save("shop.py", SHOP.replace('"ran"', "0").replace("self.sold *", "-self.sold *") + "1 / 0")
        assert "ZeroDivisionError" in node.expect("Still on the old code")
        assert (sell(), einkorn.json("call", "Model", "m", "run")) == (4, "ran")
        edit("shop.py", "1 / 0", "")
        assert node.expect("Reloaded") == "Reloaded Model, Shop, as shop.py changed"
        assert (sell(), einkorn.json("call", "Model", "m", "run")) == (-6, 0)
        edit("shop.py", "-self.sold *", "-self.sold */")
        assert "SyntaxError" in node.expect("Still on the old code")
        assert sell() == -8
        edit("shop.py", "-self.sold */", "-self.sold *")
        node.expect("match the running code")
        edit("shop.py", "provide = {", "provide = [0] or {")
        assert "make it a dict" in node.expect("Still on the old code")
        edit("shop.py", "provide = [0] or {", "provide = {")
        node.expect("match the running code")
        node.stop()
    assert node.lines.count("opening") == 1


def test_a_file_that_is_saved_again_while_it_is_imported_is_reloaded_again(einkorn):
    Path("last").write_text(SHOP.replace('"ran"', '"last"'))
    with Run("shop.py", "--reload", "--capabilities", "gpu") as node:
        node.expect("Hosting")
        save("shop.py", SHOP + "os.replace('last', 'shop.py')")
        node.expect("Reloaded")
        node.expect("Reloaded")
        assert einkorn.json("call", "Model", "m", "run") == "last"


PACKAGE = {
    "once.py": "print('once', flush=True)",
    "mall/__init__.py": "",
    "mall/prices.py": "TEA = 1",
    "mall/things.py": """
import dataclasses
from . import prices

class Bank: ...
class Local(Bank): ...

@dataclasses.dataclass
class Line:
    price: int

def tea():
    return Line(prices.TEA)
""",
    "mall/app.py": """
import einkorn as ek
import once
from .things import Line, Local, Bank, tea

provide = {Local: Local()}

@ek.grain
@ek.persist(version=1)
class Cart:
    lines: list[Line] = []
    bank: Bank = ek.consume()

    async def add(self) -> list[int]:
        self.lines.append(tea())
        assert all(type(line) is Line for line in self.lines) and self.bank
        return [line.price for line in self.lines]
""",
}


def test_a_reload_follows_imports_and_leaves_other_modules_alone(einkorn):
    def add():
        return einkorn.json("call", "Cart", "a", "add")

    Path("mall").mkdir()
    for path, text in PACKAGE.items():
        save(path, text)
    with Run("mall.app", "--reload") as node:
        node.expect("Hosting")
        assert add() == [1]
        save("mall/prices.py", "TEA = 2")
        assert node.expect("Reloaded") == "Reloaded Cart, as prices.py changed"
        assert add() == [1, 2]
        save("mall/prices.py", "from mall.sale import TEA")
        assert "No module named 'mall.sale'" in node.expect("Still on the old code")
        assert add() == [1, 2, 2]
        Path("mall/sale").mkdir()
        save("mall/sale/__init__.py", "TEA = 3")
        node.expect("Reloaded")
        save("mall/sale/__init__.py", "TEA = 4")
        node.expect("Reloaded Cart, as __init__.py changed")
        assert add() == [1, 2, 2, 4]
        edit("mall/app.py", "version=1", "version=2, migrate=lambda version, fields: 1 / 0")
        assert "ZeroDivisionError" in node.expect("Cart was not reloaded")
        assert add() == [1, 2, 2, 4, 4]
        node.stop()
    assert node.lines.count("once") == 1

"""New code is tried on a few stored grains and messages."""

import subprocess
import sys
from contextlib import aclosing

import pytest
from releases import HEADER, contents, sack

import einkorn as ek
from einkorn.grains.mail._body import MailBody
from einkorn.grains.shapes import check_classes
from einkorn.store import open_backend
from einkorn.supervision import spec_of

LINE = "@dataclass\nclass Line:\n    qty: int = 1\n"
FIELDS = "lines: list[Line] = []; friend: Any = None"
ADD = "\nasync def add(self, line: Line): ..."


@pytest.fixture
async def check(location, release):
    first = release(LINE, sack(FIELDS + ADD))
    async with ek.open_system(location, classes=[first.Sack]) as system:
        ref = system.lookup(first.Sack, "a")
        await ref.put(lines=[first.Line(5)], friend=ref)
        await ek.tell_after(3600, ref.add, first.Line(2))

    async def check(*sources):
        spec, before = spec_of(release(*sources).Sack), await contents(location)
        async with aclosing(await open_backend(location, "read")) as backend:
            [found] = await check_classes(backend, [spec], MailBody.unpack)
        assert await contents(location) == before
        return " ".join(found.problems), " ".join(found.warnings)

    return check


def migrating(result):
    return f"version=2, migrate=lambda version, old: {result}"


async def test_code_that_fits_passes_in_silence(check):
    for persist in (
        "",
        migrating("old"),
        migrating("old | {'friend': old['friend'].get and None}"),
    ):
        assert await check(LINE, sack(FIELDS + ADD, persist)) == ("", "")


async def test_a_grain_that_could_not_be_loaded_is_a_problem(check):
    assert "KeyError" in (await check(LINE, sack(FIELDS, migrating("old['x']"))))[0]
    required = LINE.replace("qty", "unit: str\n    qty")
    assert "no field 'unit'" in (await check(required, sack(FIELDS, migrating("old"))))[0]


@pytest.mark.parametrize("method", ["", ADD.replace("line:", "row:")])
async def test_pending_mail_that_would_be_parked_is_warned_of(check, method):
    problems, warnings = await check(LINE, sack(FIELDS + method))
    assert not problems and "Sack.add would be parked" in warnings


MAIN = """
import trio, app

async def main():
    async with ek.open_system("data", classes=[app.Sack]) as system:
        await system.lookup(app.Sack, "a").run({code!r})

trio.run(main)
"""


@pytest.fixture
def apart(tmp_path):
    """Runs a release in a process of its own, where no earlier class lingers. Gives its output."""

    def apart(code, **modules):
        for name, source in modules.items():
            (tmp_path / f"{name}.py").write_text(HEADER + source)
        command = [sys.executable, "-B", "-c", HEADER + MAIN.format(code=code)]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
        return done.stdout + done.stderr

    return apart


def test_a_subclass_that_is_gone_is_refused_only_if_a_grain_holds_one(apart):
    def app(*names):
        classes = (f"@dataclass\nclass {name}(Line):\n    {name[0]}: int = 0\n" for name in names)
        return "".join([LINE, *classes, sack(FIELDS)])

    assert not apart("self.lines = [Cat(1, 3)]", app=app("Cat", "Rat"))
    refused = apart("", app=app("Cow", "Rat"))
    assert "'app.Cat' is not known" in refused and "The store is unchanged" in refused
    warned = apart("print(self.lines)", app=app("Cat", "Ram"))
    assert "[Cat(qty=1, C=3)]" in warned and 'ek.register(Ram, name="Rat")' in warned


def test_namesakes_that_move_past_recognition_need_their_old_modules(apart):
    status, holder = "class S(enum.Enum):\n    OPEN = 1", sack("x: list[one.S | two.S] = []")
    first = "import orders as one, tickets as two\n" + holder
    assert not apart("self.x = [one.S(1), two.S(1)]", app=first, orders=status, tickets=status)
    second = "import sales as one, desk as two\n" + holder
    named = second + "ek.register(one.S, name='S')"
    modules = {"orders": "", "tickets": "", "sales": status, "desk": status}
    assert "import it in its old module" in apart("", app=named, **modules)
    show = "print([type(value).__module__ for value in self.x])"
    kept = {"orders": "from sales import S", "tickets": "from desk import S"}
    assert apart(show, app="import orders, tickets\n" + second, **kept) == "['sales', 'desk']\n"

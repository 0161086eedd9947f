"""Format 1 holds only a class's name, which keeps its meaning when a namesake comes."""

from deploying import PRELUDE
from processes import python

from .test_upgrade import old_release  # noqa: F401

STATUS = "class Status(enum.Enum):\n    OPEN = 1\n"
APP = """
import sys, trio, trio.testing, einkorn.testing
import orders
{imports}

@dataclass
class Case:
    status: orders.Status
    {more}

@ek.grain
class Desk:
    status: orders.Status | None = None
    cases: ek.Table[str, list[Case]] = ek.Table()
    {more}

    async def fill(self, status: orders.Status) -> orders.Status:
        self.status, self.cases["a"] = status, [Case(status)]
        return status

    async def hear(self, status: orders.Status) -> None:
        print("heard", status is orders.Status.OPEN)

    async def read(self):
        return [self.status, self.cases["a"][0].status]

async def main():
    async with ek.open_system("store") as system:
        desk = system.lookup(Desk, "a")
        reply = await ek.options(desk, idempotency_key="k").fill(orders.Status.OPEN)
        print([reply, *await desk.read()] == [orders.Status.OPEN] * 3)
        if sys.argv[1:]:
            await ek.tell_after(3600, desk.hear, orders.Status.OPEN)
        else:
            await ek.testing.settle(system, after=7200)

trio.run(main, clock=trio.testing.MockClock(rate=1))
"""


def test_state_mail_and_replies_keep_their_class_beside_a_new_namesake(tmp_path, old_release):  # noqa: F811
    for module in ("orders", "tickets"):
        (tmp_path / f"{module}.py").write_text(PRELUDE + STATUS)
    app = tmp_path / "app.py"
    app.write_text(PRELUDE + APP.format(imports="", more=""))
    assert python(app, "first", cwd=tmp_path, env=old_release).stdout == "True\n"
    more = "ticket: tickets.Status | None = None"
    app.write_text(PRELUDE + APP.format(imports="import tickets", more=more))
    assert python(app, cwd=tmp_path).stdout == "True\nheard True\n"

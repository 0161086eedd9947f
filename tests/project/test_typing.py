"""Type checkers see through refs and decorators: they flag each `# wrong` line, and no other."""

import json
import os
import sys

import pytest
from processes import ROOT, python

PROGRAM = """\
from datetime import timedelta
from typing import assert_type

import einkorn as ek


class Http: ...


@ek.mailbox(capacity=8, overflow="reject")
@ek.grain
@ek.lifecycle(idle_timeout=timedelta(minutes=1), turn_timeout=None)
class Account:
    balance: ek.u64 = 0
    history: list[int] = ek.field([])
    lines: ek.Log[str] = ek.Log(keep=9)
    seen: set[int] = ek.ephemeral()
    http: Http = ek.consume()

    def reconstruct(self) -> None:
        self.seen = set(self.history)

    @ek.raises(ValueError)
    async def deposit(self, amount: int, *, note: str = "") -> int:
        self.balance += amount
        assert_type(await ek.lookup(Account, "bank").deposit(1), int)
        await ek.ref(self).deposit(None)  # wrong
        assert_type((await ek.find(Account).limit(1).page(1)).rows[0].state.balance, int)
        async for row in ek.find(Account, balance__gt=0):
            await row.ref.deposit("1")  # wrong
        assert_type(self.lines.append(note), int)
        self.lines.append(amount)  # wrong
        return self.balance

    @ek.atomic
    async def transfer(self, to: str, amount: int) -> int:
        assert_type(await self.pay_all([to]), list[int])
        await self.pay_all(to, 1)  # wrong
        return await ek.lookup(Account, to).deposit(amount)

    @ek.atomic(timeout=timedelta(seconds=1))
    async def pay_all(self, names: list[str]) -> list[int]:
        await ek.tell(self.transfer, "bank", "1")  # wrong
        ek.atomic(timeout="1")  # wrong
        ek.atomic(len)  # wrong
        return [await ek.ref(self).transfer(name, 1) for name in names]

    ledger: ek.Table[int, str] = ek.Table()

    async def plan(self) -> None:
        assert_type(self.ledger[1], str)
        assert_type(next(reversed(self.ledger.items())), tuple[int, str])
        self.ledger[1] = 2  # wrong
        assert_type(await ek.start_task(self.deposit, 1, note="x"), ek.Task[int])
        assert_type(await ek.result(await ek.start_task(self.deposit, 1)), int)
        assert_type(await ek.step("a", self.deposit, 1), int)
        assert_type(await ek.step("a", lambda: "text"), str)
        await ek.step("a", self.deposit, "1")  # wrong
        assert_type(await ek.wait_until(lambda: self.ledger[1]), str | None)
        await ek.start_task(self.deposit, "1")  # wrong
        me = ek.options(ek.ref(self), idempotency_key="k", reminder="r")
        ek.options(me, reminder=5)  # wrong
        assert_type(await ek.tell_after(timedelta(1), me.deposit, 1), ek.Reminder)
        await ek.tell_after(1, me.deposit)  # wrong
        await ek.cancel(await ek.tell_at(ek.now(), self.deposit, amount=1))
        await ek.tell_at(5, self.deposit, 1)  # wrong
        await ek.tell_at(ek.now(), self.deposit, "1")  # wrong
        await ek.tell_every(0.5, self.deposit, 1)
        await ek.tell_every(0.5, self.deposit, 1, memo="x")  # wrong


@ek.actor
@ek.reductions(limit=16)
@ek.raises(KeyError)
class Printer:
    def __init__(self, width: int) -> None:
        self.width = width

    async def show(self, text: str) -> None:
        await ek.tell(self.show, text)
        await ek.tell(self.show, 1)  # wrong
        await ek.spawn(Printer, "wide")  # wrong

    @ek.on_idle(5)
    async def flush(self) -> None: ...


async def look_back(system: ek.System, account: Account) -> None:
    assert_type(await system.state_at(account, 1), Account | None)
    await system.restore(account, "yesterday")  # wrong
    async for revision in system.changes(Account):
        assert_type(revision, ek.Revision[Account])
        assert_type(revision.state, Account | None)


async def main() -> None:
    async with ek.open_system("data", classes=[Account], provide={Http: Http()}) as system:
        account = system.lookup(Account, "alice")
        assert_type(await account.deposit(5, note="gift"), int)
        assert_type(ek.options(account, timeout=1), Account)
        await account.deposit("5")  # wrong
        await account.deposit(5, note=None)  # wrong
        await account.withdraw(5)  # wrong
        system.lookup(Account, 1.5)  # wrong

        printer = await system.spawn(Printer, width=80)
        assert_type(printer, Printer)
        await system.spawn(Printer, "wide")  # wrong
        await system.spawn(Printer)  # wrong

        await ek.tell(printer.show, "hello")
        assert_type(ek.try_tell(printer.show, text="hello"), ek.Sent)
        await ek.tell(printer.show, 5)  # wrong
        await ek.tell(printer.show)  # wrong
        ek.try_tell(printer.show, 5)  # wrong


async def fetch(url: str, *, tries: int = 1) -> bytes:
    return url.encode() * tries


async def on_asyncio() -> None:
    assert_type(await ek.aio.call(fetch, "url", tries=2), bytes)
    await ek.aio.call(fetch, 5)  # wrong
    ek.aio.open_system("data", call_timeout="long")  # wrong
    ek.aio.connect("data", classes=[Account])  # wrong
    async with ek.aio.open_system("data", max_active=5) as system, ek.aio.connect("data") as client:
        assert_type(system, ek.System)
        assert_type(await client.lookup(Account, "alice").deposit(5), int)
        await ek.testing.settle(system, after=timedelta(weeks=1))
        await ek.tell_every(ek.cron("0 2 * * *"), client.lookup(Account, 1).deposit, 5)
        async for entry in client.lookup(Account, "alice").lines.follow():
            assert_type(entry, tuple[int, str])


def on_a_thread() -> None:
    ek.blocking.open_system("data", call_timeout="long")  # wrong
    with ek.blocking.open_system("data") as system, ek.blocking.connect("data") as client:
        account = client.lookup(Account, "alice")
        assert_type(client.call(account.deposit, 5, note="gift"), int)
        client.call(account.deposit, "5")  # wrong
        assert_type(client.call(account.lines.last, 5), list[str])
        client.tell(account.deposit, 5)
        client.tell(account.deposit)  # wrong
        assert_type(client.call(ek.status, account), ek.Status)
        assert_type(client.call(ek.tell_after, 60, account.deposit, 5), ek.Reminder)
        system.call(ek.testing.settle, system, after=60)
        assert_type(system.spawn(Printer, 80), Printer)
        system.spawn(Printer, "wide")  # wrong
        assert_type(system.resolve(Account, "alice"), int | None)
        system.bind(5, account)  # wrong
        assert_type(system.tombstones.list(limit=1), list[ek.Tombstone])
        assert_type(system.statistics(), ek.Statistics)
        assert_type(system.inspect(account), ek.Inspection)
        with client.subscribe("numbers", int) as events:
            assert_type(events.receive(timeout=1), int)
            assert_type(list(events), list[int])
"""


def mypy(folder):
    env = os.environ | {"MYPYPATH": str(ROOT / "src")}
    options = ("--strict", "--follow-imports=silent", "--output=json")
    done = python("-m", "mypy", *options, "program.py", cwd=folder, env=env, status=1)
    reports = map(json.loads, done.stdout.splitlines())
    return {found["line"]: found["message"] for found in reports if found["severity"] == "error"}


def pyright(folder):
    settings = {"typeCheckingMode": "strict", "extraPaths": [str(ROOT / "src")]}
    (folder / "pyrightconfig.json").write_text(json.dumps(settings))
    env = os.environ | {"PYRIGHT_PYTHON_IGNORE_WARNINGS": "1"}  # no look-up of newer releases
    options = ("--outputjson", "--pythonpath", sys.executable)
    done = python("-m", "pyright", *options, "program.py", cwd=folder, env=env, status=1)
    reports = json.loads(done.stdout)["generalDiagnostics"]
    return {found["range"]["start"]["line"] + 1: found["message"] for found in reports}


@pytest.mark.parametrize("checker", [mypy, pyright])
def test_a_checker_flags_the_wrong_calls_and_accepts_the_rest(checker, tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    lines = dict(enumerate(PROGRAM.splitlines(), start=1))
    wrong = {number for number, line in lines.items() if line.endswith("# wrong")}
    flagged = checker(tmp_path)
    assert {lines[number]: flagged[number] for number in flagged.keys() - wrong} == {}
    assert [lines[number] for number in wrong - flagged.keys()] == []

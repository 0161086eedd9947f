"""Workflows that keep a diary in a file, and a node for them: `refunds.py STORE OPTIONS`.

The node is forked anew whenever it dies or is stopped, until its input ends. In a run of the grain
"doomed" it kills itself at each point with `$KILL_AT` in its name that `$DIARY` does not have yet.
"""

import asyncio
import json
import os
import re
import select
import signal
import sys
import uuid
from pathlib import Path

import trio

import einkorn as ek
from einkorn.store import Committer

_MARK = re.compile(rb"<(\w+) [0-9a-f]{32}>")
_since = None  # the latest point in the doomed workflow's own code, and the commits since


def note(*words):
    with open(os.environ["DIARY"], "a") as diary:
        diary.write(json.dumps(words) + "\n")


def read_diary(path, topic=None):
    lines = map(json.loads, Path(path).read_text().split("\n")[:-1])
    return [tuple(words) for words in lines if topic in (None, words[0])]


def _die_once(*point):
    is_wanted = os.environ["KILL_AT"] in point[0]
    if is_wanted and ("killed", *point) not in read_diary(os.environ["DIARY"], "killed"):
        note("killed", *point)
        os.kill(os.getpid(), signal.SIGKILL)


def reach(point):
    global _since
    if ek.context().key == "doomed":
        _since = [point, 0]
        _die_once(point)


def _die_around_commits():
    take_batch, settle = Committer._take_batch, Committer._settle

    def before(committer, *arguments):
        if (found := take_batch(committer, *arguments)) and committer._changes and _since:
            _since[1] += 1
            _die_once(*_since, "before the commit")
        return found

    def after(committer, failed, doubt):
        if committer._changes and not failed and _since:
            for name in _MARK.findall(b"".join(_values_in(committer._changes))):
                note("stored", name.decode())
            _die_once(*_since, "after the commit")
        settle(committer, failed, doubt)

    Committer._take_batch, Committer._settle = before, after


def _values_in(changes):
    return (getattr(r, "value", b"") for one in changes for r in getattr(one, "records", ()))


@ek.grain
class Till:
    entries: list[str] = []

    async def add(self, entry: str) -> int:
        self.entries.append(entry)
        reach(f"inside the call {entry}")
        return len(self.entries)

    async def read(self) -> list[str]:
        return self.entries


class Refund:
    notes: list[str] = []
    lines: ek.Log[str] = ek.Log()

    async def begin(self):
        return await ek.start_task(self._refund)

    async def _note(self, text: str) -> int:
        self.notes.append(text)
        reach(f"inside the call {text}")
        return len(self.notes)

    async def approve(self) -> None:
        await self._note("approve")

    async def read(self) -> list[str]:
        return self.notes

    async def _step(self, name):
        async def work():
            note("ran", name, key, ek.context().message_id)
            reach(f"inside the step {name}")
            return f"<{name} {uuid.uuid4().hex}>"

        key = ek.context().key
        note("got", name, key, await ek.step(name, work))
        reach(f"after the step {name}")
        return name

    @ek.workflow
    async def _refund(self):
        till = ek.lookup(Till, ek.context().key)
        reach("at the top")
        found = [await self._step("score"), await till.add("charge")]
        reach("after the call")
        found.append(await ek.ref(self)._note("own"))
        reach("after its own call")
        await self.lines.write("charged")
        reach("after the write")
        async with ek.semaphore("bank", 1):
            found += await self._together("left", "right")
        await ek.tell(self.approve)
        reach("after the tell")
        found.append(await ek.wait_until(lambda: "approve" in self.notes))
        reach("after the wait")
        await ek.sleep(0.01)
        reach("after the sleep")
        found.append(await ek.result(await ek.start_task(self._mail)))
        reach("at the end")
        return found

    @ek.workflow
    async def _mail(self):
        return await self._step("mail")

    async def begin_rounds(self):
        return await ek.start_task(self._rounds)

    @ek.workflow
    async def _rounds(self):
        """Work until the diary has a neighbour that says to stop."""
        key, rounds = ek.context().key, 0

        async def work(number):
            note("round", key, number, os.getpid())
            await self._sleep(1 + key % 10 / 10)
            return not os.path.exists(os.environ["DIARY"] + ".stop")

        while await ek.step("work", work, rounds):
            rounds = await ek.lookup(Till, key).add(str(rounds))
        return rounds


# Each death uses an attempt, and there are several for each step.
_PATIENT = {"attempts": None, "backoff": 0.01, "max_backoff": 0.01}


@ek.grain
@ek.retry(**_PATIENT)
class TrioRefund(Refund):
    async def _sleep(self, seconds):
        await trio.sleep(seconds)

    async def _together(self, *names):
        async with trio.open_nursery() as nursery:
            for name in names:
                nursery.start_soon(self._step, name)
        return list(names)


@ek.aio.grain
@ek.retry(**_PATIENT)
class AsyncioRefund(Refund):
    async def _sleep(self, seconds):
        await asyncio.sleep(seconds)

    async def _together(self, *names):
        return await asyncio.gather(*map(self._step, names))


async def _host(store, options):
    async def stop_at(event):
        await event()
        nursery.cancel_scope.cancel()

    with trio.open_signal_receiver(signal.SIGTERM) as signals:
        classes = [TrioRefund, AsyncioRefund, Till]
        async with ek.open_system(store, classes=classes, **options):
            print(json.dumps(["ready", os.getpid()]), flush=True)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(stop_at, lambda: anext(signals))
                nursery.start_soon(stop_at, lambda: trio.lowlevel.wait_readable(0))


def _keep_hosting(store, options):
    if "://" in store:
        import einkorn.store.postgres  # noqa: F401  (once, and not in each life)
    _die_around_commits()
    while not select.select([0], [], [], 0)[0]:
        if not os.fork():
            trio.run(_host, store, options)
            os._exit(0)
        if os.wait()[1] not in (0, signal.SIGKILL):
            sys.exit("the node has failed")


if __name__ == "__main__":
    import refunds  # so that its classes have the same names as in the client

    refunds._keep_hosting(sys.argv[1], json.loads(sys.argv[2]))

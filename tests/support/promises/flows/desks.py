"""The workload's grains, on trio and on asyncio. They follow a plan, and say what they met."""

import asyncio
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import trio

import einkorn as ek

from . import witness
from .plans import SIZES

RETRY = {"attempts": 3, "backoff": 0.02, "max_backoff": 0.1}


class Boom(Exception):
    pass


class Book:
    entries: list[str] = []

    async def add(self, entry: str, path: int = 0, takes: float = 0.0) -> int:
        self.entries.append(entry)
        if takes:
            await self._library.sleep(takes)
        return len(self.entries) - 1

    @ek.atomic
    async def add_at(self, desk, entry: str, path: int) -> int:
        return await witness.now.desk(ek, desk).add(entry, path)

    @ek.atomic
    async def signal(self, desk, flag: int) -> None:
        await witness.now.desk(ek, desk).signal(flag)

    async def refuse(self, entry: str, path: int) -> None:
        self.entries.append(entry)
        raise ek.Refusal

    async def read(self) -> list[str]:
        return self.entries


class Desk:
    entries: list[str] = []
    flag: int = -1
    lines: ek.Log[str] = ek.Log()

    async def begin(self, run: int):
        return await ek.start_task(self._run, run)

    @ek.workflow
    async def _run(self, run: int):
        return await Body(self, witness.now.begin_life(run)).run()

    async def signal(self, flag: int) -> None:
        self.flag = flag

    async def add(self, entry: str, path: int) -> int:
        self.entries.append(entry)
        return len(self.entries) - 1

    async def _add(self, entry: str, path: int) -> int:
        return await self.add(entry, path)

    async def read(self) -> list[str]:
        return self.entries


class Around(NamedTuple):
    """What a part is inside of."""

    holds: tuple = ()
    races: tuple = ()  # and timeouts; each tells whether it has given up what is inside
    reason: object = None  # in a clean-up: tells whether anything has called for it

    def is_given_up(self):
        return any(is_over() for is_over in self.races)


class Body:
    """One execution of a workflow's method. Each step has the path so far as an argument."""

    def __init__(self, desk, life):
        self.desk, self.life, self.library = desk, life, desk._library

    async def run(self):
        life, (*parts, clean_up) = self.life, self.life.run.parts
        try:
            await self.do_all(parts, Around())
        except ek.Interrupted:
            life.note_interruption()
            await self.do(clean_up, Around())
            if life.run.way == "plain":
                life.end("cancelled")
                raise
        return life.end(len(life.path))

    async def do_all(self, parts, around):
        for part in parts:
            await self.do(part, around)

    async def do(self, part, around):
        self.life.reached.add(part)
        await getattr(self, f"_{part.kind}")(part, around)

    # Steps.

    async def _step(self, part, around):
        path = len(self.life.path)
        work = partial(self._work, part, around)
        try:
            with ek.step_options(timeout=0.15) if part.way == "hangs" else nullcontext():
                outcome = await ek.step(str(part.id), work, path)
        except ek.Refusal as refusal:
            outcome = refusal.args[0]
        except Boom:
            if part.way == "broken":
                raise
            outcome = "failed"
        self.life.learn(part, outcome)

    async def _work(self, part, around, path):
        mark, attempt = self.life.begin_step(part, around, path), ek.context().attempt
        if part.way in ("streams", "follows"):
            for count in range(2):
                await self.desk.lines.write(f"{mark[1:-1]}:{count}")
        if part.way == "follows":
            await self._follow(f"{mark[1:-1]}:1")
        await self.library.sleep(9 if part.way == "hangs" and attempt == 1 else part.takes)
        is_broken = part.way == "broken" and self.life.run not in witness.now.mended
        if is_broken or part.way == "hopeless" or (part.way == "crashes" and attempt < 3):
            raise Boom
        if part.way == "refuses":
            raise ek.Refusal(mark)
        return mark

    async def _follow(self, last):
        lines = witness.now.new_follower(self.life.run.desk)
        async for offset, line in ek.ref(self.desk).lines.follow():
            lines.take(offset, line)
            if line == last:
                break

    async def _call(self, part, around):
        book, arguments = witness.now.book(ek, part.book), (f"<{part.id}>", len(self.life.path))
        if not around.races:
            self.life.sure_calls.add(part)
        try:
            match part.way:
                case "plain":
                    outcome = await book.add(*arguments, part.takes)
                case "own":
                    outcome = await ek.ref(self.desk)._add(*arguments)
                case "atomic":
                    outcome = await book.add_at(part.desk, *arguments)
                case "refused":
                    outcome = await book.refuse(*arguments)
        except ek.Refusal:
            outcome = "refused"
        self.life.learn(part, outcome)

    async def _send(self, part, around):
        book, entry, path = witness.now.book(ek, part.book), f"<{part.id}>", len(self.life.path)
        match part.way:
            case "tell":
                await ek.tell(book.add, entry, path)
            case "reminder":
                await ek.tell_after(0.02, book.add, entry, path)
            case "write":
                await self.desk.lines.write(entry)
        self.life.learn(part, entry)

    async def _read(self, part, around):
        match part.way:
            case "now":
                moment = ek.now()
                await ek.step(f"{part.id}", self.life.use_time, part, moment)
                self.life.learn(part, moment)
            case "log":
                self.life.learn(part, await self.desk.lines.last(2))
            case "query":
                rows = await ek.find(witness.now.books[part.book]).list()
                self.life.learn(part, [len(row.state.entries) for row in rows])

    # Waits.

    async def _sleep(self, part, around):
        await ek.sleep(3 * part.takes)
        self.life.learn(part, None)

    async def _wait(self, part, around):
        timeout = 2 * part.takes if part.way == "in vain" else None
        outcome = await ek.wait_until(
            lambda: self.desk.flag == part.id, timeout, name=f"<{part.id}>"
        )
        self.life.learn(part, outcome)

    async def _child(self, part, around):
        (run,) = part.parts
        if run.desk == part.desk:
            task = await ek.start_task(self.desk._run, run.id)
        else:
            task = await witness.now.desk(ek, run.desk).begin(run.id)
        if part.way == "cancelled":
            await ek.sleep(0.01)
            witness.now.cancelled.add(run)
            await ek.cancel(task)
        try:
            outcome = await ek.result(task)
        except ek.WorkflowFailed as failed:
            outcome = witness.outcome_in(failed)
        witness.now.note_outcome(run, outcome)
        self.life.learn(part, outcome)

    async def _hold(self, part, around):
        async with ek.semaphore(part.way, SIZES[part.way]):
            try:
                await self.do_all(part.parts, around._replace(holds=(*around.holds, part)))
            except BaseException as error:
                if self.life.has_reason_for(error, around):  # else it is only put away
                    self.life.leave(part)
                raise
            self.life.leave(part)

    # Trees.

    async def _series(self, part, around):
        await self.do_all(part.parts, around)

    async def _branch(self, part, around):
        with ek.branch(part.id):
            await self.do(part, around)

    async def _together(self, part, around):
        branches = [partial(self._branch, inner, around) for inner in part.parts]
        await (self.library.gather if part.way == "gathered" else self.library.together)(branches)

    async def _race(self, part, around):
        winners = []

        async def compete(inner, cancel_the_rest):
            await self._branch(inner, around._replace(races=(*around.races, lambda: winners)))
            winners.append(inner.id)
            cancel_the_rest()

        await self.library.race([partial(compete, inner) for inner in part.parts])
        self.life.learn(part, winners[:1])

    async def _within(self, part, around):
        async def inner(has_expired):
            await self.do_all(part.parts, around._replace(races=(*around.races, has_expired)))

        self.life.learn(part, await self.library.within(part.takes, inner))

    async def _guard(self, part, around):
        (inner, clean_up), reason = part.parts, None
        try:
            await self.do(inner, around)
        except BaseException as error:
            reason = partial(self.life.has_reason_for, error, around)
            if not around.races:  # which could cancel the clean-up too
                self.life.owed.add(clean_up)
            raise
        finally:
            with self.library.shield():
                await self.do(clean_up, around._replace(reason=reason))


class OnTrio:
    sleep = staticmethod(trio.sleep)
    shield = staticmethod(partial(trio.CancelScope, shield=True))

    @staticmethod
    async def together(branches):
        async with trio.open_nursery() as nursery:
            for branch in branches:
                nursery.start_soon(branch)

    gather = together

    @staticmethod
    async def race(branches):
        async with trio.open_nursery() as nursery:
            for branch in branches:
                nursery.start_soon(branch, nursery.cancel_scope.cancel)

    @staticmethod
    async def within(seconds, inner):
        with trio.move_on_after(seconds) as scope:
            await inner(lambda: scope.cancel_called)
            return "in time"
        return "late"


class OnAsyncio:
    sleep = staticmethod(asyncio.sleep)
    shield = nullcontext

    @staticmethod
    async def together(branches):
        async with asyncio.TaskGroup() as group:
            for branch in branches:
                group.create_task(branch())

    @staticmethod
    async def gather(branches):
        await asyncio.gather(*(branch() for branch in branches))

    @staticmethod
    async def race(branches):
        def cancel_the_rest():
            for task in tasks:
                if task is not asyncio.current_task():
                    task.cancel()

        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(branch(cancel_the_rest)) for branch in branches]

    @staticmethod
    async def within(seconds, inner):
        try:
            async with asyncio.timeout(seconds) as timeout:
                await inner(timeout.expired)
                return "in time"
        except TimeoutError:
            return "late"


@ek.grain
class TrioBook(Book):
    _library = property(lambda self: OnTrio)


@ek.aio.grain
class AsyncioBook(Book):
    _library = property(lambda self: OnAsyncio)


@ek.grain
@ek.retry(**RETRY)
@ek.lifecycle(idle_timeout=0.2)
class TrioDesk(Desk):
    _library = property(lambda self: OnTrio)


@ek.aio.grain
@ek.retry(**RETRY)
@ek.lifecycle(idle_timeout=0.2)
class AsyncioDesk(Desk):
    _library = property(lambda self: OnAsyncio)

"""What a transaction's threads send joins it or is refused, and other threads are left alone."""

import asyncio
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress

import pytest
import trio
import uvloop
from boxes import AioBox, Box, script

import einkorn as ek

REFUSAL = r"AioBox/b from a thread cannot join the transaction of AioBox/a\.atomically"


@pytest.fixture(params=[asyncio.run, uvloop.run], ids=["asyncio", "uvloop"])
def run(request):
    """Run `main(a, b)` on the program's own loop, and return the count of b."""

    async def opened(main):
        async with ek.aio.open_system(":memory:") as system:
            await main(system.lookup(AioBox, "a"), b := system.lookup(AioBox, "b"))
            return await b.read()

    return lambda main: request.param(opened(main))


def handed_back(send):
    """Give a function for a thread, which has the running loop await `send()`."""
    loop = asyncio.get_running_loop()
    return lambda: asyncio.run_coroutine_threadsafe(send(), loop).result(20)


def in_a_new_thread(function):
    def work():
        try:
            future.set_result(function())
        except Exception as error:
            future.set_exception(error)

    future = Future()
    threading.Thread(target=work).start()
    return asyncio.wrap_future(future)


async def by_run_in_executor(pool, send):
    await asyncio.get_running_loop().run_in_executor(None, handed_back(send))


async def by_submit(pool, send):
    await asyncio.wrap_future(pool.submit(handed_back(send)))


async def by_call_soon_threadsafe(pool, send):
    loop, task = asyncio.get_running_loop(), Future()
    pool.submit(loop.call_soon_threadsafe, lambda: task.set_result(loop.create_task(send())))
    await (await asyncio.wrap_future(task))


@pytest.mark.parametrize("way", [by_run_in_executor, by_submit, by_call_soon_threadsafe])
def test_what_a_pool_s_job_sends_commits_or_is_undone_with_the_transaction(run, way):
    async def main(a, b):
        async def root(self, then_refuse):
            await way(pool, b.add)
            await way(pool, lambda: ek.tell(b.add, 10))
            if then_refuse:
                raise ek.Refusal

        with pytest.raises(ek.Refusal):
            await a.atomically(script(root), True)
        await a.atomically(script(root), False)
        await a.play(script(lambda _: b.read()))  # which follows its tell

    with ThreadPoolExecutor(1) as pool:
        assert run(main) == 11


@pytest.mark.parametrize("is_told", [False, True])
def test_a_thread_that_it_has_started_is_refused(run, is_told):
    async def main(a, b):
        send = handed_back((lambda: ek.tell(b.add)) if is_told else b.add)
        with pytest.raises(RuntimeError, match=REFUSAL):
            await a.atomically(script(lambda _: in_a_new_thread(send)))

    assert run(main) == 0


async def test_so_is_one_that_a_class_on_trio_has_started(system):
    def work(token):
        with suppress(RuntimeError):
            trio.from_thread.run(b.add, trio_token=token)

    async def root(self):
        thread = threading.Thread(target=work, args=[trio.lowlevel.current_trio_token()])
        thread.start()
        await trio.to_thread.run_sync(thread.join)

    b = system.lookup(Box, "b")
    await system.lookup(Box, "a").atomically(script(root))
    assert await b.read() == 0


def test_a_ref_that_it_hands_to_an_older_worker_is_refused_until_its_turn_ends(run):
    async def main(a, b):
        async def root(self):
            handed.set_result(ek.options(ek.lookup(AioBox, "b"), timeout=20))
            await worker

        handed = Future()
        worker = in_a_new_thread(send := handed_back(lambda: handed.result(20).add()))
        with pytest.raises(RuntimeError, match=REFUSAL):
            await a.atomically(script(root))
        await in_a_new_thread(send)

    assert run(main) == 1


def test_other_threads_and_jobs_commit_by_themselves_meanwhile(run):
    async def main(a, b):
        async def root(self):
            await asyncio.wrap_future(pool.submit(int))  # which starts the pool's one worker
            later.set_result(in_a_new_thread(lambda: ended.wait(20) and add()))
            await served.wait()
            raise ek.Refusal

        add, later = handed_back(b.add), asyncio.Future()
        served, ended = asyncio.Event(), threading.Event()
        call = asyncio.create_task(a.atomically(script(root)))
        its_own_thread = await later
        await by_submit(pool, b.add)
        await in_a_new_thread(add)
        served.set()
        with pytest.raises(ek.Refusal):
            await call
        ended.set()
        await its_own_thread

    with ThreadPoolExecutor(1) as pool:
        assert run(main) == 3

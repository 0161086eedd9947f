"""Workflows with the rest of einkorn: clients, threads, queries, actors, erasure and reloads."""

import pytest
from flows import Ledger, Outside

import einkorn as ek
from einkorn.testing import settle


async def test_a_client_waits_for_a_result_lists_steps_and_cancels(tmp_path, library, outside):
    async def body(shop):
        await outside.step("a")
        return await ek.wait_until(lambda: shop.value)

    outside.bodies["body"] = body
    host = ek.open_system(tmp_path, classes=[library.Shop], provide={Outside: outside})
    async with host as system, ek.connect(tmp_path) as client:
        shop = client.lookup(library.Shop, "a")
        done, cancelled = await shop.begin("body"), await shop.begin("body")
        await settle(system)
        assert [(s.name, s.result) for s in await client.steps(done)] == [
            ("a", "a"),
            ("wait_until", None),
        ]
        await ek.cancel(cancelled)
        await shop.set(7)
        assert await ek.result(done) == 7
        with pytest.raises(ek.WorkflowFailed, match="was cancelled"):
            await ek.result(cancelled)


def test_a_thread_waits_for_a_result(library, outside):
    outside.bodies["body"] = lambda shop: outside.step("a")
    options = {"classes": [library.Shop], "provide": {Outside: outside}}
    with ek.blocking.open_system(":memory:", **options) as system:
        task = system.call(system.lookup(library.Shop, "a").begin, "body")
        assert system.call(ek.result, task) == "a"
        assert [step.name for step in system.steps(task)] == ["a"]


async def test_a_shutdown_ends_the_wait_for_a_result(closed, nursery, outside):
    async def wait(task):
        with pytest.raises(ek.SystemClosed):
            await ek.result(task)
        outside.note("heard")

    async def body(shop):
        await ek.sleep(1e6)

    async with closed.open():
        nursery.start_soon(wait, await closed.start(body))
        await closed.elapse()
    await outside.reached("heard")


@ek.actor
class Counter:
    n = 0

    async def next(self):
        self.n += 1
        return self.n


async def test_a_query_and_a_call_to_an_actor_give_the_same_again(bench, outside, mock_clock):
    seen = []

    async def body(shop, counter):
        query = ek.find(Ledger, total__gt=0)
        seen.append((await query.count(), [row.key async for row in query], await counter.next()))
        await ek.sleep(10)

    await bench.ledger.add(1)
    task = await bench.start(body, await bench.system.spawn(Counter))
    await bench.elapse()
    await bench.system.lookup(Ledger, "more").add(1)
    await bench.evict()
    await bench.elapse(10)
    await ek.result(task)
    assert seen == [(1, ["books"], 1)] * 2


async def test_what_a_step_writes_to_a_log_is_on_disk_when_it_is_done(bench, outside):
    async def speak(shop):
        for word in "abc":
            await shop.lines.write(word)

    async def body(shop):
        await ek.step("speak", speak, shop)
        await outside.do("after it")

    outside.hold("after it")
    await bench.start(body)
    await outside.reached("after it")
    assert len(await bench.store.real.records("Shop", b"l", b"m", 9)) == 1 + 3  # with the head
    outside.release("after it")


async def test_an_erasure_removes_runs_and_frees_their_places(bench, outside, mock_clock):
    async def body(shop, name):
        async with ek.semaphore("desk", 1):
            await outside.step(name)
            await ek.wait_until(lambda: name == "ended")

    for name in ("ended", "inside"):
        await bench.start(body, name)
        await bench.elapse()
    await bench.start(body, "next", shop="b")
    await bench.elapse()
    await bench.system.erase(bench.shop())
    await bench.elapse()
    assert outside.done == ["ended", "inside", "next"]
    kept = await bench.store.real.records("Shop", b"\0", b"\xff", 999)
    assert not [value for _, value in kept if b"ended" in value or b"inside" in value]


SOURCE = """
import einkorn as ek

@ek.grain
class Door:
    is_open: bool = False

    async def begin(self):
        return await ek.start_task(self._wait)

    async def open(self):
        self.is_open = True

    {decorator}
    async def _wait(self):
        {body}
"""


async def test_a_waiting_run_sees_the_fields_after_a_reload(system, release):
    def door(end):
        body = f"return await ek.wait_until(lambda: self.is_open) and {end}"
        return release(SOURCE.format(decorator="@ek.workflow", body=body)).Door

    ref = system.lookup(door(1), "a")
    task = await ref.begin()
    await settle(system)
    await system.reload(door(2))
    await ref.open()
    assert await ek.result(task) in (1, 2)


async def test_a_grain_cannot_wait_in_a_turn_for_its_own_workflow():
    @ek.grain
    class Impatient:
        async def go(self):
            await ek.result(await ek.start_task(self._work))

        @ek.workflow
        async def _work(self):
            pass

    async with ek.open_system(":memory:") as system:
        with pytest.raises(RuntimeError, match="let the caller wait"):
            await system.lookup(Impatient, 1).go()


@ek.grain
@ek.history()
class Gate:
    is_open: bool = False

    async def begin(self):
        return await ek.start_task(self._wait)

    async def set(self, is_open):
        self.is_open = is_open

    async def read(self):
        return self.is_open

    @ek.workflow
    async def _wait(self):
        return await ek.wait_until(lambda: self.is_open, timeout=9999)


@pytest.mark.parametrize("is_put_away", [False, True])
async def test_a_restore_ends_a_wait(system, is_put_away, mock_clock):
    gate = system.lookup(Gate, "a")
    await gate.set(True)
    await gate.set(False)
    task = await gate.begin()
    await settle(system)
    if is_put_away:
        await ek.stop(gate)
    await system.restore(gate, 1)
    await settle(system)
    assert [step.result for step in await system.steps(task)] == [True]


async def test_a_grain_with_only_a_log_resumes_its_waits(autojump_clock):
    @ek.grain
    class Mailbox:
        letters: ek.Log[str] = ek.Log()

        async def begin(self):
            return await ek.start_task(self._wait)

        async def post(self):
            self.letters.append("hello")

        @ek.workflow
        async def _wait(self):
            return await ek.wait_until(lambda: self.letters.end, timeout=9999)

    async with ek.open_system(":memory:") as system:
        task = await (box := system.lookup(Mailbox, 1)).begin()
        await settle(system)
        await ek.stop(box)
        await box.post()
        assert await ek.result(task) == 1


async def test_a_deletion_through_the_system_is_not_repeated(virtual, autojump_clock):
    async def body(shop):
        try:
            await virtual.system.delete(virtual.ledger)
            await ek.sleep(1000)
        except BaseException:
            await virtual.system.delete(virtual.ledger)
            raise

    await virtual.ledger.add(1)
    task = await virtual.start(body)
    await virtual.elapse()
    await virtual.ledger.add(5)
    await ek.result(task)
    assert await virtual.ledger.add(0) == 5


async def test_a_workflow_erases_another_grain_once_and_then_its_own(virtual, autojump_clock):
    async def body(shop):
        await ek.erase(ek.lookup(Ledger, "books"))
        await ek.sleep(1000)
        await ek.erase(ek.ref(shop))

    await virtual.ledger.add(1)
    task = await virtual.start(body)
    await virtual.elapse()
    await virtual.ledger.add(5)
    with pytest.raises(LookupError):
        await ek.result(task)
    await virtual.elapse()
    assert (await virtual.ledger.add(0), await virtual.count_records()) == (5, 0)


@pytest.mark.parametrize("is_put_away", [False, True])
async def test_a_wait_sees_the_first_of_two_restores(system, is_put_away):
    gate = system.lookup(Gate, "a")
    await gate.set(True)
    await gate.set(False)
    task = await gate.begin()
    await settle(system)
    if is_put_away:
        await ek.stop(gate)
    await system.restore(gate, 1)
    await system.restore(gate, 2)
    await settle(system)
    assert [step.result for step in await system.steps(task)] == [True]
    assert not await gate.read()

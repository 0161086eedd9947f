"""A step runs at least once, and its stored outcome stands in for it when the run is resumed."""

from dataclasses import dataclass

import pytest
from flows import Ledger

import einkorn as ek
from einkorn.grains.workflows import _journal
from einkorn.testing import settle


@dataclass
class Quote:
    price: int


@dataclass
class Offer:
    price: int


async def make_offers() -> "list[Offer]":
    return [Offer(4)]


async def test_a_resumed_run_repeats_no_finished_step(bench, outside, mock_clock):
    async def body(shop):
        return [await outside.step(name) for name in ("a", "b", "a", "c")]

    outside.hold("c")
    task = await bench.start(body)
    await outside.reached("c")
    await bench.evict()
    await outside.reached("c", "c")
    outside.release("c")
    assert await ek.result(task) == ["a", "b", "a", "c"]
    assert outside.done == ["a", "b", "a", "c", "c"]
    assert len(set(outside.ids["a"])) == 2
    assert len(set(outside.ids["c"])) == 1
    steps = await bench.system.steps(task)
    assert [(s.name, s.count, s.result) for s in steps][2:] == [("a", 1, "a"), ("c", 0, "c")]


async def test_a_step_takes_any_callable_and_gives_a_copy(bench, mock_clock):
    kept = [1]

    async def body(shop):
        assert ek.in_workflow()
        copy = await ek.step("plain", lambda: kept)
        copy.append(2)
        inner = await ek.step("nested", ek.step, "inner", divmod, 7, 2)
        quote = await ek.step("class", Quote, price=3)
        assert await ek.step("annotated", make_offers) == [Offer(4)]
        return kept, inner, quote, await ek.step("where", ek.in_workflow)

    task = await bench.start(body)
    assert await ek.result(task) == ([1], (3, 1), Quote(3), False)
    assert "inner" not in dict(await bench.steps(task))
    assert not ek.in_workflow()


async def test_a_result_is_on_disk_before_the_workflow_has_it(bench, outside, mock_clock):
    async def body(shop):
        await outside.step("a")
        outside.note("went on")

    outside.hold("a")
    task = await bench.start(body)
    await outside.reached("a")
    with bench.store.holding_commits():
        outside.release("a")
        await bench.store.quiet()
        assert outside.done == ["a"]
    await ek.result(task)


@pytest.mark.parametrize("fate", ["fail", "ambiguous"])
async def test_each_commit_may_fail_and_every_effect_is_there_once(
    virtual, outside, fate, autojump_clock
):
    async def body(shop, number):
        ledger = ek.lookup(Ledger, number)
        await outside.step("a")
        first = await ledger.add(1)
        await ek.tell(ledger.add, 10)
        await shop.lines.write("line")
        await ek.sleep(1)
        async with ek.semaphore("one", 1):
            own = await ek.ref(shop)._add("x")
        return first, own, await ledger.add(100)

    for number in range(24):
        task = await virtual.start(body, number, shop=f"shop {number}")
        virtual.store.fates += ["ok"] * number + [fate]
        assert await ek.result(task) == (1, 1, 111)
        await settle(virtual.system)
        is_past_the_end = bool(virtual.store.fates)
        virtual.store.fates.clear()
        assert await virtual.system.lookup(Ledger, number).add(0) == 111
        assert await virtual.shop(f"shop {number}").lines.read() == ["line"]
    assert is_past_the_end


async def test_a_call_has_one_effect_however_long_its_step_is_not_stored(
    closed, outside, mock_clock
):
    async def body(shop):
        return await ek.lookup(Ledger, "books").add_slowly(5)

    outside.hold("add_slowly")
    async with closed.open(idempotency_window=1):
        task = await closed.start(body)
        await outside.reached("add_slowly")
        outside.bodies["body"] = lambda shop: ek.sleep(1000, name="meanwhile")
        await closed.evict()
        outside.release("add_slowly")
        await closed.elapse(500)
        outside.bodies["body"] = body
        await closed.evict()
        await closed.elapse(500)
        assert await ek.result(task) == 5
        assert outside.done == ["add_slowly"]


async def test_the_reply_to_a_call_expires_once_its_step_is_stored(bench, mock_clock):
    async def body(shop):
        await ek.lookup(Ledger, "books").add(1)
        return await ek.options(ek.lookup(Ledger, "books"), idempotency_key="own").add(1)

    assert await bench.run(body) == 2
    assert await ek.options(bench.ledger, idempotency_key="own").add(1) == 2
    replies = [r for batch in bench.store.batches for c in batch for r in getattr(c, "replies", ())]
    kept_for = {reply.digest: reply.expires - reply.written for reply in replies}
    assert max(reply.expires - reply.written for reply in replies) > 365 * 86_400
    assert max(kept_for.values()) <= 86_400


async def test_sends_reads_and_the_clock_are_recorded(bench, outside, mock_clock):
    seen = []

    async def child(shop):
        return "child"

    async def body(shop):
        ledger = ek.lookup(Ledger, "books")
        await ek.tell(ledger.add, 1)
        await ek.cancel(await ek.tell_after(50, ledger.add, 1000))
        await ek.tell_after(5, ledger.add, 10)
        await ek.publish("news", "once")
        await bench.system.publish("news", "too")
        started = await ek.start_task(shop._run, "child")
        seen.append((ek.now(), await shop.lines.read(), started, ek.context().message_id))
        await ek.sleep(100)
        return await ek.result(started)

    outside.bodies["child"] = child
    async with bench.system.subscribe("news") as news:
        task = await bench.start(body)
        await bench.elapse(10)
        await bench.shop().say("later")
        await bench.evict()
        await bench.elapse(100)
        await bench.system.publish("news", "end")
        assert {await anext(news), await anext(news)} == {"once", "too"}  # from two nodes
        assert await anext(news) == "end"
    assert await ek.result(task) == "child"
    assert len(seen) == 2
    assert seen[0] == seen[1]
    assert await bench.ledger.add(0) == 11


async def test_a_refusal_is_stored_and_ends_the_workflow_if_it_is_let_out(
    bench, outside, mock_clock
):
    def refuse():
        outside.note("refuse")
        raise ek.Refusal("sold out")

    async def body(shop):
        with pytest.raises(ek.Refusal, match="sold out"):
            await ek.step("refuse", refuse)
        await ek.sleep(5)
        await ek.lookup(Ledger, "books").refuse()

    task = await bench.start(body)
    await bench.elapse()
    await bench.evict()
    await bench.elapse(5)
    with pytest.raises(ek.Refusal, match="no"):
        await ek.result(task)
    assert outside.done == ["refuse"]
    assert await bench.system.tombstones.list() == await bench.system.parked.list() == []


async def test_each_step_has_attempts_of_its_own_which_survive_a_resume(bench, outside, mock_clock):
    async def body(shop):
        return await outside.step("a"), await outside.step("b")

    outside.failures.update(a=2, b=2)
    task = await bench.start(body)
    await bench.elapse(9)
    await bench.evict()
    await bench.elapse()
    assert outside.done == ["a"]
    await bench.elapse(1, 20, 10, 20)
    assert await ek.result(task) == ("a", "b")
    assert [step.attempts for step in await bench.system.steps(task)] == [3, 3]
    tombstones = await bench.system.tombstones.list()
    assert [(t.method, t.attempts) for t in tombstones[:3:2]] == [("_run[b]", 2), ("_run[a]", 2)]
    assert {(t.subject, t.error_type) for t in tombstones} == {("Shop/a", "ConnectionError")}


async def test_a_failure_that_is_let_out_parks_the_run_at_that_step(
    bench, library, outside, mock_clock
):
    async def body(shop):
        await outside.step("a")
        return await library.together(lambda: outside.step("b"), lambda: ek.sleep(1000))

    outside.failures["b"] = 3
    task = await bench.start(body)
    await bench.elapse(10, 20)
    with pytest.raises(ek.WorkflowFailed, match="is parked"):
        await ek.result(task)
    assert len(outside.notices) == 1
    assert await bench.system.parked.retry(await bench.system.parked.list()) == 1
    await bench.elapse(970)
    assert await ek.result(task) == ["b", None]
    assert outside.done == ["a", "b", "b", "b", "b"]


async def test_the_retries_of_a_step_beside_it_do_not_keep_a_failure_from_parking(
    virtual, library, outside, autojump_clock
):
    async def eager():
        outside.note("eager")
        raise ek.Retry(after=0)

    async def beside():
        with ek.step_options(attempts=None):
            await ek.step("eager", eager)

    async def failing():
        with ek.step_options(attempts=1):
            await outside.step("a")

    outside.failures["a"] = 1
    with pytest.raises(ek.WorkflowFailed, match="is parked"):
        await virtual.run(lambda shop: library.together(beside, failing))


async def test_a_failure_that_was_made_up_for_ends_the_run_for_good(bench, outside, mock_clock):
    async def body(shop):
        try:
            with ek.step_options(attempts=1):
                await outside.step("pay")
        except ConnectionError:
            await ek.sleep(5)
            await outside.step("undo")
            raise

    outside.failures["pay"] = 1
    task = await bench.start(body)
    await bench.elapse()
    await bench.evict()
    await bench.elapse(5)
    with pytest.raises(ek.WorkflowFailed, match="has failed") as raised:
        await ek.result(task)
    assert isinstance(raised.value.__cause__, ConnectionError)
    assert outside.done == ["pay", "undo"]
    assert await bench.system.parked.list() == []
    assert outside.notices == [("_run", "ConnectionError")]
    assert [t.method for t in await bench.system.tombstones.list()] == ["_run", "_run[pay]"]


async def test_retry_and_a_timeout_each_use_an_attempt(virtual, library, outside, autojump_clock):
    times = []

    async def flaky():
        times.append(ek.now())
        if ek.context().attempt == 1:
            raise ek.Retry(after=3)
        await library.sleep(100 if ek.context().attempt == 2 else 0)

    async def body(shop):
        with ek.step_options(timeout=7):
            await ek.step("flaky", flaky)

    await virtual.run(body)
    assert [(time - times[0]).total_seconds() for time in times] == [0, 3, 3 + 7 + 20]
    assert [t.error_type for t in await virtual.system.tombstones.list()] == ["TurnTimeout"]


async def test_a_crash_of_the_body_is_retried_from_its_stored_steps(bench, outside, mock_clock):
    async def body(shop):
        await outside.step("a")
        return 1 / (outside.resumed - 1)

    task = await bench.start(body)
    await bench.elapse(10)
    assert await ek.result(task) == 1
    assert outside.done == ["a"]


async def test_a_result_that_is_no_value_fails_its_step_at_once(bench, outside, mock_clock):
    async def body(shop):
        await ek.step("open the door", lambda: outside.note("door") or object())

    with pytest.raises(ek.WorkflowFailed, match=r"NotSendable.*open the door"):
        await bench.run(body)
    assert outside.done == ["door"]


async def test_a_run_past_the_limit_of_steps_is_parked(virtual, monkeypatch, autojump_clock):
    async def body(shop):
        while True:
            try:
                await ek.step("again", int)
            except Exception:
                continue

    monkeypatch.setattr(_journal, "MAX_STEPS", 20)
    with pytest.raises(ek.WorkflowFailed, match=r"is parked: TooLarge.*limit of 20 steps"):
        await virtual.run(body)


async def test_new_code_may_add_drop_and_reorder_steps(bench, outside, mock_clock):
    async def body(shop):
        for name in "abc":
            await outside.step(name)
        await ek.sleep(10)

    async def new_body(shop):
        found = [await outside.step(name) for name in "cxa"]
        await ek.sleep(9999)
        return found

    task = await bench.start(body)
    await bench.elapse()
    await bench.evict()
    outside.bodies["body"] = new_body
    await bench.elapse(10)
    assert await ek.result(task) == ["c", "x", "a"]
    assert outside.done == ["a", "b", "c", "x"]


async def test_a_stored_step_with_other_arguments_parks_the_run(bench, outside, mock_clock):
    amounts = [1, 2, 1]

    async def body(shop):
        try:
            await ek.step("pay", lambda amount, _: amount, amounts.pop(0), object())
            await ek.sleep(10)
        finally:
            await outside.step("end")

    task = await bench.start(body)
    await bench.elapse()
    await bench.evict()
    await bench.elapse(10)
    (parked,) = await bench.system.parked.list()
    assert (parked.error_type, outside.done) == ("SchemaError", [])
    assert "'pay'" in parked.error_message
    await bench.system.parked.retry(parked)
    await ek.result(task)


async def test_a_key_gives_every_start_the_first_run(bench, outside, mock_clock):
    async def body(shop):
        return await outside.step("a")

    first, second = [await bench.start(body, key="order 7") for _ in range(2)]
    assert first == second
    assert await ek.result(second) == "a"
    assert await bench.start(body, key="order 7") == first
    with pytest.raises(ek.KeyReused):
        await bench.start(body, "other", key="order 7")
    await bench.elapse()
    assert outside.done == ["a"]


async def test_misuse_says_what_to_write(virtual, library, autojump_clock):
    async def body(shop):
        with pytest.raises(TypeError, match="takes a function and its arguments"):
            await ek.step("a", library.sleep(0))
        with pytest.raises(TypeError, match="takes a name"):
            await ek.step(int, int)
        with pytest.raises(TypeError, match="takes a function"):
            await ek.wait_until(True)
        with pytest.raises(ValueError, match="size"):
            ek.semaphore("a", 0)
        with pytest.raises(RuntimeError, match=r"await ek\.tell"):
            ek.try_tell(shop.set, 1)
        with pytest.raises(RuntimeError, match=r"inside ek\.step"):
            await anext(shop.lines.follow())
        with ek.step_options(attempts=1), pytest.raises(RuntimeError, match="inside a step"):
            await ek.step("a", ek.wait_until, bool)
        with pytest.raises(TypeError, match=r"ek\.start_task\(self\._run"):
            await ek.tell(shop._run, "body")
        with pytest.raises(TypeError, match="cannot be a reminder"):
            await ek.tell_every(ek.cron("0 2 * * *"), shop._run, "body")
        with ek.step_options(attempts=1), pytest.raises(RuntimeError, match="is a workflow"):
            await ek.step("b", shop._run, "body")

    await virtual.run(body)
    with pytest.raises(RuntimeError, match="only works in a workflow"):
        await ek.step("a", int)
    with pytest.raises(TypeError, match=r"ek\.start_task has returned"):
        await ek.result("a")


def test_only_a_grains_async_method_can_be_a_workflow():
    with pytest.raises(ek.DeclarationError, match="async def"):
        ek.workflow(lambda self: None)
    with pytest.raises(ek.DeclarationError, match="an actor stores no steps"):

        @ek.actor
        class Worker:
            @ek.workflow
            async def _work(self):
                pass


@pytest.mark.parametrize(("is_from_it", "fate"), [(False, "is parked"), (True, "has failed")])
async def test_a_bug_in_a_clean_up_does_not_end_the_run_for_good(
    virtual, outside, is_from_it, fate, autojump_clock
):
    async def body(shop):
        try:
            await ek.lookup(Ledger, "books").refuse()
        except ek.Refusal as refusal:
            await outside.step("undo")
            if is_from_it:
                raise RuntimeError("gave up") from refusal
            return shop.misspelt

    with pytest.raises(ek.WorkflowFailed, match=fate):
        await virtual.run(body)
    assert outside.done == ["undo"]


async def test_an_error_that_the_workflow_declares_is_a_steps_refusal(outside, autojump_clock):
    @ek.grain
    class Form:
        async def begin(self):
            return await ek.start_task(self._parse)

        @ek.workflow
        @ek.raises(ValueError)
        async def _parse(self):
            await ek.step("parse", lambda: outside.note("parse") or int("x"))

    async with ek.open_system(":memory:") as system:
        with pytest.raises(ValueError, match="invalid literal"):
            await ek.result(await system.lookup(Form, 1).begin())
        assert (outside.done, await system.tombstones.list()) == (["parse"], [])


async def test_more_steps_than_a_page_are_resumed_and_listed(virtual, autojump_clock):
    async def body(shop):
        times = [ek.now() for _ in range(1100)]
        await ek.sleep(1000)
        return ek.now() - times[-1]

    task = await virtual.start(body)
    assert (await ek.result(task)).total_seconds() == pytest.approx(1000)
    assert len(await virtual.system.steps(task)) == 1102

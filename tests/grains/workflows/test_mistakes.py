"""What people get wrong in a workflow's body must not repeat an effect, or lose one."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from itertools import count
from uuid import UUID, uuid4

import pytest
import trio
from flows import Ledger, OnAsyncio

import einkorn as ek

DAY = 86400


@dataclass
class Invoice:
    number: int


async def send(invoice: Invoice) -> None:
    pass


async def fetch() -> Invoice:
    return Invoice(2)


async def resume(bench):
    await bench.elapse()
    await bench.evict()
    await bench.elapse(10)


@pytest.mark.parametrize("place", ["step", "branch", "key"])
@pytest.mark.parametrize(
    "make",
    [
        lambda n: UUID(int=0x9E3779B97F4A7C15F39CC0605CEDC835 // (n + 1)),
        lambda n: f"{0x9E3779B9 + n:x}",
        lambda n: date(2031, 1, 1 + n),
        lambda n: datetime(2031, 1, 1, 2, 3, 4, n, UTC),
        lambda n: 1_900_000_000.0625 + n,
    ],
    ids=["uuid", "hex", "date", "datetime", "time"],
)
async def test_a_name_that_differs_on_resuming_parks_the_run(
    virtual, outside, place, make, mock_clock
):
    async def body(shop):
        name = f"pay-{make(next(resumptions))}"
        with ek.branch(name if place == "branch" else "main"):
            if place == "key":
                await ek.lookup(Ledger, name).add_slowly(1)
            else:
                await ek.step(name if place == "step" else "pay", outside.note, "paid")
        await ek.sleep(10)

    resumptions = count()
    task = await virtual.start(body)
    await resume(virtual)
    (parked,) = await virtual.system.parked.list()
    assert "would repeat the stored step" in parked.error_message
    resumptions = count()
    await virtual.system.parked.retry(parked)
    await ek.result(task)
    assert len(outside.done) == 1


@pytest.mark.parametrize("ids", [(uuid4(), uuid4()), ("4f2a9c01", "77b0e3d2"), (100001, 100002)])
@pytest.mark.parametrize("is_argument", [True, False])
async def test_ids_that_the_run_was_given_may_come_in_another_order(
    virtual, outside, ids, is_argument, mock_clock
):
    async def body(shop, given):
        given = given or await ek.step("ids", lambda: ids)
        for id in given if outside.resumed == 1 else reversed(given):
            await outside.step(f"pay-{id}")
            await ek.sleep(10)

    task = await virtual.start(body, ids if is_argument else None)
    await resume(virtual)
    await virtual.elapse(10)
    await ek.result(task)
    assert outside.done == [f"pay-{id}" for id in ids]


async def test_a_class_that_a_later_step_makes_known_changes_no_argument(virtual, mock_clock):
    async def body(shop):
        await ek.step("send", lambda invoice: None, Invoice(1))
        await ek.step("fetch", fetch)
        await ek.sleep(10)

    task = await virtual.start(body)
    await resume(virtual)
    await ek.result(task)


async def test_arguments_of_a_class_that_only_the_step_names_are_compared(
    virtual, outside, mock_clock
):
    async def body(shop):
        await ek.step("send", send, Invoice(outside.resumed))
        await ek.sleep(10)

    task = await virtual.start(body)
    await resume(virtual)
    with pytest.raises(ek.WorkflowFailed, match="other arguments"):
        await ek.result(task)


@pytest.mark.parametrize("mistake", [lambda shop: object(), lambda shop: shop.value])
async def test_a_mistake_after_the_effect_is_neither_retried_nor_caught(
    virtual, outside, mistake, autojump_clock
):
    async def body(shop):
        try:
            await ek.step("pay", lambda: outside.note("paid") or mistake(shop))
        except Exception:
            await outside.step("pay by the other card")

    task = await virtual.start(body)
    with pytest.raises(ek.WorkflowFailed, match="is parked"):
        await ek.result(task)
    assert outside.done == ["paid"]
    mistake = bool
    await virtual.system.parked.retry(await virtual.system.parked.list())
    await ek.result(task)


async def test_a_wait_for_a_time_that_has_passed_ends_at_once(virtual, mock_clock):
    async def body(shop):
        with pytest.raises(TypeError, match=r"moment - ek\.now\(\)"):
            await ek.sleep(ek.now())
        await ek.sleep(timedelta(days=-1))
        return await ek.wait_until(lambda: shop.value, -1)

    assert await virtual.run(body) is None


@pytest.mark.parametrize("is_own", [True, False])
async def test_an_outcome_is_kept_while_the_workflow_that_started_it_goes_on(
    closed, library, outside, is_own, mock_clock
):
    async def child(shop):
        return "paid"

    async def parent(shop):
        other = ek.lookup(library.Shop, "b")
        task = await (ek.start_task(shop._run, "child") if is_own else other.begin("child"))
        await ek.sleep(3 * DAY)
        return await ek.result(task)

    outside.bodies["child"] = child
    async with closed.open():
        await closed.run(child)
        await closed.elapse()
        of_one = await closed.count_records()
        task = await closed.start(parent)
        await closed.elapse(2 * DAY)
        await closed.run(child)  # whose end has the expired ones swept up
        await closed.elapse(DAY)
        assert await ek.result(task) == "paid"
        await closed.elapse(2 * DAY)
        await closed.run(child)
        await closed.elapse()
        assert await closed.count_records() == of_one


@pytest.mark.parametrize("library", [OnAsyncio])
async def test_a_loop_that_catches_its_putting_away_does_not_spin(
    virtual, outside, caplog, autojump_clock
):
    async def body(shop):
        while not outside.done:
            with suppress(BaseException):
                await ek.sleep(DAY)
                break
            rounds.append(None)
            assert len(rounds) < 2000

    rounds = []
    task = await virtual.start(body)
    await trio.sleep(1)
    await virtual.evict()
    await trio.sleep(20)
    outside.note("end")
    await trio.sleep(5)
    assert 1000 <= len(rounds) < 1100
    assert "goes on all the same" in caplog.text
    await ek.result(task)


@pytest.mark.parametrize("library", [OnAsyncio])
@pytest.mark.parametrize("fate", ["not begun", "under way", "cancelled"])
async def test_a_step_that_the_body_leaves_behind_is_reported(
    virtual, outside, fate, caplog, autojump_clock
):
    async def body(shop):
        mail = asyncio.create_task(outside.step("mail"))
        if fate != "not begun":
            await ek.sleep(1)
        if fate == "cancelled":
            mail.cancel()

    outside.hold("mail")
    await virtual.run(body)
    await virtual.elapse()
    assert caplog.text.count("before its step 'mail' was over") == (fate != "cancelled")

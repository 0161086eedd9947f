"""A caller that gives up, by its deadline or by cancellation, at each stage of a message."""

import math
from datetime import timedelta

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

import einkorn as ek


@ek.actor
@ek.mailbox(capacity=1)
class Worker:
    def __init__(self, log):
        self.log = log

    async def work(self, name, seconds=0):
        await trio.sleep(seconds)
        self.log.append(name)


async def with_mail_ahead(system, count):
    """With none ahead a message runs, with one it is queued, with two it waits for room."""
    worker = await system.spawn(Worker, log := [])
    for _ in range(count):
        await ek.tell(worker.work, "ahead", 5)
        await wait_all_tasks_blocked()
    return worker, log


@pytest.mark.parametrize(
    ("ahead", "error"), [(0, ek.OutcomeUnknown), (1, ek.NotDelivered), (2, ek.MailboxFull)]
)
async def test_the_error_at_a_deadline_says_how_far_it_got(system, autojump_clock, ahead, error):
    worker, log = await with_mail_ahead(system, ahead)
    with pytest.raises(error, match=r"Worker/\d+\.work"):
        await ek.options(worker, timeout=1).work("mine", 5)
    assert log == []
    await worker.work("next")
    assert log == [*(["ahead"] * ahead or ["mine"]), "next"]


@pytest.mark.parametrize("ahead", [0, 1, 2], ids=["running", "queued", "waiting"])
async def test_cancelling_withdraws_a_message_unless_it_has_begun(system, autojump_clock, ahead):
    worker, log = await with_mail_ahead(system, ahead)
    with trio.move_on_after(1):
        await worker.work("mine", 5)
    assert log == []
    await worker.work("next")
    assert log == [*(["ahead"] * ahead or ["mine"]), "next"]


async def test_a_tell_that_gives_up_waiting_for_room_never_runs(system, autojump_clock):
    worker, log = await with_mail_ahead(system, 2)
    with pytest.raises(ek.MailboxFull):
        await ek.tell(ek.options(worker, timeout=1).work, "late")
    with trio.move_on_after(1):
        await ek.tell(worker.work, "cancelled")
    await worker.work("next")
    assert log == ["ahead", "ahead", "next"]


async def test_a_tell_that_found_room_has_no_deadline(system, autojump_clock):
    worker, log = await with_mail_ahead(system, 2)
    await ek.tell(ek.options(worker, timeout=6).work, "mine")
    await trio.sleep(100)
    assert log == ["ahead", "ahead", "mine"]


async def test_a_withdrawn_message_gives_its_room_to_the_next(system, autojump_clock, nursery):
    async def give_up():
        with trio.move_on_after(1):
            await worker.work("withdrawn")

    worker, log = await with_mail_ahead(system, 1)
    nursery.start_soon(give_up)
    await wait_all_tasks_blocked()
    await ek.tell(worker.work, "next")
    assert log == []


async def test_call_timeout_is_the_default_and_options_change_one_ref(autojump_clock):
    async with ek.open_system(":memory:", call_timeout=2) as system:
        worker = await system.spawn(Worker, [])
        await ek.options(worker, timeout=timedelta(minutes=1)).work("patient", 50)
        with pytest.raises(ek.OutcomeUnknown):
            await worker.work("hasty", 3)


async def test_an_answer_at_the_very_deadline_is_given_once(system, autojump_clock):
    worker = await system.spawn(Worker, log := [])
    for n in range(50):
        try:
            await ek.options(worker, timeout=1).work(n, 1)
        except ek.OutcomeUnknown:
            await trio.sleep(1)
    assert log == list(range(50))


@pytest.mark.parametrize("timeout", [-1, math.nan, math.inf, "1", True])
async def test_a_timeout_is_a_finite_duration(system, timeout):
    worker = await system.spawn(Worker, [])
    with pytest.raises((TypeError, ValueError), match="timeout"):
        ek.options(worker, timeout=timeout)

"""An actor's reminders and tasks. They are in memory, like the actor."""

from collections.abc import Callable
from functools import partial
from typing import Any

import trio

from einkorn._core.errors import EinkornError
from einkorn._core.time import Timer, current_calendar

from ..declare._arguments import fingerprint_arguments
from ..scheduling._schedule import Schedule
from ..turns._cell import Cell
from ..turns._message import QUEUED, WAITING, Message
from ..turns._send import deliver_late
from ..turns._turn import Ending, Turn


class PendingReminder:
    """Holds one reminder, and its timer."""

    __slots__ = ("message", "schedule", "key", "next_number", "timer", "tick")

    def __init__(self, message: Message, schedule: Schedule, key: object) -> None:
        self.message = message
        self.schedule = schedule
        self.key = key  # its name, or what a series that the actor set for itself is known by
        self.next_number = 0
        self.timer: Timer | None = None
        self.tick: Message | None = None  # the latest that was sent


class ActorTimers:
    """Keeps an actor's reminders for as long as it lives, and its tasks for one incarnation."""

    def __init__(
        self, actor: Cell, reminder_over: Callable[[Message], None], task_over: Callable[[], None]
    ) -> None:
        self._actor = actor
        self._reminder_over, self._task_over = reminder_over, task_over
        self._pending: dict[str, PendingReminder] = {}
        self._by_key: dict[object, PendingReminder] = {}
        self.tasks: dict[str, Turn] = {}

    def remind(self, message: Message, schedule: Schedule, name: str | None) -> None:
        reminder = PendingReminder(message, schedule, name or self._own_series(message, schedule))
        # A grain has handed out this one's handle before its commit, so only the phase is kept.
        if (same := self.find_series(message, schedule, name)) is not None:
            reminder.schedule, reminder.next_number = same.schedule, same.next_number
        if name in self._by_key:
            self.cancel(self._by_key[name].message.message_id())
        self._pending[message.message_id()] = reminder
        if reminder.key is not None:
            self._by_key[reminder.key] = reminder
        self._arm(reminder)

    def find_series(
        self, message: Message, schedule: Schedule, name: str | None
    ) -> PendingReminder | None:
        """Return the pending series that this one repeats: a named one, or the actor's own."""
        if name is None:
            return self._by_key.get(self._own_series(message, schedule))
        if schedule.period is None or (named := self._by_key.get(name)) is None:
            return None
        same = self._describe(named.message, named.schedule) == self._describe(message, schedule)
        return named if same else None

    def _own_series(self, message: Message, schedule: Schedule) -> object:
        is_own = schedule.period is not None and message.sender is self._actor
        return self._describe(message, schedule) if is_own else None

    def _describe(self, message: Message, schedule: Schedule) -> object:
        named = message.handler.name_arguments(message.args, message.kwargs)
        try:
            arguments = fingerprint_arguments(self._actor.runtime.codec, named)
        except EinkornError:  # the class of an argument has been redefined since
            return object()
        return message.handler.name, arguments, schedule.period

    def cancel(self, uid: str) -> None:
        if (task := self.tasks.get(uid)) is not None:
            task.interrupt()
        if (reminder := self._pending.get(uid)) is not None:
            self._forget(reminder)
            if reminder.tick is not None:
                reminder.tick.withdraw()

    def arguments(self) -> list[object]:
        return [(one.message.args, one.message.kwargs) for one in self._pending.values()]

    def cancel_reminders(self) -> None:
        for uid in list(self._pending):
            self.cancel(uid)

    def _forget(self, reminder: PendingReminder) -> None:
        self._actor.runtime.timers.cancel(reminder.timer)
        if self._pending.pop(reminder.message.message_id(), None):
            self._by_key.pop(reminder.key, None)
        self._reminder_over(reminder.message)

    def _arm(self, reminder: PendingReminder) -> None:
        timers, due = self._actor.runtime.timers, reminder.schedule.due(reminder.next_number)
        # The calendar may jump. Each reminder looks for itself, so a distant one looks seldom.
        recheck = min(max((due - current_calendar()) / 10, 1.0), 60.0)
        reminder.timer = timers.call_by_calendar(due, partial(self._tick_if_due, reminder), recheck)

    def _tick_if_due(self, reminder: PendingReminder) -> None:
        now = current_calendar()
        if now < reminder.schedule.due(reminder.next_number):
            self._arm(reminder)
            return
        if self._actor.runtime.closing:
            return
        missed, following = reminder.schedule.after(reminder.next_number, now)
        if reminder.tick is not None and reminder.tick.stage in (WAITING, QUEUED):
            reminder.tick.missed += missed + 1  # a slow actor gets one tick, not a heap of them
        else:
            self._send_tick(reminder, missed)
        if reminder.schedule.period is not None:
            reminder.next_number = following
            self._arm(reminder)

    def _send_tick(self, reminder: PendingReminder, missed: int) -> None:
        original, codec = reminder.message, self._actor.runtime.codec
        tick = reminder.tick = ReminderTick(original.handler, original.args, original.kwargs)
        tick.ref, tick.sender, tick.one_way = original.ref, original.sender, True
        tick.id, tick.missed = f"{original.message_id()}.{reminder.next_number}", missed
        tick.trace, tick.propagated = original.trace, original.propagated
        tick.target, tick.due = self._actor, reminder.schedule.due(reminder.next_number)
        if reminder.schedule.period is None:
            tick.spent = partial(self._forget, reminder)  # until then it can still be cancelled
        try:
            tick.args, tick.kwargs = codec.copy_arguments(tick.args, tick.kwargs, ())
        except EinkornError as error:  # the class of an argument has been redefined since
            tick.answer(None, error)
        else:
            deliver_late(tick)

    def start_task(self, message: Message) -> None:
        message.target, message.awaited = self._actor, False
        turn = self.tasks[message.message_id()] = Turn(self._actor, message)
        self._actor.runtime.start_work(partial(self._run, turn, self._actor.instance))

    @trio.lowlevel.enable_ki_protection
    async def _run(self, turn: Turn, instance: object) -> None:
        actor = self._actor
        failure = await actor.run_beside_mailbox(turn, instance)
        del self.tasks[turn.message.message_id()]
        if failure is not None and failure.cut and not isinstance(failure.error, Ending):
            failure = None
        actor.finish(turn, failure)
        self._task_over()


class ReminderTick(Message):
    """Is the message that a reminder sends each time that it is due."""

    spent: Callable[[], None] | None = None

    def answer(self, result: Any, error: BaseException | None) -> None:
        super().answer(result, error)
        if self.spent is not None:
            self.spent()

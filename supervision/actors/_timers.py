"""An actor's reminders and tasks. They are in memory, like the actor."""

from collections.abc import Callable
from functools import partial
from typing import Any

import trio

from einkorn._core.errors import EinkornError
from einkorn._core.time import Timer, current_calendar

from ..declare._arguments import fingerprint_arguments
from ..turns._cell import Cell
from ..turns._message import QUEUED, WAITING, Message
from ..turns._ref import Schedule
from ..turns._send import deliver_late
from ..turns._turn import Ending, Turn


class Alarm:
    """Holds one reminder, and its timer."""

    __slots__ = ("message", "schedule", "name", "tick", "timer", "firing", "series")

    def __init__(self, message: Message, schedule: Schedule, name: str | None) -> None:
        self.message = message
        self.schedule = schedule
        self.name = name
        self.tick = 0
        self.series: object = None  # what it is known by, if the actor set it for itself
        self.timer: Timer | None = None
        self.firing: Message | None = None


class ActorTimers:
    """Keeps an actor's reminders for as long as it lives, and its tasks for one incarnation."""

    def __init__(
        self, actor: Cell, reminder_over: Callable[[Message], None], task_over: Callable[[], None]
    ) -> None:
        self._actor = actor
        self._reminder_over, self._task_over = reminder_over, task_over
        self._alarms: dict[str, Alarm] = {}
        self._named: dict[str, str] = {}
        self._own: dict[object, Alarm] = {}
        self.tasks: dict[str, Turn] = {}

    def remind(self, message: Message, schedule: Schedule, name: str | None) -> None:
        uid, tick = message.message_id(), 0
        # A grain has handed out this one's handle before its commit, so only the phase is kept.
        if (same := self.find_series(message, schedule, name)) is not None:
            schedule, tick = same.schedule, same.tick
        if name is not None:
            self.cancel(self._named.get(name, ""))
            self._named[name] = uid
        alarm = self._alarms[uid] = Alarm(message, schedule, name)
        alarm.tick = tick
        if name is None and (series := self._own_series(message, schedule)) is not None:
            alarm.series, self._own[series] = series, alarm
        self._arm(alarm)

    def find_series(self, message: Message, schedule: Schedule, name: str | None) -> Alarm | None:
        """Return the pending series that this one repeats: a named one, or the actor's own."""
        if name is None:
            return self._own.get(self._own_series(message, schedule))
        alarm = self._alarms.get(self._named.get(name, ""))
        if alarm is None or schedule.period is None:
            return None
        same = self._describe(alarm.message, alarm.schedule) == self._describe(message, schedule)
        return alarm if same else None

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
        if (alarm := self._alarms.get(uid)) is None:
            return
        self._forget(alarm)
        if alarm.firing is not None and alarm.firing.stage in (WAITING, QUEUED):
            alarm.firing.withdraw()

    def arguments(self) -> list[object]:
        return [(alarm.message.args, alarm.message.kwargs) for alarm in self._alarms.values()]

    def cancel_reminders(self) -> None:
        for uid in list(self._alarms):
            self.cancel(uid)

    def _forget(self, alarm: Alarm) -> None:
        self._actor.runtime.timers.cancel(alarm.timer)
        self._own.pop(alarm.series, None)
        if self._alarms.pop(alarm.message.message_id(), None) and alarm.name is not None:
            del self._named[alarm.name]
        self._reminder_over(alarm.message)

    def _arm(self, alarm: Alarm) -> None:
        timers, due = self._actor.runtime.timers, alarm.schedule.due(alarm.tick)
        # The calendar may jump. Each alarm looks for itself, so a distant one looks seldom.
        recheck = min(max((due - current_calendar()) / 10, 1.0), 60.0)
        alarm.timer = timers.call_by_calendar(due, partial(self._fire, alarm), recheck)

    def _fire(self, alarm: Alarm) -> None:
        now = current_calendar()
        if now < alarm.schedule.due(alarm.tick):
            self._arm(alarm)
            return
        if self._actor.runtime.closing:
            return
        missed = alarm.schedule.missed(alarm.tick, now)
        if alarm.firing is not None and alarm.firing.stage in (WAITING, QUEUED):
            alarm.firing.missed += missed + 1  # a slow actor gets one firing, not a heap of them
        else:
            alarm.firing = self._firing(alarm, missed)
            self._deliver(alarm.firing)
        if alarm.schedule.period is not None:
            alarm.tick += missed + 1
            self._arm(alarm)

    def _firing(self, alarm: Alarm, missed: int) -> Message:
        original = alarm.message
        tick = ReminderTick(original.handler, original.args, original.kwargs)
        tick.ref, tick.sender, tick.one_way = original.ref, original.sender, True
        tick.id, tick.missed = f"{original.message_id()}.{alarm.tick}", missed
        tick.trace, tick.propagated = original.trace, original.propagated
        if alarm.schedule.period is None:
            tick.spent = partial(self._forget, alarm)  # until then it can still be cancelled
        return tick

    def _deliver(self, firing: Message) -> None:
        firing.target, codec = self._actor, self._actor.runtime.codec
        try:
            firing.args, firing.kwargs = codec.copy_arguments(firing.args, firing.kwargs, ())
        except EinkornError as error:  # the class of an argument has been redefined since
            firing.answer(None, error)
        else:
            deliver_late(firing)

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
    """Is one firing of a reminder."""

    spent: Callable[[], None] | None = None

    def answer(self, result: Any, error: BaseException | None) -> None:
        super().answer(result, error)
        if self.spent is not None:
            self.spent()

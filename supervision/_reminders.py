"""Reminders and tasks: the functions that start them, and their handles."""

from collections.abc import Awaitable, Callable
from datetime import datetime
from typing import TYPE_CHECKING, Any, Generic, ParamSpec, TypeVar

from trio.lowlevel import enable_ki_protection

from einkorn._core.codec import Codec
from einkorn._core.drivers import checkpoint_if_cancelled
from einkorn._core.errors import NotSendable
from einkorn._core.time import Duration, timestamp_of
from einkorn._core.time import seconds as as_seconds

from .analysis._promises import safe_to_await
from .scheduling._schedule import MIN_PERIOD, Cron, Schedule
from .turns._move import boxes_among
from .turns._ref import Handle, from_any_loop
from .turns._send import compose_tell, target_of
from .turns._threads import from_any_task
from .turns._turn import CURRENT, current_turn
from .turns._unawaited import must_be_awaited

P = ParamSpec("P")
T = TypeVar("T")
if TYPE_CHECKING:
    import typing_extensions

    T_co = typing_extensions.TypeVar("T_co", covariant=True, default=Any)
else:
    T_co = TypeVar("T_co", covariant=True)


class Reminder(Handle):
    """Names a pending `tell_after`, `tell_at` or `tell_every`, for `ek.cancel`."""

    __slots__ = ()


class Task(Handle, Generic[T_co]):
    """Names a task from `ek.start_task`, for `ek.cancel` and, if it is a workflow, `ek.result`."""

    __slots__ = ()


def teach_codec_handles(codec: Codec) -> None:
    def export(handle: Handle) -> list[object]:
        return [handle._ref, handle._uid, handle._name]

    codec.extend(2, Reminder, export, lambda parts: Reminder(*parts))
    codec.extend(3, Task, export, lambda parts: Task(*parts))


@safe_to_await
@must_be_awaited
@from_any_loop
async def tell_after(
    seconds: Duration, method: Callable[P, Awaitable[object]], /, *args: P.args, **kwargs: P.kwargs
) -> Reminder:
    """Tell once, after that long. For a grain the reminder is durable."""
    delay = as_seconds(seconds, "the delay of ek.tell_after", zero=True)
    return await _remind("ek.tell_after", lambda now: Schedule(now + delay), method, args, kwargs)


@safe_to_await
@must_be_awaited
@from_any_loop
async def tell_at(
    when: datetime, method: Callable[P, Awaitable[object]], /, *args: P.args, **kwargs: P.kwargs
) -> Reminder:
    """Tell once, at a time that must have a time zone. One in the past is due at once."""
    schedule = Schedule(max(1.0, timestamp_of(when, "the time of ek.tell_at")))
    return await _remind("ek.tell_at", lambda _: schedule, method, args, kwargs)


@safe_to_await
@must_be_awaited
@from_any_loop
async def tell_every(
    seconds: Duration | Cron,
    method: Callable[P, Awaitable[object]],
    /,
    *args: P.args,
    **kwargs: P.kwargs,
) -> Reminder:
    """Tell after each period, or at the times of an `ek.cron`, until it is cancelled.

    Setting a pending series again keeps it, if it is named or the receiver sets it for itself.
    """
    if isinstance(seconds, Cron):
        return await _remind("ek.tell_every", seconds.schedule_from, method, args, kwargs)
    what = "the period of ek.tell_every"
    if (period := as_seconds(seconds, what)) < MIN_PERIOD:
        raise ValueError(f"{what} must be {MIN_PERIOD} s or more, not {period}")
    return await _remind(
        "ek.tell_every", lambda now: Schedule(now + period, period), method, args, kwargs
    )


@enable_ki_protection
async def _remind(
    needed_by: str,
    schedule_from: Callable[[float], Schedule],
    method: object,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
) -> Reminder:
    sender = CURRENT.get()
    ref, handler = target_of(method, sender, needed_by)
    if boxes_among(args, kwargs):
        raise NotSendable(f"{needed_by} cannot take an ek.move: a reminder copies its arguments")
    schedule = schedule_from(ref._runtime.driver.current_calendar())
    message = await compose_tell(ref, handler, args, kwargs, sender)
    if schedule.period is not None:
        message.propagated = None  # a request's id or user must not go on for ever
    uid = await ref._remind(message, sender, schedule)
    return Reminder(ref._plain(), uid, ref._options.reminder)


@safe_to_await
@must_be_awaited
@from_any_task
async def start_task(
    method: Callable[P, Awaitable[T]], /, *args: P.args, **kwargs: P.kwargs
) -> Task[T]:
    """Run one of the handler's own methods beside its mailbox."""
    sender = current_turn("ek.start_task")
    ref, handler = target_of(method, sender, "ek.start_task")
    if ref._existing_cell() is not sender.cell and ref != sender.cell.ref():
        raise TypeError(f"ek.start_task takes a method of self, not one of {ref!r}")
    message = await compose_tell(ref, handler, args, kwargs, sender)
    await ref._start_task(message, sender)
    return Task(ref._plain(), message.message_id())


@safe_to_await
@must_be_awaited
@from_any_loop
@enable_ki_protection
async def cancel(handle: Reminder | Task) -> None:
    """Withdraw a reminder, or interrupt a task. In a grain's turn it commits with the turn."""
    if not isinstance(handle, Handle):
        raise TypeError(f"ek.cancel takes a reminder or a task, not {handle!r}")
    await checkpoint_if_cancelled()
    sender = CURRENT.get()
    handle._ref._runtime.check_open(sender)
    await handle._ref._cancel(handle, sender)

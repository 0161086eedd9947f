"""A grain's tasks: slow work beside the mailbox, whose row stays in the store until it is over."""

from dataclasses import replace
from typing import TYPE_CHECKING

import trio

from einkorn._core.errors import EinkornError
from einkorn._core.time import current_calendar
from einkorn.store import RUNNING, CancelMail, Change, GrainAddress
from einkorn.supervision import Turn

from ..activation._transaction import CommitParticipant, Transaction
from ._delivery import Delivery

if TYPE_CHECKING:
    from ..activation._activation import Activation

_MAX_RUNNING_TASKS = 10_000  # on one node; more wait in the store
_WAIT_FOR_ROOM = 1.0


def begin_task(grain: "Activation", task: Delivery) -> None:
    """Mark the row as running, which counts the attempt; start once that is on disk."""
    mail = task.mail
    riders: tuple[CommitParticipant, ...] = ()
    row = replace(mail, due=RUNNING, deaths=mail.deaths + 1)
    if grain.tasks and mail.uid in grain.tasks:
        row.deaths -= 1  # it was handed back late, and is running already
    elif len(grain.kind.registry.scheduler.tasks) >= _MAX_RUNNING_TASKS:
        row = replace(mail, due=current_calendar() + _WAIT_FOR_ROOM)
    else:
        riders = (_Runner(grain, task),)
    grain.write(Change(grain.kind.name, grain.id, rewrite=(row,)), *riders)


def key_is_taken(grain: "Activation", task: Delivery) -> bool:
    """By another task that is running, whose outcome is not there to be looked up yet."""
    if task.once is None or task.mail.kind != "task" or not grain.tasks:
        return False
    others = (other.message.once for uid, other in grain.tasks.items() if uid != task.mail.uid)
    return any(once is not None and once.digest == task.once.digest for once in others)


class _Runner(CommitParticipant):
    def __init__(self, grain: "Activation", task: Delivery) -> None:
        self._grain = grain
        self._task = task
        self._instance = grain.instance
        grain.tasks = grain.tasks or {}
        self._turn = grain.tasks[task.mail.uid] = Turn(grain, task)
        grain.kind.registry.scheduler.tasks[self._turn] = task.mail

    def after_commit(self, failed: EinkornError | None) -> None:
        if failed is not None:
            self._turn.cut(failed)
        self._grain.runtime.start_work(self._run)

    @trio.lowlevel.enable_ki_protection
    async def _run(self) -> None:
        grain, task = self._grain, self._task
        failure = await grain.run_beside_mailbox(self._turn, self._instance)
        grain.runtime.counters.turns += 1
        if failure is not None and failure.cut:
            grain.kind.registry.scheduler.hand_back(grain.kind, task.mail)
        else:
            transaction = Transaction(grain, task)
            transaction.join(_Ending(grain, task))
            transaction.conclude_task(self._turn, failure)
        del grain.kind.registry.scheduler.tasks[self._turn]
        grain.task_ended(task.mail.uid)


class _Ending(CommitParticipant):
    def __init__(self, grain: "Activation", task: Delivery) -> None:
        self._grain = grain
        self._mail = task.mail

    def after_commit(self, failed: EinkornError | None) -> None:
        kind, mail = self._grain.kind, self._mail
        if failed is not None:
            kind.registry.scheduler.hand_back(kind, mail)
            return
        # If it was handed back late, its row was due while it ran, and may have been read.
        self._grain.recall(CancelMail(GrainAddress(mail.type, mail.id), mail.stream, mail.uid))
        kind.registry.scheduler.poke(kind)  # for its retry, or the notice of its parking

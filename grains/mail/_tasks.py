"""Runs grains' tasks: slow work beside the mailbox, whose row stays stored until it is over."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice

import trio

from einkorn._core.errors import EinkornError
from einkorn.store import AT_ONCE, RUNNING, CancelMail, Change, GrainAddress, StoredMail
from einkorn.supervision import Failure, Turn

from ..activation._activation import Activation
from ..activation._table import ActivationTable
from ..activation._transaction import AfterCommit, Transaction
from ..state._holding import held_values
from ._delivery import Delivery
from ._parking import postpone, rewrite

_MAX_RUNNING_TASKS = 10_000  # on one node; more wait in the store
_WAIT_FOR_ROOM = 1.0
_WAIT_FOR_STORE = 0.5


class Tasks:
    """Starts and ends the tasks of one node."""

    def __init__(
        self, poll_soon: Callable[[ActivationTable], None], is_stopped: Callable[[], bool]
    ) -> None:
        self._running: dict[Turn, StoredMail] = {}
        self._busy_runs = 0  # of workflows
        self._poll_soon = poll_soon
        self._is_stopped = is_stopped

    def __len__(self) -> int:
        return len(self._running) + self._busy_runs

    def count_run(self, change: int) -> None:
        self._busy_runs += change

    def has_room(self, grain: Activation, mail: StoredMail) -> bool:
        """Tell whether a task may start now. If not, its row stays in the store."""
        if len(self) >= _MAX_RUNNING_TASKS:
            postpone(grain, mail, _WAIT_FOR_ROOM)
            return False
        return grain.grain_class.placement.is_here(grain.id)

    def __contains__(self, task: Turn) -> bool:
        return task in self._running

    def next_to_check(self, most: int) -> dict[Turn, StoredMail]:
        """Return some running tasks with their rows; the next call begins with the others."""
        some = {turn: self._running.pop(turn) for turn in list(islice(self._running, most))}
        self._running |= some
        return some

    def start(self, grain: Activation, task: Delivery) -> None:
        """Mark the row as running, which counts the attempt, and start once that is on disk."""
        mail = task.mail
        if grain.tasks and mail.uid in grain.tasks:  # it was handed back late
            rewrite(grain, [replace(mail, due=RUNNING)])
        elif self.has_room(grain, mail):
            grain.task_began(mail.uid, turn := Turn(grain, task))
            self._running[turn] = mail
            run = partial(self._run, grain, task, turn, grain.instance)

            def begin(failed: EinkornError | None) -> None:
                if failed is not None:
                    turn.cut(failed)
                grain.runtime.start_work(run)

            row = replace(mail, due=RUNNING, deaths=mail.deaths + 1)
            change = Change(grain.grain_class.name, grain.id, rewrite=(row,))
            grain.write(change, AfterCommit(begin))

    @trio.lowlevel.enable_ki_protection
    async def _run(self, grain: Activation, task: Delivery, turn: Turn, instance: object) -> None:
        failure = await grain.run_beside_mailbox(turn, instance)
        grain.runtime.counters.turns += 1
        if grain.logs is not None:
            await grain.logs.submitted()
        if failure is None and grain.tasks and grain.tasks.changes is not None:
            failure = await _check_changes(grain, task)
        if failure is not None and failure.cut:
            self.hand_back(grain.grain_class, task.mail)
        else:
            transaction = Transaction(grain, task)
            transaction.join(AfterCommit(partial(self._after_its_end, grain, task.mail)))
            transaction.conclude_task(turn, failure)
        del self._running[turn]
        grain.task_ended(task.mail.uid)

    def _after_its_end(
        self, grain: Activation, mail: StoredMail, failed: EinkornError | None
    ) -> None:
        if failed is not None:
            self.hand_back(grain.grain_class, mail)
            return
        # If it was handed back late, its row was due while it ran, and may have been read.
        grain.cancel_mail(CancelMail(GrainAddress(mail.type, mail.id), mail.stream, mail.uid))
        self._poll_soon(grain.grain_class)  # for its retry, or the notice of its parking

    def hand_back(
        self, grain_class: ActivationTable, task: StoredMail, due: float = AT_ONCE
    ) -> None:
        """Make a task that was not at fault due again, or leave that to the next host."""

        def settle(failed: EinkornError | None) -> None:
            if failed is None:
                self._poll_soon(grain_class)
            elif not self._is_stopped() and grain_class.placement.may_own(task.id):
                again = partial(self.hand_back, grain_class, task)
                grain_class.runtime.timers.call_later(_WAIT_FOR_STORE, again)

        change = Change(rewrite=(replace(task, due=due),))
        grain_class.runtime.committer.submit(object(), change, len(task.body), settle)


async def _check_changes(grain: Activation, task: Delivery) -> Failure | None:
    """Return the failure of a task that has ended, if its changes to held objects may be lost."""
    if grain.holder is not None:
        await grain.outlast_holder()  # it commits those changes, or rolls them back
    elif grain.transaction is not None and grain.state is not None and held_values(grain.state):
        turn_is_over = trio.Event()  # likewise
        grain.transaction.join(AfterCommit(lambda _: turn_is_over.set()))
        await turn_is_over.wait()
    if not (grain.tasks and grain.tasks.have_lost_changes(grain.state, task.mail.uid)):
        return None
    error = RuntimeError(
        f"{task.label} may have changed a durable object through an ephemeral field, and a "
        "rollback or a reload of its grain has lost that: let the task call or tell the grain"
    )
    return Failure(error, crashed=True)


def key_is_taken(grain: Activation, task: Delivery) -> bool:
    """Tell whether a running task has that idempotency key, and so no stored reply yet."""
    if task.once is None or not grain.tasks:
        return False
    others = (other.message.once for uid, other in grain.tasks.items() if uid != task.mail.uid)
    return any(once is not None and once.digest == task.once.digest for once in others)

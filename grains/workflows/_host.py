"""Has the runs of one node, and of each of its grains, and joins them to mail and to turns."""

from collections import Counter, OrderedDict
from collections.abc import Callable, Coroutine
from contextlib import suppress
from dataclasses import replace
from functools import wraps
from types import CodeType
from typing import Any, TypeVar, cast

import trio

from einkorn._core.errors import DeclarationError, SchemaError, StoreError
from einkorn._core.failures import ErrorInfo
from einkorn._core.portable import pack_error
from einkorn._core.rows import pack_fields
from einkorn.store import AT_ONCE, CancelMail, Change, DropRecord, PutRecord, StoredMail
from einkorn.supervision import CURRENT, WORKFLOW, Step, bind, is_async_method, mark_of

from ..activation._activation import Activation
from ..activation._lifecycle import fail_to_load
from ..classes._registry import Registry
from ..mail._body import MailBody
from ..mail._delivery import Delivery
from ..mail._outbox import Outbox
from ..mail._parking import postpone
from ..mail._poison import PoisonSearch
from ..mail._signals import CANCEL, WAKE, read_signal, signal_stream
from ..mail._streams import handle_stream
from ..state._fields import STATE
from ._layout import Head, Keys, deletion_note
from ._reading import announce, watchers_of
from ._run import Run
from ._semaphores import Semaphores, add_wake
from ._sends import BodySteps
from ._sweeper import RunSweeper

F = TypeVar("F", bound=Callable[..., Coroutine[Any, Any, Any]])

_MOST_RESTING = 256  # runs in memory that need not be; then the oldest is put away
_TIME_TO_CATCH_UP = 10.0  # for which resuming a grain's runs may hold up its turns
_WAIT_FOR_STORE = 0.5


def workflow(method: F, /) -> F:
    """Make a grain's method a workflow, whose steps are stored. `ek.start_task` starts it."""
    if not is_async_method(method):
        raise DeclarationError(f"@ek.workflow belongs on an `async def` method, not on {method!r}")
    name = getattr(method, "__name__", "method")
    if mark_of(method, WORKFLOW) is not None:
        raise DeclarationError(f"@ek.workflow is given twice on {name}", field=name)

    @wraps(method)
    async def guard(self: object, /, *args: Any, **kwargs: Any) -> Any:
        turn = CURRENT.get()
        if turn is not None and turn.workflow is None and STATE in getattr(self, "__dict__", ()):
            raise RuntimeError(
                f"{type(self).__name__}.{name} is a workflow, and nothing would store its steps in "
                f"{turn.label}: start it with `await ek.start_task(self.{name}, ...)`"
            )
        return await bind(method, self)(*args, **kwargs)

    setattr(guard, WORKFLOW, True)
    return cast(F, guard)


class WorkflowHost:
    """Is the `Workflows` of a registry."""

    def __init__(self, registry: Registry) -> None:
        self.registry = registry
        self.backend = registry.backend
        self.scheduler = registry.scheduler
        self.window = registry.idempotency_window
        self.semaphores = Semaphores(registry)
        self.sweeper = RunSweeper(registry, self.semaphores)
        self.step_functions: dict[CodeType, type] = {}  # whose results the codec has been taught
        self._resting: OrderedDict[Run, None] = OrderedDict()
        self._slow_replays: Counter[str] = Counter()  # by run, since it last caught up

    def runs_of(self, grain: Activation) -> "GrainRuns":
        if not isinstance(runs := grain.runs, GrainRuns):
            grain.add_runs(runs := GrainRuns(self, grain))
        return runs

    def sweep(self, type: str | None = None) -> None:
        self.sweeper.wake(type)

    def note_deletion(self, grain: Activation, change: Change) -> None:
        change.records = [*change.records, deletion_note(grain.id, grain.runtime.new_id())]
        if isinstance(grain.runs, GrainRuns):
            grain.runs.abandon_all()

    async def wakings_for(self, grain: Activation) -> Outbox | None:
        signals, type = Outbox(self.scheduler, None), grain.grain_class.name
        uids = dict.fromkeys(grain.runs.uids if isinstance(grain.runs, GrainRuns) else ())
        await grain.gate.drained()
        for uid in uids | dict.fromkeys(await watchers_of(self.backend, type, grain.id)):
            if grain.instance is None:  # which is what brings the runs back before a turn
                ends = await self.backend.stream_ends(type, grain.id, signal_stream(uid, WAKE))
                if ends is not None and ends[0].due == AT_ONCE:  # else the grain cannot activate
                    return None
            add_wake(self.registry, signals, type, grain.id, uid)
        return signals

    def note_parked(
        self, grain: Activation, change: Change, row: StoredMail, error: BaseException
    ) -> None:
        keys, method, began = Keys.of(grain.id, row.uid), "?", 0.0
        with suppress(SchemaError):
            body = MailBody.unpack(row.body)
            method, began = body.method, body.sent
        why, packed = (
            [str(ErrorInfo.of(error))],
            pack_fields(pack_error(grain.runtime.codec, error)),
        )
        head = Head(
            row.uid, grain.own_key, method, began, row.sequence, "parked", why, None, packed
        )
        own = PutRecord(keys.head, head.pack()), DropRecord(keys.watch), keys.note(row.sequence)
        change.records = [*change.records, *own]
        self.sweeper.wake(grain.grain_class.name, after_commits=True)

    def note_end(self, type: str, uid: str) -> None:
        """Learn that a run's end, parking or retry has been committed, or may have been."""
        announce(self.registry.runtime, uid)
        self.sweeper.wake(type)
        self.forget_slow_replays(uid)

    def count_slow_replay(self, uid: str) -> int:
        self._slow_replays[uid] += 1
        return self._slow_replays[uid]

    def forget_slow_replays(self, uid: str) -> None:
        del self._slow_replays[uid]

    def note_droppable(self, run: Run, is_droppable: bool) -> None:
        self._resting.pop(run, None)
        if is_droppable:
            self._resting[run] = None
            if len(self._resting) > _MOST_RESTING:
                self._resting.popitem(last=False)[0].put_away()


class GrainRuns:
    """Is the `Runs` of one activation."""

    def __init__(self, host: WorkflowHost, grain: Activation) -> None:
        self.host, self.grain = host, grain
        self.busy = 0
        self._runs: dict[str, Run] = {}
        self._watches: dict[Callable[[Change], None], None] = {}
        self._new_watches: list[Callable[[Change], None]] = []
        self._has_changed = self._must_resume = False

    def __bool__(self) -> bool:
        return bool(self._runs)

    @property
    def uids(self) -> list[str]:
        return list(self._runs)

    # What a run tells it.

    def note_busy(self, run: Run) -> None:
        self.busy += 1
        self.host.note_droppable(run, False)
        self.host.scheduler.tasks.count_run(+1)
        self.grain.runtime.begin_work()
        self.grain.task_began(run.uid, run.turn)

    def note_rest(self, run: Run, *, may_be_dropped: bool) -> None:
        self.busy -= 1
        self.host.scheduler.tasks.count_run(-1)
        self.grain.task_ended(run.uid)
        if not self.busy and self.grain.grain_class.registry.draining:
            self.grain.wake()
        self.grain.runtime.end_work()
        self.host.note_droppable(run, may_be_dropped)

    def remove(self, run: Run) -> None:
        del self._runs[run.uid]
        self.host.note_droppable(run, False)
        self.grain.announce_change()

    # Rows and signals.

    def take_row(self, task: Delivery) -> None:
        """Start or resume the run of a row that is due."""
        if (run := self._runs.get(task.mail.uid)) is not None:
            run.wake(change := run.new_change())
            self.grain.write(change)
            return
        has_room = self.host.scheduler.tasks.has_room(self.grain, task.mail)
        if has_room and not self._poison_search().holds_back(task.mail):
            self._add_run(task).start()

    def _poison_search(self) -> PoisonSearch:
        return PoisonSearch(self.grain, self.host.scheduler.isolation, self.host.scheduler.parking)

    def _add_run(self, task: Delivery) -> Run:
        run = self._runs[task.mail.uid] = Run(self, task, BodySteps)
        return run

    async def take_signal(self, signal: StoredMail) -> None:
        """Consume a signal, in a commit that has its run look at what has happened."""
        grain, (uid, kind) = self.grain, read_signal(signal.uid)
        change = Change(grain.grain_class.name, grain.id, consume=(signal,))
        try:
            if (run := self._runs.get(uid)) is None or run.sequencer.is_stopped:
                is_live = await self._make_due(change, uid, unpark=kind == CANCEL)
            else:
                run.wake(change)
                is_live = True
        except (StoreError, SchemaError):
            postpone(grain, signal, _WAIT_FOR_STORE)
            return
        if kind == CANCEL and is_live:
            change.records = [*change.records, PutRecord(Keys.of(grain.id, uid).cancel, b"")]
            self.interrupt(uid)
        grain.write(change)

    async def _make_due(self, change: Change, uid: str, *, unpark: bool) -> bool:
        """Have the change make a run due that is not in memory, and tell if there is one."""
        while uid in self._runs:
            await self.grain.until_changed()
        if (row := await self._row_of(uid)) is not None:
            change.rewrite = (replace(row, due=AT_ONCE),)
        elif unpark:
            data = await self.host.backend.record(change.type, Keys.of(change.id, uid).head)
            change.retry = [] if data is None else [Head.unpack(data).sequence]
        return bool(change.rewrite or change.retry)

    async def _row_of(self, uid: str) -> StoredMail | None:
        grain, stream = self.grain, handle_stream(uid, None)
        if grain.gate.uncommitted:
            await grain.gate.drained()
        ends = await self.host.backend.stream_ends(grain.grain_class.name, grain.id, stream)
        return None if ends is None else ends[0]

    def interrupt(self, uid: str) -> None:
        if (run := self._runs.get(uid)) is not None:
            run.sequencer.ask_to_cancel()

    def cancel_mail(self, cancel: CancelMail) -> None:
        if cancel.uid in self._runs:  # it was started before its method became a workflow
            self._runs[cancel.uid].put_away()

    # Conditions.

    def watch(self, check: Callable[[Change], None]) -> None:
        """Call a function between turns: soon, and then with each change of the grain's state."""
        self._watches[check] = None
        self._new_watches.append(check)
        self.grain.wake()

    def unwatch(self, check: Callable[[Change], None]) -> None:
        self._watches.pop(check, None)

    def note_change(self) -> None:
        self._has_changed = bool(self._watches)

    def add_wakings(self, change: Change) -> None:
        if self._has_changed:
            self._has_changed = False
            for check in list(self._watches):
                check(change)

    def resume_watchers(self) -> None:
        self._must_resume = True

    @property
    def is_pending(self) -> bool:
        return self._must_resume or bool(self._new_watches)

    def next_step(self) -> Step | None:
        if self._must_resume:
            return self._resume_watchers
        return self._check_watches if self._new_watches else None

    async def _check_watches(self) -> None:
        grain, new, self._new_watches = self.grain, self._new_watches, []
        grain.commit_task_changes()
        change = Change(grain.grain_class.name, grain.id)
        for check in new:
            if check in self._watches:
                check(change)
        if change.records:
            grain.write(change)

    async def _resume_watchers(self) -> None:
        """Bring the runs that wait for a condition to that wait, before any turn can change it."""
        grain, self._must_resume = self.grain, False
        caught_up = []
        try:
            for uid in await watchers_of(self.host.backend, grain.grain_class.name, grain.id):
                row = await self._row_of(uid)
                if row is not None and not (grain.leaving or uid in self._runs):
                    caught_up += self._resume(row)
        except StoreError as error:
            fail_to_load(grain, error)
            return
        with trio.move_on_after(_TIME_TO_CATCH_UP):
            for event in caught_up:
                await event.wait()

    def _resume(self, row: StoredMail) -> list[trio.Event]:
        grain, parking, caught_up = self.grain, self.host.scheduler.parking, trio.Event()
        if grain.inbox is not None:
            grain.inbox.drop_stream(row.stream)
        try:
            task = Delivery(grain, row, grain.ref(), parking, self.host.window)
        except SchemaError as error:
            parking.park_now(grain, row, error)
            return []
        if (search := self._poison_search()).parks(row):
            return []
        # Only its steps are postponed, as its condition must see the turns meanwhile.
        self._add_run(task).start(caught_up.set, search.pause_before(row))
        return [caught_up]

    # Leaving.

    def abandon_all(self) -> None:
        for run in list(self._runs.values()):
            run.abandon()

    async def put_away(self) -> None:
        for run in list(self._runs.values()):
            run.put_away()
        while self._runs:
            await self.grain.until_changed()

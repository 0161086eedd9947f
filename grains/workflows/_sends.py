"""Makes steps of what a workflow's body calls, sends and reads, so that each has one effect.

A send commits with its step. A call cannot, as it is another grain's turn: it has the step's id as
an idempotency key, and its stored reply is kept until the step's own commit lets that expire.
"""

import copy
import inspect
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from typing import Any

from einkorn import supervision
from einkorn._core.errors import (
    EinkornError,
    KeyReused,
    MailboxFull,
    NotDelivered,
    NotSendable,
    OutcomeUnknown,
    Quarantined,
    SchemaError,
    StoreError,
    TooLarge,
)
from einkorn._core.rows import pack_fields
from einkorn._core.time import current_calendar
from einkorn.store import Change, GrainAddress, StoredReply
from einkorn.supervision import (
    CURRENT,
    Failure,
    Handle,
    Method,
    Ref,
    asker_of,
    from_any_task,
    target_of,
)

from .._keys import subject_of
from ..activation._idempotency import KEPT, reply_digest
from ..activation._transaction import CommitParticipant
from ..classes._ref import GrainRef
from ..operations._managing import erase, outlast_turns
from ._journal import other_arguments
from ._run import Run
from ._sequencer import Step
from ._steps import Work, fingerprint_of, perform, settle, step_id, take_entry

_PASSING = (StoreError, OutcomeUnknown, NotDelivered, MailboxFull)
_KEPT_PAST_DEADLINE = 60.0  # for a copy of the call that is still on its way

# With how many arguments come before the method. Those are times, and are not compared.
_TELLS: dict[object, int] = {
    **dict.fromkeys((supervision.tell, supervision.start_task), 0),
    **dict.fromkeys((supervision.tell_after, supervision.tell_at, supervision.tell_every), 1),
}


class BodySteps:
    """Is the `WorkflowSteps` of a run's body."""

    def __init__(self, run: Run) -> None:
        self.run = run

    def step_for(
        self, function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Coroutine[Any, Any, Any] | None:
        if isinstance(method := getattr(function, "method", None), Method):
            return self._call(function, method, args[0], args[1:], kwargs)
        call = partial(function, *args, **kwargs)
        if (place := _TELLS.get(function)) is not None and len(args) > place:
            return self._tell(call, function.__name__, args[place], args[place + 1 :], kwargs)
        if function in (supervision.publish, supervision.cancel, supervision.stop, erase):
            return self._act_on(call, function.__name__, function, args, kwargs)
        return None

    def call_own(
        self, ref: Ref, method: Method, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Awaitable[Any]:
        return self._call(asker_of(method), method, ref, args, kwargs)

    async def _call(
        self, asker: Any, method: Method, ref: Ref, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Any:
        run = self.run
        method.check_arguments(args, kwargs)
        work = _Call(run, ref, method, lambda keyed: asker(keyed, *args, **kwargs))
        fingerprint = _by_name(run, method, args, kwargs)
        name = f"{_name_of(ref)}.{method.name}"
        return await perform(run, "call", name, fingerprint, work.act, work.prepare)

    async def _tell(
        self, call: Any, verb: str, bound: object, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Any:
        run = self.run
        ref, method = target_of(bound, run.turn, f"ek.{verb}")
        method.check_arguments(args, kwargs)
        work = (_Send if ref._runtime is run.runtime else _Read)(run, call)
        name = f"{verb} {_name_of(ref)}.{method.name}"
        return await perform(run, "send", name, _by_name(run, method, args, kwargs), work.act)

    async def _act_on(
        self, call: Any, verb: str, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Any:
        """Make a step of a function whose first argument is a topic, a handle or a ref."""
        run = self.run
        subject, *others = inspect.signature(function).bind(*args, **kwargs).arguments.values()
        ref = subject._ref if isinstance(subject, Handle) else subject
        is_foreign = isinstance(ref, Ref) and ref._runtime is not run.runtime
        work = (_Read if is_foreign or verb in ("stop", "erase") else _Send)(run, call)
        if isinstance(subject, Handle):
            what = subject._uid
        elif isinstance(subject, Ref):  # an erasure must not leave the name behind
            what = subject._spec.first_name if verb == "erase" else _name_of(subject)
        else:
            what = str(subject)
        return await perform(
            run, "send", f"{verb} {what}", fingerprint_of(run, others, {}), work.act
        )

    def read(self, name: str, arguments: object, read: Callable[[], Any]) -> Awaitable[Any]:
        fingerprint = fingerprint_of(self.run, (arguments,), {})
        return perform(self.run, "read", name, fingerprint, _Read(self.run, read).act)

    async def write(self, name: str, item: object, queue: Callable[[Any], object]) -> None:
        run = self.run

        async def act(step: Step) -> None:
            await run.before_effect(step)
            step.entry.attempts = 1
            settle(run, step, "done", run.runtime.codec.encode(None))
            queue(written := _Written(run, step))
            await step.until(lambda: written.is_over)

        await perform(run, "send", name, fingerprint_of(run, (item,), {}), act)

    def now(self) -> datetime:
        entry = take_entry(self.run, "now", "now")
        if not entry.is_over:
            self.run.journal.settle(entry, "done")
            entry.value = self.run.runtime.codec.encode(datetime.fromtimestamp(entry.began, UTC))
            self.run.journal.keep_for_now(entry)
        return datetime.fromtimestamp(entry.began, UTC)


def _name_of(ref: Any) -> str:
    name: str = ref._spec.first_name
    return subject_of(name, ref._key) if ref._durable else name


def _by_name(run: Run, method: Method, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bytes:
    return fingerprint_of(run, (), supervision.only_arguments(method.name_arguments(args, kwargs)))


class _Read(Work):
    """Runs one of einkorn's own functions, which only the store or the way to it can fail."""

    def may_pass(self, error: BaseException) -> bool:
        return isinstance(error, _PASSING)

    def judge(self, step: Step, failure: Failure) -> Failure:
        return failure._replace(crashed=self.may_pass(failure.error) and not failure.cut)


class _Send(_Read):
    has_transaction = True

    async def before_commit(self, step: Step) -> None:
        """Wait for nothing, as the send may rest on what it has just read."""


class _Call(Work):
    """Asks a grain or an actor."""

    is_unstoppable = True

    def __init__(self, run: Run, ref: Ref, method: Method, ask: Callable[[Ref], Any]) -> None:
        super().__init__(run, ask)  # type: ignore[arg-type]
        self._ref, self._method, self._ask = copy.copy(ref), method, ask
        self._own_key = ref._options.idempotency_key
        self._timeout = self.options.timeout or ref._options.timeout
        self.options = self.options._replace(timeout=None)  # the call's own errors say more

    def prepare(self, step: Step) -> None:
        ref, key = self._ref, self._own_key or step_id(self.run, step.entry)
        ref._options = replace(ref._options, timeout=self._timeout)
        if isinstance(ref, GrainRef) and ref._runtime is self.run.runtime:
            ref._options = replace(ref._options, idempotency_key=KEPT + key)
            step.find_effect = partial(_may_have_run, ref, reply_digest(self._method.name, key))
            step.is_unstoppable = True  # until that has said no
            if self._own_key is None:  # no call has this fingerprint, so a late copy does not run
                kept_for = self._timeout + _KEPT_PAST_DEADLINE
                step.entry.release = partial(self._reply, ref, key, pack_fields([b""]), kept_for)
        elif ref._durable:
            ref._options = replace(ref._options, idempotency_key=key)

    def _reply(self, ref: GrainRef, key: str, body: bytes, kept_for: float) -> StoredReply:
        address, now = GrainAddress(ref._class.name, ref._key), current_calendar()
        return StoredReply(address, reply_digest(self._method.name, key), body, now, now + kept_for)

    def call(self, step: Step) -> Any:
        return self._ask(self._ref)

    def judge(self, step: Step, failure: Failure) -> Failure:
        error = failure.error
        if isinstance(error, KeyReused) and step_id(self.run, step.entry) in str(error):
            self.run.park(other_arguments(step.entry))
        return failure._replace(crashed=failure.crashed and not self._method.refuses(error))

    def may_pass(self, error: BaseException) -> bool:
        return not isinstance(error, NotSendable | TooLarge | KeyReused)

    async def before_commit(self, step: Step) -> None:
        """Have the reply under the user's own key stay as it is, for the usual time."""
        ref, key = self._ref, self._own_key
        if key is None or not isinstance(ref, GrainRef) or ref._runtime is not self.run.runtime:
            return
        with suppress(StoreError):  # then it is kept for longer
            if (body := await _stored_reply(ref, reply_digest(self._method.name, key))) is not None:
                step.entry.release = partial(self._reply, ref, key, body, self.run.host.window)


@from_any_task
async def _may_have_run(ref: GrainRef, digest: bytes) -> bool:
    """Look for a call's reply, once the grain is through with the calls that it has been sent."""
    outer = CURRENT.get()
    CURRENT.set(None)  # or this would be a step
    try:
        with suppress(Quarantined, SchemaError):  # then it takes no calls
            await outlast_turns(ref)
        return await _stored_reply(ref, digest) is not None
    except EinkornError:
        return True  # making the call is then the only way to know
    finally:
        CURRENT.set(outer)


@from_any_task
async def _stored_reply(ref: GrainRef, digest: bytes) -> bytes | None:
    grain_class, key = ref._class, ref._key
    id = key if isinstance(key, int) else (await grain_class.find_id(key))[0]
    return await grain_class.backend.stored_reply(grain_class.name, id, digest, current_calendar())


class _Written(CommitParticipant):
    """Stores a step in whichever change takes what it has queued."""

    is_over = False

    def __init__(self, run: Run, step: Step) -> None:
        self._run, self._step = run, step

    def prepare(self, change: Change | None, result: Any, failure: Failure | None) -> Change | None:
        self._run.add_to(change := change or self._run.new_change(), [self._step.entry])
        return change

    def after_commit(self, failed: Any) -> None:
        self.is_over = True
        if failed is not None:
            self._run.put_away()
        self._step.unpark()

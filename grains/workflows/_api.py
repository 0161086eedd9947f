"""What a workflow's body calls, and what waits for it."""

import inspect
import math
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AbstractAsyncContextManager, contextmanager
from datetime import datetime, timedelta
from functools import partial
from typing import Any, ParamSpec, TypeVar, overload

from einkorn._core.checks import count
from einkorn._core.drivers import current_driver
from einkorn._core.errors import Interrupted, WorkflowFailed
from einkorn._core.time import Duration, seconds
from einkorn.supervision import CURRENT, Task

from ..classes._ref import GrainRef
from . import _waits
from ._reading import check_task, outcome_of
from ._run import Run
from ._sends import BodySteps
from ._steps import (
    BRANCH,
    OPTIONS,
    StepOptions,
    StepTurn,
    Work,
    fingerprint_of,
    learn_classes_of,
    perform,
)

P = ParamSpec("P")
T = TypeVar("T")

_MAX_NAME_BYTES = 1024


class _AsBefore:
    def __repr__(self) -> str:
        return "..."


_AS_BEFORE: Any = _AsBefore()


def _run() -> Run | None:
    turn = CURRENT.get()
    return turn.workflow.run if turn and isinstance(turn.workflow, BodySteps) else None


def need_run(needed_by: str) -> Run:
    if (run := _run()) is not None:
        return run
    if isinstance(CURRENT.get(), StepTurn):
        raise RuntimeError(f"{needed_by} cannot be used inside a step: use it in the workflow")
    hint = "a grain's method with @ek.workflow, which ek.start_task has started"
    raise RuntimeError(f"{needed_by} only works in a workflow: {hint}")


def _name(name: object, needed_by: str) -> str:
    if not isinstance(name, str):
        raise TypeError(f"{needed_by} takes a name, which is text, not {name!r}")
    if not 0 < len(name.encode(errors="surrogatepass")) <= _MAX_NAME_BYTES:
        raise ValueError(f"the name of {needed_by} must be 1 to {_MAX_NAME_BYTES:,} bytes of UTF-8")
    return str.__str__(name)


def _time_left(duration: object, what: str) -> float:
    """Take a time that has passed as none, as `due - ek.now()` is after the node was down."""
    if isinstance(duration, datetime):
        raise TypeError(f"{what} must be seconds or a timedelta: write `moment - ek.now()`")
    span = duration.total_seconds() if isinstance(duration, timedelta) else duration
    return 0.0 if isinstance(span, int | float) and span < 0 else seconds(span, what, zero=True)


def in_workflow() -> bool:
    """Tell whether this is a workflow's body: not one of its steps, and not anything else."""
    return _run() is not None


@overload
async def step(
    name: str, fn: Callable[P, Awaitable[T]], /, *args: P.args, **kwargs: P.kwargs
) -> T: ...
@overload
async def step(name: str, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T: ...
async def step(name: str, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Call a function at least once, and store its result, which a resumed run gets instead."""
    name = _name(name, "ek.step")
    if not callable(fn):
        getattr(fn, "close", bool)() if inspect.isawaitable(fn) else None
        example = f'ek.step("{name}", function, 1, 2)'
        raise TypeError(f"ek.step takes a function and its arguments, as {example}, not {fn!r}")
    call = partial(fn, *args, **kwargs)
    if isinstance(CURRENT.get(), StepTurn):
        return await found if inspect.isawaitable(found := call()) else found
    learn_classes_of(run := need_run("ek.step"), fn)
    return await perform(run, "step", name, fingerprint_of(run, args, kwargs), Work(run, call).act)


async def sleep(duration: Duration, *, name: str = "sleep") -> None:
    """Wait in a workflow. It ends at the same time, however often the workflow is resumed."""
    span = _time_left(duration, "the duration of ek.sleep")
    if isinstance(CURRENT.get(), StepTurn):
        await current_driver().sleep(span)
        return
    run = need_run("ek.sleep")
    await perform(run, "sleep", _name(name, "ek.sleep"), b"", partial(_waits.sleep, run, span))


async def wait_until(
    condition: Callable[[], T], timeout: Duration | None = None, *, name: str = "wait_until"
) -> T | None:
    """Return the first true value of a function of the grain's fields, or None at the timeout."""
    run = need_run("ek.wait_until")
    if not callable(condition):
        example = "ek.wait_until(lambda: self.approved)"
        raise TypeError(f"ek.wait_until takes a function, as in {example}, not {condition!r}")
    limit = None if timeout in (None, math.inf) else _time_left(timeout, "timeout")
    act = _waits.Condition(run, condition, limit).act
    value: T | None = await perform(run, "wait_until", _name(name, "ek.wait_until"), b"", act)
    return value


def semaphore(name: str, size: int) -> AbstractAsyncContextManager[None, None]:
    """Let at most `size` workflows into the block at once, on all nodes, as they arrive."""
    checked = _name(name, "ek.semaphore"), min(count(size, "size"), 2**63 - 1)
    return _waits.Semaphore(need_run("ek.semaphore"), *checked)


@contextmanager
def branch(name: str | int) -> Iterator[None]:
    """Put the steps inside under that name, so that tasks can use the same steps side by side."""
    own, outer = _name(str(name) if type(name) is int else name, "ek.branch"), BRANCH.get()
    BRANCH.set(f"{outer}/{own}" if outer else own)
    try:
        yield
    finally:
        BRANCH.set(outer)


@contextmanager
def step_options(
    *, attempts: int | None = _AS_BEFORE, timeout: Duration | None = _AS_BEFORE
) -> Iterator[None]:
    """Set how often each step inside is tried, and how long an attempt may take. None is no end."""
    outer = OPTIONS.get()
    options = outer or StepOptions()
    if attempts is not _AS_BEFORE:
        options = options._replace(
            attempts=None if attempts is None else count(attempts, "attempts")
        )
    if timeout is not _AS_BEFORE:
        options = options._replace(timeout=None if timeout is None else seconds(timeout, "timeout"))
    OPTIONS.set(options)
    try:
        yield
    finally:
        OPTIONS.set(outer)


async def result(task: Task[T]) -> T:
    """Wait for what a workflow returns. Raises its refusal, or else `WorkflowFailed`."""
    ref, uid, turn = check_task(task, "ek.result")._ref, task._uid, CURRENT.get()
    value: T
    if (run := _run()) is None:
        if turn is not None and turn is turn.cell.turn and ref._is_own(turn):
            problem = f"{turn.label} would hold up the grain whose workflow it waits for"
            raise RuntimeError(f"{problem}: return the task, and let the caller wait for it")
        value = await outcome_of(task)
    elif uid == run.uid:
        raise RuntimeError(f"{run.turn.label} cannot wait for its own result")
    elif isinstance(ref, GrainRef) and ref._runtime is run.runtime:
        act = partial(_waits.other_run, run, ref, uid)
        value = await _with_its_cause(perform(run, "result", f"result {uid}", b"", act))
    else:
        value = await _with_its_cause(step(f"result {uid}", outcome_of, task))
    return value


async def _with_its_cause(outcome: Awaitable[Any]) -> Any:
    try:
        return await outcome
    except WorkflowFailed as error:
        if error._was_cancelled:
            error.__cause__ = Interrupted()
        raise

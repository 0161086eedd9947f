"""Running `on_close` under a cap that it cannot catch its way out of.

Invariant: once the cleanup time is over, every line of the hook raises, those of its `except` and
`finally` blocks too, so control can only move outwards. Rejected: signals and asynchronous
exceptions, which arrive once and can be caught, and of which the first need the main thread.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from math import inf
from types import CoroutineType, GeneratorType

from . import _monitoring
from ._budget import Abort, Budget
from ._errors import Source, describe, source_of
from ._tracing import Tracer


def run_capped(hook: Callable[[object], object], instance: object) -> list[tuple[str, Source]]:
    """Run a hook, and return what went wrong. Call `_monitoring.stop` after the last hook."""
    watcher = _monitoring.Watch if _monitoring.start() else Tracer
    collecting = gc.isenabled()
    gc.disable()  # or the hook would pay for the whole program's garbage, and run finalizers
    try:
        budget = Budget()
        [error] = _call(hook, instance, nullcontext() if budget.limit == inf else watcher(budget))
        return _faults(budget, error, source_of(hook))
    finally:
        if collecting:
            gc.enable()


def _call(
    hook: Callable[[object], object], instance: object, watching: AbstractContextManager[None]
) -> Iterator[BaseException | None]:
    """Call the hook in a generator, whose own `sys.exception()` an abort may leave set."""
    try:
        with watching:
            result = hook(instance)
        if isinstance(result, CoroutineType | GeneratorType):
            result.close()
            raise TypeError("on_close must be a plain method, with no async and no yield")
    except BaseException as error:
        yield error
    else:
        yield None


def _faults(budget: Budget, error: BaseException | None, src: Source) -> list[tuple[str, Source]]:
    faults = []
    if budget.aborted_at is not None:
        message = f"on_close was aborted: it used up its {budget.limit * 1000:g} ms"
        faults.append((message, budget.aborted_at))
    elif (took := budget.overrun()) is not None:
        message = (
            f"on_close overran its {budget.limit * 1000:g} ms: it took {took * 1000:.1f} ms, "
            "in a wait or a call that could not be stopped"
        )
        faults.append((message, src))
    if error is not None and not isinstance(error, Abort):
        faults.append(describe(error, src))
    return faults

"""Keeps the calls of a transaction's threads from committing by themselves.

A job that it gives to a thread pool gets its context, as with `to_thread`, and so joins. A thread
that it starts may go on to serve others, so that is only marked, and refused while the turn lasts.
Python has no hook for either, so the first transaction of a process wraps two of its methods.
Wrapping the loop's `run_in_executor` was rejected: it misses `submit`, and libraries' own pools.
"""

import weakref
from collections.abc import Callable
from concurrent import futures
from contextvars import ContextVar, copy_context
from functools import cache, partial, wraps
from threading import Thread
from typing import Any

from einkorn.supervision import STARTED_BY, transaction_at_work

_IS_SUBMITTING = ContextVar("einkorn.is_submitting", default=False)


@cache
def follow_threads() -> None:
    """Wrap the two methods, which do just as before for all but a transaction."""
    pool: Any = futures.ThreadPoolExecutor
    thread: Any = Thread
    pool.submit, thread.start = _passing_context(pool.submit), _marking(thread.start)


def _passing_context(original: Callable[..., Any]) -> Callable[..., Any]:
    pickles_jobs = getattr(futures, "InterpreterPoolExecutor", ())  # from Python 3.14

    @wraps(original)
    def submit(pool: object, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        if transaction_at_work() is None or isinstance(pool, pickles_jobs):
            return original(pool, function, *args, **kwargs)
        job = partial(copy_context().run, function)
        token = _IS_SUBMITTING.set(True)  # a worker that starts now has others' jobs too
        try:
            return original(pool, job, *args, **kwargs)
        finally:
            _IS_SUBMITTING.reset(token)

    return submit


def _marking(original: Callable[[Thread], None]) -> Callable[[Thread], None]:
    @wraps(original)
    def start(self: Thread) -> None:
        if (turn := transaction_at_work()) is not None and not _IS_SUBMITTING.get():
            vars(self)["run"] = partial(_run_marked, self, self.run, weakref.ref(turn))
        original(self)

    return start


def _run_marked(thread: Thread, run: Callable[[], None], turn: Any) -> None:
    vars(thread).pop("run", None)  # or the thread would hold itself
    STARTED_BY.set(turn)
    run()

"""DBOS Transact on its default SQLite, which syncs each commit as einkorn does.

With no key for Conductor, no exporter and none of its variables, it opens no connection.
"""

import os
import sqlite3
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from time import perf_counter

from .._load import keep_doing
from .._model import Trial, check
from ..workflows import AT_A_TIME, WARM_UP_STEPS

for name in [name for name in os.environ if name.startswith("DBOS")]:
    del os.environ[name]  # it reads some as it is imported

from dbos import DBOS  # noqa: E402


@DBOS.step()
def increment(number: int) -> int:
    return number + 1


@DBOS.workflow()
def count(steps: int) -> int:
    number = 0
    for _ in range(steps):
        number = increment(number)
    return number


def run_to_its_end(steps: int) -> None:
    """A direct call is as durable as `start_workflow`, and needs no second thread."""
    check("the result", count(steps), steps)


@contextmanager
def launched(trial: Trial) -> Iterator[None]:
    if sqlite3.sqlite_version_info < (3, 42):
        raise SystemExit("DBOS needs SQLite 3.42 or later: name a Python that has it with --python")
    url = f"sqlite:///{trial.folder / 'dbos.sqlite'}"
    DBOS(config={"name": "benchmark", "system_database_url": url, "enable_otlp": False})
    DBOS.launch()
    try:
        run_to_its_end(WARM_UP_STEPS)
        yield
    finally:
        DBOS.destroy()


def steps(trial: Trial) -> float:
    number = int(500 * trial.seconds)
    with launched(trial):
        began = perf_counter()
        run_to_its_end(number)
        return number / (perf_counter() - began)


def runs(trial: Trial) -> float:
    call = partial(run_to_its_end, 3)
    with launched(trial), ThreadPoolExecutor(AT_A_TIME) as pool:
        began = perf_counter()
        end = began + trial.seconds
        callers = pool.map(lambda _: keep_doing(call, end - perf_counter()), range(AT_A_TIME))
        ended = sum(done.calls for done in callers)
        rate = ended / (perf_counter() - began)
        check("the stored runs", len(DBOS.list_workflows(status="SUCCESS")), ended + 1)
    return rate

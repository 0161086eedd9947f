"""Durable actors for Python: each call to a grain is a transaction, and survives `kill -9`."""

# Each `name as name` is public, to type checkers and in `__all__`, which is derived from them.
# ruff: noqa: I001  # it would give each of them a statement of its own

import importlib as _importlib
import inspect as _inspect
import typing as _typing

from einkorn._core.codec import register as register
from einkorn._core.errors import (
    ActorGone as ActorGone,
    Deadlock as Deadlock,
    DeclarationError as DeclarationError,
    Duplicate as Duplicate,
    EinkornError as EinkornError,
    Interrupted as Interrupted,
    InvalidKey as InvalidKey,
    KeyReused as KeyReused,
    Lagged as Lagged,
    MailboxFull as MailboxFull,
    Moved as Moved,
    NameTaken as NameTaken,
    NotDelivered as NotDelivered,
    NotSendable as NotSendable,
    OutcomeUnknown as OutcomeUnknown,
    PledgeViolation as PledgeViolation,
    Quarantined as Quarantined,
    Refusal as Refusal,
    RemoteError as RemoteError,
    Retry as Retry,
    SchemaError as SchemaError,
    StoreError as StoreError,
    StoreLocked as StoreLocked,
    SystemClosed as SystemClosed,
    TooLarge as TooLarge,
    WorkflowFailed as WorkflowFailed,
)
from einkorn._core.exits import (
    Abandoned as Abandoned,
    Exit as Exit,
    Exited as Exited,
    Faulted as Faulted,
    Killed as Killed,
    StartupFailed as StartupFailed,
    StopReason as StopReason,
)
from einkorn._system import (
    Statistics as Statistics,
    System as System,
    open_system as open_system,
    resource as resource,
)
from einkorn.grains import (
    ParkedMessage as ParkedMessage,
    Table as Table,
    delete_self as delete_self,
    erase as erase,
    field as field,
    grain as grain,
    lifecycle as lifecycle,
    lookup as lookup,
    persist as persist,
    replicate as replicate,
    retry as retry,
    u64 as u64,
)
from einkorn.supervision import (
    Inspection as Inspection,
    Reminder as Reminder,
    Sent as Sent,
    Status as Status,
    Task as Task,
    abandon as abandon,
    accept as accept,
    actor as actor,
    arena as arena,
    behaviour as behaviour,
    cancel as cancel,
    child as child,
    committed as committed,
    consume as consume,
    context as context,
    cron as cron,
    ephemeral as ephemeral,
    expose as expose,
    fail as fail,
    in_state as in_state,
    mailbox as mailbox,
    move as move,
    now as now,
    observe as observe,
    on as on,
    on_idle as on_idle,
    options as options,
    propagate as propagate,
    publish as publish,
    raises as raises,
    reductions as reductions,
    ref as ref,
    release as release,
    reloadable as reloadable,
    requires as requires,
    reset_arena as reset_arena,
    spawn as spawn,
    start_child as start_child,
    start_task as start_task,
    status as status,
    stop as stop,
    stop_children as stop_children,
    supervisor as supervisor,
    tell as tell,
    tell_after as tell_after,
    tell_at as tell_at,
    tell_every as tell_every,
    terminate as terminate,
    tombstone as tombstone,
    try_tell as try_tell,
    view as view,
    wait as wait,
)
from einkorn.tombstones import Tombstone as Tombstone

if _typing.TYPE_CHECKING:
    from einkorn import aio as aio, blocking as blocking, testing as testing
    from einkorn._system._client import Client as Client, connect as connect
    from einkorn._system.data._reader import Reader as Reader, open_reader as open_reader
    from einkorn.grains.atomic import atomic as atomic
    from einkorn.grains.data.history import Revision as Revision, history as history
    from einkorn.grains.data.indexes import index as index
    from einkorn.grains.logs._log import Log as Log
    from einkorn.grains.data.queries._find import find as find
    from einkorn.grains.data.queries._query import Page as Page, Query as Query, Row as Row
    from einkorn.grains.workflows import (
        branch as branch,
        in_workflow as in_workflow,
        result as result,
        semaphore as semaphore,
        sleep as sleep,
        step as step,
        step_options as step_options,
        wait_until as wait_until,
        workflow as workflow,
    )
    from einkorn.supervision import forks as forks
    from einkorn.supervision._heap import Heap as Heap, managed as managed
    from einkorn.supervision.heap import Collected as Collected, Resurrection as Resurrection
else:
    # What a first call does not need loads on first use. `aio` and `blocking` are not in `__all__`,
    # so that `import *` does not import asyncio.
    _MODULES = {
        "aio": "einkorn.aio",
        "blocking": "einkorn.blocking",
        "testing": "einkorn.testing",
        "forks": "einkorn.supervision.forks",
    }
    _WORKFLOWS = "branch in_workflow result semaphore sleep step step_options wait_until workflow"
    _MEMBERS = {
        "atomic": "einkorn.grains.atomic",
        "Log": "einkorn.grains.logs._log",
        "index": "einkorn.grains.data.indexes",
        **dict.fromkeys(("Client", "connect"), "einkorn._system._client"),
        **dict.fromkeys(("Reader", "open_reader"), "einkorn._system.data._reader"),
        **dict.fromkeys(("Revision", "history"), "einkorn.grains.data.history"),
        "find": "einkorn.grains.data.queries._find",
        **dict.fromkeys(("Page", "Query", "Row"), "einkorn.grains.data.queries._query"),
        **dict.fromkeys(_WORKFLOWS.split(), "einkorn.grains.workflows"),
        **dict.fromkeys(("Heap", "managed"), "einkorn.supervision._heap"),
        **dict.fromkeys(("Collected", "Resurrection"), "einkorn.supervision.heap"),
    }

    def __getattr__(name: str) -> object:
        if name not in _MODULES and name not in _MEMBERS:
            raise AttributeError(f"module 'einkorn' has no attribute {name!r}")
        module = _importlib.import_module(_MODULES.get(name) or _MEMBERS[name])
        found = globals()[name] = module if name in _MODULES else getattr(module, name)
        return found

    def __dir__() -> list[str]:
        return sorted({*globals(), *_MODULES, *_MEMBERS})

    _IMPORTED = [
        name
        for name, value in globals().items()
        if not name.startswith("_") and not _inspect.ismodule(value)
    ]
    __all__ = sorted({*_IMPORTED, *_MODULES, *_MEMBERS} - {"aio", "blocking"})

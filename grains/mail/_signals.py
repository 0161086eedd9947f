"""Tells a workflow's row from a plain task's, and makes the rows that signal to a workflow.

A *signal* says that a run is to cancel, or to look again at what it waits for. It is mail, so it
commits with its cause and finds the run wherever that is. Its kind is "task", so that it goes with
its grain, and waits behind nobody's tells.
"""

from typing import Literal

from einkorn._core.time import current_calendar
from einkorn.store import GrainAddress, NewMail, StoredMail

from .._keys import Key
from ..declare._spec import GrainSpec
from ._body import MailBody
from ._streams import handle_stream

Signal = Literal["cancel", "wake"]

CANCEL: Signal = "cancel"
WAKE: Signal = "wake"
NEVER = 250e9  # as a due time: only a signal or a turn ends the wait

_RUN = "-run"
_BETWEEN = "!"
_NO_ARGUMENTS = b"\x80"


def run_id(message_id: str) -> str:
    """Mark the id of a task as a workflow's, so that its handle shows that in any process."""
    return message_id + _RUN


def is_run(uid: str) -> bool:
    return uid.endswith(_RUN)


def is_workflow(spec: GrainSpec, row: StoredMail, method: str) -> bool:
    """Tell whether a row is a run. A stored task is one once its method has become a workflow."""
    return row.kind == "task" and (is_run(row.uid) or method in spec.workflows)


def is_signal(uid: str) -> bool:
    return _BETWEEN in uid


def signal_to(type: str, key: Key, uid: str, signal: Signal) -> NewMail:
    body = MailBody(f"<{signal}>", _NO_ARGUMENTS, key, None, current_calendar())
    own, stream = f"{uid}{_BETWEEN}{signal}", signal_stream(uid, signal)
    return NewMail(GrainAddress(type, key), stream, own, "task", body.pack())


def signal_stream(uid: str, signal: Signal) -> bytes:
    return handle_stream(f"{uid}{_BETWEEN}{signal}", None)


def read_signal(uid: str) -> tuple[str, str]:
    """Return the id of the run that a signal is for, and which signal it is."""
    run, _, signal = uid.partition(_BETWEEN)
    return run, signal

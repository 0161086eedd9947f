"""A grain's quarantine: one poison message is refused, or all if it cannot activate."""

from typing import TYPE_CHECKING

from einkorn._core.errors import Quarantined
from einkorn._core.exits import Exit, StartupFailed
from einkorn.store import Change
from einkorn.supervision import Failure, Lifecycle, Message, Spec, Turn
from einkorn.tombstones import MAX_MARKS, Mark, Tombstone, mark_of, pack_marks, unpack_marks

if TYPE_CHECKING:
    from ._activation import Activation


def in_force(spec: Spec, data: bytes) -> tuple[Mark, ...]:
    """A mark lapses when the class's code changes."""
    return tuple(mark for mark in unpack_marks(data) if mark.code_version == spec.code_version)


def load_marks(grain: "Activation", data: bytes) -> None:
    if not data:
        return
    grain.set_marks(in_force(grain.spec, data))
    if (kept := pack_marks(grain.marks)) != data:
        grain.write(Change(grain.kind.name, grain.id, marks=kept))


def add_mark(grain: "Activation", tombstone: Tombstone, turn: Turn, exit: Exit) -> bytes | None:
    """Returns the marks to store. A crashing idle or leaving hook has no caller to refuse."""
    if not isinstance(exit, StartupFailed) and turn.message.ref is None:
        return None
    scope = "activation" if isinstance(exit, StartupFailed) else "message"
    grain.set_marks((*grain.marks, mark_of(tombstone, grain.own_key, scope))[-MAX_MARKS:])
    grain.runtime.log.error("%s is quarantined for this %s", turn.label, scope)
    return pack_marks(grain.marks)


def lifecycle_of(marks: tuple[Mark, ...], otherwise: Lifecycle) -> Lifecycle:
    return "quarantined" if any(mark.scope == "activation" for mark in marks) else otherwise


def activation_refusal(grain: "Activation") -> Quarantined | None:
    mark = next((mark for mark in grain.marks if mark.scope == "activation"), None)
    return None if mark is None else _refusal(mark, "its activation")


def refusal_of(grain: "Activation", message: Message) -> Quarantined | None:
    alike = [m for m in grain.marks if m.scope == "message" and m.method == message.handler.name]
    digest = grain.runtime.crash_recorder.digest(grain, message) if alike else None
    mark = next((mark for mark in alike if mark.input_digest == digest), None)
    return None if mark is None else _refusal(mark, "this very message")


async def refuse(grain: "Activation", message: Message, error: Quarantined) -> None:
    grain.take(message)
    grain.reductions -= 1
    grain.answer_unrun(message, Failure(error, crashed=False))


def _refusal(mark: Mark, what: str) -> Quarantined:
    problem = f"{what} keeps crashing with {mark.error_type} in {mark.method}"
    remedy = "change the code, or use `einkorn quarantine clear`"
    return Quarantined(f"{mark.subject} did not run the message, as {problem}: {remedy}")

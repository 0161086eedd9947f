"""What the system does to a grain. Each is a turn in its mailbox, so it keeps one writer."""

from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

import trio

from einkorn._core.errors import EinkornError, NameTaken
from einkorn.store import Change, check_name
from einkorn.supervision import CURRENT, Handler, Message, raises, wait_for_answer

from ._ref import GrainRef, as_grain_ref
from .activation._activation import Activation
from .activation._lifecycle import set_name
from .activation._transaction import CommitParticipant, Transaction, transaction_of

Errand = Callable[..., Coroutine[Any, Any, Any]]


@trio.lowlevel.enable_ki_protection
async def _run(ref: GrainRef, errand: Errand, *args: object) -> Any:
    await trio.lowlevel.checkpoint_if_cancelled()
    asker = CURRENT.get()
    ref._runtime.check_open(asker)
    message = Message(ERRANDS[_name_of(errand)], args, {}, ref, awaited=True)
    message.asker = asker
    if errand is _delete:  # or the caller's own earlier tell would bring the grain back
        ref._follow_tells(message, asker)
    ref._target().admit(message, force=True)
    await wait_for_answer(message, ref._options.timeout)
    return message.outcome()


def _here() -> tuple[Transaction, Activation]:
    transaction = transaction_of(CURRENT.get())
    assert transaction is not None
    return transaction, transaction.grain


async def delete(ref: GrainRef) -> None:
    await _run(ref, _delete)


async def _delete(_: object) -> None:
    transaction, grain = _here()
    transaction.replace_change(Change(grain.kind.name, grain.id, erase=True))


async def clear_marks(ref: GrainRef) -> bool:
    return bool(await _run(ref, _clear_marks))


async def _clear_marks(_: object) -> bool:
    transaction, grain = _here()
    if not grain.marks:
        return False
    transaction.replace_change(Change(grain.kind.name, grain.id, marks=b""))
    grain.clear_marks()
    return True


async def bind(name: str, ref: GrainRef) -> None:
    check_name(name)
    kind = ref._kind
    id = await _run(ref, _settle_id)
    await _run(kind.ref(str.__str__(name)), _bind, name, id)
    if await (named := kind.ref(id))._is_far():
        with suppress(EinkornError):  # it is bound, and the grain's next load finds that out
            await named._perform("christen", name)


def christen(ref: GrainRef, name: str) -> None:
    """An active grain that had no name learns its first."""
    if (grain := ref._existing_cell()) is not None and grain.name is None:
        set_name(grain, name)


async def _settle_id(_: object) -> int:
    """Bind the grain's own name first, so that it keeps this id and that name."""
    transaction, grain = _here()
    if grain.name is not None and not grain.name_stored:
        transaction.replace_change(grain.new_change())
    return grain.id


class _Christening(CommitParticipant):
    """Here too, in case whoever asked for the name has stopped waiting."""

    def __init__(self, ref: GrainRef, name: str) -> None:
        self._ref, self._name = ref, name

    def after_commit(self, failed: EinkornError | None) -> None:
        ref, placement = self._ref, self._ref._kind.placement
        if failed is None:
            christen(ref, self._name)
            if not placement.is_here(ref._key):
                placement.request_later(ref, "christen", self._name)


@raises(NameTaken)
async def _bind(_: object, name: str, id: int) -> None:
    """Runs at the grain that the name leads to now."""
    transaction, grain = _here()
    if grain.name == name and not grain.name_stored:
        transaction.replace_change(Change(grain.kind.name, id, name=name, alias=True))
        transaction.join(_Christening(as_grain_ref(grain.kind.ref(id), "bind"), name))
        grain.discard()
    elif grain.id != id:
        raise NameTaken(f"{name!r} already names the {grain.kind.name} with id {grain.id}")


def _name_of(errand: Errand) -> str:
    return f"<{errand.__name__[1:]}>"


# By the names under which they go to other nodes, which no method can have.
ERRANDS = {
    _name_of(errand): Handler(_name_of(errand), errand, suspends=False)
    for errand in (_delete, _clear_marks, _settle_id, _bind)
}

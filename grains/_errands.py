"""What the system does to a grain. Each is a turn in its mailbox, so it keeps one writer."""

from collections.abc import Callable, Coroutine
from typing import Any

import trio

from einkorn._core.errors import EinkornError, NameTaken
from einkorn.store import Change, check_name
from einkorn.supervision import CURRENT, Handler, Turn, raises, wait_for_answer

from ._activation import Activation
from ._gate import Rider
from ._kind import Kind
from ._ref import GrainRef
from ._transaction import naming_change

Errand = Callable[..., Coroutine[Any, Any, Any]]


@trio.lowlevel.enable_ki_protection
async def _run(ref: GrainRef, errand: Errand, *args: object) -> Any:
    await trio.lowlevel.checkpoint_if_cancelled()
    asker = CURRENT.get()
    ref._host.check_open(asker)
    turn = Turn(Handler(f"<{errand.__name__[1:]}>", errand, suspends=False), args, {})
    turn.ref, turn.asker, turn.awaited = ref, asker, True
    ref._cell().admit(turn, force=True)
    await wait_for_answer(turn, ref._options.timeout)
    return turn.outcome()


def _here() -> tuple[Turn, Activation]:
    turn = CURRENT.get()
    assert turn is not None and isinstance(turn.cell, Activation)
    return turn, turn.cell


async def delete(ref: GrainRef) -> None:
    await _run(ref, _delete)


async def _delete(_: object) -> None:
    turn, grain = _here()
    turn.change = Change(grain.kind.name, grain.id, erase=True)


async def clear_marks(ref: GrainRef) -> bool:
    return bool(await _run(ref, _clear_marks))


async def _clear_marks(_: object) -> bool:
    turn, grain = _here()
    if not grain.marks:
        return False
    turn.change = Change(grain.kind.name, grain.id, marks=b"")
    grain.set_marks(())
    grain.setback = None
    return True


async def bind(name: str, ref: GrainRef) -> None:
    check_name(name)
    kind = ref._kind
    id = await _run(ref, _settle_id)
    await _run(kind.ref(str.__str__(name)), _bind, name, id)


async def _settle_id(_: object) -> int:
    """Bind the grain's own name first, so that it keeps this id and that name."""
    turn, grain = _here()
    if grain.name is not None and not grain.name_stored:
        turn.change = naming_change(grain)
    return grain.id


class _Christening(Rider):
    """An active grain that had no name learns its first."""

    def __init__(self, kind: Kind, id: int, name: str) -> None:
        self._kind, self._id, self._name = kind, id, name

    def settled(self, failed: EinkornError | None) -> None:
        grain = self._kind.active.get(self._id)
        if failed is None and grain is not None and grain.name is None:
            grain.name, grain.name_stored = self._name, True


@raises(NameTaken)
async def _bind(_: object, name: str, id: int) -> None:
    """Runs at the grain that the name leads to now."""
    turn, grain = _here()
    if grain.name == name and not grain.name_stored:
        turn.change = Change(grain.kind.name, id, name=name, alias=True)
        turn.riders = (_Christening(grain.kind, id, name),)
        grain.vacate()
    elif grain.id != id:
        raise NameTaken(f"{name!r} already names the {grain.kind.name} with id {grain.id}")

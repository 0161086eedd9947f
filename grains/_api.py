"""What a handler can do about grains."""

from typing import TypeVar, cast
from uuid import UUID

from einkorn.store import Change
from einkorn.supervision import current_turn

from .activation._transaction import transaction_of

T = TypeVar("T")


def lookup(cls: type[T], key: int | str | UUID) -> T:
    """The ref of a grain, from inside a handler; outside one, use `system.lookup`."""
    runtime = current_turn("ek.lookup", "system.lookup").cell.runtime
    return cast(T, runtime.grains.lookup(cls, key))


def delete_self() -> None:
    """Remove this grain's state when the turn commits. Later mail starts a fresh grain."""
    transaction = transaction_of(current_turn("ek.delete_self"))
    if transaction is None:
        raise RuntimeError("ek.delete_self only works in a grain's turn; an actor has ek.terminate")
    grain = transaction.grain
    transaction.replace_change(Change(grain.kind.name, grain.id, erase=True))
    if transaction.outbox is not None:
        transaction.outbox.drop_if_to_the_erased()

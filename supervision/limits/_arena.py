"""Holds a class to its `@ek.arena`, a ceiling on the size of its fields.

Each slot counts for 8 bytes at least. Fields that are too large from the start fail the start or
the activation, but a grain that is above a lowered ceiling may still shrink.
"""

from einkorn._core.errors import TooLarge

from ..declare._policies import ArenaPolicy
from ..declare._spec import Spec
from ..turns._cell import Cell
from ..turns._turn import Failure, current_turn

SLOT_BYTES = 8  # the least that a slot counts for


def check_slot_count(cell: Cell, slots: int) -> None:
    limit = cell.spec.arena.max_bytes
    if limit is not None and slots * SLOT_BYTES > limit:
        need = f"its {slots} fields take {slots * SLOT_BYTES} bytes at the least"
        raise TooLarge(f"{cell.subject} cannot start: {need}, past its arena's max_bytes={limit}")


def too_large(cell: Cell, size: int) -> TooLarge:
    limit = cell.spec.arena.max_bytes
    return TooLarge(f"{cell.subject} would hold {size} bytes, past its arena's max_bytes={limit}")


def overflow_of(actor: Cell) -> Failure | None:
    """Return a crash if an actor's declared fields, as they would be stored, are too large.

    Its changes cannot be undone, so only a restart brings it back under.
    """
    size, limit = 0, actor.spec.arena.max_bytes
    assert limit is not None
    for name in actor.spec.declared_fields:
        try:
            value = getattr(actor.instance, name, None)
            fits_a_slot = type(value) is int and 0 <= value < 2**64
            stored = b"" if fits_a_slot else actor.runtime.codec.sample(value)
        except TooLarge as error:
            return Failure(error, crashed=True)
        except Exception:  # a live resource, or a property that raises
            stored = b""
        size += max(SLOT_BYTES, len(stored))
    return Failure(too_large(actor, size), crashed=True) if size > limit else None


def keeps_ephemeral(old: Spec, new: Spec) -> bool:
    """Return whether ephemeral fields outlast a reload, as the arena is reset at another time."""
    chosen = ArenaPolicy in new.policies and new.arena.reset != "generation"
    return chosen and set(new.ephemeral) <= set(old.ephemeral)


def reset_arena() -> None:
    """Drop the ephemeral fields, and build them again with `reconstruct`."""
    cell = current_turn("ek.reset_arena").cell
    if cell.spec.arena.reset != "manual":
        raise RuntimeError(f"ek.reset_arena needs @ek.arena(reset='manual') on {cell.spec.name}")
    cell.spec.rebuild_ephemeral(cell.instance)

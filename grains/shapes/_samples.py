"""What a few grains say of a class that has stored something, and has no shape: one of format 1."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice

from einkorn._core.codec import Codec, Limits
from einkorn._core.errors import EinkornError
from einkorn.store import SlotValue, StoredGrain

from ._history import Era, History, Ledger, Slot
from ._rules import declaration
from ._shape import GRAIN, ClassShape, Shape

_SLOTS_PER_GRAIN = 256


@dataclass
class Samples:
    """The names that stored instances have, by class. The grain class goes by the empty name."""

    found: dict[str, set[tuple[str, ...]]] = field(default_factory=dict)

    def add(self, shape: Shape, grain: StoredGrain) -> None:
        if grain.version is None or grain.version > shape.version:
            return
        awaits_migration = shape.migrates and grain.version < shape.version
        slots = {name: slot for name, slot in grain.slots.items() if "/" not in name}
        slots |= islice(grain.slots.items(), _SLOTS_PER_GRAIN)
        for cls, names in instances_in(slots):
            if cls != GRAIN[0] or not awaits_migration:
                self.found.setdefault(cls, set()).add(tuple(sorted(names)))

    def _of(self, cls: ClassShape) -> list[tuple[str, ...]]:
        return sorted(self.found.get(cls.key[0], ())) if cls.kind in ("grain", "record") else []

    def history(self, shape: Shape) -> History:
        """Begin one that knows these names, and nothing of their types."""
        ledgers = {
            key: Ledger(cls.kind, {n: Slot((n,), ()) for names in self._of(cls) for n in names})
            for key, cls in shape.classes.items()
        }
        era = Era(shape.version if shape.migrates else 0, ledgers)
        return History(eras=(era,), inherited=True)

    def warning(self, cls: ClassShape, stored_names: dict[str, str]) -> str | None:
        """Say so if an instance has a name that the class lacks, and lacks one that it has."""
        known = {*stored_names.values(), *cls.changes.removed, *cls.fields}
        for names in self._of(cls):
            gone = [name for name in names if name not in known]
            new = [
                f for f, stored in stored_names.items() if stored not in names and f not in names
            ]
            if gone and new:
                renamed = {**cls.changes.renamed, **dict(zip(gone, new, strict=False))}
                return (
                    f"a stored {cls.label} has {', '.join(map(repr, gone))}, which the "
                    f"class lacks, and lacks {', '.join(map(repr, new))}, which takes its "
                    f"default. If that was a rename, write {declaration(cls, renamed=renamed)}"
                )
        return None


def instances_in(slots: Mapping[str, SlotValue]) -> Iterator[tuple[str, list[str]]]:
    """Give the class and the stored names of a grain, and of each instance in its slots."""
    yield GRAIN[0], [name for name in slots if "/" not in name]
    codec = Codec(Limits.widest())
    for slot in slots.values():
        try:
            pending = [codec.describe(slot)] if isinstance(slot, bytes) else []
        except EinkornError:  # a Table's own slot is no value, and damage is for the load to report
            continue
        while pending:
            if isinstance(node := pending.pop(), list):
                pending += node
            elif isinstance(node, dict):
                pending += node.values()
                if isinstance(cls := node.get("$class"), str):
                    yield cls, [key for key in node if key != "$class"]

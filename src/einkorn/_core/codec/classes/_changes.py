"""Holds what a class declares about its earlier releases: `renamed`, `removed` and `retyped`."""

from collections.abc import Callable, Collection, Mapping
from itertools import count
from typing import NamedTuple, Self

# Makes the error for an argument, given its name and what is wrong with it.
Refuse = Callable[[str, str], Exception]


class Changes(NamedTuple):
    renamed: Mapping[str, str] = {}  # from an earlier name to a later one
    removed: tuple[str, ...] = ()
    retyped: tuple[str, ...] = ()

    @classmethod
    def of(cls, renamed: object, removed: object, retyped: object, refuse: Refuse) -> Self:
        """Check the arguments as a user gave them. None stands for nothing."""
        renamed = {} if renamed is None else renamed
        if not isinstance(renamed, Mapping) or not all(
            map(_is_name, (*renamed, *renamed.values()))
        ):
            wanted = 'a dict from old names to new ones, such as {"balance": "funds"}'
            raise refuse("renamed", f"must be {wanted}, not {renamed!r}")
        return cls(
            dict(renamed), _names("removed", removed, refuse), _names("retyped", retyped, refuse)
        )

    def check(self, fields: Collection[str], refuse: Refuse) -> None:
        """Refuse what does not fit the class's fields, as a misspelt name would do nothing."""
        for old, new in self.renamed.items():
            if self._present_name(old, fields) not in (*fields, *self.removed):
                problem = f"gives {new!r} as the new name of {old!r}, and that is no field"
                raise refuse("renamed", f'{problem}; write {{"old name": "new name"}}')
        for name in self.removed:
            if name in fields and name not in self.renamed.values():
                raise refuse("removed", f"names {name!r}, which is still a field")
        for name in self.retyped:
            if name not in fields:
                raise refuse("retyped", f"names {name!r}, which is no field")

    def former_names(self, fields: Collection[str]) -> dict[str, tuple[str, ...]]:
        """Give the earlier names of each field that has any, oldest first."""
        former: dict[str, tuple[str, ...]] = {}
        for old in sorted(self.renamed, key=lambda old: -len(self._later_names(old, fields))):
            if (name := self._present_name(old, fields)) in fields:
                former[name] = (*former.get(name, ()), old)
        return former

    def stored_names(self, fields: Collection[str]) -> dict[str, str]:
        """Give the name that each field is stored under, which is the first that it had."""
        former = self.former_names(fields)
        taken = {names[0] for names in former.values()}
        return {n: former[n][0] if n in former else unused_name(n, taken) for n in fields}

    def _present_name(self, old: str, fields: Collection[str]) -> str:
        return self._later_names(old, fields)[-1]

    def _later_names(self, old: str, fields: Collection[str]) -> list[str]:
        """Follow renames until one leads to a field, so that a swap is no chain."""
        names = [self.renamed[old]]
        while names[-1] not in fields and self.renamed.get(names[-1], names[0]) not in names:
            names.append(self.renamed[names[-1]])
        return names


def unused_name(name: str, taken: Collection[str]) -> str:
    """Give the name itself or, if that is taken, one like `name~2`, which no field can have."""
    candidates = (name if number == 1 else f"{name}~{number}" for number in count(1))
    return next(candidate for candidate in candidates if candidate not in taken)


def _is_name(name: object) -> bool:
    """Say whether it is a field's name, or a stored name such as `price~2`."""
    return isinstance(name, str) and name.replace("~", "_").isidentifier()


def _names(argument: str, given: object, refuse: Refuse) -> tuple[str, ...]:
    given = () if given is None else given
    if not isinstance(given, list | tuple | set | frozenset) or not all(map(_is_name, given)):
        raise refuse(argument, f'must be a list of names, such as ["balance"], not {given!r}')
    return tuple(given)
